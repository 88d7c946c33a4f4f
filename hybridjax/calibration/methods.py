"""The three ways to estimate: all intervals at once, by a smooth walk, and by sliding windows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..aliases import NumbersLike
from ..analysis.reproduction import EffectiveReproduction
from ..errors import InputError
from ..simulation.result import Result
from .curves import Curves
from .intervals import Intervals, Sampling, by_laplace, by_nuts
from .layout import checked_layout
from .problem import Problem
from .review import review_keys, review_study, review_values
from .search import search
from .smooth.estimate import (
    fitted_values,
    intervals_of,
    outlier_notes,
    review_smooth_values,
    smooth_draws,
)
from .smooth.smoother import Smoother
from .smooth.steps import checked_steps
from .thresholds import Levels
from .uncertainty import Band, Laplace
from .unknowns import Point
from .windows import fit_windows

if TYPE_CHECKING:
    import xarray as xr


class Settings(NamedTuple):
    """The arguments of `fit`. The first four are checked later, against the data."""

    breakpoints: NumbersLike
    segments: object
    move_breakpoints: bool | None
    window: object
    prior: bool
    level: float
    draws: int
    starts: int
    max_steps: int
    uncertainty: str
    reference: str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What either method finds. The fields after `intervals` are as in `Fit`."""

    curves: Curves
    point: Point
    fitted: np.ndarray
    run: Result
    reproduction: np.ndarray
    """R on the grid: NaN, with a warning, where it cannot be found."""
    intervals: Intervals
    converged: bool
    losses: dict[str, str]
    notes: list[str]
    directions: tuple[int, int] | None = None
    criteria: dict[int, float] = field(default_factory=dict)
    posterior: "xr.Dataset | None" = None
    flats: Callable[[], np.ndarray] | None = None
    """Gives the draws, in the fit's coordinates."""
    is_smooth: bool = False


def estimate_at_once(problem: Problem, settings: Settings) -> Estimate:
    study, data, unknowns = problem
    seed = int(study.seed)
    layout = checked_layout(
        problem, settings.breakpoints, settings.segments, settings.move_breakpoints
    )
    curves = Curves(study, data.series, unknowns, layout.capacity, layout.moving)
    curves.check_size()
    review_study(curves)
    if settings.uncertainty == "nuts" and Levels.of(curves).held:
        raise InputError(
            "NUTS cannot move a hard threshold at decision times, which has no gradient. Leave "
            '`uncertainty` as it is, or give the rule timing = "crossing".'
        )
    best = search(curves, layout, settings.prior, settings.starts, seed, settings.max_steps)
    point = best.point
    review_values(curves, point, best.objective.held)

    laplace = Laplace.at(best.objective, point, layout.moving, settings.level)
    fitted, run = curves.run(point)
    # R is needed at many points near by. Its infections are inferred, and warned of, only here.
    effective_r = EffectiveReproduction(run)
    method = by_nuts if settings.uncertainty == "nuts" else by_laplace
    uncertain = method(best, laplace, effective_r, Sampling(settings.level, settings.draws, seed))

    losses = zip(data.series, best.objective.losses, strict=True)
    return Estimate(
        curves=curves,
        point=point,
        fitted=fitted,
        run=run,
        reproduction=effective_r(run),
        intervals=uncertain.intervals,
        converged=best.converged,
        losses={series.name: loss.name for series, loss in losses},
        notes=uncertain.notes,
        directions=(laplace.identified_directions, len(laplace.identified)),
        criteria=best.criteria,
        posterior=uncertain.posterior,
        flats=uncertain.flats,
    )


def estimate_smoothly(problem: Problem, settings: Settings) -> Estimate:
    study, data, unknowns = problem
    if settings.window is not None or settings.uncertainty == "nuts" or settings.move_breakpoints:
        raise InputError(
            "Smooth or pooled values go with no window, NUTS or breakpoints that move."
        )
    breaks, every = checked_steps(problem, settings.breakpoints, settings.segments)
    curves = Curves(study, data.series, unknowns, len(breaks) + 1, moving=False)
    review_study(curves)
    if Levels.of(curves).held:
        raise InputError("A hard threshold cannot be fitted beside smooth or pooled values.")
    smoother = Smoother(curves, breaks, every, settings.prior)
    smoother.fit(data.series, for_forecasts=False, most_steps=settings.max_steps)
    review_smooth_values(smoother)
    run = smoother.tracks.run(smoother.flat)
    effective_r = EffectiveReproduction(run, smoother.by_region)
    return Estimate(
        curves=curves,
        point=smoother.structure.centre.at(smoother.flat),
        fitted=fitted_values(smoother),
        run=run,
        reproduction=effective_r(run),
        intervals=intervals_of(smoother, effective_r, settings.level),
        converged=smoother.converged,
        losses={one.series.name: one.loss.name for one in smoother.reportings},
        notes=[
            *smoother.spreads.notes(smoother.curves.study.timeline.unit),
            *outlier_notes(smoother, problem.data.calendar),
        ],
        flats=partial(smooth_draws, smoother, 2 * settings.draws, int(study.seed)),
        is_smooth=every is not None,
    )


def estimate_by_windows(problem: Problem, settings: Settings) -> Estimate:
    if settings.breakpoints is not None or settings.segments is not None:
        raise InputError("Give a window, breakpoints or segments, but only one of them.")
    found = fit_windows(
        problem, settings.window, settings.prior, settings.level, settings.max_steps
    )
    review_study(found.curves)
    review_keys(found.curves)
    fitted, run = found.curves.run(found.point)
    effective_r = EffectiveReproduction(run)
    no_band = Band(np.array(np.nan), np.array(np.nan))
    return Estimate(
        curves=found.curves,
        point=found.point,
        fitted=fitted,
        run=run,
        reproduction=effective_r(run),
        intervals=Intervals(
            curves=no_band,
            reproduction=no_band,
            coordinates=found.band,
            identified=found.identified,
        ),
        converged=found.converged,
        losses=found.losses,
        notes=found.notes,
    )
