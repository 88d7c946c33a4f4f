"""The model's version of each observed series, as a function that JAX can trace."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import gammaincinv

from ..aliases import Numbers
from ..simulation.result import Result
from ..simulation.rk4 import RK4
from ..simulation.simulate import solve
from ..simulation.steppers import Fixed
from ..study.study import Study
from .free import REPORTING, Free
from .grid import nearest_positions
from .observations import Series
from .unknowns import Point, Unknowns

_DELAY_SHAPE = 4
_DELAYS = 24


class Readout(eqx.Module):
    """How one series is read off a run.

    Attributes:
        share: The share that is reported, unless it is fitted.
        now: The series' positions on the grid.
        before: For a flow, the positions from which it is counted.
        region: Its position, or `None` for the sum of all.
        lags: For a delay: the positions on the grid that each time draws on, and their weights.
        offset: For a running total, the count before its first report.
    """

    name: str = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    region: int | None = eqx.field(static=True)
    strata: np.ndarray
    lags: tuple[np.ndarray, np.ndarray] | None
    share: np.ndarray | None
    now: np.ndarray
    before: np.ndarray | None
    offset: np.ndarray

    @classmethod
    def of(cls, series: Series, grid: np.ndarray) -> "Readout":
        now = nearest_positions(grid, series.times)
        before = None
        offset = 0.0
        if series.starts is not None:
            before = nearest_positions(grid, series.starts)
        elif series.flows:  # the cases before the first report are taken as reported
            before = now[:1]
            offset = series.values[0]
        reporting = series.spec.reporting
        return cls(
            name=series.share_name,
            compartments=series.compartments,
            region=series.region,
            strata=series.strata,
            lags=None if series.spec.delay is None else _lags(grid, series.spec.delay),
            share=None if isinstance(reporting, Free) else np.asarray(reporting, float),
            now=now,
            before=before,
            offset=np.asarray(offset),
        )

    def by_region(self, states: Mapping[str, Numbers], fitted: Mapping[str, Numbers]) -> Numbers:
        """The reported share of the compartments, at each recorded time and in every region."""
        people: Numbers = sum(states[name] for name in self.compartments)
        covered = people * self.strata
        totals = covered.reshape(len(covered), -1, covered.shape[-1]).sum(axis=1)
        if self.lags is not None:
            positions, weights = self.lags
            totals = (totals[positions] * weights[..., None]).sum(axis=1)
        return fitted.get(REPORTING + self.name, self.share) * totals

    def reported(self, states: Mapping[str, Numbers], fitted: Mapping[str, Numbers]) -> Numbers:
        totals = self.by_region(states, fitted)
        return totals.sum(axis=1) if self.region is None else totals[:, self.region]

    def __call__(self, states: Mapping[str, Numbers], fitted: Mapping[str, Numbers]) -> Numbers:
        total = self.reported(states, fitted)
        if self.before is None:
            return total[self.now]
        return self.offset + total[self.now] - total[self.before]


def _lags(grid: np.ndarray, delay: float) -> tuple[np.ndarray, np.ndarray]:
    """Equally likely delays from a gamma law, each between two times of the grid."""
    delays = gammaincinv(_DELAY_SHAPE, (np.arange(_DELAYS) + 0.5) / _DELAYS)
    places = np.interp(grid[:, None] - delay * delays / delays.mean(), grid, np.arange(len(grid)))
    before = np.minimum(places.astype(int), len(grid) - 2)
    shares = places - before
    return np.hstack([before, before + 1]), np.hstack([1 - shares, shares]) / _DELAYS


class Predictor(eqx.Module):
    """From a point to the fitted values, and the run behind them."""

    study: Study
    unknowns: Unknowns
    grid: np.ndarray
    readouts: list[Readout]

    @classmethod
    def of(
        cls, study: Study, series: Sequence[Series], unknowns: Unknowns, grid: np.ndarray
    ) -> "Predictor":
        flows = dict.fromkeys(flow for one in series for flow in one.flows)
        # A fit reads no outcome, and a peak or an integral would slow each of its runs.
        study = study._without_outcomes(counted=tuple(flows))
        return cls(study, unknowns, grid, [Readout.of(one, grid) for one in series])

    def run(self, point: Point, substeps: Numbers) -> tuple[Result, dict[str, Numbers]]:
        """With the free values by their keys."""
        study = self.unknowns.applied(self.study, point)
        return solve(study, self.grid, Fixed(RK4(), substeps)), self.unknowns.values(point, jnp)

    def __call__(self, point: Point, substeps: Numbers) -> tuple[Array, Result]:
        run, values = self.run(point, substeps)
        fitted = jnp.concatenate(
            [readout(run.states | run._inner, values) for readout in self.readouts]
        )
        return fitted, run
