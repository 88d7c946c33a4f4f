"""Joint draws of a fit, each corrected to keep to the data, and their tables."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..config import one_blas_thread
from ..decisions.schedule import FITTED
from ..notes import warn
from ..parallel.threads import in_threads
from .arrow import ByBlock
from .constants import NEAR, REACH
from .correction import Correction
from .forward import Forward
from .free import REPORTING
from .noise import rms
from .objective import Objective
from .posterior import Posterior
from .unknowns import Point

if TYPE_CHECKING:
    import xarray as xr

_PROBES = 16
_MOST_DAMPED = 600
"""Directions times places. With more, a Jacobian for each draw takes too long."""


class _Draw(NamedTuple):
    flat: np.ndarray
    misses: np.ndarray
    """Of each row from its linearised value, in the band's sd, or in the draw's size if more."""
    miss: float
    was_damped: bool = False


class LaplaceDraws:
    """The first few show whether damped steps pay, and whether the linearised band is right."""

    def __init__(self, posterior: Posterior, count: int, seed: int) -> None:
        self.posterior, self.count = posterior, count
        self.random = np.random.default_rng([seed, 1])
        objective, prior = posterior.objective, posterior.objective.prior
        self.correction = Correction(objective)
        self.weights = []
        for number, series in enumerate(objective.series):
            rows = self.correction.slopes[number][:, None] * objective.fitted_slopes[number]
            sd, _ = posterior.spread(objective.block_of(series), rows)
            self.weights.append(1 / np.maximum(sd, 0.1 * np.median(sd) + 1e-9))
        self.limits = REACH * prior.scales
        if prior.moving:  # the breaks must stay in their order
            gaps = np.diff(objective.forward.edges(objective.point))
            self.limits[1 - len(gaps) :] = 0.499 * np.minimum(gaps[1:], gaps[:-1])
        size = len(prior.directions) * np.prod(objective.forward.study.shape)
        self.is_small = self.damps = size <= _MOST_DAMPED

    @cached_property
    def _probes(self) -> list[_Draw]:
        probes = self._drawn(min(_PROBES, self.count))
        self.damps = any(one.was_damped for one in probes)
        return probes

    def follow_the_band(self) -> bool:
        """Whether runs of the model can give the linearised band, in all but one row of 100."""
        if not self.is_small:
            return True
        by_row = np.sqrt(np.mean([np.minimum(one.misses**2, 4.0) for one in self._probes], axis=0))
        return bool(np.mean(by_row > 2 * NEAR) < 0.01)

    @cached_property
    @one_blas_thread
    def flats(self) -> np.ndarray:
        """A row a draw. One that stays over a standard deviation off is replaced."""
        found = self._probes + self._drawn(self.count - len(self._probes))
        failed = sum(one.miss > 1 for one in found)
        found += self._drawn(2 * failed)
        found.sort(key=lambda one: max(one.miss, 1.0))  # the good ones keep their order
        if failed > 0.2 * self.count:
            warn(
                f"{failed / self.count:.0%} of the draws could not be made to keep to the data, so "
                "they may be too narrow or too wide. Free fewer values, or narrow their priors."
            )
        return np.array([one.flat for one in found[: self.count]])

    def _drawn(self, count: int) -> list[_Draw]:
        return in_threads(self._corrected, self.posterior.shifts(count, self.random))

    def _corrected(self, shift: ByBlock) -> _Draw:
        correction, origin = self.correction, self.correction.origin
        aims, weights = correction.aims(shift), np.concatenate(self.weights)
        size = max(rms((np.concatenate(aims) - np.concatenate(correction.linked)) * weights), 1.0)

        def measured(trial: Objective) -> _Draw:
            misses = np.concatenate(correction.misses(trial, aims)) * weights / size
            is_inside = np.all(np.abs(trial.unknowns - origin.unknowns) <= 1.001 * self.limits)
            misses = np.where(is_inside & (np.abs(misses) < 1e9), misses, 1e9)
            return _Draw(trial.point.flat(origin.prior.moving), misses.astype("f4"), rms(misses))

        tolerance = NEAR / 2 if self.is_small else NEAR
        found = measured(correction.by_chords(np.clip(shift, -self.limits, self.limits), tolerance))
        if found.miss < NEAR or not self.damps:
            return found
        relative = [own / size / len(weights) ** 0.5 for own in self.weights]
        damped = measured(correction.by_damped_steps(shift, relative, self.limits, NEAR))
        return damped._replace(was_damped=True) if damped.miss < found.miss / 2 else found


def draws_table(forward: Forward, point: Point, flats: np.ndarray) -> pd.DataFrame:
    """A column for each key of the fitted study. A reporting share has none, and is left out."""
    columns: dict[str, np.ndarray] = {}
    for unknown, positions in forward.unknowns.positions(point):
        values = unknown.value(flats[:, positions])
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
    for unknown, positions in forward.unknowns.positions(point):
        values = unknown.value(flats[:, positions])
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
