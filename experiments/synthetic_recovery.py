"""Does a fit recover a known epidemic, and do its 90% intervals cover the truth?

Each epidemic is an SIR with three seeded values of β, solved by SciPy and observed daily with 4% noise.
The fit is told the model and the population, but not the number of intervals, their dates, or any rate.

    python experiments/synthetic_recovery.py [EPIDEMICS]
"""

import sys
import time

import numpy as np
from scipy.integrate import odeint

import hybridjax as hj

PEOPLE, DAYS, GAMMA, NOISE = 1e7, 200, 0.1, 0.04


def epidemic(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The true curve, R and β by day, the breakpoints, and the noisy curve."""
    random = np.random.default_rng(seed)
    breaks = np.array([random.integers(45, 70), random.integers(115, 145)])
    betas = [random.uniform(0.18, 0.23), random.uniform(0.05, 0.08), random.uniform(0.13, 0.17)]
    rows = [np.array([PEOPLE, 100.0])]
    for beta, length in zip(betas, np.diff([0, *breaks, DAYS - 1]), strict=True):

        def slope(x: np.ndarray, _: float, beta: float = beta) -> list[float]:
            infections = beta * x[0] * x[1] / (PEOPLE + 100)
            return [-infections, infections - GAMMA * x[1]]

        rows += list(odeint(slope, rows[-1], np.arange(length + 1.0), rtol=1e-10)[1:])
    susceptible, infected = np.array(rows).T
    beta = np.array(betas)[np.searchsorted(breaks, np.arange(DAYS), side="right")]
    noisy = infected * (1 + NOISE * random.normal(size=DAYS))
    return infected, beta * susceptible / (PEOPLE + 100) / GAMMA, beta, breaks, noisy


def main(count: int) -> None:
    hj.configure()
    study = hj.Study(hj.SIR, {"S": PEOPLE, "I": 30}, {"beta": 0.15, "gamma": GAMMA}, hj.Timeline(end=DAYS - 1))
    free = {"beta": hj.Free(piecewise=True), "initial.I": hj.Free()}
    covered: dict[str, list[bool]] = {"beta": [], "initial.I": [], "breakpoint": [], "curve": [], "R": []}
    errors, seconds, segments = [], [], []
    for seed in range(count):
        curve, reproduction, beta, breaks, noisy = epidemic(seed)
        began = time.perf_counter()
        fit = hj.fit(study, hj.Observation(noisy, loss="auto"), free, segments="auto")
        seconds.append(time.perf_counter() - began)
        gap = np.abs(fit.curves["fitted"] - curve) / curve.max()
        errors.append((np.sqrt(np.mean(gap**2)), gap.max()))
        segments.append(len(fit.parameters))
        for row in fit.estimates[fit.estimates["identified"]].itertuples():
            nearest = breaks[np.argmin(np.abs(breaks - row.estimate))]
            truth = {"beta": beta[int(row.start + row.end) // 2], "initial.I": 100, "breakpoint": nearest}[row.name]
            covered[row.name].append(row.lower <= truth <= row.upper)
        for name, table, truth in [("curve", fit.curves, curve), ("R", fit.reproduction, reproduction)]:
            covered[name] += list((table["lower"] <= truth) & (truth <= table["upper"]))

    rmse, worst = np.array(errors).T
    print(f"{count} epidemics; three intervals chosen in {segments.count(3)}")
    print(f"RMSE from the true curve, of its peak: median {np.median(rmse):.2%}, largest {rmse.max():.2%}")
    print(f"error on the worst day, of the peak: median {np.median(worst):.2%}, largest {worst.max():.2%}")
    print(f"seconds a fit: first {seconds[0]:.1f}, median {np.median(seconds):.1f}, longest {max(seconds):.1f}")
    for name, hits in covered.items():
        print(f"90% intervals of {name}: {np.mean(hits):.1%} of {len(hits):,} cover the truth")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
