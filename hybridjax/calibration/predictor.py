"""The model's version of each observed series, as a function that JAX can trace."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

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


class Readout(eqx.Module):
    """How one series is read off a run.

    Attributes:
        share: The share that is reported, unless it is fitted.
        now: The series' positions on the grid.
        before: For a flow, the positions from which it is counted.
        offset: For a running total, the count before its first report.
    """

    name: str = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    weights: np.ndarray
    share: np.ndarray | None
    now: np.ndarray
    before: np.ndarray | None
    offset: np.ndarray

    @classmethod
    def of(cls, series: Series, grid: np.ndarray) -> "Readout":
        now = nearest_positions(grid, series.times)
        before = None
        offset = 0.0
        if series.flows and series.spec.kind == "daily":
            before = nearest_positions(grid, series.times - series.period)
        elif series.flows:  # the cases before the first report are taken as reported
            before = now[:1]
            offset = series.values[0]
        reporting = series.spec.reporting
        return cls(
            name=series.name,
            compartments=series.compartments,
            weights=series.weights,
            share=None if isinstance(reporting, Free) else np.asarray(reporting, float),
            now=now,
            before=before,
            offset=np.asarray(offset),
        )

    def reported(self, states: Mapping[str, Numbers], fitted: Mapping[str, Numbers]) -> Numbers:
        """The reported share of the compartments, at each recorded time."""
        people: Numbers = sum(states[name] for name in self.compartments)
        covered = people * self.weights
        total = covered.reshape(len(covered), -1).sum(axis=1)
        return fitted.get(REPORTING + self.name, self.share) * total

    def __call__(self, states: Mapping[str, Numbers], fitted: Mapping[str, Numbers]) -> Numbers:
        total = self.reported(states, fitted)
        if self.before is None:
            return total[self.now]
        return self.offset + total[self.now] - total[self.before]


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

    def __call__(self, point: Point, substeps: Numbers) -> tuple[Array, Result]:
        study = self.unknowns.applied(self.study, point)
        run = solve(study, self.grid, Fixed(RK4(), substeps))
        values = self.unknowns.values(point, jnp)
        fitted = jnp.concatenate(
            [readout(run.states | run._inner, values) for readout in self.readouts]
        )
        return fitted, run
