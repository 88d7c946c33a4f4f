"""A value that a fit may change: as the user gives it, and as checked against the study."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..aliases import ArrayLibrary, Numbers, PlaceValue
from ..arrays import flag, has_dates, number, numbers, positive
from ..errors import InputError, brief, one_of
from ..labels.alignment import aligned
from ..labels.places import Places, order_of
from ..labels.reading import read_value
from ..notes import warn
from ..study.keys import expanded, parameter_of, shapes_the_run, unambiguous
from ..study.study import Study
from .constants import USUAL_PRIOR_SD
from .families import SCORES, quantiles

REPORTING = "reporting."
"""Keys that begin so belong to the observations, not the study."""


@dataclass(frozen=True, eq=False)
class Free:
    """A value to be fitted. Whatever is not `Free` stays fixed at the study's value.

    The fit works on a scale without bounds: logit between two bounds, log beside one. The usual
    prior is Gaussian on that scale, and centred on `start`.

    Args:
        start: The first guess; the study's value by default. With `by`, it may differ by name too.
        lower: By default, the model's own bound.
        upper: Likewise.
        piecewise: Take one value in each interval between the breakpoints. For parameters only.
        by: `"region"`, `"stratum"` or an axis of the strata, for one value each. By default they
            share one value.
        prior_sd: The prior's standard deviation. At 3, a rate may well be 100 times off `start`.
        smooth: Follow a random walk in time, whose size is learnt. It steps every week, or at this
            interval of time. For parameters only.
        pooled: With `by`: the values lie round a common one, by a spread that is learnt. A place
            with few data then borrows from the others.
        prior: In place of that prior and `prior_sd`: text such as `"gamma(2, 10)"`, or a frozen
            distribution of `scipy.stats`. It is cut to the bounds. `start` is then its median by
            default, and only a first guess.
    """

    start: PlaceValue = None
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    piecewise: bool = False
    by: str | None = None
    prior_sd: float = USUAL_PRIOR_SD
    smooth: bool | float = False
    pooled: bool = False
    prior: Any = None


class Unknown(eqx.Module):
    """A `Free` that has been checked against a study, with its defaults filled in."""

    key: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[int, ...] = eqx.field(static=True)
    """If it goes by one axis of the strata: the position of each stratum on that axis."""
    has_lower: bool = eqx.field(static=True)
    has_upper: bool = eqx.field(static=True)
    piecewise: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    step: float | None = eqx.field(static=True)
    """The time between the steps of its walk, if it was given."""
    by: str | None = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    prior_sd: np.ndarray
    warp: np.ndarray | None = None
    """For a prior of another family: coordinates, above the logs or logits that they stand for."""

    @property
    def centre(self) -> np.ndarray:
        """Of its prior, in the fit's coordinates."""
        if self.warp is None:
            return self.coordinate(self.start)
        return np.full(self.shape, self.warp[0, len(self.warp[0]) // 2])

    @property
    def name(self) -> str:
        return self.key.removeprefix("parameters.")

    def value(self, coordinate: Numbers, xp: ArrayLibrary = np) -> Numbers:
        """From the scale without bounds to the study's."""
        if self.warp is not None:
            coordinate = xp.interp(coordinate, *self.warp)
        if self.has_lower and self.has_upper:
            return self.lower + (self.upper - self.lower) * (1 + xp.tanh(coordinate / 2)) / 2
        if self.has_lower:
            return self.lower + xp.exp(coordinate)
        if self.has_upper:
            return self.upper - xp.exp(-coordinate)
        return coordinate

    def for_study(self, value: Numbers) -> Numbers:
        """Its value or values, in the shape that the study takes."""
        return value[..., np.array(self.groups), :] if self.groups else value

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `value`."""
        unbounded = self._unbounded(value)
        return unbounded if self.warp is None else np.interp(unbounded, *self.warp[::-1])

    def following(self, quantiles: np.ndarray) -> "Unknown":
        """With coordinates in which the prior that has these quantiles at `SCORES` is Gaussian."""
        with np.errstate(all="ignore"):
            targets = self._unbounded(quantiles)
        middle = len(SCORES) // 2
        sd = (targets[middle + 1] - targets[middle - 1]) / (SCORES[middle + 1] - SCORES[middle - 1])
        table = np.array([targets[middle] + sd * SCORES, targets])
        is_resolved = np.isfinite(targets) & np.isfinite(
            targets[::-1]
        )  # a tail may round to a bound
        table = table[:, is_resolved]
        tails = [table[:, :1] - 1e6 * max(sd, 1), table, table[:, -1:] + 1e6 * max(sd, 1)]
        return replace(self, warp=np.hstack(tails), prior_sd=np.asarray(sd))

    def _unbounded(self, value: np.ndarray) -> np.ndarray:
        if self.has_lower and self.has_upper:
            return np.log(value - self.lower) - np.log(self.upper - value)
        if self.has_lower:
            return np.log(value - self.lower)
        if self.has_upper:
            return -np.log(self.upper - value)
        return value


class _Entries(NamedTuple):
    """How a free value is laid out over regions or strata."""

    shape: tuple[int, ...]
    """One in which the study cannot mistake the axis."""
    labels: tuple[str, ...]
    groups: tuple[int, ...] = ()


def checked_unknown(study: Study, key: str, spec: object) -> Unknown:
    if not isinstance(spec, Free):
        raise InputError(f"free[{key!r}] must be a Free(...); got {brief(spec)}.")
    if shapes_the_run(key):
        raise InputError(f"{key} cannot be fitted. To fit dates, let the breakpoints move.")
    name = key.removeprefix("parameters.")
    for field in ("start", "lower", "upper"):
        if has_dates(value := getattr(spec, field)):
            spec = replace(spec, **{field: expanded(study, {key: value})[key]})
    current = _current_value(study, key)
    lower, upper = _bounds(name, spec, _allowed_range(study, key))
    has_step = not isinstance(spec.smooth, bool | np.bool_)
    step = float(positive(f"`smooth` of {name}", spec.smooth)) if has_step else None
    piecewise = flag(f"`piecewise` of {name}", spec.piecewise) or bool(spec.smooth)
    if piecewise:
        _check_piecewise(study, key, name)
    if flag(f"`pooled` of {name}", spec.pooled) and spec.by is None:
        raise InputError(f'{name} is pooled, so say over what, as with by = "region".')

    entries = _entries(study, name, spec.by)
    shares = _shares(current, entries, spec.by)
    _warn_of_merging(key, shares, spec.by)
    table = None
    if spec.prior is not None:
        if spec.prior_sd != USUAL_PRIOR_SD:
            raise InputError(f"Give {name} a prior or a prior_sd, but not both.")
        table, lower, upper = quantiles(name, spec.prior, lower, upper)
        spec = replace(spec, start=np.median(table) if spec.start is None else spec.start)
    start = _start(name, spec, shares, entries)
    if not ((lower < start) & (start < upper)).all():
        raise InputError(
            f"{name} must start strictly between its bounds, {lower:g} and {upper:g}; "
            f"got {brief(start.tolist())}. Give it a `start`."
        )
    unknown = Unknown(
        key=key,
        shape=entries.shape,
        labels=entries.labels,
        groups=entries.groups,
        has_lower=math.isfinite(lower),
        has_upper=math.isfinite(upper),
        piecewise=piecewise,
        smooth=bool(spec.smooth),
        step=step,
        by=spec.by,
        pooled=spec.pooled,
        lower=np.asarray(lower),
        upper=np.asarray(upper),
        start=start,
        prior_sd=positive(f"prior_sd of {name}", spec.prior_sd),
    )
    return unknown if table is None else unknown.following(table)


def _current_value(study: Study, key: str) -> np.ndarray:
    if key.startswith(REPORTING):
        return np.array(0.5)
    return numbers(key, unambiguous(study, key), -math.inf)


def _allowed_range(study: Study, key: str) -> tuple[float, float]:
    if key.startswith(REPORTING):
        return 0.0, 1.0
    otherwise = (0.0, 1.0) if key.endswith(".step") else (0.0, math.inf)
    return study._ranges().get(parameter_of(study, key) or "", otherwise)


def _bounds(name: str, spec: Free, allowed: tuple[float, float]) -> tuple[float, float]:
    lower, upper = allowed
    if spec.lower is not None:
        lower = float(number(f"The lower bound of {name}", spec.lower, *allowed))
    if spec.upper is not None:
        upper = float(number(f"The upper bound of {name}", spec.upper, *allowed))
    return lower, upper


def _check_piecewise(study: Study, key: str, name: str) -> None:
    if name not in study.parameters:
        raise InputError(f"Only a whole parameter can be piecewise, and {key} is not one.")
    if name in {"times", "region"}:
        raise InputError(
            f"A schedule cannot set a parameter called {name!r}, so rename it to fit it piecewise."
        )


def _entries(study: Study, name: str, by: str | None) -> _Entries:
    if by is None:
        return _Entries((), ("",))
    places = study._places
    axes = dict(places.crossed)
    if one_of(f"`by` of {name}:", by, [*places.axes, *axes]) == "stratum":
        return _Entries((len(places.strata), 1), places.strata)
    if by in axes:
        groups = order_of(places.labels_on(by), axes[by])
        return _Entries((len(axes[by]), 1), axes[by], tuple(groups.tolist()))
    count = len(places.regions)
    is_ambiguous = count in places.stratum_counts and not name.startswith("policy.")
    return _Entries((1, count) if is_ambiguous else (count,), places.regions)


def _shares(current: np.ndarray, entries: _Entries, by: str | None) -> list[np.ndarray]:
    """For each fitted entry, the study's values whose place it takes; or one for all entries."""
    table = np.atleast_2d(current)
    if by is None:
        return [table]
    rows = table.T if by == "region" else table
    if entries.groups and len(rows) == len(entries.groups):
        return [rows[np.equal(entries.groups, group)] for group in range(len(entries.labels))]
    return list(rows)


def _warn_of_merging(key: str, shares: list[np.ndarray], by: str | None) -> None:
    if any(np.ptp(values) for values in shares):
        many = "one" if by is None else f"one for each {by}"
        warn(
            f"{key} has several values in the study, and the fit puts {many} in their place. "
            f"To fit each of them, use `by`, or free {key}.*"
        )


def _start(name: str, spec: Free, shares: list[np.ndarray], entries: _Entries) -> np.ndarray:
    count = len(entries.labels)
    if spec.start is None:
        means = np.array([values.mean() for values in shares])
        start = means if means.size == count else np.asarray(means.mean())
    else:
        start = read_value(f"The start of {name}", spec.start, -math.inf)
    if not isinstance(start, np.ndarray) and entries.shape:
        start = aligned(f"The start of {name}", start, Places(entries.labels))
    if not isinstance(start, np.ndarray) or start.size not in {1, count}:
        raise InputError(
            f"The start of {name} must have one value, or with `by` one for each that is fitted."
        )
    return np.broadcast_to(start.ravel(), count).reshape(entries.shape).copy()
