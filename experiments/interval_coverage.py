"""How often does a 90% interval hold the truth?

Each row fits seeded epidemics that SciPy solved, with counts that NumPy drew. The true values differ from seed to seed,
and every fit starts from the same guess. A band counts by the share of its points that hold the truth.

    python experiments/interval_coverage.py [EPIDEMICS [FIRST_SEED]] [WORDS OF A ROW ...]
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import hybridjax as hj

Covered = dict[str, float]
PEOPLE, GAMMA, SIZE = 1e5, 0.2, 10
"""`SIZE` is the k of over-dispersed counts, whose variance is mean + mean² / k."""
WEEKDAYS = np.array([0.6, 1.3, 1.2, 1.2, 1.2, 1.0, 0.5])
FREE = ["beta", "initial.I"]


def sir(beta: float, infected: float, days: int, people: float = PEOPLE) -> tuple[np.ndarray, np.ndarray]:
    """The susceptible and the infected on each day from 0."""

    def slope(x: np.ndarray, _: float) -> list[float]:
        infections = beta * x[0] * x[1] / (people + infected)
        return [-infections, infections - GAMMA * x[1]]

    susceptible, ill = odeint(slope, [people, infected], np.arange(days + 1.0), rtol=1e-10).T
    return susceptible, ill


def sir_study(days: int, **options: Any) -> hj.Study:
    return hj.Study(hj.SIR, {"S": PEOPLE, "I": 10}, {"beta": 0.3, "gamma": GAMMA}, hj.Timeline(end=days), **options)


def drawn(means: np.ndarray, size: float | None, random: np.random.Generator) -> np.ndarray:
    return random.poisson(means) if size is None else random.negative_binomial(size, size / (size + means))


def holds(table: pd.DataFrame, truth: Any) -> float:
    return float(np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy())))


def truths(seed: int) -> tuple[np.random.Generator, float, float]:
    random = np.random.default_rng(seed)
    return random, random.uniform(0.32, 0.4), random.uniform(10, 40)


def covered(fit: hj.Fit, beta: float, infected: float, curve: np.ndarray, susceptible: np.ndarray) -> Covered:
    reproduction = beta * susceptible / (PEOPLE + infected) / GAMMA
    by_day = fit.reproduction.iloc[1:]
    return {
        "β": holds(fit.estimates[:1], beta),
        "first infected": holds(fit.estimates[1:], infected),
        "curve": holds(fit.curves[-len(curve) :], curve),
        "R": holds(by_day, reproduction[by_day["time"].astype(int)]),
    }


def counts(seed: int, period: int, size: float | None, loss: str, kind: str = "daily", messy: bool = False) -> Covered:
    """120 daily rows, or 12 weekly ones. A messy series has weekday effects, and one bulk report."""
    random, beta, infected = truths(seed)
    days = 120 if period == 1 else 84
    susceptible, _ = sir(beta, infected, days)
    times, means = np.arange(period, days + 1, period), -np.diff(susceptible[::period])
    values = drawn(means * (WEEKDAYS[times % 7] if messy else 1), size, random)
    values[random.integers(len(values))] += 5000 * messy
    if kind == "cumulative":  # the fitted curve starts from the first total as it was reported
        values, means = values.cumsum(), values[0] + means[1:].cumsum()
    observed = hj.Observation(pd.Series(values, times), kind=kind, loss=loss)
    return covered(hj.fit(sir_study(days), observed, FREE, starts=1), beta, infected, means, susceptible)


def correlated(seed: int) -> Covered:
    """The infected, with errors of 10% whose correlation from day to day is 0.6."""
    random, beta, infected = truths(seed)
    susceptible, ill = sir(beta, infected, 119)
    errors = random.normal(size=120)
    for day in range(1, 120):
        errors[day] = 0.6 * errors[day - 1] + 0.8 * errors[day]
    fit = hj.fit(sir_study(119), hj.Observation(ill * np.exp(0.1 * errors), loss="log"), FREE, starts=1)
    return covered(fit, beta, infected, ill, susceptible)


def serosurvey(seed: int, days: list[int]) -> Covered:
    """The share ever infected, in samples of 200 to 800. The first infected are known."""
    random, beta, infected = truths(seed)
    shares = 1 - sir(beta, infected, 60)[0][days] / (PEOPLE + infected)
    trials = random.integers(200, 800, len(days))
    positive = pd.Series(random.binomial(trials, shares), days)
    observed = hj.Observation(positive, "1 - S / N", loss="binomial", trials=trials)
    fit = hj.fit(sir_study(60).set({"initial.I": infected}), observed, ["beta"], starts=1)
    return {"β": holds(fit.estimates, beta), "curve": holds(fit.curves, trials * shares)}


def positivity(seed: int) -> Covered:
    """Twelve surveys of 100 and 3,000 people in turn, each from a cluster with its own share."""
    random, beta, infected = truths(seed)
    days, trials = np.arange(27, 61, 3), np.resize([100, 3000], 12)
    shares = 1 - sir(beta, infected, 60)[0][days] / (PEOPLE + infected)
    positive = pd.Series(random.binomial(trials, random.beta(100 * shares, 100 * (1 - shares))), days)
    observed = hj.Observation(positive, "1 - S / N", loss="binomial", trials=trials)
    fit = hj.fit(sir_study(60).set({"initial.I": infected}), observed, ["beta"], starts=1)
    return {"β": holds(fit.estimates, beta), "curve": holds(fit.curves, trials * shares)}


def sparse(seed: int, loss: str) -> Covered:
    """One case in 500 is reported, in clusters: k is 0.5."""
    random, beta, infected = truths(seed)
    susceptible, _ = sir(beta, infected, 120)
    means = -np.diff(susceptible) / 500
    counts = pd.Series(drawn(means, 0.5, random), np.arange(1, 121))
    observed = hj.Observation(counts, kind="daily", reporting=1 / 500, loss=loss, batches=False)
    return covered(hj.fit(sir_study(120), observed, FREE, starts=1), beta, infected, means, susceptible)


def pooled(seed: int) -> Covered:
    """Eight regions whose β differ by 10%. Four have reported for one week only, and so borrow from the rest."""
    random = np.random.default_rng(seed)
    names, betas = list("abcdefgh"), random.uniform(0.28, 0.34) * random.lognormal(0, 0.1, 8)
    means = np.transpose([-np.diff(sir(beta, 10, 42)[0]) for beta in betas])
    table = pd.DataFrame(drawn(means, SIZE, random), np.arange(1, 43), names, float)
    table.iloc[7:, 4:] = np.nan
    observed = hj.Observation(table, kind="daily", loss="negative-binomial")
    fit = hj.fit(sir_study(42, regions=names), observed, {"beta": hj.Free(by="region", pooled=True)})
    return {"β": holds(fit.estimates, betas), "curve": holds(fit.curves, means.T[table.notna().T])}


def seir(betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The onsets of each day, and R at its start, with one β a day."""
    people, states = 1e7 + 300, [np.array([1e7, 0, 300.0])]
    for beta in betas:

        def slope(x: np.ndarray, _: float, beta: float = beta) -> list[float]:
            infections = beta * x[0] * x[2] / people
            return [-infections, infections - x[1] / 3, x[1] / 3 - x[2] / 4]

        states.append(odeint(slope, states[-1], [0, 1], rtol=1e-9)[1])
    susceptible, exposed, _ = np.transpose(states)
    return -np.diff(susceptible + exposed), 4 * betas * susceptible[:-1] / people


def drifting(seed: int, drops: bool = False) -> Covered:
    """β walks daily, by 10% a week; or is constant until it drops by a third, ten days before the end."""
    random = np.random.default_rng(seed)
    walk = 0.29 * np.exp(np.cumsum(0.1 / 7**0.5 * random.normal(size=85)))
    means, reproduction = seir(np.where(np.arange(85) < 74, 0.33, 0.21) if drops else walk)
    study = hj.Study(hj.SEIR, {"S": 1e7, "I": 200}, {"beta": 0.3, "sigma": 1 / 3, "gamma": 1 / 4}, hj.Timeline(end=84))
    observed = hj.Observation(pd.Series(drawn(means[:84], 30, random), np.arange(1, 85)), kind="daily", loss="auto")
    fit = hj.fit(study, observed, {"beta": hj.Free(smooth=True), "initial.I": hj.Free()})
    return {
        "curve": holds(fit.curves, means[:84]),
        "R": holds(fit.reproduction[14:70], reproduction[14:70]),
        "last R": holds(fit.reproduction[-1:], reproduction[-1]),
        "warned": any("suddenly" in note for note in fit.notes),
    }


def forecast(seed: int, drifts: bool) -> Covered:
    """Each of the next 14 daily counts, from 70."""
    random = np.random.default_rng(seed)
    means, _ = seir(0.29 * np.exp(np.cumsum(drifts * 0.1 / 7**0.5 * random.normal(size=84))))
    values = drawn(means, 30, random)
    study = hj.Study(hj.SEIR, {"S": 1e7, "I": 200}, {"beta": 0.3, "sigma": 1 / 3, "gamma": 1 / 4}, hj.Timeline(end=84))
    observed = hj.Observation(pd.Series(values[:70], np.arange(1, 71)), kind="daily", loss="auto")
    ahead = hj.forecast(study, observed, {"beta": hj.Free(smooth=drifts), "initial.I": hj.Free()}, horizon=14)
    return {"forecast": holds(ahead.table, values[70:])}


ROWS: dict[str, Callable[[int], Covered]] = {
    "120 days, Poisson: poisson": partial(counts, period=1, size=None, loss="poisson"),
    "120 days, over-dispersed: negative-binomial": partial(counts, period=1, size=SIZE, loss="negative-binomial"),
    "120 days, over-dispersed: poisson": partial(counts, period=1, size=SIZE, loss="poisson"),
    "120 days, over-dispersed: squared": partial(counts, period=1, size=SIZE, loss="squared"),
    "120 days, with weekdays and a bulk report: auto": partial(counts, period=1, size=SIZE, loss="auto", messy=True),
    "120 days, few cases in clusters: auto": partial(sparse, loss="auto"),
    "12 weeks, Poisson: poisson": partial(counts, period=7, size=None, loss="poisson"),
    "12 weeks, Poisson: squared": partial(counts, period=7, size=None, loss="squared"),
    "12 weeks, over-dispersed: negative-binomial": partial(counts, period=7, size=SIZE, loss="negative-binomial"),
    "12 weeks, over-dispersed: auto": partial(counts, period=7, size=SIZE, loss="auto"),
    "12 weeks, over-dispersed: squared": partial(counts, period=7, size=SIZE, loss="squared"),
    "120 totals, Poisson: poisson": partial(counts, period=1, size=None, loss="poisson", kind="cumulative"),
    "120 totals, Poisson: squared": partial(counts, period=1, size=None, loss="squared", kind="cumulative"),
    "12 totals, over-dispersed: auto": partial(counts, period=7, size=SIZE, loss="auto", kind="cumulative"),
    "120 days of the infected, correlated: log": correlated,
    "Three serosurveys: binomial": partial(serosurvey, days=[30, 45, 60]),
    "One serosurvey: binomial": partial(serosurvey, days=[45]),
    "Twelve serosurveys, over-dispersed: binomial": positivity,
    "Eight pooled regions: negative-binomial": pooled,
    "Daily drift, smooth β: auto": drifting,
    "A drop ten days before the end, smooth β: auto": partial(drifting, drops=True),
    "Forecast, constant β: auto": partial(forecast, drifts=False),
    "Forecast, daily drift: auto": partial(forecast, drifts=True),
}


def coverage(row: str, seeds: range) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return pd.DataFrame(map(ROWS[row], seeds)).mean().rename(row)


if __name__ == "__main__":
    count, first, *_ = [*(int(word) for word in sys.argv[1:] if word.isdigit()), 0, 0]
    words = [word for word in sys.argv[1:] if not word.isdigit()]
    chosen = [row for row in ROWS if not words or any(word in row for word in words)]
    with ProcessPoolExecutor(2, get_context("spawn"), partial(hj.configure, cache=True)) as pool:
        found = pd.DataFrame(pool.map(partial(coverage, seeds=range(first, first + (count or 200))), chosen))
    print((100 * found).to_string(float_format="{:.1f}".format, na_rep=""))
