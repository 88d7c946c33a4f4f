"""`hybridjax compare`."""

from argparse import Namespace

import pandas as pd

from ..output.folder import Content
from ..report import page
from ..report.words import measure_words, mid_sentence
from ..scenarios.compare import Comparison, compare
from .job import Job, Outcome, draws_file, finish

_MOST_LINES = 24


def run(options: Namespace) -> None:
    flags = {
        "compare.scenarios": options.scenarios and {"file": options.scenarios},
        "compare.draws.file": draws_file(options),
        "compare.replicates": options.replicates,
    }
    job = Job.of(options, flags)
    finish(job, outcome(compare(job.study, workers=options.workers, client=options.scheduler)))


def outcome(found: Comparison) -> Outcome:
    table = found.to_pandas()
    first, *_ = found.runs
    runs = len(found.runs[first].status)
    shown = _in_words(table, first, has_intervals=runs > 1)
    summary = {"scenarios": list(found.runs), "runs": runs, "comparison": table.to_dict("records")}
    headline = {}
    for scenario, name, value, difference in shown.head(_MOST_LINES).to_numpy():
        change = f"; {difference} against {first}" if difference else ""
        headline[f"{scenario}: {mid_sentence(measure_words(name))}"] = value + change

    def files() -> dict[str, Content]:
        each_run = pd.concat({name: own.to_pandas() for name, own in found.runs.items()})
        each_run = each_run.reset_index(names=["scenario", "run"], allow_duplicates=True)
        return {"comparison.csv": table, "curves.csv": found.curves(), "runs.csv": each_run}

    def sections() -> list[page.Html]:
        spread = f"the median, and {found.level:.0%} of {runs:,} runs" if runs > 1 else "one run"
        pairing = "Each difference is taken between runs with the same draw and the same seed."
        return [
            page.picture(found.plot(), f"The infected in each scenario: {spread}."),
            page.heading("Outcomes"),
            *([page.paragraph(pairing)] if runs > 1 else []),
            page.table(shown, most=200),
        ]

    notes = [
        f"Each figure is a mean over {runs:,} runs, with the range of {found.level:.0%} of them."
    ]
    return Outcome(
        summary, headline, files, sections, notes * (runs > 1), finding=_finding(found, table, runs)
    )


def _finding(found: Comparison, table: pd.DataFrame, runs: int) -> str:
    """On the first outcome, and the scenario in which it differs most."""
    first, *others = found.runs
    name = next(iter(found.runs[first].study.outcomes), "peak_infected")
    rows = table.loc[(table["outcome"] == name) & table["scenario"].isin(others)]
    rows = rows.dropna(subset="difference").to_dict("records")
    words = mid_sentence(measure_words(name))
    if not any(row["difference"] for row in rows):
        return f'No scenario is found to differ from "{first}" in {words}.'
    row = max(rows, key=lambda row: abs(row["difference"]))
    sign = 1 if row["difference"] > 0 else -1
    ends = sorted([sign * row["difference_lower"], sign * row["difference_upper"]])
    size = abs(row["difference"])
    amount = page.shown_with_range(size, *ends) if runs > 1 else page.shown(size)
    verb = "raises" if sign > 0 else "lowers"
    return f'Against "{first}", the scenario "{row["scenario"]}" {verb} {words} by {amount}.'


def _in_words(table: pd.DataFrame, first: str, has_intervals: bool) -> pd.DataFrame:
    def shown(centre: float, lower: float, upper: float) -> str:
        return page.shown_with_range(centre, lower, upper) if has_intervals else page.shown(centre)

    rows = []
    for row in table.to_dict("records"):
        value = shown(row["mean"], row["lower"], row["upper"])
        difference = shown(row["difference"], row["difference_lower"], row["difference_upper"])
        sign = "+" if row["difference"] > 0 else ""
        rows.append(
            (
                row["scenario"],
                row["outcome"],
                value,
                "" if row["scenario"] == first else sign + difference,
            )
        )
    return pd.DataFrame(rows, columns=["scenario", "outcome", "value", f"difference from {first}"])
