"""The forward model: each observed quantity at each time and in each region, and its derivatives.

It is the only compiled model of any fit or forecast.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers, State
from ..compiling.packing import Packing, pack
from ..decisions.schedule import Schedule
from ..parallel.placement import on_the_cpu_if_small
from ..parallel.threads import in_threads
from ..simulation.error_control import are_close, fewest_substeps
from ..simulation.results.result import Result
from ..simulation.simulate import bare, solve
from ..simulation.solvers.options import SolverOptions
from ..simulation.solvers.rk4 import RK4
from ..simulation.solvers.stepper import AbstractStepper, Fixed
from ..study.study import Study
from .data.observations import Series, last_time
from .data.quantities import Quantity
from .grid import extended_to, grid_for
from .readout import Readout
from .unknowns import Point, Unknowns

Tracks = Float[np.ndarray, "quantity time region"]
Slopes = Float[np.ndarray, "quantity time region direction"]

_MOST_SUBSTEPS = 128
"""More than a search allows, since the data's times may be weeks apart."""
_NUMBERS_AT_ONCE = 600
"""Regions times directions. So many stay in the processor's cache."""
_FEW_PLACES = 20
"""With fewer, one more compilation takes longer than keeping every run does."""


class Simulator(eqx.Module):
    """From a point to the tracks, and the run behind them, as a function that JAX can trace.

    Attributes:
        stepper: The study's, or `None` for RK4 with as many substeps as a call gives.
        state: To go on from, in place of the study's initial one.
    """

    study: Study
    unknowns: Unknowns
    grid: np.ndarray
    quantities: tuple[Quantity, ...] = eqx.field(static=True)
    stepper: AbstractStepper | None
    state: State = None

    def __call__(self, point: Point, substeps: Numbers) -> tuple[Array, Result]:
        study = self.unknowns.applied(self.study, point)
        run = solve(study, self.grid, self.stepper or Fixed(RK4(), substeps), self.state)
        shares = self.unknowns.values(point, jnp)
        return jnp.stack([one.along(run, shares) for one in self.quantities]), run


class _Flattened(eqx.Module):
    """A run, which is put together only if it is wanted. That takes longer than a small solve."""

    leaves: list[Array]
    structure: Any = eqx.field(static=True)


class _Solved(NamedTuple):
    tracks: Tracks
    slopes: Slopes
    run: _Flattened | None


@lru_cache(maxsize=32)
def _compiled(packing: Packing, keeps_run: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Without the run, the compiler drops the compartments that no track depends on."""

    @jax.jit
    def run(flat: Array, breaks: Array, substeps: Array, packed: list[Array]) -> Any:
        simulator, template = packing.unpack(packed)
        tracks, result = simulator(template._replace(breaks=breaks).at(flat), substeps)
        return tracks, _Flattened(*jax.tree.flatten(result)) if keeps_run else None

    def slopes(directions: Array, flat: Array, *others: Any) -> Any:
        def along(direction: Array) -> Any:
            return jax.jvp(lambda flat: run(flat, *others), (flat,), (direction,), has_aux=True)

        return jax.vmap(along, out_axes=(None, -1, None))(directions)

    return run, jax.jit(slopes)


class Forward:
    """Points with up to `capacity` intervals share one compilation: spare breaks lie past the end.

    Attributes:
        moving: Whether it has derivatives in the breaks.
        centre: That of the prior, as a point of one interval. `prior_sd` has the same shape.
        solver: The study's options for it. If they name no method, it is RK4 with `substeps` steps
            between the grid's times, which `refine` sets.
    """

    def __init__(
        self,
        study: Study,
        series: Sequence[Series],
        unknowns: Unknowns,
        capacity: int = 1,
        moving: bool = False,
        end: float = -np.inf,
    ) -> None:
        """`end` takes the grid on past the data, for a forecast."""
        self.series, self.unknowns = tuple(series), unknowns
        self.capacity, self.moving = capacity, moving
        self.start = float(study.timeline.start)
        self.end = max(last_time([one.shown for one in series]), end)
        self.grid = grid_for(series, self.start, self.end)
        self.study = bare(extended_to(study, self.end))
        self.centre = unknowns.row_of(lambda unknown: unknown.centre)
        self.prior_sd = unknowns.row_of(lambda unknown: np.full(unknown.shape, unknown.prior_sd))
        self.infected = Quantity(tuple(study.model.infected))
        self.quantities = tuple(dict.fromkeys([*(one.quantity for one in series), self.infected]))
        self.solver = SolverOptions.of(study)._replace(adjoint=None)
        if self.solver.is_stochastic:  # it has no slopes
            self.solver = SolverOptions()
        self.is_refined = self.solver.solver is None and not self.solver.substeps
        self.substeps = 1
        self.use(self.study)

    def use(self, study: Study, state: State = None) -> None:
        """In place of the study so far. If only its values differ, nothing is compiled."""
        flows = dict.fromkeys(flow for one in self.quantities for flow in one.counted)
        # A fit reads no outcome, and a peak or an integral would slow each of its runs.
        study = study._without_outcomes(counted=tuple(flows))
        if study.drift or study.reports:
            exact = {name: replace(one, noise=0.0) for name, one in study.reports.items()}
            study = study.replace(drift=None, reports=exact)
        if study.timeline.today == self.end:  # today's decision must not enter the last day's R
            later = (self.end + float(study.timeline.end)) / 2
            study = study.replace(timeline=study.timeline.replace(today=later))
        stepper = self._stepper(diffrax.ForwardMode())
        self.simulator = Simulator(study, self.unknowns, self.grid, self.quantities, stepper, state)
        packing, self._packed = pack((self.simulator, self.padded(self.centre)))
        run, _ = _compiled(packing, True)
        tracks, slopes = _compiled(packing, math.prod(study.shape) < _FEW_PLACES)
        placed = partial(on_the_cpu_if_small, state_size=study._state_size)
        self._run, self._tracks, self._slopes = map(placed, (run, tracks, slopes))
        self._latest: dict[object, _Solved] = {}
        self.readout = lru_cache(4 * len(self.series) + 16)(partial(Readout.of, grid=self.grid))

    def _stepper(self, adjoint: diffrax.AbstractAdjoint) -> AbstractStepper | None:
        if self.is_refined:
            return None
        return self.solver._replace(adjoint=None if self.solver.substeps else adjoint).stepper()

    def reversible(self) -> Simulator:
        """With gradients in reverse mode too, if `substeps` is given to it as a plain number."""
        return replace(self.simulator, stepper=self._stepper(diffrax.DirectAdjoint()))

    def restarted(self, grid: np.ndarray, state: State) -> "Forward":
        """Over one interval on this grid, from a state that another run reached."""
        part = copy.copy(self)
        part.grid, part.capacity = grid, 1
        timeline = self.study.timeline.replace(times=grid[[0, -1]], resolution=None, today=None)
        part.use(self.simulator.study.replace(timeline=timeline), state)
        return part

    def tracks(self, point: Point) -> Tracks:
        arguments, key = self._arguments(point)
        found = self._latest.get(key)
        return found.tracks if found else np.asarray(self._tracks(*arguments)[0], float)

    def run(self, point: Point) -> Result:
        arguments, key = self._arguments(point)
        found = self._latest.get(key)
        run = (found and found.run) or self._run(*arguments)[1]
        return jax.tree.unflatten(run.structure, run.leaves)

    def slopes(self, point: Point, directions: np.ndarray) -> Slopes:
        """Along each row of `directions`, in `point.flat`. The latest are kept, for one prior."""
        arguments, key = self._arguments(point)
        size = len(arguments[0])
        found = self._latest.get(key)
        found = found or self._along(np.eye(size) if self.moving else directions, arguments)
        self._latest, slopes = {key: found}, found.slopes
        if not self.moving:
            return slopes
        first_break = size - self.capacity + 1
        columns = np.append(np.arange(len(point.flat())), np.arange(first_break, size))
        # The prior of a fit whose breaks move has one direction for each coordinate.
        return slopes[..., columns[directions.argmax(axis=1)]]

    def _along(self, directions: np.ndarray, arguments: tuple[Any, ...]) -> _Solved:
        """A large study takes its directions a few at a time, on all cores."""
        count = len(directions)
        size = min(max(_NUMBERS_AT_ONCE // math.prod(self.study.shape), 1), count)
        padded = np.pad(directions, ((0, -count % size), (0, 0))) if count % size else directions
        first, *rest = padded.reshape(-1, size, directions.shape[1])
        tracks, slopes, run = self._slopes(first, *arguments)  # alone, since it may compile
        if rest:
            others = in_threads(lambda some: np.asarray(self._slopes(some, *arguments)[1]), rest)
            slopes = np.concatenate([slopes, *others], axis=-1)[..., :count]
        return _Solved(np.asarray(tracks, float), np.asarray(slopes, float), run)

    def read(self, tracks: np.ndarray, series: Series) -> np.ndarray:
        """The rows of a series from the tracks, or their derivatives from the slopes."""
        track = tracks[self.quantities.index(series.quantity)]
        matrix, offset = self.readout(series)
        rows = matrix @ (track.sum(axis=1) if series.region is None else track[:, series.region])
        return rows + offset if rows.ndim == 1 else rows

    def refine(self, point: Point, series: Sequence[Series], rtol: float) -> bool:
        """Double `substeps` until that moves no series by `rtol` of its peak. True if it rose.

        A model that is too stiff for that is handed to the study's adaptive solver.
        """
        if not self.is_refined:
            return False
        before = self.substeps

        def rows(substeps: int) -> list[np.ndarray]:
            self.substeps = substeps
            tracks = self.tracks(point)
            with np.errstate(all="ignore"):
                return [self.read(tracks, one) for one in series]

        def agree(coarse: list[np.ndarray], fine: list[np.ndarray]) -> bool:
            return all(map(partial(are_close, rtol=rtol), coarse, fine))

        if enough := fewest_substeps(rows, agree, before, _MOST_SUBSTEPS):
            self.substeps = enough
            return enough > before
        self.is_refined = False
        self.use(self.simulator.study, self.simulator.state)
        return True

    def edges(self, point: Point) -> np.ndarray:
        """The start, the breaks and the end."""
        return np.concatenate([[self.start], point.breaks, [self.end]])

    def padded(self, point: Point) -> Point:
        spare = self.capacity - len(point.pieces)
        if not spare:
            return point
        pieces = np.vstack([point.pieces, point.pieces[[-1] * spare]])
        spare_breaks = float(self.study.timeline.end) + 1 + np.arange(spare)
        return Point(point.constants, pieces, np.append(point.breaks, spare_breaks))

    def _arguments(self, point: Point) -> tuple[tuple[Any, ...], object]:
        """Those of the compiled functions, and a key that tells them apart."""
        padded = self.padded(point)
        arguments = padded.flat(self.moving), padded.breaks, self.substeps, self._packed
        return arguments, (padded.flat(True).tobytes(), self.substeps)

    def keeps_regions_apart(self, point: Point) -> bool:
        """Whether each series is of one region, on which no other region has any effect."""
        count = len(self.study.regions)
        has_rules = not all(isinstance(rule, Schedule) for rule in self.study.policy.rules)
        if count == 1 or has_rules or any(one.region is None for one in self.series):
            return False
        # A rate may read any region, so it is tried: on those with each binary digit of 0, or of 1.
        flat, unmoved = point.flat(), self.tracks(point)
        regions = np.full(len(flat), -1)
        for unknown, positions in self.unknowns.positions(point):
            if unknown.by == "region":
                regions[positions] = np.arange(count)
        for digit in range((count - 1).bit_length()):
            for value in (0, 1):
                is_moved = (np.arange(count) >> digit) % 2 == value
                moved = self.tracks(point.at(flat + 0.1 * np.append(is_moved, False)[regions]))
                if not np.array_equal(moved[..., ~is_moved], unmoved[..., ~is_moved], True):
                    return False
        return True
