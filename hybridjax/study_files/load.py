"""From a study file to a `Study`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..agents.flights import Flights, calibrated_day
from ..errors import InputError
from ..study.keys import unambiguous
from ..study.options import TaskOptions
from ..study.study import Study
from . import problem_tables
from .document import FORMAT_VERSION, Document, anchored, overridden, read_document, value_key
from .schema import Reader, anything, each, numeric, read, text, texts
from .task_tables import TASKS

_READERS: dict[str, Reader] = {
    "format_version": anything,
    "title": text,
    "model": problem_tables.model,
    "regions": texts,
    "seed": numeric,
    "timeline": problem_tables.timeline,
    "parameters": each(numeric),
    "initial": each(numeric),
    "network": anything,
    "strata": problem_tables.strata,
    "policy": problem_tables.policy,
    "cost": problem_tables.cost,
    **TASKS,
}


def load(study: str | Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """Build a bundled study, or the one in a TOML file.

    Args:
        study: A bundled name, such as `"scenario-1"`, or a path.
        overrides: Values by key, as with the command line's `--set`.
    """
    return resolve(read_document(study), overrides or {})[0]


def resolve(document: Document, overrides: Mapping[str, Any]) -> tuple[Study, Document]:
    """The study, and the document that builds it with no overrides."""
    document, inside = overridden(_without_other_times(document, overrides), overrides)
    for key, value in inside.items():
        if (whole := value_key(key)) is None:
            raise InputError(f"Cannot set {key}: {key.rpartition('.')[0]} is a value, not a table.")
        changed = unambiguous(build(document).set({key: numeric(key, value)}), whole)
        document = overridden(document, {whole: plain(changed)})[0]
    document = anchored({"format_version": FORMAT_VERSION} | document, Path.cwd())
    return build(document), document


def _without_other_times(document: Document, overrides: Mapping[str, Any]) -> Document:
    """An override that spaces the timeline in one way takes the place of the file's other ways."""
    table = document.get("timeline")
    if not isinstance(table, dict):
        return document
    replaces = {"times": {"start", "end", "steps", "every"}, "steps": {"every"}, "every": {"steps"}}
    dropped = {
        old for new, olds in replaces.items() if f"timeline.{new}" in overrides for old in olds
    }
    return document | {
        "timeline": {key: value for key, value in table.items() if key not in dropped}
    }


def plain(value: Any) -> Any:
    """Arrays as the lists and numbers that TOML holds."""
    if isinstance(value, Mapping):
        return {name: plain(entry) for name, entry in value.items()}
    return np.asarray(value).tolist()


def build(document: Document) -> Study:
    given = read("", document, _READERS, ("model", "timeline", "initial"))
    if "network" in given:
        given["network"] = problem_tables.network("network", given["network"], given.get("regions"))
    tasks = {name: given.pop(name) for name in TASKS if name in given}
    defaults = TaskOptions(repr({name: document[name] for name in tasks}), tasks)
    arguments = {
        name: value for name, value in given.items() if name not in {"format_version", "title"}
    }
    arguments.setdefault("parameters", {})
    study = Study(**arguments, _options=defaults)
    for name in study.policy.names:
        if (days := document["policy"][name].get("epidemic_days")) is not None and isinstance(
            study.policy[name], Flights
        ):
            study = study.set(
                {
                    f"policy.{name}.day": calibrated_day(
                        study, numeric(f"policy.{name}.epidemic_days", days)
                    )
                }
            )
    return study
