"""From a file to a trigger: is the printed probability how often the cap truly holds?

Each epidemic is drawn by NumPy alone. Transmission drifts by 3 to 12% a week, and 16 weeks of admissions are fitted.
Three tiers then read admissions a week late and with 15% noise, and must keep the beds under a cap for 20 weeks with
90% probability. The truth is the share of 2,000 futures, from the true state and drift, in which they do.

    python experiments/decision_chain.py [EPIDEMICS [FIRST_SEED]]

The true drift has no pull-back, so one search leaves out the plan's. The frozen search has no drift,
and sees admissions at once and exactly.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import hybridjax as hj

PEOPLE, CAP, WEEKS_OF_DATA, WEEKS_AHEAD = 1e6, 700, 16, 20
VALUES, COSTS, NOISE = (0.8, 0.6, 0.4), (1, 3, 9), 0.15
MODEL = hj.Model(
    list("SEIHR"),
    [
        hj.Flow("S", "E", "beta * S * I / N"),
        hj.Flow("E", "I", "E / 3"),
        hj.Flow("I", "H", "0.02 * I / 4", name="admissions"),
        hj.Flow("I", "R", "0.98 * I / 4"),
        hj.Flow("H", "R", "H / 10"),
    ],
)


class Epidemic(NamedTuple):
    drift: float
    beta: float
    """In the last week of the data."""
    state: np.ndarray
    admissions: np.ndarray


def week(x: np.ndarray, beta: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """By daily RK4 steps: S, E, I, H and that week's admissions; and the most beds."""

    def slope(x: np.ndarray) -> np.ndarray:
        susceptible, latent, infectious, beds, _ = x
        infections, admitted = beta * susceptible * infectious / PEOPLE, infectious / 200
        onsets = latent / 3
        return np.array([-infections, infections - onsets, onsets - infectious / 4, admitted - beds / 10, admitted])

    x, most = np.array([*x[:4], 0 * x[4]]), x[3]
    for _ in range(7):
        first = slope(x)
        second = slope(x + first / 2)
        third = slope(x + second / 2)
        x = x + (first + 2 * second + 2 * third + slope(x + third)) / 6
        most = np.maximum(most, x[3])
    return x, most


def epidemic(random: np.random.Generator) -> Epidemic:
    """One whose last week has 30 to 150 admissions, when a city would ask."""
    while True:
        drift, beta, admissions = random.uniform(0.03, 0.12), random.uniform(0.25, 0.35), []
        x = np.array([PEOPLE - 200, 0, 200, 0, 0])
        for _ in range(WEEKS_OF_DATA):
            beta *= np.exp(drift * random.normal())
            x, _ = week(x, beta)
            admissions.append(x[4])
        if 30 < admissions[-1] < 150:
            return Epidemic(drift, beta, x, np.array(admissions))


def truly_holds(truth: Epidemic, thresholds: np.ndarray, random: np.random.Generator, count: int = 2000) -> float:
    x, beta, most = truth.state[:, None] * np.ones(count), truth.beta, np.zeros(count)
    week_before = truth.admissions[-2]
    for _ in range(WEEKS_AHEAD):
        tier = np.sum(week_before * np.exp(NOISE * random.normal(size=count)) > thresholds[:, None], axis=0)
        beta, week_before = beta * np.exp(truth.drift * random.normal(size=count)), x[4]
        x, beds = week(x, beta * np.array([1, *VALUES])[tier])
        most = np.maximum(most, beds)
    return float(np.mean(most <= CAP))


def fitted(counts: np.ndarray) -> hj.Fit:
    dates = pd.date_range("2025-09-14", periods=WEEKS_OF_DATA, freq="7D")
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"date": dates, "admissions": counts}).to_csv(Path(folder, "weeks.csv"), index=False)
        series = hj.read_series(Path(folder, "weeks.csv"), "admissions")
    timeline = hj.Timeline(end=7 * WEEKS_OF_DATA, date="2025-09-07", every=7, resolution=1.75)
    study = hj.Study(MODEL, {"S": PEOPLE, "I": 100}, {"beta": 0.3}, timeline)
    observed = hj.Observation(series, of="admissions", kind="daily", loss="poisson")
    return hj.fit(study, observed, {"beta": hj.Free(smooth=True), "initial.I": hj.Free()})


def one_chain(seed: int) -> list[dict]:
    random = np.random.default_rng(seed)
    truth = epidemic(random)
    fit = fitted(random.poisson(truth.admissions))
    plan = fit.plan(7 * (WEEKS_OF_DATA + WEEKS_AHEAD))
    tiers = hj.Tiers("weekly", "beta", [50, 190, 420], VALUES, COSTS)
    plan = plan.replace(
        policy=plan.policy.replace(alert=tiers),
        reports={"weekly": hj.Report("incidence(admissions, 7)", delay=7, noise=NOISE)},
        seed=100_000 * seed,
    )
    frozen = plan.replace(drift=None, reports={"weekly": hj.Report("incidence(admissions, 7)")})
    rows = []
    unpulled = plan.replace(drift={"beta": hj.Drift(plan.drift["beta"].sd, 7)})
    for name, study in {"The plan": plan, "With no pull-back": unpulled, "A frozen future": frozen}.items():
        goal = {"minimize": "burden(alert)", "subject_to": f"peak(H) <= {CAP}", "probability": 0.9}
        best = hj.optimize(study, {"policy.alert.thresholds.*": (10, 1500)}, draws=fit, replicates=600, **goal)
        row = {"search": name, "printed": best.constraints["fresh_probability"][0]}
        row["true"] = truly_holds(truth, np.array(list(best.best.values())), random)
        rows.append(row | {"true drift": truth.drift, "learnt drift": float(plan.drift["beta"].sd)})
    return rows


def main(epidemics: int = 100, first: int = 100) -> pd.DataFrame:
    hj.configure()
    warnings.simplefilter("ignore", RuntimeWarning)
    table = pd.DataFrame([row for seed in range(first, first + epidemics) for row in one_chain(seed)])
    groups = table.groupby("search")
    print(groups.mean().assign(**{"error of true": groups["true"].sem()}).round(3).to_string())
    return table


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
