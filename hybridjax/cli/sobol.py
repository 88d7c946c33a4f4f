"""`hybridjax sobol`."""

from argparse import Namespace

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
        key, share = (
            rows.fillna({"total": 0.0}).nlargest(1, "total")[["key", "total"]].to_numpy()[0]
        )
        leading = f"{mid_sentence(key_words(key))} ({share:.0%} of the variance)"
        headline[_label(str(name))] = leading if share > 0 else "none of these values"
    label = _label(next(iter(job.study.outcomes), "peak_infected"))
    finding = f"{label} is {headline.get(label, 'not known')}."

    def sections() -> list[page.Html]:
        caption = "The share of each outcome's variance that each value accounts for."
        return [page.picture(found.plot(), caption), page.table(found.table.round(3), most=200)]

    summary = {"simulations": found.simulations, "indices": found.table.to_dict("records")}
    files = {"sobol.csv": found.table}
    finish(job, Outcome(summary, headline, lambda: files, sections, finding=finding))


def _label(outcome: str) -> str:
    return f"The largest influence on {mid_sentence(measure_words(outcome))}"
