"""`hybridjax demo`: each main command once, on a bundled study."""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..calibration.fit import fit as fit_study
from ..output.folder import (
    Content,
    check_writable,
    study_file,
    summary_text,
    write_csv,
    write_folder,
)
from ..policy_search.optimize import optimize as optimize_study
from ..readers import datasets
from ..report import page
from ..simulation.simulate import simulate as simulate_study
from ..study_files.document import read_document
from ..sweeps.plan import Plan
from ..sweeps.store import Store
from . import fit, optimize, simulate, sweep, warned
from .job import Job, Outcome, contents, print_outcome

_THRESHOLDS = {
    "policy.protection.threshold": "0.005:0.06",
    "policy.confinement.threshold": "0.01:0.08",
}
_SYNTHETIC_FILE = "synthetic.csv"
_SYNTHETIC = (
    "Portugal's real data are not available, so this fits a SYNTHETIC series in their place: the "
    "curve of the paper's Table 1 with 3% noise. 'hybridjax datasets portugal-dgs' gets the real "
    "one, or says how to."
)


class _Stop(NamedTuple):
    """One command of the tour."""

    title: str
    job: Job
    outcome: Outcome


def run(options: Namespace) -> None:
    check_writable(options.out)
    with tempfile.TemporaryDirectory() as scratch:
        write_folder(options.out, _files(options.out, Path(scratch)))
    print(f"\nReport: {options.out / 'report.html'}")


def _files(folder: Path, scratch: Path) -> dict[str, Content]:
    """All that the tour writes, subfolders included, so that it replaces an earlier one whole."""
    blocks: list[page.Html] = []
    files: dict[str, Content] = {}
    summary = {}
    hashes = {}
    documents = []
    for title, job, outcome in _tour(folder, scratch):
        print(f"\n{title}")
        print_outcome(outcome)
        own = contents(job, outcome)
        files |= {f"{job.command}/{name}": content for name, content in own.files.items()}
        blocks += [page.heading(title), *own.preview]
        summary[job.command] = outcome.summary
        hashes |= outcome.data_hashes
        documents.append(job.document)
        warned.forget()
    if (scratch / _SYNTHETIC_FILE).exists():
        files[_SYNTHETIC_FILE] = partial(shutil.copyfile, scratch / _SYNTHETIC_FILE)
    closing = f"Full reports, tables and study files are in the folders {', '.join(summary)}."
    files["study.toml"] = study_file(documents[0])
    files["report.html"] = page.page("A tour of hybridjax", [*blocks, page.paragraph(closing)])
    files["summary.json"] = summary_text("demo", 0, hashes, summary)
    return files


def _tour(folder: Path, scratch: Path) -> Iterator[_Stop]:
    job = Job.bundled("simulate", "scenario-1")
    yield _Stop(
        "Simulate: five regions that protect, confine and oppose", job, simulate.outcome(job)
    )

    grid = {key: f"{ends}:64" for key, ends in _THRESHOLDS.items()}
    job = Job.bundled("sweep", "scenario-1", {"sweep.vary": grid})
    outcome = sweep.outcome(Plan(job.study), Store(scratch / "parts", {}))
    yield _Stop("Sweep: 4,096 pairs of thresholds", job, outcome)

    job = Job.bundled("optimize", "scenario-1", {"optimize.vary": _THRESHOLDS})
    yield _Stop(
        "Optimise: the same thresholds, by gradient",
        job,
        optimize.outcome(job, optimize_study(job.study)),
    )

    yield _fit(folder, scratch)


def _fit(folder: Path, scratch: Path) -> _Stop:
    try:
        datasets.fetch(datasets.named("portugal-dgs"))
    except datasets.DataUnavailable:
        job = _synthetic_job(folder, scratch)
        outcome = fit.outcome(job, fit_study(job.study), notes=(_SYNTHETIC,))
        return _Stop("Fit: a synthetic series", job, outcome)
    job = Job.bundled("fit", "portugal")
    return _Stop("Fit: Portugal's active cases", job, fit.outcome(job, fit_study(job.study)))


def _synthetic_job(folder: Path, scratch: Path) -> Job:
    """It reads the series from `scratch`, and its study file names where the series will be."""
    truth = simulate_study(Job.bundled("simulate", "portugal").study).to_pandas()
    noise = np.random.default_rng(0).lognormal(0.0, 0.03, len(truth))
    series = pd.DataFrame({"date": truth["date"], "active": np.round(truth["I"] * noise)})
    write_csv(series, scratch / _SYNTHETIC_FILE)

    def reading_from(place: Path) -> Job:
        document = read_document("portugal")
        document["title"] = "A synthetic series, shaped like Portugal's"
        observations = {"synthetic": {"file": str(place / _SYNTHETIC_FILE)}}
        return Job.bundled("fit", "portugal", {"fit.observations": observations}, document)

    return replace(reading_from(scratch), document=reading_from(folder).document)
