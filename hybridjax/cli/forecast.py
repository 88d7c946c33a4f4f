"""`hybridjax forecast` and `hybridjax backtest`."""

from argparse import Namespace

import pandas as pd

from ..aliases import Options
from ..forecasting.backtest import backtest
from ..forecasting.forecast import forecast
from ..report import page
from ..study_files.document import parse_value
from .job import Job, Outcome, finish
from .observations import document_with_data

_MOST_SHOWN = 12


def _job(options: Namespace, own: Options) -> Job:
    quantiles = options.quantiles and [parse_value(text) for text in options.quantiles.split(",")]
    given = own | {"weekly": options.weekly, "quantiles": quantiles}
    flags = {f"{options.command}.{name}": value for name, value in given.items()}
    return Job.of(options, flags, document_with_data(options))


def _hub(options: Namespace, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {"hub.csv": table} if options.format or options.quantiles else {}


def run(options: Namespace) -> None:
    job = _job(options, {"horizon": options.horizon})
    result = forecast(job.study)
    last_rows = result.table.groupby("series", sort=False).tail(1).to_dict("records")
    headline = {}
    for row in last_rows[:_MOST_SHOWN]:
        label = f"{row['series']} on {page.shown(row['date'])}"
        headline[label] = page.shown_with_range(row["median"], row["lower"], row["upper"])
    summary = {
        "level": result.level,
        "converged": result.converged,
        "notes": result.notes,
        "last": [row | {"date": str(row["date"])[:10]} for row in last_rows],
    }

    def sections() -> list[page.Html]:
        caption = f"The forecast, with the {result.level:.0%} interval of the reported value."
        return [page.picture(result.plot(), caption), page.table(result.table)]

    outcome = Outcome(
        summary=summary,
        headline=headline,
        files=lambda: (
            {"forecast.csv": result.table, "history.csv": result.history}
            | _hub(options, result.quantiles)
        ),
        sections=sections,
        notes=result.notes,
        data_hashes=result.data_hashes,
        finding=_forecast_finding(last_rows[0], result.level),
    )
    finish(job, outcome)


def _forecast_finding(row: Options, level: float) -> str:
    date, median, lower, upper = (
        page.shown(row[key]) for key in ("date", "median", "lower", "upper")
    )
    when = date if isinstance(row["date"], pd.Timestamp) else f"time {date}"
    return (
        f"The forecast of {row['series']} for {when} is {median}, "
        f"with a {level:.0%} interval from {lower} to {upper}."
    )


def _backtest_finding(scores: pd.DataFrame) -> str:
    """Against the better baseline for each series and horizon."""
    wis = scores.pivot(index=["series", "horizon"], columns="method", values="wis")
    wins = sum(wis["model"] < wis.drop(columns="model").min(axis=1))
    coverage = scores.loc[scores["method"] == "model", "coverage_90"].mean()
    return (
        f"The model scores better than both baselines for {wins} of {len(wis)} pairs of a series "
        f"and a horizon, and its 90% intervals held {coverage:.0%} of the later reports."
    )


def run_backtest(options: Namespace) -> None:
    horizons = sorted(set(options.horizon)) if options.horizon else None
    job = _job(
        options, {"horizons": horizons, "first": options.first and parse_value(options.first)}
    )
    result = backtest(job.study)
    print(result.scores.to_string(index=False, float_format=page.shown), end="\n\n")

    def sections() -> list[page.Html]:
        key = "Lower is better for mean absolute error (mae) and the weighted interval score (wis)."
        caption = "Each forecast on the date it was for, made with only the data up to its origin."
        return [
            page.paragraph(key),
            page.table(result.scores),
            page.picture(result.plot(), caption),
        ]

    outcome = Outcome(
        summary={"scores": result.scores.to_dict("records"), "notes": result.notes},
        headline={"Forecast dates": len(set(result.forecasts["origin"]))},
        files=lambda: (
            {"scores.csv": result.scores, "forecasts.csv": result.forecasts}
            | _hub(options, result.quantiles)
        ),
        sections=sections,
        notes=result.notes,
        data_hashes=result.data_hashes,
        finding=_backtest_finding(result.scores),
    )
    finish(job, outcome)
