"""What a fit may change, and the unbounded coordinates in which it does so."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import flag, number, numbers, positive
from ..decisions.policy import Policy
from ..decisions.schedule import Schedule
from ..errors import InputError, brief, one_of
from ..labels.alignment import aligned
from ..labels.places import Places
from ..labels.reading import read_value
from ..notes import warn
from ..study.keys import expanded, parameter_of, shapes_the_run, unambiguous
from ..study.study import Study
from .known_schedules import FITTED, rules_beside


@dataclass(frozen=True, eq=False)
class Free:
    """A value to be fitted. Whatever is not `Free` stays fixed at the study's value.

    The fit works on a scale without bounds: logit between two bounds, log beside one. The prior is
    Gaussian on that scale, and centred on `start`.

    Args:
        start: The first guess; the study's value by default. With `by`, it may differ by name too.
        lower: By default, the model's own bound.
        upper: Likewise.
        piecewise: Take one value in each interval between the breakpoints. For parameters only.
        by: `"region"` or `"stratum"` for one value each. By default they share one value.
        prior_sd: The prior's standard deviation. At 3, a rate may well be 100 times off `start`.
    """

    start: Any = None
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    piecewise: bool = False
    by: str | None = None
    prior_sd: float = 3.0


class Unknown(eqx.Module):
    """A `Free` settled against a study."""

    key: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    bounded: tuple[bool, bool] = eqx.field(static=True)
    piecewise: bool = eqx.field(static=True)
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    prior_sd: np.ndarray

    @property
    def name(self) -> str:
        return self.key.removeprefix("parameters.")

    def value(self, z: Any, xp: Any = np) -> Any:
        if all(self.bounded):
            return self.lower + (self.upper - self.lower) * (1 + xp.tanh(z / 2)) / 2
        if self.bounded[0]:
            return self.lower + xp.exp(z)
        return self.upper - xp.exp(-z) if self.bounded[1] else z

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        if not any(self.bounded):
            return value
        above = np.log(value - self.lower) if self.bounded[0] else 0.0
        return above - (np.log(self.upper - value) if self.bounded[1] else 0.0)  # pyright: ignore[reportReturnType]


class Point(NamedTuple):
    """A candidate fit, in unbounded coordinates."""

    constants: Any
    pieces: Any
    """A row for each interval."""
    breaks: Any
    """The times between the intervals."""

    def flat(self, moving: bool) -> np.ndarray:
        return np.concatenate([self.constants, self.pieces.ravel(), self.breaks if moving else []])

    def at(self, flat: Any) -> "Point":
        """The point of this shape with these coordinates. Its breaks stay, unless `flat` has them."""
        first, second = len(self.constants), len(self.constants) + self.pieces.size
        breaks = flat[second:] if len(flat) > second else self.breaks
        return Point(flat[:first], flat[first:second].reshape(self.pieces.shape), breaks)

    def on(self, breaks: np.ndarray) -> "Point":
        """The nearest point with other breaks."""
        edges = np.concatenate([[-np.inf], breaks])
        return Point(
            self.constants, self.pieces[np.searchsorted(self.breaks, edges + 1e-9)], breaks
        )


class Unknowns(eqx.Module):
    """All that a fit changes. Keys that begin `reporting.` belong to the observations, not the study."""

    constant: list[Unknown]
    piecewise: list[Unknown]

    def __init__(self, study: Study, free: Any, reporting: Mapping[str, Free]) -> None:
        free = [free] if isinstance(free, str) else free or {}
        free = free if isinstance(free, Mapping) else {key: Free() for key in free}
        keyed = {key if "." in key else f"parameters.{key}": spec for key, spec in free.items()}
        settled = [_settle(study, key, spec) for key, spec in expanded(study, keyed).items()]
        settled += [_settle(study, f"reporting.{name}", spec) for name, spec in reporting.items()]
        if not settled:
            raise InputError(
                "There is nothing to fit: name what is free, as in free={'beta': Free()}."
            )
        self.constant = [unknown for unknown in settled if not unknown.piecewise]
        self.piecewise = [unknown for unknown in settled if unknown.piecewise]

    @property
    def of_the_study(self) -> list[Unknown]:
        return [
            unknown
            for unknown in self.constant + self.piecewise
            if not unknown.key.startswith("reporting.")
        ]

    @property
    def piecewise_names(self) -> list[str]:
        return [unknown.name for unknown in self.piecewise]

    def row_of(self, entry: Callable[[Unknown], Any]) -> Point:
        """A point of one interval, with `entry(unknown)` for each."""
        constants, row = (
            _joined([entry(u) for u in group]) for group in (self.constant, self.piecewise)
        )
        return Point(constants, row[None], np.zeros(0))

    def split(self, point: Point) -> list[tuple[Unknown, Any]]:
        """Each unknown with its part of `point`. A piecewise one has a leading axis for the intervals."""
        parts = []
        for group, coordinates in [
            (self.constant, point.constants),
            (self.piecewise, point.pieces),
        ]:
            offset = 0
            for unknown in group:
                part = coordinates[..., offset : offset + math.prod(unknown.shape)]
                parts.append((unknown, part.reshape((*part.shape[:-1], *unknown.shape))))
                offset += math.prod(unknown.shape)
        return parts

    def values(self, point: Point, xp: Any = np) -> dict[str, Any]:
        return {unknown.key: unknown.value(part, xp) for unknown, part in self.split(point)}

    def applied(self, study: Study, point: Point, xp: Any = jnp) -> Study:
        """The study at `point`. Its schedules give up the piecewise parameters."""
        values = self.values(point, xp)
        study = study.set({u.key: values[u.key] for u in self.of_the_study if not u.piecewise})
        if not self.piecewise:
            return study
        times = xp.concatenate([xp.asarray(study.timeline.start)[None], point.breaks])
        fitted = Schedule(
            times, **{unknown.name: values[unknown.key] for unknown in self.piecewise}
        )
        return study.replace(
            policy=Policy(**{FITTED: fitted}, **rules_beside(study.policy, self.piecewise_names))
        )


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def _shape(study: Study, name: str, by: str | None) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The shape of a free value, in which the study cannot mistake its axis; and the label of each entry."""
    if by is None:
        return (), ("",)
    places = study._places
    if one_of(f"`by` of {name}:", by, places.axes) == "stratum":
        return (len(places.strata), 1), places.strata
    is_ambiguous = len(places.strata) == len(places.regions) and not name.startswith("policy.")
    return (1,) * is_ambiguous + (len(places.regions),), places.regions


def _warn_of_merging(key: str, current: np.ndarray, by: str | None) -> None:
    axis = None if by is None else int(by == "stratum")
    if np.ptp(np.atleast_2d(current), axis=axis).any():
        many = "one" if by is None else f"one for each {by}"
        warn(
            f"{key} has several values in the study, and the fit puts {many} in their place. "
            f"To fit each of them, use `by`, or free {key}.*"
        )


def _start(
    name: str, spec: Free, current: np.ndarray, shape: tuple[int, ...], labels: tuple[str, ...]
) -> np.ndarray:
    if spec.start is None:
        own = np.atleast_2d(current).mean(axis=int(spec.by == "stratum"))
        start = own if own.size == len(labels) else np.asarray(own.mean())
    else:
        start = read_value(f"The start of {name}", spec.start, -math.inf)
    if not isinstance(start, np.ndarray) and shape:
        start = aligned(f"The start of {name}", start, Places(labels))
    if not isinstance(start, np.ndarray) or start.size not in {1, len(labels)}:
        raise InputError(
            f"The start of {name} must have one value, or with `by` one for each that is fitted."
        )
    return np.broadcast_to(start.ravel(), len(labels)).reshape(shape).copy()


def _settle(study: Study, key: str, spec: Any) -> Unknown:
    if not isinstance(spec, Free):
        raise InputError(f"free[{key!r}] must be a Free(...); got {brief(spec)}.")
    name = key.removeprefix("parameters.")
    if shapes_the_run(key):
        raise InputError(f"{key} cannot be fitted. To fit dates, let the breakpoints move.")
    current, bounds = np.array(0.5), (0.0, 1.0)
    if not key.startswith("reporting."):
        current = numbers(key, unambiguous(study, key), -math.inf)
        bounds = study._ranges().get(
            parameter_of(study, key) or "", (0.0, 1.0 if key.endswith(".step") else math.inf)
        )
    lower = (
        bounds[0]
        if spec.lower is None
        else float(number(f"The lower bound of {name}", spec.lower, *bounds))
    )
    upper = (
        bounds[1]
        if spec.upper is None
        else float(number(f"The upper bound of {name}", spec.upper, *bounds))
    )
    if flag(f"`piecewise` of {name}", spec.piecewise) and name not in study.parameters:
        raise InputError(f"Only a whole parameter can be piecewise, and {key} is not one.")
    if spec.piecewise and name in {"times", "region"}:
        raise InputError(
            f"A schedule cannot set a parameter called {name!r}, so rename it to fit it piecewise."
        )

    shape, labels = _shape(study, name, spec.by)
    _warn_of_merging(key, current, spec.by)
    start = _start(name, spec, current, shape, labels)
    if not ((lower < start) & (start < upper)).all():
        raise InputError(
            f"{name} must start strictly between its bounds, {lower:g} and {upper:g}; got {brief(start.tolist())}. "
            "Give it a `start`."
        )
    bounded, prior_sd = (
        (math.isfinite(lower), math.isfinite(upper)),
        positive(f"prior_sd of {name}", spec.prior_sd),
    )
    return Unknown(
        key,
        shape,
        labels,
        bounded,
        spec.piecewise,
        np.asarray(lower),
        np.asarray(upper),
        start,
        prior_sd,
    )
