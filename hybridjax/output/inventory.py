"""Which files of an output folder a command wrote.

Its summary lists them, so that the next command can clear them away.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

from .swap import is_inside

SUMMARY = "summary.json"
ALWAYS_WRITTEN = (SUMMARY, "report.html", "study.toml")
_UNLISTED = {
    "simulate": ["trajectory.csv", "decisions.csv"],
    "sweep": ["sweep.csv"],
    "optimize": ["search.csv", "pareto.csv", "sensitivities.csv"],
    "topology": ["topologies.csv", "edges.csv", "coupling.csv", "mobility.csv"],
    "analyze": ["equilibria.csv"],
    "project": ["town.csv", "projection.csv"],
    "fit": [
        "fit.csv",
        "parameters.csv",
        "estimates.csv",
        "reproduction.csv",
        "fitted.toml",
        "posterior.nc",
    ],
    "forecast": ["forecast.csv", "history.csv"],
    "backtest": ["scores.csv", "forecasts.csv"],
    "reproduce": ["claims.csv"],
    "demo": ["synthetic.csv"],
}
"""The tables of each command, for a summary from a version that did not list them."""
_CLOCK_SLACK_SECONDS = 2

_Summary: TypeAlias = dict[str, Any]
"""As it is read from JSON."""


def record_files(folder: Path, files: Iterable[Path]) -> None:
    """Add to the folder's summary the SHA-256 of each table among `files` that lies under it."""
    summary = _summary(folder)
    if summary is None:
        return
    names = [path.relative_to(folder).as_posix() for path in files if path.is_relative_to(folder)]
    tables = [name for name in names if name not in ALWAYS_WRITTEN]
    summary["files"] = {name: sha256_of(folder / name) for name in tables}
    text = json.dumps(summary, indent=2, ensure_ascii=False) + "\n"
    (folder / SUMMARY).write_text(text, encoding="utf-8")


def earlier_tables(folder: Path) -> list[Path]:
    """The tables that the last command wrote, less any edited since, which are the user's."""
    summary = _summary(folder)
    if summary is None:
        return []
    listed = summary.get("files")
    if not isinstance(listed, dict):
        return _unlisted_tables(folder, summary)
    present = [name for name in listed if is_inside(name) and (folder / name).is_file()]
    return [folder / name for name in present if sha256_of(folder / name) == listed[name]]


def _unlisted_tables(folder: Path, summary: _Summary) -> list[Path]:
    tables = [folder / name for name in _UNLISTED.get(summary["command"], [])]
    if "ensemble" in summary:
        tables += [folder / "ensemble.csv", folder / "replicates.csv"]
    if summary["command"] == "demo":
        for subfolder in [folder / command for command in _UNLISTED if command in summary]:
            tables += [*earlier_tables(subfolder), *(subfolder / name for name in ALWAYS_WRITTEN)]
    written = (folder / SUMMARY).stat().st_mtime + _CLOCK_SLACK_SECONDS
    return [path for path in tables if path.is_file() and path.stat().st_mtime <= written]


def _summary(folder: Path) -> _Summary | None:
    """The folder's summary, if it is one of hybridjax's."""
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8"))
        is_ours = "hybridjax" in summary["versions"] and isinstance(summary["command"], str)
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
    return summary if is_ours else None


def sha256_of(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
