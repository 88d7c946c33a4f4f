"""The sliding-window Gauss–Newton estimate of Doussin, Adam & Georges 2021.

At each reporting time, constant values are fitted to the window of data ahead, starting from the
state reached so far. They are kept for one period, the state moves on by that period, and the
window with it. The first window settles the constants for all the rest.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ...analysis.reproduction import EffectiveReproduction
from ...arrays import positive
from ...errors import ComputationError, InputError
from ...simulation.results.inner import solved_states
from ..constants import WITHOUT_PRIOR
from ..data.observations import Series
from ..forward import Forward
from ..intervals import Intervals
from ..layout import Layout
from ..noise import Noise
from ..objective import Objective
from ..posterior import Band, is_identified
from ..problem import Problem
from ..review import review_study
from ..settings import Settings
from ..solve import Minimum, trust_region

_SUBSTEPS = 4
"""Of RK4 in each period. They are not refined."""
_AVERAGED_PERIODS = 7
"""A week of daily rows, so that weekdays count as noise."""


def fit_windows(problem: Problem, settings: Settings) -> tuple[Minimum, Intervals]:
    """The estimates of all the windows, as one point with an interval for each."""
    study, data, unknowns = problem
    start, period = float(study.timeline.start), data.period
    width = round(float(positive("window", settings.window)) / period)
    periods = round((data.end - start) / period)
    if not 2 <= width <= periods:
        raise InputError(
            f"window must lie between {2 * period:g} and the length of the data, "
            f"{periods * period:g}."
        )
    breaks = start + period * np.arange(1, periods - width + 1)
    whole = Forward(study, data.series, unknowns, capacity=len(breaks) + 1)
    review_study(whole, with_keys=True)
    whole.substeps = _SUBSTEPS
    noises = list(map(_noise_round_average, data.series))
    objective = Objective.at_start(whole, Layout(np.zeros(0)))
    objective = objective.with_prior(strength=1.0 if settings.prior else 1 / WITHOUT_PRIOR)
    state, values, errors, unconverged = None, [], [], 0
    for time in np.append(start, breaks):
        grid = time + period * np.arange(width + 1.0)
        ahead = [noise.keeping(_is_within(noise.series, grid)) for noise in noises]
        objective = replace(objective, forward=whole.restarted(grid, state), noises=ahead)
        objective, converged, _ = trust_region(objective, settings.steps, tolerance=1e-6)
        if not np.isfinite(objective.slopes).all() and not np.isfinite(objective.cost):
            raise ComputationError(f"The model cannot be solved in the window from time {time:g}.")
        fitted = slice(len(objective.prior.held), None)
        values += list(objective.point.flat()[fitted])
        errors += list(_standard_errors(objective)[fitted])
        unconverged += not converged
        run = objective.forward.run(objective.point)
        state = {name: np.asarray(rows)[1] for name, rows in solved_states(run).items()}
        objective = objective.with_prior(held=tuple(range(len(objective.point.constants))))

    point = whole.centre.on(breaks).at(np.array(values))
    joined = replace(Objective.at_start(whole, Layout(breaks)), noises=noises).at(point)
    margin = ndtri((1 + settings.level) / 2) * np.array(errors)
    identified = is_identified(np.array(errors), whole.prior_sd.on(breaks).flat())
    notes = ["Each interval is from one window, and takes the state at its start as known."]
    notes += [f"{unconverged} of {len(breaks) + 1} windows did not converge."] * bool(unconverged)
    band, no_band = Band(values - margin, values + margin), Band(*np.full(2, np.nan))
    run = whole.run(joined.point)
    r = EffectiveReproduction(run)(run)
    intervals = Intervals(no_band, r, no_band, band, identified, notes=tuple(notes))
    return Minimum(joined, not unconverged), intervals


def _is_within(series: Series, grid: np.ndarray) -> np.ndarray:
    """For each row, whether all that it counts is in the window."""
    return (series.times <= grid[-1] + 1e-9) & (
        series.times > grid[0] + 1e-9 if series.starts is None else series.starts > grid[0] - 1e-9
    )


def _standard_errors(objective: Objective) -> np.ndarray:
    """Widened if the window fits worse than the noise would explain."""
    dispersion = max(2 * objective.cost / max(sum(map(len, objective.fitted)), 1), 1.0)
    gaussian = objective.gaussian_of([rows / dispersion**0.5 for rows in objective.information])
    return np.sqrt(gaussian.variances(0, objective.prior.coordinates()))


def _noise_round_average(series: Series) -> Noise:
    """The noise of a series round its own moving average, as no fit exists yet to measure it by."""
    sizes = series.spans if series.trials is None else series.trials
    sums, terms = (
        np.convolve(rows, np.ones(_AVERAGED_PERIODS))[_AVERAGED_PERIODS // 2 :][: len(sizes)]
        for rows in (series.values, sizes)
    )
    return Noise.first(series, sums / terms * sizes)
