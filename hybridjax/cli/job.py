"""What the computing commands share: a study in, and a folder of results out."""

import contextlib
import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..config import configure
from ..errors import InputError
from ..notes import warn
from ..output.copies import Copies
from ..output.folder import Content, check_writable, summary_text, write_folder
from ..output.inventory import ALWAYS_WRITTEN, sha256_of
from ..report import page
from ..study.study import Study
from ..study_files.document import (
    Document,
    named_files,
    parse_assignment,
    parse_value,
    read_document,
    region_study,
    without,
)
from ..study_files.load import resolve
from ..study_files.task_tables import TASKS
from . import warned
from .overwritten import review_assignments

PLAN = "plan.toml"
_TITLES = {
    "simulate": "A run of the model",
    "sweep": "A sweep of scenarios",
    "compare": "Scenarios compared",
    "optimize": "The best policy",
    "atlas": "An atlas of thresholds",
    "sobol": "Which values matter",
    "topology": "Which routes to keep open",
    "analyze": "R0 and the equilibria",
    "fit": "The fit to the data",
    "forecast": "A forecast",
    "backtest": "Past forecasts, scored",
    "project": "A projection from the town",
}
"""For a study that has no title."""
_TASK_WITH_FILES = {"simulate": "ensemble", "forecast": "fit", "backtest": "fit"}
"""For each command that takes its files from a table of another name."""


@dataclass(frozen=True)
class Job:
    command: str
    study: Study
    document: Document
    out: Path | None
    inputs: Mapping[Path, float | None]
    """The files that the study came from, which stay, with the time of each one's last change."""

    @classmethod
    def of(
        cls,
        options: Namespace,
        flags: Mapping[str, object] | None = None,
        document: Document | None = None,
    ) -> "Job":
        """The job that a command line asks for.

        Args:
            options: The parsed command line.
            flags: Study keys that the command's own flags set, unless they are `None`.
            document: The study, if it is not simply the one that `options` names.
        """
        configure(cache=True)
        if options.out is not None:
            check_writable(options.out)
        overrides = {key: parse_value(value) for key, value in map(parse_assignment, options.set)}
        assigned = list(overrides)
        overrides |= {key: value for key, value in (flags or {}).items() if value is not None}
        document = document or read_document(options.study)
        study, resolved = resolve(document, overrides)
        review_assignments(study, options.command, assigned)
        inputs = _inputs(options.study, document, resolved)
        return cls(options.command, study, resolved, options.out, inputs)

    @classmethod
    def bundled(
        cls,
        command: str,
        study: str,
        keys: Mapping[str, object] | None = None,
        document: Document | None = None,
        out: Path | None = None,
    ) -> "Job":
        """A job on a bundled study, for a command that chooses its own."""
        return cls.of(Namespace(command=command, study=study, set=[], out=out), keys, document)


@dataclass(frozen=True)
class Outcome:
    """A result, ready to be printed and saved.

    Attributes:
        summary: For `summary.json`.
        headline: For the terminal and the top of the report.
        files: The tables and studies, built only if they are to be written.
        sections: The report's body, likewise.
        title: For a report that is about more than the job's study.
        finding: What was found, in the one sentence that leads the report.
        is_brief: Whether the report goes straight from there to its sections, and ends with notes.
    """

    summary: Mapping[str, object]
    headline: Mapping[str, object]
    files: Callable[[], Mapping[str, Content | Document]]
    sections: Callable[[], Sequence[page.Html]]
    notes: Sequence[str] = ()
    data_hashes: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None
    finding: str = field(kw_only=True)
    is_brief: bool = False


class Contents(NamedTuple):
    files: dict[str, Content]
    """Of the output folder."""
    preview: list[page.Html]
    """The top of the report: the headline, the notes, and the first section."""


def draws_file(options: Namespace) -> str | None:
    """The one that was named; or else, for a study with a today, that of the plan in its folder."""
    if options.draws is not None or not os.path.isfile(options.study):
        return options.draws
    study, document = Path(options.study), read_document(options.study)
    timeline, task = (document.get(name) for name in ("timeline", options.command))
    has_own = (isinstance(task, dict) and "draws" in task) or any(
        assignment.startswith(f"{options.command}.draws") for assignment in options.set
    )
    is_plan = isinstance(timeline, dict) and "today" in timeline and "fit" in document
    is_beside = all(study.with_name(name).is_file() for name in (PLAN, "draws.csv"))
    return str(study.with_name("draws.csv")) if is_plan and is_beside and not has_own else None


def cost_words(study: Study) -> str:
    """A study that weighs no restriction has a cost all the same, which is no recommendation."""
    is_plain = not study.cost._weighs_restriction and study.cost.infection == 1
    return "mean infected share" if is_plain and "cost" not in study.outcomes else "cost"


def print_outcome(outcome: Outcome) -> None:
    print(outcome.finding, end="\n\n")
    width = max(map(len, outcome.headline)) + 2
    for name, value in outcome.headline.items():
        print(f"{name:<{width}}{page.shown(value)}")
    for note in outcome.notes:
        if note not in warned.so_far():
            print(f"note: {note}")


def finish(job: Job, outcome: Outcome) -> None:
    print_outcome(outcome)
    if job.out is None:
        print("Add --out DIR to keep the tables and a report.")
        return
    write_folder(job.out, contents(job, outcome, job.out).files, inputs=job.inputs)
    print(f"Report: {job.out / 'report.html'}")


def _inputs(source: str | None, *documents: Document) -> dict[Path, float | None]:
    """The study's file and those that it names, each with the time of its last change."""
    paths = [Path(source).expanduser()] if source else []
    for document in documents:
        paths += named_files(document)
        region = region_study(document)
        if region is not None:
            with contextlib.suppress(InputError):  # `project` reports that
                paths += [region, *named_files(read_document(region))]
    return {path: _changed_at(path) for path in paths}


def _changed_at(path: Path) -> float | None:
    return os.path.getmtime(path) if os.path.isfile(path) else None


def _files_read(job: Job) -> list[Path]:
    """Those of the study itself and of this command's task, but not those of other tasks."""
    others = set(TASKS) - {job.command, _TASK_WITH_FILES.get(job.command)}
    return list(_inputs(None, without(job.document, others)))


def _hashes(document: Document, copies: Copies) -> dict[str, str]:
    """The SHA-256 of each file that the study is built from: by its name, unless two share one."""
    paths = named_files(without(document, {"fit"}))  # a fit gives its own
    names = Counter(path.name for path in paths)
    return {
        path.name if names[path.name] == 1 else copies.name_of(path): sha256_of(path)
        for path in paths
        if os.path.isfile(path)
    }


def contents(job: Job, outcome: Outcome, folder: Path) -> Contents:
    own = outcome.files()
    read = _files_read(job)
    for path in read:
        if _changed_at(path) != job.inputs[path]:
            warn(f"{path.name} changed during the run, so its copy may give other results.")
    copies = Copies(folder, [*own, *ALWAYS_WRITTEN], job.inputs, read)
    resolved = copies.study_file(job.document)
    files = {
        name: copies.study_file(content) if isinstance(content, dict) else content
        for name, content in own.items()
    }
    sections = outcome.sections()
    # All of the above may still warn, so the notes are gathered last.
    notes = list(dict.fromkeys([*outcome.notes, *warned.so_far()]))

    top = [page.finding(outcome.finding), page.facts(outcome.headline), page.notes(notes)]
    blocks = [*top, *sections]
    if outcome.is_brief:
        top = top[:1]
        blocks = [*top, *sections, *[page.heading("Notes"), page.notes(notes)] * bool(notes)]
    title = outcome.title
    if title is None:
        usual = "A brief on the decision" if outcome.is_brief else _TITLES.get(job.command)
        title = str(job.document.get("title", usual or job.command))
        blocks.append(page.listing(f"The study, for: hybridjax {job.command} study.toml", resolved))
    summary = {**outcome.summary, "notes": notes}
    seed = int(job.study.seed)
    hashes = _hashes(job.document, copies) | dict(outcome.data_hashes)
    files |= copies.files
    files["study.toml"] = resolved
    files["report.html"] = page.page(title, blocks)
    files["summary.json"] = summary_text(job.command, seed, hashes, summary)
    return Contents(files, preview=[*top, *sections[:1]])
