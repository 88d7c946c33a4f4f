"""Weekly forecasts of cases and deaths, beside those that the European COVID-19 Forecast Hub made at the time.

Four countries, 101 origins, and the data as they stood at each. Every setting is the same for all four.

    python experiments/european_hub.py FOLDER [ORIGINS] [--batches]

FOLDER holds `daily.csv` (location, date, cases, deaths) and `revisions.csv.gz` (location, target, date, origin,
value), from JHU CSSE; and `forecasts.csv.gz` (model, location, target, origin, horizon, quantile, value), from the
hub's archive. Both are under CC BY 4.0.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

POPULATIONS = {"DE": 82_695_000, "IT": 60_551_416, "PL": 37_975_841, "PT": 10_293_718}
FIRST = pd.Timestamp("2021-03-06")
"""The Saturday before the hub's first Monday."""
TUNED_ON = 53
KEYS = ["location", "target", "origin", "horizon"]
_TO_MONDAY = pd.Timedelta(days=2)


def ours(folder: Path, origins: int, country: str, more_flags: Sequence[str] = ()) -> pd.DataFrame:
    """With the study that `hybridjax backtest --series cases=cases --series deaths=deaths` makes."""
    import hybridjax as hj
    from hybridjax.cli.observations import document_with_data
    from hybridjax.cli.parser import build_parser
    from hybridjax.output.folder import study_file

    hj.configure()
    began = time.perf_counter()
    end = FIRST + pd.Timedelta(weeks=origins)
    flags = f"--series cases=cases --series deaths=deaths --where location={country} --end {end:%Y-%m-%d}".split()
    flags += ["--data", str(folder.absolute() / "daily.csv"), "--population", str(POPULATIONS[country]), *more_flags]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "study.toml")
        path.write_text(study_file(document_with_data(build_parser().parse_args(["backtest", *flags]))), "utf-8")
        study = hj.load(path)
    revisions = pd.read_csv(folder / "revisions.csv.gz", parse_dates=["origin"]).query("location == @country")
    revisions = revisions.assign(series=revisions["target"], origin=revisions["origin"] - _TO_MONDAY)
    # The file lists only what differed, so an origin without rows saw the final data.
    warnings.filterwarnings("ignore", "At .* origins .* the revisions of|.* the zeros of")
    found = hj.backtest(study, horizons=[28], first=FIRST.date(), weekly=True, revisions=revisions)
    print(f"{country}: {time.perf_counter() - began:.0f} s", flush=True)
    table = found.quantiles.rename(columns={"output_type_id": "quantile"})
    return table.assign(model="hybridjax", location=country, origin=table["reference_date"] + _TO_MONDAY)


def scored(folder: Path, forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row a forecast, of those that the ensemble made too. A week whose revised total is negative is left out."""
    daily = pd.read_csv(folder / "daily.csv", parse_dates=["date"])
    daily = daily.melt(["location", "date"], var_name="target", value_name="truth")
    daily["end"] = daily["date"] + pd.to_timedelta((5 - daily["date"].dt.day_of_week) % 7, "D")
    weekly = daily.groupby(["location", "target", "end"], as_index=False)["truth"].sum().query("truth >= 0")
    table = forecasts.merge(forecasts.query("model == 'ensemble'")[KEYS].drop_duplicates())
    table["end"] = table["origin"] - _TO_MONDAY + pd.to_timedelta(7 * table["horizon"], "D")
    table = table.merge(weekly)
    level = table["quantile"].round(3)
    for name, scale in {"log WIS": np.log1p, "WIS": np.asarray}.items():
        error = scale(table["truth"]) - scale(table["value"])
        table[name] = 2 * np.maximum(level * error, (level - 1) * error)
    is_outside = ((level == 0.05) & (table["truth"] < table["value"])) | (
        (level == 0.95) & (table["truth"] > table["value"])
    )
    table["90% cover"] = ~is_outside
    return table.groupby(["model", *KEYS], as_index=False).agg({"log WIS": "mean", "WIS": "mean", "90% cover": "all"})


def hub_forecasts(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "forecasts.csv.gz", parse_dates=["origin"])


def main(folder: Path, origins: int = 101, more_flags: Sequence[str] = ()) -> pd.DataFrame:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        own = pd.concat(pool.map(partial(ours, folder, origins, more_flags=more_flags), POPULATIONS))
    scores = scored(folder, pd.concat([hub_forecasts(folder), own]))
    week = (scores["origin"] - FIRST).dt.days // 7
    periods = {
        "all": week < origins,
        f"first {TUNED_ON}": week < min(TUNED_ON, origins),
        "the rest": (week >= TUNED_ON) & (week < origins),
    }
    means = {
        name: scores[rows].groupby(["target", "model"])[["log WIS", "WIS", "90% cover"]].mean()
        for name, rows in periods.items()
    }
    print(pd.concat(means, names=["origins"]).round(3).to_string())
    return scores[week < origins]


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[2:] if word.isdigit()]
    main(Path(sys.argv[1]), *counts, more_flags=[word for word in sys.argv[2:] if not word.isdigit()])
