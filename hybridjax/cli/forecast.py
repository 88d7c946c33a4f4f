"""`hybridjax forecast` and `hybridjax backtest`."""

from argparse import Namespace
from typing import Any

from ..forecasting.backtest import backtest
from ..forecasting.forecast import forecast
from ..report import page
from .fit import document_with_data
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    job = Job.of(options, document_with_data(options), **{"forecast.horizon": options.horizon})
    result = forecast(job.study)
    last = result.table.groupby("series", sort=False).tail(1).to_dict("records")
    headline = {
        f"{row['series']} on {page.shown(row['date'])}": "{} ({} to {})".format(
            *(page.shown(row[column]) for column in ("median", "lower", "upper"))
        )
        for row in last
    }
    summary = {"level": result.level, "converged": result.converged, "notes": result.notes}
    summary["last"] = [row | {"date": str(row["date"])[:10]} for row in last]

    def sections() -> list[Any]:
        caption = f"The forecast, with the {result.level:.0%} interval of the reported value."
        return [page.picture(result.plot(), caption), page.table(result.table)]

    files = {"forecast.csv": result.table, "history.csv": result.history}
    finish(
        job, Outcome(summary, headline, lambda: files, sections, result.notes, result.data_hashes)
    )


def run_backtest(options: Namespace) -> None:
    horizons = options.horizon and sorted(set(options.horizon))
    job = Job.of(options, document_with_data(options), **{"backtest.horizons": horizons})
    result = backtest(job.study)
    print(result.scores.to_string(index=False, float_format=page.shown))

    def sections() -> list[Any]:
        return [
            page.paragraph(
                "Lower is better for mean absolute error (mae) and the weighted interval score (wis)."
            ),
            page.table(result.scores),
            page.picture(
                result.plot(),
                "Each forecast on the date it was for, made with only the data up to its origin.",
            ),
        ]

    summary = {"scores": result.scores.to_dict("records"), "notes": result.notes}
    headline = {"Origins": len(set(result.forecasts["origin"]))}
    files = {"scores.csv": result.scores, "forecasts.csv": result.forecasts}
    finish(
        job, Outcome(summary, headline, lambda: files, sections, result.notes, result.data_hashes)
    )
