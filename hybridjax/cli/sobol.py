"""`hybridjax sobol`."""

from argparse import Namespace

import pandas as pd

from ..report import page
from ..report.words import key_words, measure_words, mid_sentence
from ..scenarios.sobol import sobol
from .job import Job, Outcome, finish
from .sweep import varied


def run(options: Namespace) -> None:
    job = Job.of(options, {"sobol.vary": varied(options), "sobol.samples": options.samples})
    found = sobol(job.study)
    headline: dict[str, object] = {"Runs": found.simulations}
    for name, rows in found.table.groupby("outcome", sort=False):
        headline[_label(str(name))] = _leaders(rows)
    label = _label(next(iter(job.study.outcomes), "peak_infected"))
    finding = f"{label} is {headline.get(label, 'not known')}."

    def sections() -> list[page.Html]:
        caption = "The share of each outcome's variance that each value accounts for."
        return [page.picture(found.plot(), caption), page.table(found.table.round(3), most=200)]

    summary = {"simulations": found.simulations, "indices": found.table.to_dict("records")}
    files = {"sobol.csv": found.table}
    finish(job, Outcome(summary, headline, lambda: files, sections, finding=finding))


def _leaders(rows: pd.DataFrame) -> str:
    """The value with the largest total index, and any that the samples cannot tell from it."""
    first, *others = rows.sort_values("total", ascending=False).to_dict("records")
    if not first["total"] > 0:
        return "none of these values"
    rivals = [row["key"] for row in others if row["total_upper"] >= first["total_lower"]]
    names = " or ".join(mid_sentence(key_words(key)) for key in [first["key"], *rivals[:3]])
    if rivals:
        return f"{names}, which these samples cannot tell apart"
    return f"{names}, with {min(first['total'], 1):.0%} of the variance, interactions included"


def _label(outcome: str) -> str:
    return f"The largest influence on {mid_sentence(measure_words(outcome))}"
