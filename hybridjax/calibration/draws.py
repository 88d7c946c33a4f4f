"""Joint draws of a fit, each corrected to keep to the data, and their tables."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..config import one_blas_thread
from ..notes import warn
from ..parallel.threads import in_threads
from .arrow import ByBlock
from .constants import NEAR, REACH, USUAL_PRIOR_SD
from .correction import Correction
from .forward import Forward
from .free import REPORTING, Unknown
from .known_schedules import FITTED
from .objective import Objective
from .posterior import Posterior
from .unknowns import Point

if TYPE_CHECKING:
    import xarray as xr

_PROBES = 16


class _Draw(NamedTuple):
    flat: np.ndarray
    misses: np.ndarray
    """Of each row of its curves from their linearised ones, in the band's standard deviations."""

    @property
    def miss(self) -> float:
        return float(np.sqrt(np.mean(self.misses**2)))


class LaplaceDraws:
    def __init__(self, posterior: Posterior, count: int, seed: int) -> None:
        self.posterior, self.count = posterior, count
        self.random = np.random.default_rng([seed, 1])
        objective = posterior.objective
        self.correction = Correction(objective)
        by_series = zip(
            objective.series, self.correction.slopes, objective.fitted_slopes, strict=True
        )
        sds = [posterior.spread(objective.block_of(s), a[:, None] * b)[0] for s, a, b in by_series]
        self.weights = [1 / np.maximum(sd, 0.1 * np.median(sd) + 1e-9) for sd in sds]
        prior = objective.prior
        self.limits = REACH * np.maximum(1 / np.diag(prior.rows) / USUAL_PRIOR_SD, 1.0)
        if prior.moving:  # the breaks must stay in their order
            gaps = np.diff(objective.forward.edges(objective.point))
            self.limits[1 - len(gaps) :] = 0.499 * np.minimum(gaps[1:], gaps[:-1])

    @cached_property
    def _probes(self) -> list[_Draw]:
        return self._drawn(min(_PROBES, self.count))

    def follow_the_band(self) -> bool:
        """Whether runs of the model can give the linearised band, in all but one row of 100."""
        by_row = np.sqrt(np.mean([np.minimum(one.misses**2, 4.0) for one in self._probes], axis=0))
        return bool(np.mean(by_row > 2 * NEAR) < 0.01)

    @cached_property
    @one_blas_thread
    def flats(self) -> np.ndarray:
        """A row a draw. One that stays over a standard deviation off is replaced."""
        found = self._probes + self._drawn(self.count - len(self._probes))
        failed = sum(not one.miss < 1 for one in found)
        found += self._drawn(2 * failed)
        found.sort(key=lambda one: max(one.miss, 1.0))  # the good ones keep their order
        if failed > 0.2 * self.count:
            warn(
                f"{failed / self.count:.0%} of the draws could not be made to follow the fit's band, "
                "so they may be too narrow or too wide. Free fewer values, or narrow their priors."
            )
        return np.array([one.flat for one in found[: self.count]])

    def _drawn(self, count: int) -> list[_Draw]:
        return in_threads(self._corrected, self.posterior.shifts(count, self.random))

    def _corrected(self, shift: ByBlock) -> _Draw:
        correction, aims = self.correction, self.correction.aims(shift)
        origin = correction.origin

        def measured(trial: Objective) -> _Draw:
            misses = np.concatenate(correction.misses(trial, aims)) * np.concatenate(self.weights)
            if np.any(np.abs(trial.unknowns - origin.unknowns) > 1.001 * self.limits):
                misses += np.inf
            flat = trial.point.flat(origin.prior.moving)
            return _Draw(flat, np.nan_to_num(misses, nan=1e9, posinf=1e9).astype(np.float32))

        found = measured(correction.by_chords(np.clip(shift, -self.limits, self.limits), NEAR / 2))
        if found.miss < NEAR or not origin.forward.is_small(len(origin.prior.directions)):
            return found
        weights = [own / len(found.misses) ** 0.5 for own in self.weights]
        damped = measured(correction.by_damped_steps(shift, weights, self.limits, NEAR))
        return min(found, damped, key=lambda one: one.miss)


def _by_unknown(
    forward: Forward, point: Point, flats: np.ndarray
) -> Iterator[tuple[Unknown, np.ndarray]]:
    """Its values along the draws, the intervals and the labels."""
    for unknown, positions in forward.unknowns.split(point.at(np.arange(len(point.flat())))):
        yield unknown, unknown.value(flats[:, np.reshape(positions, (-1, len(unknown.labels)))])


def draws_table(forward: Forward, point: Point, flats: np.ndarray) -> pd.DataFrame:
    """A column for each key of the fitted study. A reporting share has none, and is left out."""
    columns: dict[str, np.ndarray] = {}
    for unknown, values in _by_unknown(forward, point, flats):
        for interval, entry in np.ndindex(values.shape[1:]):
            key = f"policy.{FITTED}.{unknown.name}.{interval}" if unknown.piecewise else unknown.key
            label = unknown.labels[entry]
            columns[f"{key}.{label}" if label else key] = values[:, interval, entry]
    breaks = flats[:, len(point.flat()) :]
    if np.ptp(breaks, axis=0).any():
        columns |= {f"policy.{FITTED}.times.{at}": own for at, own in enumerate(breaks.T, 1)}
    return pd.DataFrame({key: own for key, own in columns.items() if not key.startswith(REPORTING)})


def draws_dataset(forward: Forward, point: Point, flats: np.ndarray) -> "xr.Dataset":
    """As ArviZ reads them. Alternate rows are the two chains."""
    import xarray as xr

    coordinates = {"chain": np.arange(2), "draw": np.arange(len(flats) // 2)}
    variables = {}
    for unknown, values in _by_unknown(forward, point, flats):
        axes = ["interval"] * unknown.piecewise + [unknown.by] * bool(unknown.by)
        coordinates |= {unknown.by: np.array(unknown.labels)} if unknown.by else {}
        sizes = values.shape[1:2] * unknown.piecewise + values.shape[2:] * bool(unknown.by)
        is_taken = unknown.name in {"chain", "draw", "interval", "region", "stratum"}
        by_chain = values.reshape(-1, 2, *sizes).swapaxes(0, 1)
        variables[unknown.key if is_taken else unknown.name] = (["chain", "draw", *axes], by_chain)
    breaks = flats[:, len(point.flat()) :]
    if np.ptp(breaks, axis=0).any():
        by_chain = breaks.reshape(-1, 2, breaks.shape[1]).swapaxes(0, 1)
        variables["breakpoint"] = (["chain", "draw", "break"], by_chain)
    return xr.Dataset(variables, coordinates)
