"""Does a fit recover a government's hidden threshold, and the strength of its lockdown?

Each epidemic is an SIR, solved by SciPy and observed daily with 5% noise. Once a week, a lockdown begins
if the infected are above a seeded threshold, and it ends when they are under 500.

    python experiments/hidden_thresholds.py [EPIDEMICS]
"""

import sys

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import hybridjax as hj

PEOPLE, WEEKS, GAMMA, LIFTED, NOISE = 1e7, 26, 0.2, 500, 0.05
THRESHOLD, STRENGTH = "policy.lockdown.threshold", "policy.lockdown.value"


def epidemic(seed: int) -> tuple[dict[str, float], np.ndarray]:
    """The true values, and the noisy curve."""
    random = np.random.default_rng(seed)
    truth = {
        "beta": random.uniform(0.28, 0.36),
        THRESHOLD: np.exp(random.uniform(np.log(2000), np.log(30_000))),
        STRENGTH: random.uniform(0.25, 0.5),
    }

    def slope(x: np.ndarray, _: float, beta: float) -> list[float]:
        infections = beta * x[0] * x[1] / (PEOPLE + 100)
        return [-infections, infections - GAMMA * x[1]]

    rows, is_on = [np.array([PEOPLE, 100.0])], False
    for _ in range(WEEKS):
        beta = truth["beta"] * (truth[STRENGTH] if is_on else 1)
        rows += list(odeint(slope, rows[-1], np.arange(8.0), args=(beta,), rtol=1e-10)[1:])
        is_on = rows[-1][1] > (LIFTED if is_on else truth[THRESHOLD])
    return truth, np.array(rows)[:, 1] * random.lognormal(0, NOISE, len(rows))


def estimates(seed: int) -> pd.DataFrame:
    """Those of one epidemic, beside the `truth`."""
    truth, observed = epidemic(seed)
    policy = hj.Policy(lockdown=hj.When("I", 8000, "beta", 0.6, off_threshold=LIFTED))
    timeline = hj.Timeline(end=7 * WEEKS, steps=WEEKS)
    study = hj.Study(hj.SIR, {"S": PEOPLE, "I": 100}, {"beta": 0.25, "gamma": GAMMA}, timeline, policy)
    free = {"beta": hj.Free(), THRESHOLD: hj.Free(), STRENGTH: hj.Free(upper=1)}
    table = hj.fit(study, hj.Observation(observed, loss="log"), free).estimates
    table["truth"] = table["name"].map(truth)
    return table


def main(count: int) -> None:
    hj.configure()
    table = pd.concat(map(estimates, range(count)))
    table["holds the truth"] = table["truth"].between(table["lower"], table["upper"])
    table["upper over lower"] = table["upper"] / table["lower"]
    print(table.groupby("name").agg({"holds the truth": "mean", "upper over lower": "median"}).round(3))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
