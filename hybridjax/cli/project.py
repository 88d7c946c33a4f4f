"""`hybridjax project`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ..calibration.fit import fit
from ..errors import InputError
from ..projection.projection import project
from ..report import page
from ..study.options import options_for
from ..study_files.load import load
from .job import Job, Outcome, finish


def run(options: Namespace) -> None:
    job = Job.of(options)
    if (name := options_for(job.study, "project").get("region")) is None:
        raise InputError(
            "The study needs a [project] table that names the region's study. See: hybridjax init town"
        )
    regional = fit(load(name))
    found = project(job.study, regional.study)
    lower, upper = np.quantile(found.betas, [0.05, 0.95]).tolist()
    summary = {
        "contagion": found.contagion,
        "initial": found.runs.study.initial,
        "rmse": found.rmse,
        "beta_before": found.beta_before,
    }
    summary |= {
        "beta_after": {"lower": lower, "central": found.beta_after, "upper": upper},
        "replicates_used": len(found.betas),
    }
    headline = {"Calibrated contagion": found.contagion, "RMSE in the town (people)": found.rmse}
    headline |= {
        "β under the measures": found.beta_before,
        "β after them": f"{found.beta_after:.3g} ({lower:.3g} to {upper:.3g})",
    }

    def sections() -> list[Any]:
        caption = "The town, fitted to the region while the measures held; then the region under the β that follows."
        values = [
            (key, float(np.mean(value))) for key, value in found.runs.study.parameters.items()
        ]
        return [
            page.picture(found.plot(), caption),
            page.heading("The town's parameters at the start"),
            page.paragraph(
                "All but contagion are assumptions, as are the town's make-up and its agendas."
            ),
            page.table(pd.DataFrame(values, columns=["parameter", "value"])),
        ]

    notes = [
        "The band is the spread among runs of one small town. It leaves out the doubt about every assumed value."
    ]
    files = {"town.csv": found.town, "projection.csv": found.region}
    finish(job, Outcome(summary, headline, lambda: files, sections, notes, regional.data_hashes))
