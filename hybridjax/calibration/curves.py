"""The fitted curves and their Jacobian, compiled once for a whole fit."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..compiling.packing import Packing, pack
from ..errors import InputError
from ..notes import silenced
from ..optimisers.derivatives import value_and_jacobian
from ..simulation.result import Result
from ..simulation.simulate import bare, simulate
from ..study.study import Study
from .grid import extended_to, grid_for
from .observations import Series, last_time
from .predictor import Predictor
from .unknowns import Point, Unknowns

_MOST_VALUES = 2000
MOST_SUBSTEPS = 256


class Linearised(NamedTuple):
    """Values at a point, and their derivatives in its coordinates."""

    values: Float[np.ndarray, " row"]
    jacobian: Float[np.ndarray, "row coordinate"]


def stacked(parts: Sequence[Linearised]) -> Linearised:
    values = np.concatenate([part.values for part in parts])
    jacobian = np.concatenate([part.jacobian for part in parts])
    return Linearised(values, jacobian)


class _Compiled(NamedTuple):
    """Each takes flat coordinates, the breaks, the number of substeps and the packed predictor."""

    run: Callable[..., tuple[Array, Result]]
    values: Callable[..., Array]
    linearised: Callable[..., tuple[Array, Array]]
    linearised_batch: Callable[..., tuple[Array, Array]]


@lru_cache(maxsize=16)
def _compiled(packing: Packing) -> _Compiled:
    @jax.jit  # so that all share one trace
    def run(
        flat: Array, breaks: Array, substeps: Array, packed: list[Array]
    ) -> tuple[Array, Result]:
        predictor, template = packing.unpack(packed)
        point = template._replace(breaks=breaks).at(flat)
        return predictor(point, substeps)

    def values(flat: Array, breaks: Array, substeps: Array, packed: list[Array]) -> Array:
        fitted, _ = run(flat, breaks, substeps, packed)
        return fitted

    @jax.jit
    def linearised(
        flat: Array, breaks: Array, substeps: Array, packed: list[Array]
    ) -> tuple[Array, Array]:
        return value_and_jacobian(lambda flat: values(flat, breaks, substeps, packed), flat)

    batched = jax.jit(jax.vmap(linearised, in_axes=(0, 0, None, None)))
    return _Compiled(run, jax.jit(values), linearised, batched)


class Curves:
    """Fitted values at each time of each series, end to end.

    Points with up to `capacity` intervals share one compilation: unused breaks are put past the
    end. The solver is RK4, with `substeps` steps between grid times.

    Attributes:
        moving: Whether the compiled Jacobian has columns for the breaks.
        slices: Where each series lies among the values.
        centre: The start, with one interval, which is also the prior's centre.
        prior_sd: The prior's standard deviation, in the same shape.
    """

    def __init__(
        self,
        study: Study,
        series: Sequence[Series],
        unknowns: Unknowns,
        capacity: int,
        moving: bool,
        end: float | None = None,
    ) -> None:
        """`end` takes the grid on past the data."""
        self.series = tuple(series)
        self.unknowns = unknowns
        self.capacity = capacity
        self.moving = moving
        self.substeps = 1
        self.start = float(study.timeline.start)
        self.end = max(last_time(series), end or -np.inf)
        self.grid = grid_for(series, self.start, self.end)
        self.study = bare(extended_to(study, self.end))
        self.predictor = Predictor.of(self.study, series, unknowns, self.grid)
        edges = np.cumsum([0, *(len(one.times) for one in series)])
        self.slices = [slice(start, stop) for start, stop in pairwise(edges)]
        self.centre = unknowns.row_of(lambda unknown: unknown.coordinate(unknown.start))
        self.prior_sd = unknowns.row_of(lambda unknown: np.full(unknown.shape, unknown.prior_sd))

        packing, self._packed = pack((self.predictor, self._padded(self.centre)))
        self._compiled = _compiled(packing)
        self._latest: dict[tuple[bytes, bytes, int], Linearised] = {}

    def check_size(self) -> None:
        count = len(self._padded(self.centre).flat(self.moving))
        if count > _MOST_VALUES:
            raise InputError(
                f"The fit has {count:,} free values; the limit is {_MOST_VALUES:,}. "
                "Use fewer intervals, or smooth values."
            )

    def __call__(self, point: Point, moving: bool = False) -> Linearised:
        """The fitted values, and their Jacobian in `point.flat(moving)`."""
        padded = self._padded(point)
        return self._without_padding(point, padded, self._linearised(padded), moving)

    def uncached(self, point: Point) -> Linearised:
        """The same in `point.flat(self.moving)`, for use from several threads."""
        padded = self._padded(point)
        return self._without_padding(point, padded, self._solved(padded), self.moving)

    def _without_padding(
        self, point: Point, padded: Point, found: Linearised, moving: bool
    ) -> Linearised:
        values, jacobian = found
        used = len(point.flat())
        if not moving:
            return Linearised(values, jacobian[:, :used])
        break_columns = len(padded.flat()) + np.arange(len(point.breaks))
        return Linearised(values, jacobian[:, np.append(np.arange(used), break_columns)])

    def batch(self, points: Sequence[Point]) -> list[Linearised]:
        """The same for several points, with fixed breaks, in one vectorised solve."""
        if len(points) == 1:
            return [self(points[0])]
        padded = [self._padded(point) for point in points]
        flats = np.array([point.flat(self.moving) for point in padded])
        breaks = np.array([point.breaks for point in padded])
        found = self._compiled.linearised_batch(flats, breaks, self.substeps, self._packed)
        used = len(points[0].flat())
        return [
            Linearised(values, jacobian[:, :used])
            for values, jacobian in zip(*_in_numpy(found), strict=True)
        ]

    def run(self, point: Point) -> tuple[np.ndarray, Result]:
        """The fitted values, and the run behind them."""
        padded = self._padded(point)
        flat = padded.flat(self.moving)
        values, run = self._compiled.run(flat, padded.breaks, self.substeps, self._packed)
        return np.asarray(values, float), run

    def values(self, point: Point) -> np.ndarray:
        """Without the run. It compiles once more, and is then several times as quick."""
        padded = self._padded(point)
        flat = padded.flat(self.moving)
        found = self._compiled.values(flat, padded.breaks, self.substeps, self._packed)
        return np.asarray(found, float)

    def unfitted(self) -> np.ndarray:
        """The series as the study gives them before any fit."""
        with silenced():
            run = simulate(self.predictor.study, times=self.grid, substeps=8 * self.substeps)
        states = jax.device_get(run.states | run._inner)
        starts = self.unknowns.values(self.centre)
        return np.concatenate([readout(states, starts) for readout in self.predictor.readouts])

    def edges(self, point: Point) -> np.ndarray:
        """The start, the breaks and the end."""
        return np.concatenate([[self.start], point.breaks, [self.end]])

    def refine(self, point: Point, rtol: float = 1e-4, rows: Sequence[slice] | None = None) -> bool:
        """Double `substeps` until that moves no series by `rtol` of its size. True if it rose."""
        before = self.substeps
        while self.substeps < MOST_SUBSTEPS:
            coarse = self(point).values
            self.substeps *= 2
            fine = self(point).values
            if all(_agree(coarse[part], fine[part], rtol) for part in rows or self.slices):
                self.substeps //= 2
                break
        return self.substeps > before

    def _padded(self, point: Point) -> Point:
        spare = self.capacity - len(point.pieces)
        pieces = np.pad(point.pieces, ((0, spare), (0, 0)), "edge")
        unused_breaks = float(self.study.timeline.end) + 1 + np.arange(spare)
        return Point(point.constants, pieces, np.append(point.breaks, unused_breaks))

    def _linearised(self, padded: Point) -> Linearised:
        """The latest is kept, as a fit often asks about one point several times in a row."""
        key = (padded.flat(self.moving).tobytes(), padded.breaks.tobytes(), self.substeps)
        if key not in self._latest:
            self._latest = {key: self._solved(padded)}
        return self._latest[key]

    def _solved(self, padded: Point) -> Linearised:
        flat = padded.flat(self.moving)
        return _in_numpy(
            self._compiled.linearised(flat, padded.breaks, self.substeps, self._packed)
        )


def _in_numpy(found: tuple[Array, Array]) -> Linearised:
    values, jacobian = found
    return Linearised(np.asarray(values, float), np.asarray(jacobian, float))


def _agree(coarse: np.ndarray, fine: np.ndarray, rtol: float) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.abs(fine - coarse).max() <= rtol * np.abs(fine).max())
