"""`hybridjax sobol`."""

from argparse import Namespace

from ..report import page
from ..scenarios.sobol import sobol
from .job import Job, Outcome, finish
from .sweep import varied


def run(options: Namespace) -> None:
    job = Job.of(options, {"sobol.vary": varied(options), "sobol.samples": options.samples})
    found = sobol(job.study)
    headline: dict[str, object] = {"Runs": found.simulations}
    for name, rows in found.table.groupby("outcome", sort=False):
        key, share = rows.nlargest(1, "total")[["key", "total"]].to_numpy()[0]
        headline[f"{name} depends most on"] = f"{key} ({share:.0%} of the variance)"

    def sections() -> list[page.Html]:
        caption = "The share of each outcome's variance that each value accounts for."
        return [page.picture(found.plot(), caption), page.table(found.table.round(3), most=200)]

    summary = {"simulations": found.simulations, "indices": found.table.to_dict("records")}
    finish(job, Outcome(summary, headline, lambda: {"sobol.csv": found.table}, sections))
