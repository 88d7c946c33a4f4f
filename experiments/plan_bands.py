"""How often a plan's 90% band holds the weekly cases 4, 8 and 12 weeks on, in four European countries.

At each of the hub's 101 origins, the last 26 weeks of cases are fitted as `hybridjax fit --series` would, and the
plan is run with no rule. All that governments and people then did is drift to it. The counts are as last revised.

    python experiments/plan_bands.py FOLDER [ORIGINS]

FOLDER is as for `european_hub.py`. The default half-life is the one with the lowest interval score of the logarithms
(Gneiting & Raftery 2007) on the first 53 origins.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from european_hub import FIRST, POPULATIONS, TUNED_ON

HALF_LIVES = (7, 14, 28, 56, 112, 224, 1e9)
WEEKS_ON = (4, 8, 12)
WEEKS_FITTED, LEAD_DAYS = 26, 56


def cases_of_week(weeks_on: int, result: Any) -> Any:
    last = result.times[-1] - 7 * (max(WEEKS_ON) - weeks_on)
    return result.incidence("cases")[:, 0].sum(where=(last - 6.9 < result.times) & (result.times < last + 0.1))


def bands(folder: Path, origins: int, country: str) -> pd.DataFrame:
    import hybridjax as hj

    hj.configure()
    warnings.simplefilter("ignore", RuntimeWarning)
    daily = pd.read_csv(folder / "daily.csv", parse_dates=["date"]).query("location == @country")
    weekly = daily.set_index("date")["cases"].resample("W-SAT").sum(min_count=7)
    times = LEAD_DAYS + 7 * np.arange(WEEKS_FITTED)
    free = {
        "beta": hj.Free(smooth=True, prior_sd=1),
        "initial.I": hj.Free(prior_sd=5),
        "detected": hj.Free(prior_sd=0.5),
    }
    outcomes = {str(weeks): partial(cases_of_week, weeks) for weeks in WEEKS_ON}
    rows = []
    for number in range(origins):
        origin = FIRST + pd.Timedelta(weeks=number)
        counts = pd.Series(weekly[:origin].tail(WEEKS_FITTED).clip(lower=0).to_numpy(), times)
        initial = {"S": POPULATIONS[country], "I": max(counts.iloc[:2].mean() / 3, 1)}
        study = hj.Study(hj.SURVEILLANCE, initial, {"beta": 0.48}, hj.Timeline(end=times[-1], every=7, resolution=0.9))
        fit = hj.fit(study, hj.Observation(counts, of="cases", kind="daily", loss="auto"), free, draws=100)
        plan = fit.plan(times[-1] + 7 * max(WEEKS_ON))
        plan = plan.replace(outcomes=outcomes | {"all": "count(cases)"})
        vary = {"drift.beta.half_life": HALF_LIVES}
        swept = hj.sweep(plan, vary, draws=fit, replicates=200, rtol=0.02, workers=1)
        for weeks in WEEKS_ON:
            truth = weekly.get(origin + pd.Timedelta(weeks=weeks), np.nan)
            ends = zip(HALF_LIVES, swept[f"{weeks}_lower"], swept[f"{weeks}_upper"], strict=True)
            rows += [(country, number, half_life, weeks, lower, upper, truth) for half_life, lower, upper in ends]
    return pd.DataFrame(rows, columns=["country", "origin", "half-life", "weeks on", "lower", "upper", "truth"])


def main(folder: Path, origins: int = 101) -> pd.DataFrame:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        table = pd.concat(pool.map(partial(bands, folder, origins), POPULATIONS)).query("truth > 0")
    lower, upper, truth = np.log1p(table[["lower", "upper", "truth"]].clip(lower=0).to_numpy().T)
    table["cover"] = (lower <= truth) & (truth <= upper)
    table["score"] = upper - lower + 20 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))
    table["origins"] = np.where(table["origin"] < TUNED_ON, f"first {TUNED_ON}", "the rest")
    shown = table.pivot_table("cover", ["origins", "half-life"], "weeks on")
    print(shown.assign(score=table.groupby(["origins", "half-life"])["score"].mean()).round(3).to_string())
    return table


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
