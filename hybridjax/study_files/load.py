"""From a study file to a `Study`."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ..agents.flights import Flights, calibrated_day
from ..aliases import KeyValues, Options, PlaceValue
from ..decisions.cost import Cost
from ..decisions.drift import Drift
from ..decisions.reports import Report
from ..errors import InputError
from ..labels.places import Places
from ..notes import silenced
from ..study.keys import unambiguous
from ..study.options import TaskOptions, options_for
from ..study.review import warn_of_overwritten
from ..study.study import Study
from ..study.timeline import Timeline
from .data_tables import ValueReader, read_input, read_strata
from .document import (
    FORMAT_VERSION,
    Document,
    TomlValue,
    anchored,
    overridden,
    read_document,
    value_key,
    without,
)
from .model_table import read_model
from .network_table import read_network_table
from .policy_table import read_policy
from .schema import (
    Reader,
    anything,
    check_count,
    each,
    numeric,
    read,
    table,
    text,
    text_or_number,
    texts,
    time_or_date,
)
from .task_tables import TASKS

_REPLACED_TIMES = {
    "timeline.times": {"start", "end", "steps", "every"},
    "timeline.steps": {"every"},
    "timeline.every": {"steps"},
}
"""An override that spaces the timeline in one way takes the place of the file's other ways."""


def _timeline(key: str, value: object) -> Timeline:
    readers: dict[str, Reader] = dict.fromkeys(["steps", "every", "resolution"], numeric)
    readers |= dict.fromkeys(["start", "end", "times", "today"], time_or_date)
    return Timeline(**read(key, value, readers | {"date": anything, "unit": text}))


def _outcomes(key: str, value: object) -> dict[str, str]:
    """One that is set to `false` is left out."""
    entries = table(key, value)
    check_count(key, entries)
    kept = {name: entry for name, entry in entries.items() if entry is not False}
    return each(text_or_number)(key, kept)


def _entries(kind: Callable[..., object], required: tuple[str, ...], **readers: Reader) -> Reader:
    """The reader of a table of tables, each of which builds one `kind`, or is `false`."""

    def built(key: str, value: object) -> object:
        arguments = read(key, value, readers, required)
        try:
            return kind(**arguments)
        except InputError as error:  # it does not know its name
            raise InputError(str(error).replace(f"{key.split('.')[0]}.", f"{key}.", 1)) from None

    def read_entries(key: str, value: object) -> Options:
        entries = table(key, value)
        check_count(key, entries)
        return each(built)(key, {name: one for name, one in entries.items() if one is not False})

    return read_entries


def _half_life(key: str, value: object) -> object:
    return None if value is False else numeric(key, value)


def _cost(key: str, value: object) -> Cost:
    readers = dict.fromkeys(["infection", "protection", "confinement"], numeric)
    return Cost(**read(key, value, readers))


_READERS: dict[str, Reader] = {
    "format_version": anything,
    "title": text,
    "model": read_model,
    "regions": texts,
    "seed": numeric,
    "timeline": _timeline,
    # These four are read once the regions and strata are known.
    "parameters": table,
    "initial": table,
    "network": anything,
    "inputs": table,
    "strata": read_strata,
    "outcomes": _outcomes,
    "policy": read_policy,
    "cost": _cost,
    "drift": _entries(
        Drift, ("sd", "every"), sd=numeric, every=numeric, half_life=_half_life, shared=numeric
    ),
    "reports": _entries(Report, ("measure",), measure=text, delay=numeric, noise=numeric),
    **TASKS,
}


def load(study: str | Path, overrides: KeyValues | None = None) -> Study:
    """Build a bundled study, or the one in a TOML file.

    Args:
        study: A bundled name, such as `"scenario-1"`, or a path.
        overrides: Values by key, as with the command line's `--set`.
    """
    built, _ = resolve(read_document(study), overrides or {})
    if not options_for(built, "fit"):  # a fit may start from a value that a schedule replaces
        warn_of_overwritten(built, map(str, overrides or ()))
    return built


def resolve(document: Document, overrides: KeyValues) -> tuple[Study, Document]:
    """The study, and the document that builds it with no overrides."""
    document = _without_replaced_times(document, overrides)
    if isinstance(document.get("model"), str) and any(map(_sets_stages, overrides)):
        document = document | {"model": {"name": document["model"]}}
    document, inside = overridden(document, overrides)
    for key, value in inside.items():
        document = _with_part_set(document, key, value)
    document = anchored({"format_version": FORMAT_VERSION} | document, Path.cwd())
    return build(document), document


def _sets_stages(key: object) -> bool:
    return str(key).startswith("model.stages")


def _without_replaced_times(document: Document, overrides: KeyValues) -> Document:
    timeline = document.get("timeline")
    if not isinstance(timeline, dict):
        return document
    for key, replaced in _REPLACED_TIMES.items():
        if key in overrides:
            timeline = without(timeline, replaced)
    return document | {"timeline": timeline}


def _with_part_set(document: Document, key: str, value: object) -> Document:
    """Set a part of a value, such as one region's, in the built study, and write the whole back."""
    whole_key = value_key(key)
    if whole_key is None:
        parent, _, _ = key.rpartition(".")
        raise InputError(f"Cannot set {key}: {parent} is a value, not a table.")
    with silenced():  # the study is built again, with the same warnings
        study = build(document)
    study = study.set({key: time_or_date(key, value)})
    whole = plain(unambiguous(study, whole_key))
    return overridden(document, {whole_key: whole}).document


def with_values_of(document: Document, study: Study, keys: Iterable[str]) -> Document:
    """The document with the study's values at these keys. A part of a value brings the whole."""
    wholes = dict.fromkeys(value_key(key) or key for key in keys)
    return overridden(document, {key: plain(unambiguous(study, key)) for key in wholes}).document


def plain(value: PlaceValue) -> TomlValue:
    """Arrays as the lists and numbers that TOML holds."""
    if isinstance(value, Mapping):
        return {name: plain(entry) for name, entry in value.items()}
    return np.asarray(value).tolist()


def build(document: Document) -> Study:
    given = read("", document, _READERS, required=("model", "timeline", "initial"))
    if "network" in given:
        given["network"] = read_network_table("network", given["network"], given.get("regions"))
    places = _known_places(given)
    given["inputs"] = each(partial(read_input, places=places))("inputs", given.get("inputs", {}))
    values = each(ValueReader(places))
    given |= {name: values(name, given.get(name, {})) for name in ("initial", "parameters")}
    tasks = {name: given.pop(name) for name in TASKS if name in given}
    as_written = repr({name: document[name] for name in tasks})
    arguments = without(given, {"format_version", "title"})
    study = Study(**arguments, _options=TaskOptions(as_written, tasks))
    return _with_calibrated_flights(study, document)


def _known_places(given: Options) -> Places:
    regions = given.get("regions") or getattr(given.get("network"), "regions", None) or ()
    strata = given.get("strata")
    if strata is None:
        return Places(tuple(regions))
    return Places(tuple(regions), strata.names, crossed=strata.axes)


def _with_calibrated_flights(study: Study, document: Document) -> Study:
    """Turn the key `epidemic_days` into the rule's `day`."""
    for name in study.policy.names:
        days = document["policy"][name].get("epidemic_days")
        if days is not None and isinstance(study.policy[name], Flights):
            day = calibrated_day(study, numeric(f"policy.{name}.epidemic_days", days))
            study = study.set({f"policy.{name}.day": day})
    return study
