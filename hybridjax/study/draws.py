"""Joint draws of a study's uncertain values: a column a study key, a row a draw."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np

from ..aliases import Numbers
from ..arrays import numbers
from ..decisions.schedule import Schedule
from ..errors import InputError, brief, listing
from ..notes import warn
from .keys import entries_at, expanded, shapes_the_run
from .review import warn_of_overwritten
from .study import Study

DrawsLike: TypeAlias = Any
"""A DataFrame or a dict of columns; a `Fit`; or a function that gives either when it is needed."""

_LABELS = {"name", "draw"}
"""Columns that only tell the rows apart."""


class Draws(eqx.Module):
    keys: tuple[str, ...] = eqx.field(static=True)
    values: Numbers
    """With the axes (key, draw)."""

    @property
    def count(self) -> int:
        return self.values.shape[1]

    @property
    def moves_times(self) -> bool:
        return any(map(shapes_the_run, self.keys))

    def applied(self, study: Study, column: Numbers) -> Study:
        rows = {key: row for row, key in enumerate(self.keys)}
        # A fitted schedule may have thousands of entries, which are set in one go.
        wholes = {}
        for key, entries in _scheduled_entries(study):
            if rows.keys() >= set(entries.flat):
                wholes[key] = column[np.vectorize(rows.pop, [int])(entries)]
        return study.set(wholes | {key: column[row] for key, row in rows.items()})

    def beside(self, keys: Collection[str], owner: str, study: Study) -> "Draws":
        """Without the keys that a scenario or a search sets itself. See `overlapping`."""
        lost = overlapping(study, self.keys, keys)
        if not lost:
            return self
        warn(f"{owner} sets {listing(lost, 5)}, so the draws of that are not used there.")
        rows = [row for row, key in enumerate(self.keys) if key not in lost]
        return Draws(tuple(self.keys[row] for row in rows), self.values[rows])


def overlapping(study: Study, keys: Iterable[str], others: Collection[str]) -> list[str]:
    """The keys that set an entry which one of the others sets too, as an age and a region do."""
    by_value: dict[str, list[str]] = {}
    for other in others:
        by_value.setdefault(_value_key(other), []).append(other.removesuffix(".*"))

    @cache
    def entries(key: str) -> np.ndarray:
        try:
            return entries_at(study, key)
        except InputError:  # it says how the whole value is read, as `parameters.beta.file` does
            return np.asarray(True)

    def overlaps(key: str) -> bool:
        if any(_is_within(key, other) or _is_within(other, key) for other in stems):
            return True
        relatives = by_value.get(_value_key(key), ())
        if not key.startswith(("parameters.", "initial.", "inputs.", "policy.")):
            return False
        return any((entries(key.removesuffix(".*")) & entries(other)).any() for other in relatives)

    stems = [other.removesuffix(".*") for other in others]
    return list(filter(overlaps, keys))


def _is_within(key: str, other: str) -> bool:
    return f"{key}.".startswith(f"{other}.")


def _value_key(key: str) -> str:
    """Without the labels that pick entries out of the value."""
    length = 3 if key.startswith(("policy.", "inputs.")) else 2
    return ".".join(key.split(".")[:length])


def _scheduled_entries(study: Study) -> Iterator[tuple[str, np.ndarray]]:
    """Each value of a schedule that is the same in all strata, with the keys of its entries."""
    for name, rule in study.policy.items():
        for parameter, values in rule.values.items() if isinstance(rule, Schedule) else ():
            key, (times, *places) = f"policy.{name}.{parameter}", np.shape(values)
            by_region = bool(places) and math.prod(places) == places[-1] == len(study.regions)
            if by_region or not places:
                ends = [f".{region}" for region in study.regions] if by_region else [""]
                keys = [f"{key}.{time}{end}" for time in range(times) for end in ends]
                yield key, np.reshape(np.array(keys, object), np.shape(values))


def checked_draws(study: Study, given: DrawsLike) -> Draws | None:
    if given is None:
        return None
    table: DrawsLike = given() if callable(given) else given
    if not hasattr(table, "keys") and hasattr(type(table), "draws"):
        table = table.draws
    if not isinstance(table, Mapping) and not hasattr(table, "itertuples"):
        raise InputError(
            f"draws must be a Fit, a DataFrame or a dict of columns; got {brief(given)}."
        )
    columns = {
        key: np.atleast_1d(numbers(f"The draws of {key}", np.asarray(values), -math.inf))
        for key, values in expanded(study, {key: table[key] for key in table}).items()
        if key not in _LABELS
    }
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise InputError("draws needs a column for each study key, and all of one length.")
    for key in columns:
        if key == "seed" or (shapes_the_run(key) and not str(key).startswith("policy.")):
            raise InputError(f"{key} cannot be drawn: all the draws share it.")
    draws = Draws(tuple(columns), np.array(list(columns.values())))
    # A key's valid values form an interval, so its ends settle the matter.
    for end in (np.min, np.max):
        draws.applied(study, end(draws.values, axis=1))
    times = [row for row, key in enumerate(draws.keys) if shapes_the_run(key)]
    of_times = Draws(tuple(draws.keys[row] for row in times), draws.values[times])
    for column in of_times.values.T if len(times) > 1 else ():
        of_times.applied(study, column)  # they must be in order in every draw
    warn_of_overwritten(study, draws.keys)
    return draws
