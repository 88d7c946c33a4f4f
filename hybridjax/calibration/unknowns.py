"""All that a fit changes, and the unbounded coordinates in which it does so."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..aliases import ArrayLibrary, Numbers
from ..decisions.policy import Policy
from ..decisions.schedule import FITTED, Schedule
from ..errors import InputError
from ..study.keys import expanded
from ..study.study import Study
from .free import REPORTING, Free, Unknown, checked_unknown
from .known_schedules import rules_beside

FreeLike: TypeAlias = str | Iterable[str] | Mapping[str, Free]
"""What a user may give as free: parameter names or study keys, alone or each with its `Free`."""


class Point(NamedTuple):
    """A candidate fit, in unbounded coordinates."""

    constants: Numbers
    pieces: Numbers
    """A row for each interval."""
    breaks: Numbers
    """The times between the intervals."""

    def flat(self, with_breaks: bool = False) -> np.ndarray:
        breaks = self.breaks if with_breaks else []
        return np.concatenate([self.constants, self.pieces.ravel(), breaks])

    def at(self, flat: Numbers) -> "Point":
        """The point of this shape with these coordinates. Its breaks stay, unless among them."""
        first_piece = len(self.constants)
        first_break = first_piece + self.pieces.size
        pieces = flat[first_piece:first_break].reshape(self.pieces.shape)
        breaks = flat[first_break:] if len(flat) > first_break else self.breaks
        return Point(flat[:first_piece], pieces, breaks)

    def on(self, breaks: np.ndarray) -> "Point":
        """The nearest point with other breaks: each interval takes the values at its start."""
        return Point(self.constants, self.pieces[intervals_at(self.breaks, breaks)], breaks)


def intervals_at(breaks: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each interval between the `others`, the one between the `breaks` in which it starts."""
    return np.searchsorted(breaks, np.append(-np.inf, others) + 1e-9)


class Unknowns(eqx.Module):
    """The free values of the study, and the free reporting shares of the observations."""

    constant: list[Unknown]
    piecewise: list[Unknown]

    def __init__(self, study: Study, free: FreeLike | None, reporting: Mapping[str, Free]) -> None:
        specs = [
            *expanded(study, _by_key(free)).items(),
            *((REPORTING + name, spec) for name, spec in reporting.items()),
        ]
        unknowns = [checked_unknown(study, key, spec) for key, spec in specs]
        if not unknowns:
            raise InputError(
                "There is nothing to fit: name what is free, as in free={'beta': Free()}."
            )
        self.constant = [unknown for unknown in unknowns if not unknown.piecewise]
        self.piecewise = [unknown for unknown in unknowns if unknown.piecewise]

    @property
    def all(self) -> list[Unknown]:
        return self.constant + self.piecewise

    @property
    def of_the_study(self) -> list[Unknown]:
        return [unknown for unknown in self.all if not unknown.key.startswith(REPORTING)]

    @property
    def piecewise_names(self) -> list[str]:
        return [unknown.name for unknown in self.piecewise]

    def row_of(self, entry: Callable[[Unknown], np.ndarray]) -> Point:
        """A point of one interval, with `entry(unknown)` for each."""
        constants = _joined(entry(unknown) for unknown in self.constant)
        row = _joined(entry(unknown) for unknown in self.piecewise)
        return Point(constants, row[None], np.zeros(0))

    def split(self, point: Point) -> list[tuple[Unknown, Numbers]]:
        """Each unknown with its part of `point`. A piecewise one's first axis is the intervals."""
        return [*_parts(self.constant, point.constants), *_parts(self.piecewise, point.pieces)]

    def positions(self, point: Point) -> Iterator[tuple[Unknown, np.ndarray]]:
        """Each unknown with its places in `point.flat()`, along its intervals and its labels."""
        for unknown, part in self.split(point.at(np.arange(len(point.flat())))):
            yield unknown, np.reshape(part, (-1, len(unknown.labels)))

    def values(self, point: Point, xp: ArrayLibrary = np) -> dict[str, Numbers]:
        return {unknown.key: unknown.value(part, xp) for unknown, part in self.split(point)}

    def applied(self, study: Study, point: Point, xp: ArrayLibrary = jnp) -> Study:
        """The study at `point`. Its schedules give up the piecewise parameters."""
        values = {
            unknown.key: unknown.for_study(unknown.value(part, xp))
            for unknown, part in self.split(point)
        }
        constant_keys = [unknown.key for unknown in self.of_the_study if not unknown.piecewise]
        study = study.set({key: values[key] for key in constant_keys})
        if not self.piecewise:
            return study
        times = xp.concatenate([xp.asarray(study.timeline.start)[None], point.breaks])
        pieces = {unknown.name: values[unknown.key] for unknown in self.piecewise}
        fitted = {FITTED: Schedule(times, _values=pieces)}
        others = rules_beside(study.policy, self.piecewise_names)
        return study.replace(policy=Policy(**fitted, **others))


def _by_key(free: FreeLike | None) -> dict[str, Free]:
    if isinstance(free, str):
        free = [free]
    specs = free if isinstance(free, Mapping) else {name: Free() for name in free or ()}
    return {name if "." in name else f"parameters.{name}": spec for name, spec in specs.items()}


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def _parts(unknowns: list[Unknown], coordinates: Numbers) -> Iterator[tuple[Unknown, Numbers]]:
    """The last axis of `coordinates`, cut up among the unknowns."""
    leading_shape = coordinates.shape[:-1]
    start = 0
    for unknown in unknowns:
        stop = start + math.prod(unknown.shape)
        yield unknown, coordinates[..., start:stop].reshape((*leading_shape, *unknown.shape))
        start = stop
