"""`hybridjax project`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from ..calibration.fit import fit
from ..errors import InputError
from ..projection.projection import Projection, project
from ..report import page
from ..study.options import options_for
from ..study_files.load import load
from .job import Job, Outcome, finish

_CAVEAT = (
    "The band is the spread among runs of one small town. "
    "It leaves out the doubt about every assumed value."
)


def run(options: Namespace) -> None:
    job = Job.of(options)
    region = options_for(job.study, "project").get("region")
    if region is None:
        raise InputError(
            "The study needs a [project] table that names the region's study. "
            "See: hybridjax init town"
        )
    regional = fit(load(region))
    found = project(job.study, regional.study)
    lower, upper = np.quantile(found.betas, [0.05, 0.95]).tolist()
    summary = {
        "contagion": found.contagion,
        "initial": found.runs.study.initial,
        "rmse": found.rmse,
        "beta_before": found.beta_before,
        "beta_after": {"lower": lower, "central": found.beta_after, "upper": upper},
        "replicates_used": len(found.betas),
    }
    headline = {
        "Calibrated contagion": found.contagion,
        "RMSE in the town (people)": found.rmse,
        "β under the measures": found.beta_before,
        "β after them": f"{found.beta_after:.3g} ({lower:.3g} to {upper:.3g})",
    }
    outcome = Outcome(
        summary=summary,
        headline=headline,
        files=lambda: {"town.csv": found.town, "projection.csv": found.region},
        sections=lambda: _sections(found),
        notes=[_CAVEAT],
        data_hashes=regional.data_hashes,
        finding=(
            f"When the measures are lifted, the town's transmission rate β goes from "
            f"{found.beta_before:.3g} to {found.beta_after:.3g}."
        ),
    )
    finish(job, outcome)


def _sections(found: Projection) -> list[page.Html]:
    caption = (
        "The town, fitted to the region while the measures held; "
        "then the region under the β that follows."
    )
    values = [(key, float(np.mean(value))) for key, value in found.runs.study.parameters.items()]
    return [
        page.picture(found.plot(), caption),
        page.heading("The town's parameters at the start"),
        page.paragraph(
            "All but contagion are assumptions, as are the town's make-up and its agendas."
        ),
        page.table(pd.DataFrame(values, columns=["parameter", "value"])),
    ]
