"""What the computing commands share: a study in, and a folder of results out."""

import os
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..config import configure
from ..output.folder import Content, check_writable, study_file, summary_text, write_folder
from ..report import page
from ..study.study import Study
from ..study_files.document import Document, parse_assignment, parse_value, read_document
from ..study_files.load import resolve
from . import warned
from .cache import use_compilation_cache


@dataclass(frozen=True)
class Job:
    command: str
    study: Study
    document: Document
    out: Path | None
    source: str | None = None
    """The study's file or name, as it was given."""

    @classmethod
    def of(cls, options: Namespace, document: Document | None = None, **flags: Any) -> "Job":
        """`flags` are study keys that the command's own flags set, unless they are `None`."""
        configure()
        use_compilation_cache()
        if options.out is not None:
            check_writable(options.out)
        overrides = {key: parse_value(value) for key, value in map(parse_assignment, options.set)}
        overrides |= {key: value for key, value in flags.items() if value is not None}
        study, resolved = resolve(document or read_document(options.study), overrides)
        return cls(options.command, study, resolved, options.out, options.study)


@dataclass(frozen=True)
class Outcome:
    """A result, ready to be told.

    Attributes:
        summary: For `summary.json`.
        headline: For the terminal and the top of the report.
        files: The tables, built only if they are to be written.
        sections: The report's body, likewise.
        title: For a report that is about more than the job's study.
    """

    summary: Mapping[str, Any]
    headline: Mapping[str, Any]
    files: Callable[[], Mapping[str, Content]]
    sections: Callable[[], Sequence[Any]]
    notes: Sequence[str] = ()
    data_hashes: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None


def tell(outcome: Outcome) -> None:
    width = max(map(len, outcome.headline)) + 2
    for name, value in outcome.headline.items():
        print(f"{name:<{width}}{page.shown(value)}")
    for note in outcome.notes:
        if note not in warned.so_far():
            print(f"note: {note}")


def finish(job: Job, outcome: Outcome) -> None:
    tell(outcome)
    if job.out is None:
        print("Add --out DIR to keep the tables and a report.")
        return
    files, _ = contents(job, outcome)
    write_folder(job.out, files, inputs=_named_files([job.source, job.document]))
    print(f"Report: {job.out / 'report.html'}")


def _named_files(value: object) -> list[Path]:
    """Each text in a study that is the path of a file."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list):
        return [path for entry in value for path in _named_files(entry)]
    return [Path(value)] if isinstance(value, str) and os.path.isfile(value) else []


def contents(job: Job, outcome: Outcome) -> tuple[dict[str, Content], list[Any]]:
    """The files of the output folder, and the report's body."""
    resolved = study_file(job.document)
    files, sections = outcome.files(), outcome.sections()  # either may still warn
    notes = list(dict.fromkeys([*outcome.notes, *warned.so_far()]))
    blocks = [page.facts(outcome.headline), page.notes(notes), *sections]
    if outcome.title is None:
        again = page.listing(f"The study, for: hybridjax {job.command} study.toml", resolved)
        report = page.page(
            str(job.document.get("title", f"hybridjax {job.command}")), [*blocks, again]
        )
    else:
        report = page.page(outcome.title, blocks)
    summary = summary_text(
        job.command, int(job.study.seed), outcome.data_hashes, {**outcome.summary, "notes": notes}
    )
    return {**files, "study.toml": resolved, "report.html": report, "summary.json": summary}, blocks
