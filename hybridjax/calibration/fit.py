"""The entry point for calibration: check the input, estimate, and gather the result."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from ..aliases import NumbersLike, Options
from ..arrays import flag, whole
from ..config import one_blas_thread, warn_if_float32
from ..errors import InputError, needs_extra, one_of, reporting_memory
from ..notes import warn
from ..simulation.diagnosis import is_negative, negative_compartment
from ..simulation.simulate import check_study, rerun_of
from ..study.options import options_for
from ..study.study import Study
from . import tables
from .checks import failed_checks
from .draws import draws_table
from .fitted import fitted_study
from .known_schedules import warn_of_replaced
from .methods import Estimate, Settings, estimate_at_once, estimate_by_windows, estimate_smoothly
from .observations import Data, ObservationsLike
from .problem import checked_level, checked_problem
from .result import Fit
from .unknowns import FreeLike

if TYPE_CHECKING:
    pass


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
        estimate = estimate_smoothly(problem, settings)
    elif settings.window is None:
        estimate = estimate_at_once(problem, settings)
    else:
        estimate = estimate_by_windows(problem, settings)
    return _as_fit(estimate, problem.data, settings)


def _placing(study: Study, **given: object) -> Options:
    """The three ways to place the intervals. Giving one sets the file's, or the default, aside."""
    for source in (given, options_for(study, "fit")):
        placing = {name: source.get(name) for name in given}
        if any(value is not None for value in placing.values()):
            return placing
    return {}


def _checked_settings(options: Options) -> Settings:
    settings = Settings(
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


def _as_fit(estimate: Estimate, data: Data, settings: Settings) -> Fit:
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


def _problems(estimate: Estimate, study: Study) -> Iterator[str]:
    """What a reader must be warned of."""
    if not estimate.converged:
        yield NOT_CONVERGED
    if is_negative(estimate.run):
        # The fit's fixed steps may be to blame, so the study's own solver has the last word.
        rerun = rerun_of(study)
        run = rerun(None)
        if is_negative(run):
            yield f"At the fitted values, {negative_compartment(run, rerun)}"
