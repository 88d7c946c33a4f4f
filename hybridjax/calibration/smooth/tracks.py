"""What the model gives at each time of the grid and in each region, with its derivatives.

Rows of data are read off these tracks outside the compiled code. So a backtest, whose rows differ
from one origin to the next, compiles once.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import added
from ...compiling.packing import Packing, pack
from ...decisions.schedule import Schedule
from ...parallel.threads import in_threads
from ...simulation.result import Result
from ...study.study import Study
from ..curves import MOST_SUBSTEPS, Curves
from ..free import Free
from ..observations import Series
from ..predictor import Predictor
from ..unknowns import Point

Totals = Float[np.ndarray, "track time region"]
Slopes = Float[np.ndarray, "track time region direction"]

_NUMBERS_AT_ONCE = 600
INFECTED = -1
"""The position of the track of the infected."""


class _Compiled(NamedTuple):
    run: Callable[..., tuple[Array, Result]]
    totals: Callable[..., Array]
    slopes: Callable[..., Array]


@lru_cache(maxsize=16)
def _compiled(packing: Packing) -> _Compiled:
    @jax.jit
    def run(flat: Array, substeps: Array, packed: list[Array]) -> tuple[Array, Result]:
        predictor, template = packing.unpack(packed)
        result, values = predictor.run(template.at(flat), substeps)
        states = result.states | result._inner
        tracks = [readout.by_region(states, values) for readout in predictor.readouts]
        infected = added(states[name] for name in result.study.model.infected)
        infected = jnp.reshape(infected, (len(result.times), -1, len(result.study.regions)))
        return jnp.stack([*tracks, infected.sum(axis=1)]), result

    def totals(flat: Array, substeps: Array, packed: list[Array]) -> Array:
        return run(flat, substeps, packed)[0]

    def slopes(flat: Array, directions: Array, substeps: Array, packed: list[Array]) -> Array:
        def along(direction: Array) -> Array:
            return jax.jvp(lambda flat: totals(flat, substeps, packed), (flat,), (direction,))[1]

        return jax.vmap(along, out_axes=-1)(directions)

    return _Compiled(run, jax.jit(totals), jax.jit(slopes))


class Tracks:
    """One for each quantity that some series observes, and then the infected.

    Attributes:
        track_of: For each series, the position of its track.
        region_of: And that of its region, or `None` for the sum of all.
    """

    def __init__(self, curves: Curves, template: Point) -> None:
        self.curves = curves
        self.template = template
        self.substeps = 1
        firsts: dict[object, Series] = {}
        keys = [_quantity(series) for series in curves.series]
        for key, series in zip(keys, curves.series, strict=True):
            firsts.setdefault(key, series)
        self.track_of = [list(firsts).index(key) for key in keys]
        self.region_of = [series.region for series in curves.series]
        self._series = list(firsts.values())
        self._places = lru_cache(4 * len(keys) + 16)(partial(_places_on, curves.grid))
        self.use(curves.study)

    def use(self, study: Study) -> None:
        """In place of the study so far. If only its values differ, nothing is compiled."""
        predictor = Predictor.of(study, self._series, self.curves.unknowns, self.curves.grid)
        packing, self._packed = pack((predictor, self.template))
        self._compiled = _compiled(packing)

    def totals(self, flat: np.ndarray) -> Totals:
        return np.asarray(self._compiled.totals(flat, self.substeps, self._packed), float)

    def slopes(self, flat: np.ndarray, directions: np.ndarray) -> Slopes:
        """A large study takes its directions a few at a time, which stay in cache, on all cores."""

        def along(some: np.ndarray) -> np.ndarray:
            return np.asarray(self._compiled.slopes(flat, some, self.substeps, self._packed), float)

        count = len(directions)
        size = max(_NUMBERS_AT_ONCE // math.prod(self.curves.study.shape), 1)
        if count <= size:
            return along(directions)
        padded = np.pad(directions, ((0, -count % size), (0, 0)))
        first, *rest = padded.reshape(-1, size, len(flat))
        parts = [along(first), *in_threads(along, rest)]  # the first call may compile
        return np.concatenate(parts, axis=-1)[..., :count]

    def run(self, flat: np.ndarray) -> Result:
        return self._compiled.run(flat, self.substeps, self._packed)[1]

    def of_series(self, tracks: np.ndarray, number: int) -> np.ndarray:
        """A series' own part of the totals or of the slopes, with time first."""
        track, region = tracks[self.track_of[number]], self.region_of[number]
        return track.sum(axis=1) if region is None else track[:, region]

    def at_times(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """From values along the grid, by linear interpolation."""
        after, shares = self._places(np.asarray(times, float).tobytes())
        if shares is None:
            return values[after]
        shares = shares.reshape(-1, *[1] * (values.ndim - 1))
        return values[after - 1] * (1 - shares) + values[after] * shares

    def refine(self, flat: np.ndarray, end: float, rtol: float) -> bool:
        """Double `substeps` until that moves no track by `rtol` of its size. True if it rose."""
        before = self.substeps
        is_used = self.curves.grid <= end
        while self.substeps < MOST_SUBSTEPS:
            coarse = self.totals(flat)[:, is_used]
            self.substeps *= 2
            fine = self.totals(flat)[:, is_used]
            with np.errstate(all="ignore"):
                if (abs(fine - coarse).max(axis=1) <= rtol * abs(fine).max(axis=1)).all():
                    self.substeps //= 2
                    break
        return self.substeps > before

    def keeps_regions_apart(self) -> bool:
        """Whether each series is of one region, on which no other region has any effect."""
        study = self.curves.study
        count = len(study.regions)
        has_rules = not all(isinstance(rule, Schedule) for rule in study.policy.rules)
        if count == 1 or has_rules or None in self.region_of:
            return False
        # A rate may read any region, so it is tried: on those with each binary digit of 0, or of 1.
        flat = self.template.flat()
        unmoved = self.totals(flat)
        regions = np.full(len(flat), -1)
        for unknown, positions in self.curves.unknowns.split(
            self.template.at(np.arange(len(flat)))
        ):
            if unknown.by_region:
                regions[np.reshape(positions, (-1, count))] = np.arange(count)
        for digit in range((count - 1).bit_length()):
            for value in (0, 1):
                is_moved = (np.arange(count) >> digit) % 2 == value
                moved = self.totals(flat + 0.1 * np.append(is_moved, False)[regions])
                if not np.array_equal(moved[..., ~is_moved], unmoved[..., ~is_moved], True):
                    return False
        return True


def _places_on(grid: np.ndarray, packed_times: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    """The position at or after each time; and its weight, unless all lie on the grid."""
    times = np.frombuffer(packed_times)
    after = np.clip(np.searchsorted(grid, times - 1e-9), 1, len(grid) - 1)
    shares = (times - grid[after - 1]) / (grid[after] - grid[after - 1])
    return after, None if np.allclose(shares, 1, rtol=0, atol=1e-9) else shares


def _quantity(series: Series) -> object:
    """Series that differ only in their region have the same."""
    share = series.spec.reporting
    share = series.share_name if isinstance(share, Free) else float(share)
    return series.compartments, series.spec.stratum, series.spec.delay, share
