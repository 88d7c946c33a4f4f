"""The sliding-window Gauss–Newton estimate of Doussin, Adam & Georges 2021.

At each reporting time, constant values are fitted to the window of data ahead, starting from the
state reached so far. They are kept for one period, the state moves on by that period, and the
window with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from ..aliases import Numbers, State
from ..arrays import positive
from ..errors import ComputationError, InputError
from ..optimisers.derivatives import value_and_jacobian
from ..optimisers.least_squares import Solution, least_squares
from ..simulation.rk4 import RK4
from ..simulation.simulate import solve
from ..simulation.steppers import Fixed
from .curves import Curves, Linearised, stacked
from .grid import uses_decision_times
from .noise import Noise
from .observations import Series
from .problem import Problem
from .uncertainty import NO_PRIOR, Band, is_identified
from .unknowns import Point

_SUBSTEPS = 4
_AVERAGED_PERIODS = 7


class WindowFit(NamedTuple):
    """The estimates of all the windows, as one point with an interval for each."""

    curves: Curves
    point: Point
    band: Band
    identified: np.ndarray
    converged: bool
    losses: dict[str, str]
    notes: list[str]


def fit_windows(
    problem: Problem, window: object, prior: bool, level: float, steps: int
) -> WindowFit:
    study, data, unknowns = problem
    start = float(study.timeline.start)
    width = round(float(positive("window", window)) / data.period)
    periods = round((data.end - start) / data.period)
    _check(problem, width, periods)
    breaks = start + data.period * np.arange(1, periods - width + 1)
    curves = Curves(study, data.series, unknowns, capacity=len(breaks) + 1, moving=False)
    curves.check_size()
    curves.substeps = _SUBSTEPS

    windows = _Windows(curves, data.period, width, periods, prior)
    estimates = windows.estimates(len(breaks) + 1, steps)
    values = np.concatenate([estimate.values for estimate in estimates])
    errors = np.concatenate([estimate.standard_errors for estimate in estimates])
    margin = ndtri((1 + level) / 2) * errors
    unconverged = sum(not estimate.converged for estimate in estimates)
    notes = [
        "Each interval is from one window, and takes the state at the window's start as known."
    ]
    if unconverged:
        notes.append(f"{unconverged} of {len(estimates)} windows did not converge.")
    return WindowFit(
        curves=curves,
        point=curves.centre.on(breaks).at(values),
        band=Band(values - margin, values + margin),
        identified=is_identified(errors, curves.prior_sd.on(breaks).flat()),
        converged=not unconverged,
        losses={series.name: series.loss.name for series in data.series},
        notes=notes,
    )


def _check(problem: Problem, width: int, periods: int) -> None:
    study, data, unknowns = problem
    period = data.period
    if not unknowns.piecewise:
        raise InputError("A sliding window needs a parameter that is Free(piecewise=True).")
    if not 2 <= width <= periods:
        raise InputError(
            f"window must lie between {2 * period:g} and the length of the data, "
            f"{periods * period:g}."
        )
    if uses_decision_times(study) or study._has_crossings:
        raise InputError(
            "A sliding window restarts the run, so its study can have schedules but no other rules."
        )
    for series in data.series:
        if series.spec.delay is not None:
            raise InputError(
                f"A sliding window restarts the run, so {series.name} cannot have a delay."
            )
        positions = (series.times - study.timeline.start) / period
        is_on_the_grid = np.allclose(positions, np.round(positions), atol=1e-6)
        counts_other_periods = series.flows and not np.isclose(series.period, period)
        if not is_on_the_grid or counts_other_periods:
            raise InputError(
                f"For a sliding window, {series.name} must be reported every {period:g} "
                "from the start."
            )
        if series.flows and series.spec.kind == "cumulative" and positions[0] != 0:
            raise InputError(
                f"For a sliding window, the cumulative series {series.name} must begin with "
                "the study."
            )


class _WindowRun(NamedTuple):
    fitted: Numbers
    """A row for each series, over the window."""
    next_state: State
    """The state one period in, where the next window starts."""


class _WindowEstimate(NamedTuple):
    """Of the coordinates that one window fits."""

    values: np.ndarray
    standard_errors: np.ndarray
    converged: bool


class _Windows:
    """The least-squares problem of each window."""

    def __init__(
        self, curves: Curves, period: float, width: int, periods: int, prior: bool
    ) -> None:
        self.start = curves.start
        self.period = period
        self.width = width
        self.solve = _window_solver(curves, period, width)
        self.observed = _by_period(curves, period, periods)
        self.noises = [_noise_round_average(series) for series in curves.series]
        self.constants = len(curves.centre.constants)
        self.centre = curves.centre.flat()
        self.prior_weights = (1.0 if prior else NO_PRIOR**0.5) / curves.prior_sd.flat()

    def estimates(self, count: int, steps: int) -> list[_WindowEstimate]:
        """Each starts from the one before. The first settles the constants for all the rest."""
        flat = self.centre
        state = None
        estimates = []
        for index in range(count):
            held = 0 if index == 0 else self.constants
            estimate = self._estimate(index, state, flat[:held], flat[held:], steps)
            estimates.append(estimate)
            flat = np.append(flat[:held], estimate.values)
            run, _ = jax.device_get(self.solve(flat, state, self._time(index)))
            state = run.next_state
        return estimates

    def _time(self, index: int) -> float:
        return self.start + index * self.period

    def _estimate(
        self, index: int, state: State, held: np.ndarray, start: np.ndarray, steps: int
    ) -> _WindowEstimate:
        """The coordinates are `held` and then the free ones, which begin at `start`."""
        free = slice(len(held), None)

        def residuals(values: np.ndarray) -> Linearised:
            """Less the prior's rows for the held coordinates, and their columns."""
            everything = self._residuals(index, state, np.append(held, values))
            return Linearised(everything.values[free], everything.jacobian[free, free])

        found = least_squares(residuals, start, most_evaluations=steps, tolerance=1e-6)
        if found is None:
            raise ComputationError(
                f"The model cannot be solved in the window from time {self._time(index):g}."
            )
        errors = _standard_errors(found, self.prior_weights[free])
        return _WindowEstimate(found.point, errors, found.converged)

    def _residuals(self, index: int, state: State, flat: np.ndarray) -> Linearised:
        """The prior's, and then the window's."""
        run, jacobians = jax.device_get(self.solve(flat, state, self._time(index)))
        parts = [Linearised(self.prior_weights * (flat - self.centre), np.diag(self.prior_weights))]
        ahead = self.observed[:, index + 1 : index + 1 + self.width]
        by_series = zip(self.noises, ahead, run.fitted, jacobians, strict=True)
        for noise, observed, fitted, jacobian in by_series:
            is_seen = ~np.isnan(observed)
            values, slopes = noise.loss.residuals(fitted[is_seen], observed[is_seen])
            rows = noise.weight * slopes[:, None] * jacobian[is_seen]
            parts.append(Linearised(noise.weight * values, rows))
        return stacked(parts)


def _standard_errors(found: Solution, prior_weights: np.ndarray) -> np.ndarray:
    """Widened if the window fits worse than the noise would explain."""
    data_rows = found.jacobian[len(prior_weights) :]
    dispersion = max(2 * found.cost / max(len(data_rows), 1), 1.0)
    precision = data_rows.T @ data_rows / dispersion + np.diag(prior_weights**2)
    return np.sqrt(np.diag(np.linalg.inv(precision)))


def _by_period(curves: Curves, period: float, periods: int) -> Float[np.ndarray, "series time"]:
    """The observed values at each period from the start, with NaN where there is none."""
    observed = np.full((len(curves.series), periods + 1), np.nan)
    for row, series in zip(observed, curves.series, strict=True):
        positions = np.round((series.times - curves.start) / period).astype(int)
        row[positions] = series.values
        if series.starts is not None:  # a batch is spread evenly over its periods
            counts = np.round(series.spans / period).astype(int)
            for last, count, value in zip(positions, counts, series.values, strict=True):
                row[last - count + 1 : last + 1] = value / count
    return observed


def _noise_round_average(series: Series) -> Noise:
    """The noise of a series round its own moving average, as no fit exists yet to measure it by."""
    count = len(series.values)
    kernel = np.ones(_AVERAGED_PERIODS)
    sums = np.convolve(series.values, kernel, "same")[:count]
    terms = np.convolve(np.ones(count), kernel, "same")[:count]
    noise = Noise.estimate(series.loss, sums / terms, series.values)
    return Noise(noise.loss, max(noise.scale, noise.loss.least_scale))


def _window_solver(
    curves: Curves, period: float, width: int
) -> Callable[[np.ndarray, State, float], tuple[_WindowRun, Array]]:
    """From the coordinates, the state and the time to a window's run and its series' Jacobian.

    Without a state, the run starts from the study's initial values.
    """

    def run_window(flat: Array, state: State, time: Numbers) -> _WindowRun:
        point = curves.centre.at(flat)
        grid = time + period * np.arange(width + 1.0)
        ends = grid[np.array([0, -1])]
        study = curves.predictor.study
        study = study.replace(timeline=study.timeline.replace(times=ends, resolution=None))
        study = curves.unknowns.applied(study, point)
        run = solve(study, grid, Fixed(RK4(), _SUBSTEPS), state)

        values = curves.unknowns.values(point, jnp)
        rows = []
        for series, readout in zip(curves.series, curves.predictor.readouts, strict=True):
            total = readout.reported(run.states | run._inner, values)
            if series.spec.kind == "daily":
                rows.append(jnp.diff(total))
            else:
                rows.append(total[1:] + readout.offset)
        return _WindowRun(jnp.stack(rows), {name: rows[1] for name, rows in run._solved.items()})

    @jax.jit
    def linearised(flat: Array, state: State, time: Array) -> tuple[_WindowRun, Array]:
        # It is typed for a function that gives one array, but serves for any pytree.
        run, jacobian = value_and_jacobian(lambda flat: run_window(flat, state, time), flat)
        return run, jacobian.fitted

    return linearised
