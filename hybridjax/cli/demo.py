"""`hybridjax demo`: each main command once, on a bundled study."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..calibration.fit import fit as fit_study
from ..exploration.plan import Plan
from ..exploration.store import Store
from ..files import datasets
from ..files.document import read_document
from ..files.output import check_writable, study_file, summary_text, write_folder
from ..report import page
from ..simulation.simulate import simulate as simulate_study
from . import fit, optimize, simulate, sweep, warned
from .job import Job, Outcome, save, tell

_THRESHOLDS = {"policy.protection.threshold": "0.005:0.06:64", "policy.confinement.threshold": "0.01:0.08:64"}
_SYNTHETIC = (
    "Portugal's real data are not available, so this fits a SYNTHETIC series in their place: the curve of the "
    "paper's Table 1 with 3% noise. 'hybridjax datasets portugal-dgs' gets the real one, or says how to."
)


def run(options: Namespace) -> None:
    check_writable(options.out)
    blocks: list[Any] = []
    summary, hashes, documents = {}, {}, []
    for title, job, outcome in _tour(options.out):
        print(f"\n{title}")
        tell(outcome)
        blocks += [page.heading(title), *save(job, outcome, options.out / job.command)[:3]]
        summary[job.command] = outcome.summary
        hashes |= outcome.data_hashes
        documents.append(job.document)
        warned.forget()
    blocks.append(page.paragraph(f"Full reports, tables and study files are in the folders {', '.join(summary)}."))
    files = {"study.toml": study_file(documents[0]), "report.html": page.page("A tour of hybridjax", blocks)}
    write_folder(options.out, files | {"summary.json": summary_text("demo", 0, hashes, summary)})
    print(f"\nReport: {options.out / 'report.html'}")


def _job(command: str, study: str, document: Any = None, **keys: Any) -> Job:
    return Job.of(Namespace(command=command, study=study, set=[], out=None), document, **keys)


def _tour(folder: Path) -> Iterator[tuple[str, Job, Outcome]]:
    job = _job("simulate", "scenario-1")
    yield "Simulate: five regions that protect, confine and oppose", job, simulate.outcome(job)
    job = _job("sweep", "scenario-1", **{"sweep.vary": _THRESHOLDS})
    with tempfile.TemporaryDirectory() as parts:
        yield "Sweep: 4,096 pairs of thresholds", job, sweep.outcome(Plan(job.study), Store(Path(parts), {}))
    ranges = {key: values.rpartition(":")[0] for key, values in _THRESHOLDS.items()}
    job = _job("optimize", "scenario-1", **{"optimize.vary": ranges})
    yield "Optimise: the same thresholds, by gradient", job, optimize.outcome(job)
    try:
        datasets.fetch(datasets.named("portugal-dgs"))
    except datasets.DataUnavailable:
        job = _synthetic_job(folder)
        yield "Fit: a synthetic series", job, fit.outcome(job, fit_study(job.study), (_SYNTHETIC,))
    else:
        job = _job("fit", "portugal")
        yield "Fit: Portugal's active cases", job, fit.outcome(job, fit_study(job.study))


def _synthetic_job(folder: Path) -> Job:
    truth = simulate_study(_job("simulate", "portugal").study).to_pandas()
    noise = np.random.default_rng(0).lognormal(0.0, 0.03, len(truth))
    write_folder(
        folder, {"synthetic.csv": pd.DataFrame({"date": truth["date"], "active": np.round(truth["I"] * noise)})}
    )
    document = read_document("portugal") | {"title": "A synthetic series, shaped like Portugal's"}
    return _job(
        "fit", "portugal", document, **{"fit.observations": {"synthetic": {"file": str(folder / "synthetic.csv")}}}
    )
