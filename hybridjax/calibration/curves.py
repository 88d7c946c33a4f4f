"""The model's version of each observed series, and its Jacobian, compiled once for a whole fit."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compiling.packing import Packing, pack
from ..errors import InputError
from ..notes import silenced
from ..simulation.result import Result
from ..simulation.rk4 import RK4
from ..simulation.simulate import bare, simulate, solve
from ..simulation.steppers import Fixed
from ..study.study import Study
from .free import Free, Point, Unknowns
from .observations import Series

_MOST_STEPS = 100_000
_MOST_VALUES = 2000
MOST_SUBSTEPS = 256


class Probe(eqx.Module):
    """How one series is read off a run."""

    name: str = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    weights: np.ndarray
    share: Any
    now: np.ndarray
    before: np.ndarray | None
    """For a flow: the positions on the grid from which it is counted."""
    offset: np.ndarray

    @classmethod
    def of(cls, series: Series, grid: np.ndarray) -> "Probe":
        now, before, offset = _nearest(grid, series.times), None, 0.0
        if series.flows and series.spec.kind == "daily":
            before = _nearest(grid, series.times - series.period)
        elif series.flows:  # the cases before the first report are taken as reported
            before, offset = now[:1], series.values[0]
        share = (
            None
            if isinstance(series.spec.reporting, Free)
            else np.asarray(series.spec.reporting, float)
        )
        return cls(
            series.name, series.compartments, series.weights, share, now, before, np.asarray(offset)
        )

    def reported(self, states: Mapping[str, Any], fitted: Mapping[str, Any]) -> Any:
        """The reported share of the compartments, at each recorded time."""
        people = sum(states[name] for name in self.compartments) * self.weights
        return fitted.get(f"reporting.{self.name}", self.share) * people.reshape(
            len(people), -1
        ).sum(axis=1)

    def __call__(self, states: Mapping[str, Any], fitted: Mapping[str, Any]) -> Any:
        total = self.reported(states, fitted)
        return (
            total[self.now]
            if self.before is None
            else self.offset + total[self.now] - total[self.before]
        )


class Predictor(eqx.Module):
    """From a point to the fitted values, and the run behind them. It can be traced."""

    study: Study
    unknowns: Unknowns
    grid: np.ndarray
    probes: list[Probe]

    def __call__(self, point: Point, substeps: Any) -> tuple[Array, Result]:
        result = solve(self.unknowns.applied(self.study, point), self.grid, Fixed(RK4(), substeps))
        values = self.unknowns.values(point, jnp)
        return jnp.concatenate([probe(result.states, values) for probe in self.probes]), result


class _Compiled(NamedTuple):
    jacobian: Any
    jacobians: Any
    run: Any


@lru_cache(maxsize=16)
def _compiled(packing: Packing) -> _Compiled:
    @jax.jit  # so that all three share one trace
    def run(flat: Array, breaks: Array, substeps: Array, packed: list[Array]) -> Any:
        predictor, template = packing.unpack(packed)
        return predictor(template._replace(breaks=breaks).at(flat), substeps)

    @jax.jit
    def differentiated(*arguments: Any) -> Any:
        return jax.jacfwd(lambda *same: (run(*same)[0],) * 2, has_aux=True)(*arguments)[::-1]

    return _Compiled(
        differentiated, jax.jit(jax.vmap(differentiated, in_axes=(0, 0, None, None))), run
    )


class Curves:
    """Fitted values at each time of each series, end to end.

    Points with up to `capacity` intervals share one compilation: unused breaks are parked past the end.
    The solver is RK4, with `substeps` steps between grid times.
    """

    def __init__(
        self,
        study: Study,
        series: Sequence[Series],
        unknowns: Unknowns,
        capacity: int,
        moving: bool,
    ) -> None:
        self.series, self.unknowns, self.capacity, self.moving = (
            tuple(series),
            unknowns,
            capacity,
            moving,
        )
        self.start, self.end = float(study.timeline.start), max(float(s.times[-1]) for s in series)
        self.grid = _grid(series, self.start, self.end)
        self.study = bare(_covering(study, self.end))
        probes = [Probe.of(one, self.grid) for one in series]
        self.predictor = Predictor(_with_counters(self.study, series), unknowns, self.grid, probes)
        self.centre = unknowns.row_of(lambda unknown: unknown.coordinate(unknown.start))
        """The flat start, which is also the prior's centre."""
        self.prior_sd = unknowns.row_of(lambda unknown: np.full(unknown.shape, unknown.prior_sd))
        if (count := len(self.padded(self.centre).flat(moving))) > _MOST_VALUES:
            raise InputError(
                f"The fit has {count:,} free values; the limit is {_MOST_VALUES:,}. Use fewer intervals."
            )
        packing, self._packed = pack((self.predictor, self.padded(self.centre)))
        self._compiled = _compiled(packing)
        self.substeps = 1
        self._last: tuple[Any, Any] = (None, None)
        edges = np.cumsum([0, *(len(s.times) for s in series)])
        self.slices = [slice(*edges[i : i + 2]) for i in range(len(series))]

    def padded(self, point: Point) -> Point:
        spare = self.capacity - len(point.pieces)
        parked = float(self.study.timeline.end) + 1 + np.arange(spare)
        return Point(
            point.constants,
            np.pad(point.pieces, ((0, spare), (0, 0)), "edge"),
            np.append(point.breaks, parked),
        )

    def __call__(self, point: Point, moving: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values, and their Jacobian in `point.flat(moving)`."""
        full = self.padded(point)
        flat = full.flat(self.moving)
        key = (flat.tobytes(), full.breaks.tobytes(), self.substeps)
        if self._last[0] != key:
            self._last = (
                key,
                [
                    np.asarray(a, float)
                    for a in self._compiled.jacobian(flat, full.breaks, self.substeps, self._packed)
                ],
            )
        values, jacobian = self._last[1]
        used, first_break = len(point.flat(False)), len(full.flat(False))
        if moving:
            return values, jacobian[:, np.r_[:used, first_break : first_break + len(point.breaks)]]
        return values, jacobian[:, :used]

    def batch(self, points: Sequence[Point]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The same for several points, with fixed breaks, in one vectorised solve."""
        if len(points) == 1:
            return [self(points[0])]
        full = [self.padded(point) for point in points]
        flats, breaks = (
            np.array([p.flat(self.moving) for p in full]),
            np.array([p.breaks for p in full]),
        )
        values, jacobians = (
            np.asarray(a, float)
            for a in self._compiled.jacobians(flats, breaks, self.substeps, self._packed)
        )
        return list(zip(values, jacobians[..., : len(points[0].flat(False))], strict=True))

    def result(self, point: Point) -> tuple[np.ndarray, Result]:
        full = self.padded(point)
        values, result = self._compiled.run(
            full.flat(self.moving), full.breaks, self.substeps, self._packed
        )
        return np.asarray(values, float), result

    def unfitted(self) -> np.ndarray:
        """The series as the study gives them before any fit."""
        with silenced():
            run = simulate(self.predictor.study, times=self.grid, substeps=8 * self.substeps)
        states, shares = jax.device_get(run.states), self.unknowns.values(self.centre)
        return np.concatenate([probe(states, shares) for probe in self.predictor.probes])

    def refine(self, point: Point, rtol: float = 1e-4, rows: Sequence[slice] | None = None) -> bool:
        """Double `substeps` until that changes no series by `rtol` of its size. True if it was raised."""
        before = self.substeps
        while self.substeps < MOST_SUBSTEPS:
            coarse = self(point)[0]
            self.substeps *= 2
            fine = self(point)[0]
            with np.errstate(all="ignore"):
                if all(
                    np.abs(fine - coarse)[s].max() <= rtol * np.abs(fine[s]).max()
                    for s in rows or self.slices
                ):
                    self.substeps //= 2
                    break
        return self.substeps > before


def free_reporting(series: Sequence[Series]) -> dict[str, Free]:
    return {s.name: s.spec.reporting for s in series if isinstance(s.spec.reporting, Free)}


def _nearest(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _with_counters(study: Study, series: Sequence[Series]) -> Study:
    flows = dict.fromkeys(flow for s in series for flow in s.flows)
    return study.replace(model=study.model._counting(flows)) if flows else study


def _covering(study: Study, end: float) -> Study:
    """The study, with its timeline carried on at its last spacing until it reaches `end`."""
    timeline = study.timeline
    if end <= timeline.end:
        return study
    if timeline.every is not None:
        return study.replace(timeline=timeline.replace(end=end))
    times = np.asarray(timeline.times)
    gap = times[-1] - times[-2]
    if any(rule.own_times() is None for rule in study.policy.rules):
        times = np.append(
            times, times[-1] + gap * np.arange(1, math.ceil((end - times[-1]) / gap) + 1)
        )
    else:
        times = np.append(times[:-1], end)
    return study.replace(timeline=timeline.replace(times=times))


def usual_step(series: Sequence[Series]) -> float:
    """The shortest reporting period, or a day."""
    period = min(one.period for one in series)
    return min(period, 1.0) if period <= 31 else period / 8


def _grid(series: Sequence[Series], start: float, end: float) -> np.ndarray:
    """Every time that a series needs, with long gaps cut to the shortest reporting period, or to a day."""
    needed = [
        [start],
        *(s.times for s in series),
        *(s.times - s.period for s in series if s.spec.kind == "daily"),
    ]
    times = np.unique(np.concatenate(needed))
    step = usual_step(series)
    times = times[
        np.append(True, np.diff(times) > 1e-9 * step)
    ]  # the rest are the same times, but for rounding
    parts = np.ceil(np.diff(times) / step - 1e-9).astype(int).clip(1)
    if parts.sum() > _MOST_STEPS:
        raise InputError(
            f"The data run to time {end:g} and the study starts at {start:g}, which would take {parts.sum():,} "
            f"steps; the limit is {_MOST_STEPS:,}. Are the data on the study's clock?"
        )
    between = [
        np.linspace(a, b, n, endpoint=False)
        for a, b, n in zip(times, times[1:], parts, strict=False)
    ]
    return np.concatenate([*between, times[-1:]])
