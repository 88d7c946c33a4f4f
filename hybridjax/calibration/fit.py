"""The entry point for calibration: check the input, estimate, and gather the result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ..aliases import NumbersLike, Options
from ..analysis.reproduction import EffectiveReproduction
from ..arrays import flag, whole
from ..config import one_blas_thread, warn_if_float32
from ..errors import InputError, needs_extra, one_of, reporting_memory
from ..notes import warn
from ..simulation.diagnosis import is_negative, negative_compartment
from ..simulation.result import Result
from ..simulation.simulate import check_study, rerun_of
from ..study.options import options_for
from ..study.study import Study
from . import tables
from .checks import failed_checks
from .curves import Curves
from .draws import draws_table
from .fitted import fitted_study
from .intervals import Intervals, Sampling, by_laplace, by_nuts
from .known_schedules import warn_of_replaced
from .layout import checked_layout
from .observations import Data, ObservationsLike
from .problem import Problem, checked_level, checked_problem
from .result import Fit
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
from .unknowns import FreeLike, Point
from .windows import fit_windows

if TYPE_CHECKING:
    import xarray as xr

DEFAULTS: Options = {
    "segments": "auto",
    "prior": True,
    "starts": 4,
    "max_steps": 400,
    "uncertainty": "laplace",
    "level": 0.9,
    "draws": 500,
}

NOT_CONVERGED = (
    "The fit did not converge: these values are not a minimum. Raise max_steps, turn the prior on, "
    "or free fewer values."
)
_LAPLACE_DRAWS = 200


@one_blas_thread
@reporting_memory()
def fit(
    study: Study,
    observations: ObservationsLike = None,
    free: FreeLike | None = None,
    *,
    breakpoints: NumbersLike = None,
    segments: int | Literal["auto"] | None = None,
    move_breakpoints: bool | None = None,
    window: float | None = None,
    prior: bool | None = None,
    starts: int | None = None,
    max_steps: int | None = None,
    uncertainty: Literal["laplace", "nuts"] | None = None,
    level: float | None = None,
    draws: int | None = None,
    reference: str | None = None,
) -> Fit:
    """Fit the study's free values to observed series.

    An argument that is left out comes from the study file's `[fit]` table, or has the default
    below.

    Args:
        study: The model, and every value that stays fixed.
        observations: An `Observation`, several in a list or a dict, or a bare series of the
            infected.
        free: What to fit: a list of parameter names or study keys, or a dict of `Free` by the same.
        breakpoints: The times between the intervals of piecewise values.
        segments: In place of `breakpoints`: how many intervals to place, or `"auto"` (the default).
        move_breakpoints: Fit the breakpoints too. By default, only those that `segments` placed
            move.
        window: In place of both: estimate the piecewise values anew at each reporting time, from
            the data of this many days ahead.
        prior: Use the weak priors of `Free`; true.
        starts: How many starting points Adam takes; 4, seeded by the study's seed.
        max_steps: The most steps in one run of Gauss–Newton; 400.
        uncertainty: `"laplace"`, or `"nuts"`, which needs the extra of that name.
        level: The probability of the intervals; 0.9.
        draws: How many joint draws; 200. With NUTS it is 500, in each of two chains, after as many
            of warm-up.
        reference: A label. The study's curve before fitting is then kept under it, for comparison.
    """
    check_study(study)
    warn_if_float32()
    options = DEFAULTS | options_for(
        study,
        "fit",
        observations=observations,
        free=free,
        move_breakpoints=move_breakpoints,
        prior=prior,
        starts=starts,
        max_steps=max_steps,
        uncertainty=uncertainty,
        level=level,
        draws=draws,
        reference=reference,
    )
    options |= _placing(study, breakpoints=breakpoints, segments=segments, window=window)
    if options["uncertainty"] != "nuts":
        options["draws"] = options_for(study, "fit", draws=draws).get("draws", _LAPLACE_DRAWS)
    settings = _checked_settings(options)
    problem = checked_problem(study, options.get("observations"), options.get("free"))
    if settings.reference is None:  # with one, the study's schedules are there to be compared with
        warn_of_replaced(problem.study, problem.unknowns.piecewise_names, problem.data.end)
    if any(unknown.smooth or unknown.pooled for unknown in problem.unknowns.all):
        estimate = _estimate_smoothly(problem, settings)
    elif settings.window is None:
        estimate = _estimate_at_once(problem, settings)
    else:
        estimate = _estimate_by_windows(problem, settings)
    return _as_fit(estimate, problem.data, settings)


def _placing(study: Study, **given: object) -> Options:
    """The three ways to place the intervals. Giving one sets the file's, or the default, aside."""
    for source in (given, options_for(study, "fit")):
        placing = {name: source.get(name) for name in given}
        if any(value is not None for value in placing.values()):
            return placing
    return {}


class _Settings(NamedTuple):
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


def _checked_settings(options: Options) -> _Settings:
    settings = _Settings(
        breakpoints=options.get("breakpoints"),
        segments=options["segments"],
        move_breakpoints=options.get("move_breakpoints"),
        window=options.get("window"),
        prior=flag("prior", options["prior"]),
        level=checked_level(options["level"]),
        draws=whole("draws", options["draws"], 10, 10**6),
        starts=whole("starts", options["starts"], 1, 1024),
        max_steps=whole("max_steps", options["max_steps"]),
        uncertainty=one_of("uncertainty", options["uncertainty"], ["laplace", "nuts"]),
        reference=options.get("reference"),
    )
    if settings.uncertainty == "nuts":
        if not settings.prior or settings.window is not None:
            raise InputError("NUTS needs the prior, and cannot be combined with a sliding window.")
        needs_extra("numpyro", "nuts", "NUTS")
    return settings


@dataclass(frozen=True, eq=False, kw_only=True)
class _Estimate:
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


def _estimate_at_once(problem: Problem, settings: _Settings) -> _Estimate:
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
    return _Estimate(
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


def _estimate_smoothly(problem: Problem, settings: _Settings) -> _Estimate:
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
    return _Estimate(
        curves=curves,
        point=smoother.structure.centre.at(smoother.flat),
        fitted=fitted_values(smoother),
        run=run,
        reproduction=effective_r(run),
        intervals=intervals_of(smoother, effective_r, settings.level),
        converged=smoother.converged,
        losses={one.series.name: one.loss.name for one in smoother.reportings},
        notes=[*smoother.spreads.notes(), *outlier_notes(smoother)],
        flats=partial(smooth_draws, smoother, 2 * settings.draws, int(study.seed)),
        is_smooth=every is not None,
    )


def _estimate_by_windows(problem: Problem, settings: _Settings) -> _Estimate:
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
    return _Estimate(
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


def _as_fit(estimate: _Estimate, data: Data, settings: _Settings) -> Fit:
    curves = estimate.curves
    point = estimate.point
    intervals = estimate.intervals
    curve_table = tables.curve_table(data, estimate.fitted, intervals.curves)
    if settings.reference is not None:
        curve_table["reference"] = curves.unfitted()
    study = fitted_study(curves, point, keeps_plans=settings.reference is None)
    failed = failed_checks(data.series, estimate.fitted, estimate.is_smooth)
    problems = [*_problems(estimate, study), *failed]
    for problem in problems:
        warn(problem)

    reproduction = tables.reproduction_table(
        data, curves.grid, estimate.reproduction, intervals.reproduction, study.regions
    )
    if estimate.is_smooth:  # before the data it is only the walk's guess
        first = min(series.times[0] - series.spans[0] for series in data.series)
        reproduction = reproduction.loc[reproduction["time"] >= first].reset_index(drop=True)
    flats = estimate.flats
    edges = tables.interval_edges(curves.start, point.breaks, data.series)
    return Fit(
        study=study,
        curves=curve_table,
        parameters=tables.parameter_table(curves.unknowns, point, edges),
        estimates=tables.estimate_table(
            curves.unknowns, point, edges, intervals.coordinates, intervals.identified
        ),
        reproduction=reproduction,
        converged=estimate.converged,
        losses=estimate.losses,
        level=settings.level,
        directions=estimate.directions,
        criteria=estimate.criteria,
        reference=settings.reference,
        notes=(*data.notes, *estimate.notes, *problems),
        data_hashes=data.hashes,
        posterior=estimate.posterior,
        failed_checks=tuple(failed),
        _sample=flats and (lambda: draws_table(curves, point, flats())),
    )


def _problems(estimate: _Estimate, study: Study) -> Iterator[str]:
    """What a reader must be warned of."""
    if not estimate.converged:
        yield NOT_CONVERGED
    if is_negative(estimate.run):
        # The fit's fixed steps may be to blame, so the study's own solver has the last word.
        rerun = rerun_of(study)
        run = rerun(None)
        if is_negative(run):
            yield f"At the fitted values, {negative_compartment(run, rerun)}"
