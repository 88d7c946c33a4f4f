"""What the computing commands share: a study in, and a folder of results out."""

import hashlib
import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..config import configure
from ..output.folder import Content, check_writable, study_file, summary_text, write_folder
from ..report import page
from ..study.study import Study
from ..study_files.document import (
    Document,
    file_tables,
    parse_assignment,
    parse_value,
    read_document,
)
from ..study_files.load import resolve
from . import warned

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


@dataclass(frozen=True)
class Job:
    command: str
    study: Study
    document: Document
    out: Path | None
    source: str | None = None
    """The study's file or name, as it was given."""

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
        overrides |= {key: value for key, value in (flags or {}).items() if value is not None}
        study, resolved = resolve(document or read_document(options.study), overrides)
        return cls(options.command, study, resolved, options.out, options.study)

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
        files: The tables, built only if they are to be written.
        sections: The report's body, likewise.
        title: For a report that is about more than the job's study.
        finding: What was found, in the one sentence that leads the report.
    """

    summary: Mapping[str, object]
    headline: Mapping[str, object]
    files: Callable[[], Mapping[str, Content]]
    sections: Callable[[], Sequence[page.Html]]
    notes: Sequence[str] = ()
    data_hashes: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None
    finding: str = field(kw_only=True)


class Contents(NamedTuple):
    files: dict[str, Content]
    """Of the output folder."""
    preview: list[page.Html]
    """The top of the report: the headline, the notes, and the first section."""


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
    files = contents(job, outcome).files
    write_folder(job.out, files, inputs=_named_files([job.source, job.document]))
    print(f"Report: {job.out / 'report.html'}")


def _named_files(value: object) -> list[Path]:
    """Each text in a study that is the path of a file."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list):
        return [path for entry in value for path in _named_files(entry)]
    return [Path(value)] if isinstance(value, str) and os.path.isfile(value) else []


def _hashes(document: Document) -> dict[str, str]:
    """The SHA-256 of each file that the study is built from: by its name, unless two share one."""
    paths = dict.fromkeys(Path(table["file"]) for table in file_tables(document))
    names = Counter(path.name for path in paths)
    return {
        path.name if names[path.name] == 1 else str(path): hashlib.sha256(
            path.read_bytes()
        ).hexdigest()
        for path in paths
        if path.is_file()
    }


def contents(job: Job, outcome: Outcome) -> Contents:
    resolved = study_file(job.document)
    # Either of these may still warn, so the notes are gathered after them.
    files = dict(outcome.files())
    sections = outcome.sections()
    notes = list(dict.fromkeys([*outcome.notes, *warned.so_far()]))

    top = [page.finding(outcome.finding), page.facts(outcome.headline), page.notes(notes)]
    blocks = [*top, *sections]
    title = outcome.title
    if title is None:
        title = str(job.document.get("title", _TITLES.get(job.command, job.command)))
        blocks.append(page.listing(f"The study, for: hybridjax {job.command} study.toml", resolved))
    summary = {**outcome.summary, "notes": notes}
    seed = int(job.study.seed)
    hashes = _hashes(job.document) | dict(outcome.data_hashes)
    files["study.toml"] = resolved
    files["report.html"] = page.page(title, blocks)
    files["summary.json"] = summary_text(job.command, seed, hashes, summary)
    return Contents(files, preview=[*top, *sections[:1]])
