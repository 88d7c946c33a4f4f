"""From a study file to a `Study`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..agents.flights import Flights, calibrated_day
from ..errors import InputError
from ..simulation.study import Defaults, Study
from . import problem_tables
from .document import FORMAT_VERSION, Document, anchored, overridden, read_document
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
    document, inside = overridden(document, overrides)
    for key, value in inside.items():
        if not key.startswith(("parameters.", "initial.", "policy.", "network.mobility.", "strata.contacts.")):
            raise InputError(f"Cannot set {key}: {key.rpartition('.')[0]} is a value, not a table.")
        whole = key.rpartition(".")[0]
        changed = build(document).set({key: numeric(key, value)}).get(whole)
        document = overridden(document, {whole: plain(changed)})[0]
    document = anchored({"format_version": FORMAT_VERSION} | document, Path.cwd())
    return build(document), document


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
    defaults = Defaults(repr({name: document[name] for name in tasks}), tasks)
    arguments = {name: value for name, value in given.items() if name not in {"format_version", "title"}}
    arguments.setdefault("parameters", {})
    study = Study(**arguments, _defaults=defaults)
    for name in study.policy.names:
        if (days := document["policy"][name].get("epidemic_days")) is not None and isinstance(
            study.policy[name], Flights
        ):
            study = study.set(
                {f"policy.{name}.day": calibrated_day(study, numeric(f"policy.{name}.epidemic_days", days))}
            )
    return study
