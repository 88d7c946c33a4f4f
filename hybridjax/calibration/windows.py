"""The sliding-window Gauss–Newton estimate of Doussin, Adam & Georges 2021.

At each reporting time, constant values are fitted to the window of data ahead, starting from the state
reached so far. They are kept for one period, the state moves on by that period, and the window with it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares
from scipy.special import ndtri

from ..arrays import positive
from ..errors import ComputationError, InputError
from ..simulation.rk4 import RK4
from ..simulation.simulate import solve
from ..simulation.steppers import Fixed
from ..study.study import Study
from ..study.timeline import Timeline
from .curves import Curves
from .free import Point, Unknowns
from .losses import Loss
from .noise import Noise
from .observations import Data, Series
from .uncertainty import IDENTIFIED, NO_PRIOR

_SUBSTEPS = 4


class Slid(NamedTuple):
    curves: Curves
    point: Point
    band: tuple[np.ndarray, np.ndarray]
    identified: np.ndarray
    converged: bool
    losses: dict[str, str]
    notes: list[str]


def slide(
    study: Study, data: Data, unknowns: Unknowns, window: Any, prior: bool, level: float, steps: int
) -> Slid:
    start, period = float(study.timeline.start), min(series.period for series in data.series)
    width, total = (
        round(float(positive("window", window)) / period),
        round((data.end - start) / period),
    )
    _check(study, data, unknowns, period, width, total)
    breaks = start + period * np.arange(1, total - width + 1)
    curves = Curves(study, data.series, unknowns, len(breaks) + 1, moving=False)
    curves.substeps = _SUBSTEPS
    first = curves.centre
    centre, sd, known = first.flat(False), curves.prior_sd.flat(False), len(first.constants)
    predict = _window_solver(curves, first, period, width)

    observed = np.full((len(data.series), total + 1), np.nan)
    for row, series in zip(observed, data.series, strict=True):
        row[np.round((series.times - start) / period).astype(int)] = series.values
    noises = [_roughness(series) for series in data.series]
    precision = (1.0 if prior else NO_PRIOR**0.5) / sd

    def terms(flat: np.ndarray, index: int, state: Any) -> tuple[np.ndarray, np.ndarray, Any]:
        """The prior's residuals and then the window's, their Jacobian, and the state a period later."""
        jacobian, (fitted, following) = jax.device_get(predict(flat, state, start + index * period))
        residuals, rows = [precision * (flat - centre)], [np.diag(precision)]
        ahead = observed[:, index + 1 : index + 1 + width]
        for noise, seen, curve, slopes in zip(noises, ahead, fitted, jacobian, strict=True):
            there = ~np.isnan(seen)
            misfit, slope = noise.loss.residuals(curve[there], seen[there])
            residuals.append(noise.weight * misfit)
            rows.append(noise.weight * slope[:, None] * slopes[there])
        return np.concatenate(residuals), np.concatenate(rows), following

    def estimated(
        flat: np.ndarray, index: int, state: Any
    ) -> tuple[np.ndarray, np.ndarray, Any, bool]:
        held = 0 if index == 0 else known  # constants are settled by the first window

        def part(which: int) -> Any:
            return lambda values: terms(np.append(flat[:held], values), index, state)[which][held:]

        if not np.isfinite(part(0)(flat[held:])).all():
            raise ComputationError(
                f"The model cannot be solved in the window from time {start + index * period:g}."
            )
        slopes: Any = lambda values: part(1)(values)[:, held:]  # noqa: E731
        found = least_squares(part(0), flat[held:], slopes, ftol=1e-6, max_nfev=steps)
        flat, own = np.append(flat[:held], found.x), found.jac[len(found.x) :]
        misfit = max(2 * found.cost / max(len(found.fun) - len(found.x), 1), 1.0)
        error = np.sqrt(
            np.diag(np.linalg.inv(own.T @ own / misfit + np.diag(precision[held:] ** 2)))
        )
        return flat, error, terms(flat, index, state)[2], found.status > 0

    flat, state, unsettled, estimates, errors = centre, None, 0, [], []
    for index in range(len(breaks) + 1):
        flat, error, state, converged = estimated(flat, index, state)
        unsettled += not converged
        estimates.append(flat[-len(error) :])
        errors.append(error)

    values, error = np.concatenate(estimates), np.concatenate(errors)
    margin = ndtri((1 + level) / 2) * error
    notes = [
        "Each interval is from one window, and takes the state at the window's start as known."
    ]
    notes += [f"{unsettled} of {len(estimates)} windows did not converge."] if unsettled else []
    return Slid(
        curves,
        curves.centre.on(breaks).at(values),
        (values - margin, values + margin),
        error < IDENTIFIED * curves.prior_sd.on(breaks).flat(False),
        not unsettled,
        {series.name: noise.loss.name for series, noise in zip(data.series, noises, strict=True)},
        notes,
    )


def _check(
    study: Study, data: Data, unknowns: Unknowns, period: float, width: int, total: int
) -> None:
    if not unknowns.piecewise:
        raise InputError("A sliding window needs a parameter that is Free(piecewise=True).")
    if not 2 <= width <= total:
        raise InputError(
            f"window must lie between {2 * period:g} and the length of the data, {total * period:g}."
        )
    if any(rule.own_times() is None for rule in study.policy.rules):
        raise InputError(
            "A sliding window restarts the run, so its study can have schedules but no other rules."
        )
    for series in data.series:
        offsets = (series.times - study.timeline.start) / period
        if not np.allclose(offsets, np.round(offsets), atol=1e-6) or (
            series.flows and not np.isclose(series.period, period)
        ):
            raise InputError(
                f"For a sliding window, {series.name} must be reported every {period:g} from the start."
            )
        if series.flows and series.spec.kind == "cumulative" and offsets[0] != 0:
            raise InputError(
                f"For a sliding window, the cumulative series {series.name} must begin with the study."
            )


def _roughness(series: Series) -> Noise:
    """The noise of a series around its own moving average, since no fit exists yet to measure it by."""
    values = series.values
    average = (
        np.convolve(values, np.ones(7), "same")[: len(values)]
        / np.convolve(np.ones(len(values)), np.ones(7), "same")[: len(values)]
    )
    loss = Loss.of("squared" if series.spec.loss == "auto" else series.spec.loss, values)
    noise = Noise.estimate(loss, average, values)
    # Counts are at least as noisy as Poisson's law, however smooth a running total looks.
    return Noise(
        noise.loss,
        max(noise.scale, 1.0) if loss.name in {"poisson", "negative-binomial"} else noise.scale,
    )


def _window_solver(curves: Curves, first: Point, period: float, width: int) -> Any:
    """`(flat, state, time)` to the Jacobian, the series over the window, and the state a period later."""

    def window(flat: Array, state: Any, time: Array) -> Any:
        grid = time + period * np.arange(width + 1.0)
        study = curves.predictor.study.replace(timeline=Timeline(grid[np.array([0, -1])]))
        study = curves.unknowns.applied(study, first.at(flat))
        states = solve(
            study.replace(initial=state or study.initial), grid, Fixed(RK4(), _SUBSTEPS)
        ).states
        shares, rows = curves.unknowns.values(first.at(flat), jnp), []
        for series, probe in zip(curves.series, curves.predictor.probes, strict=True):
            total = probe.reported(states, shares)
            if series.spec.kind == "daily":
                rows.append(jnp.diff(total))
            else:
                rows.append(total[1:] + probe.offset)
        return jnp.stack(rows), (
            jnp.stack(rows),
            {name: people[1] for name, people in states.items()},
        )

    return jax.jit(jax.jacfwd(window, has_aux=True))
