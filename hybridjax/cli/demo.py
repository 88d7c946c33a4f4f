"""`hybridjax demo`: each main command once, on a bundled study."""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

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
from ..readers import datasets
from ..report import page
from ..simulation.simulate import simulate as simulate_study
from ..study_files.document import read_document
from ..sweeps.plan import Plan
from ..sweeps.store import Store
from . import fit, optimize, simulate, sweep, warned
from .job import Job, Outcome, contents, tell

_THRESHOLDS = {
    "policy.protection.threshold": "0.005:0.06:64",
    "policy.confinement.threshold": "0.01:0.08:64",
}
_SYNTHETIC_FILE = "synthetic.csv"
_SYNTHETIC = (
    "Portugal's real data are not available, so this fits a SYNTHETIC series in their place: the curve of the "
    "paper's Table 1 with 3% noise. 'hybridjax datasets portugal-dgs' gets the real one, or says how to."
)


def run(options: Namespace) -> None:
    check_writable(options.out)
    with tempfile.TemporaryDirectory() as scratch:
        write_folder(options.out, _files(options.out, Path(scratch)))
    print(f"\nReport: {options.out / 'report.html'}")


def _files(folder: Path, scratch: Path) -> dict[str, Content]:
    """All that the tour writes, subfolders included, so that it replaces an earlier tour at one stroke."""
    blocks: list[Any] = []
    files: dict[str, Content] = {}
    summary, hashes, documents = {}, {}, []
    for title, job, outcome in _tour(folder, scratch):
        print(f"\n{title}")
        tell(outcome)
        own_files, body = contents(job, outcome)
        files |= {f"{job.command}/{name}": content for name, content in own_files.items()}
        blocks += [page.heading(title), *body[:3]]
        summary[job.command] = outcome.summary
        hashes |= outcome.data_hashes
        documents.append(job.document)
        warned.forget()
    if (scratch / _SYNTHETIC_FILE).exists():
        files[_SYNTHETIC_FILE] = partial(shutil.copyfile, scratch / _SYNTHETIC_FILE)
    blocks.append(
        page.paragraph(
            f"Full reports, tables and study files are in the folders {', '.join(summary)}."
        )
    )
    files |= {
        "study.toml": study_file(documents[0]),
        "report.html": page.page("A tour of hybridjax", blocks),
    }
    return files | {"summary.json": summary_text("demo", 0, hashes, summary)}


def _job(command: str, study: str, document: Any = None, **keys: Any) -> Job:
    return Job.of(Namespace(command=command, study=study, set=[], out=None), document, **keys)


def _tour(folder: Path, scratch: Path) -> Iterator[tuple[str, Job, Outcome]]:
    job = _job("simulate", "scenario-1")
    yield "Simulate: five regions that protect, confine and oppose", job, simulate.outcome(job)
    job = _job("sweep", "scenario-1", **{"sweep.vary": _THRESHOLDS})
    yield (
        "Sweep: 4,096 pairs of thresholds",
        job,
        sweep.outcome(Plan(job.study), Store(scratch / "parts", {})),
    )
    ranges = {key: values.rpartition(":")[0] for key, values in _THRESHOLDS.items()}
    job = _job("optimize", "scenario-1", **{"optimize.vary": ranges})
    yield "Optimise: the same thresholds, by gradient", job, optimize.outcome(job)
    try:
        datasets.fetch(datasets.named("portugal-dgs"))
    except datasets.DataUnavailable:
        job = _synthetic_job(folder, scratch)
        yield "Fit: a synthetic series", job, fit.outcome(job, fit_study(job.study), (_SYNTHETIC,))
    else:
        job = _job("fit", "portugal")
        yield "Fit: Portugal's active cases", job, fit.outcome(job, fit_study(job.study))


def _synthetic_job(folder: Path, scratch: Path) -> Job:
    """It reads the series from `scratch`, and its study file names the place where the series will be."""
    truth = simulate_study(_job("simulate", "portugal").study).to_pandas()
    noise = np.random.default_rng(0).lognormal(0.0, 0.03, len(truth))
    series = pd.DataFrame({"date": truth["date"], "active": np.round(truth["I"] * noise)})
    write_csv(series, scratch / _SYNTHETIC_FILE)

    def reading_from(place: Path) -> Job:
        document = read_document("portugal") | {
            "title": "A synthetic series, shaped like Portugal's"
        }
        observations = {"synthetic": {"file": str(place / _SYNTHETIC_FILE)}}
        return _job("fit", "portugal", document, **{"fit.observations": observations})

    return replace(reading_from(scratch), document=reading_from(folder).document)
