"""`hybridjax demo`: each main command once, on a bundled study."""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..atlases.atlas import atlas as atlas_of
from ..calibration.fit import fit as fit_study
from ..notes import silenced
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
from ..scenarios.compare import compare as compare_study
from ..simulation.simulate import simulate as simulate_study
from ..study_files.document import read_document
from ..sweeps.plan import Plan
from ..sweeps.store import Store
from . import atlas, compare, fit, optimize, simulate, sweep, warned
from .job import Job, Outcome, contents, print_outcome
from .observations import document_with_data
from .parser import build_parser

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
_AUTUMN = ["--series", "active=active", "--population", "10.3e6", "--end", "2020-10-15"]
_ALERT = {
    "timeline.every": 7,
    "reports.active": {"measure": "A", "delay": 3, "noise": 0.1},
    "policy.alert": {
        "measure": "active",
        "parameter": "beta",
        "thresholds": [20_000, 50_000],
        "values": [0.7, 0.4],
        "costs": [1, 4],
    },
    "outcomes": {"active_cases": "peak(A)", "burden": "burden(alert)"},
}


class _Stop(NamedTuple):
    """One command of the tour."""

    folder: str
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
    for subfolder, title, job, outcome in _tour(scratch):
        print(f"\n{title}")
        print_outcome(outcome)
        own = contents(job, outcome, folder / subfolder)
        files |= {f"{subfolder}/{name}": content for name, content in own.files.items()}
        blocks += [page.heading(title), *own.preview]
        summary[subfolder] = outcome.summary
        hashes |= outcome.data_hashes
        documents.append(job.document)
        warned.forget()
    if (scratch / _SYNTHETIC_FILE).exists():
        files[_SYNTHETIC_FILE] = partial(shutil.copyfile, scratch / _SYNTHETIC_FILE)
    opening = page.finding("This tour leads from one run of a model to the triggers of an alert.")
    closing = f"Full reports, tables and study files are in the folders {', '.join(summary)}."
    files["study.toml"] = study_file(documents[0])
    files["report.html"] = page.page(
        "A tour of hybridjax", [opening, *blocks, page.paragraph(closing)]
    )
    files["summary.json"] = summary_text("demo", 0, hashes, summary)
    return files


def _tour(scratch: Path) -> Iterator[_Stop]:
    job = Job.bundled("simulate", "scenario-1")
    title = "Simulate: five regions that protect, confine and oppose"
    yield _Stop("simulate", title, job, simulate.outcome(job))

    grid = {key: f"{ends}:64" for key, ends in _THRESHOLDS.items()}
    job = Job.bundled("sweep", "scenario-1", {"sweep.vary": grid})
    outcome = sweep.outcome(Plan(job.study), Store(scratch / "parts", {}))
    yield _Stop("sweep", "Sweep: 4,096 pairs of thresholds", job, outcome)

    job = Job.bundled("optimize", "scenario-1", {"optimize.vary": _THRESHOLDS})
    outcome = optimize.outcome(job, optimize_study(job.study))
    yield _Stop("optimize", "Optimise: the best pair of those thresholds", job, outcome)

    job = Job.bundled("atlas", "scenario-1", {"atlas.vary": _THRESHOLDS})
    outcome = atlas.outcome(job, atlas_of(job.study))
    yield _Stop("atlas", "Atlas: every course that they can give", job, outcome)

    try:
        datasets.fetch(datasets.named("portugal-dgs"))
    except datasets.DataUnavailable:
        job, title, notes = _synthetic_job(scratch), "a synthetic series", (_SYNTHETIC,)
    else:
        job, title, notes = Job.bundled("fit", "portugal"), "Portugal's active cases", ()
    fitted = fit_study(job.study)
    yield _Stop("fit", f"Fit: {title}", job, fit.outcome(job, fitted, notes))
    yield from _decision(fitted.curves, notes, scratch)


def _decision(curves: pd.DataFrame, notes: tuple[str, ...], scratch: Path) -> Iterator[_Stop]:
    """As it stood in the autumn of 2020."""
    write_csv(curves[["date"]].assign(active=curves["observed"]), scratch / "active.csv")
    options = build_parser().parse_args(["fit", "--data", str(scratch / "active.csv"), *_AUTUMN])
    job = Job.of(options, document=document_with_data(options, is_smooth=True))
    fitted = fit_study(job.study)
    plan = fitted.plan("2021-01-31")
    title = "Plan: the same series up to 15 October 2020, with transmission that drifts"
    yield _Stop("plan", title, job, fit.outcome(job, fitted, notes, plan))

    document = fit.plan_document(job, fitted, plan)
    write_csv(fitted.draws, scratch / "draws.csv")
    write_csv(fitted.fresh_draws, scratch / "fresh-draws.csv")
    goal = {
        "vary": {"policy.alert.thresholds.*": "2000:150000"},
        "minimize": "burden",
        "subject_to": ["active_cases <= 150000"],
        "probability": 0.9,
        "replicates": 400,
        "draws": {"file": str(scratch / "draws.csv")},
        "fresh_draws": {"file": str(scratch / "fresh-draws.csv")},
    }
    job = Job.bundled("optimize", "portugal", _ALERT | {"optimize": goal}, document)
    best = optimize_study(job.study)
    title = "Decide: the cheapest tiers that keep active cases under 150,000, with 90% probability"
    yield _Stop("trigger", title, job, optimize.outcome(job, best))

    no_action = {"policy.alert.values.*": 1, "policy.alert.costs.*": 0}
    table = {"scenarios": {"no action": no_action, "the tiers": best.best}, "draws": goal["draws"]}
    job = Job.bundled("compare", "portugal", _ALERT | {"compare": table}, document)
    with silenced():  # that the tiers of the first scenario change nothing
        outcome = compare.outcome(compare_study(job.study))
    yield _Stop("compare", "Compare: those tiers, and no action", job, outcome)


def _synthetic_job(scratch: Path) -> Job:
    truth = simulate_study(Job.bundled("simulate", "portugal").study).to_pandas()
    noise = np.random.default_rng(0).lognormal(0.0, 0.03, len(truth))
    series = pd.DataFrame({"date": truth["date"], "active": np.round(truth["I"] * noise)})
    write_csv(series, scratch / _SYNTHETIC_FILE)
    document = read_document("portugal")
    document["title"] = "A synthetic series, shaped like Portugal's"
    observations = {"synthetic": {"file": str(scratch / _SYNTHETIC_FILE)}}
    return Job.bundled("fit", "portugal", {"fit.observations": observations}, document)
