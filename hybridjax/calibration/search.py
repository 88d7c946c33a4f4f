"""From a start that is the same in every interval to the best fit: the stages, in order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import ComputationError
from .curves import MOST_SUBSTEPS, Curves
from .descent import gauss_newton, iteratively_reweighted, multistart_adam
from .layout import Layout
from .losses import AbstractLoss, LogLoss, Values
from .noise import lag_correlation, rms
from .objective import Objective
from .segments import best_segments
from .thresholds import Levels, centred, first_scans, scanned
from .unknowns import Point

_STARTS_KEPT = 3
_NARROW_SCANS = (1.0, 0.3)
"""How far each scan of the rules' thresholds reaches, in the fit's coordinates."""


class BestFit(NamedTuple):
    objective: Objective
    point: Point
    converged: bool
    criteria: dict[int, float]
    """The information criterion of each number of intervals, if several were tried."""


def search(
    curves: Curves, layout: Layout, prior: bool, starts: int, seed: int, steps: int
) -> BestFit:
    gap = layout.gap if layout.moving else None

    # Get near the data on log residuals.
    objective = Objective.warm_up(curves, [series.values for series in curves.series])
    levels = Levels.of(curves)
    objective = replace(objective, held=levels.held)
    point = warmed_up(objective, layout.breaks, starts, seed)
    if levels.scanned:
        point = first_scans(objective, point, levels, seed)
    curves.refine(point, rtol=1e-3)

    # Change to each series' own loss, with the breaks still where they started.
    objective = objective.reweighted(point, _chosen_losses(objective, point, gap))
    objective, found = iteratively_reweighted(objective, point, steps=min(steps, 40))
    point = found.point

    criteria = {}
    if layout.moving and layout.fewest < len(point.pieces):
        point, criteria = best_segments(objective, point, layout)

    # Fit everything at once, and again if the solver's steps prove too long.
    objective = replace(objective, prior=prior).reweighted(point)
    if levels.scanned:
        point = centred(objective, scanned(objective, point, levels, _NARROW_SCANS, seed))
    objective, found = iteratively_reweighted(objective, point, steps=steps, gap=gap)
    while curves.refine(found.point):
        objective, found = iteratively_reweighted(objective, found.point, steps=steps, gap=gap)
    if not np.isfinite(found.cost):
        raise ComputationError(
            "The fit left the range in which the model can be solved. Set tighter bounds."
        )
    point = centred(objective, found.point)
    converged = found.converged and curves.substeps < MOST_SUBSTEPS
    return BestFit(objective, point, converged, criteria if len(criteria) > 1 else {})


def warmed_up(objective: Objective, breaks: np.ndarray, starts: int, seed: int) -> Point:
    """A point near the data, from the prior's centre, by the warm-up objective."""
    start = objective.curves.centre.on(breaks)
    objective.curves.refine(start, rtol=0.05, rows=objective.rows)
    if not np.isfinite(objective.cost(start)):
        raise ComputationError(
            "The model cannot be solved at the starting values: its state is not finite."
        )
    best_starts = multistart_adam(objective, start, starts, seed)[:_STARTS_KEPT]
    minima = [gauss_newton(objective, point, steps=30) for point in best_starts]
    return min(minima, key=lambda minimum: minimum.cost).point


def _chosen_losses(objective: Objective, point: Point, gap: float | None) -> list[AbstractLoss]:
    """Each series' own. One that leaves the choice open gets the log loss, if that suits it."""
    all_series = objective.curves.series
    losses = [
        LogLoss().for_series(series.values) if series.chooses_loss else series.loss
        for series in all_series
    ]
    if not any(series.chooses_loss for series in all_series):
        return losses
    trial = gauss_newton(objective.reweighted(point, losses), point, steps=40, gap=gap)
    fitted = objective.curves(trial.point).values
    for index, (series, rows) in enumerate(zip(all_series, objective.rows, strict=True)):
        if series.chooses_loss and not _is_proportional(losses[index], fitted[rows], series.values):
            losses[index] = series.loss
    return losses


def _is_proportional(log_loss: AbstractLoss, fitted: Values, observed: Values) -> bool:
    """Whether the log fit leaves only uncorrelated noise, in proportion to the signal."""
    if len(observed) < 30 or observed.min() < 0:
        return False
    residuals, slopes = log_loss.residuals(fitted, observed)
    # Minus the mean log likelihood of each law, at its likeliest scale.
    if_proportional = np.log(rms(residuals) + 1e-12) - np.log(slopes).mean()
    if_constant = np.log(rms(fitted - observed) + 1e-12)
    return if_proportional < if_constant and lag_correlation(residuals) < 0.5
