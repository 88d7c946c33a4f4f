"""The entry point for calibration: check the input, estimate, and gather the result."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..aliases import NumbersLike, Options
from ..config import one_blas_thread, warn_if_float32
from ..errors import reporting_memory
from ..notes import silenced, warn
from ..parallel.placement import on_the_cpu_if_small
from ..simulation.results.diagnosis import is_negative, negative_compartment
from ..simulation.simulate import check_study, rerun_of, simulate
from ..study.options import options_for
from ..study.study import Study
from . import tables
from .checks import doubts, failed_checks, noise_notes
from .data.observations import Data, ObservationsLike
from .fitted import fitted_study
from .forward import Forward
from .intervals import Intervals, intervals_of
from .known_schedules import warn_of_replaced
from .layout import checked_layout
from .objective import Objective
from .posterior import Posterior
from .prior import FIXED
from .problem import Problem, checked_problem
from .profiles import log_likelihood
from .result import Fit
from .review import review_study, review_values
from .search import search
from .settings import DEFAULTS, LAPLACE_DRAWS, Settings, refuse_combinations
from .solve import Minimum
from .strategies.thresholds import Levels
from .strategies.windows import fit_windows
from .unknowns import FreeLike

if TYPE_CHECKING:
    import optax

NOT_CONVERGED = (
    "The fit did not converge: these values are not a minimum. Raise max_steps, turn the prior on, "
    "or free fewer values."
)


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
    uncertainty: Literal["laplace", "profile", "nuts"] | None = None,
    level: float | None = None,
    draws: int | None = None,
    reference: str | None = None,
    optimizer: "str | optax.GradientTransformation | None" = None,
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
        starts: How many starting points the search takes; 4, seeded by the study's seed.
        max_steps: The most steps in one run of Gauss–Newton; 400. Optax takes 25 times as many.
        uncertainty: `"laplace"`; `"profile"`, for profile-likelihood intervals of the values; or
            `"nuts"`, which needs the extra of that name.
        level: The probability of the intervals; 0.9.
        draws: How many joint draws; 200. With NUTS it is 500, in each of two chains, after as many
            of warm-up.
        reference: A label. The study's curve before fitting is then kept under it, for comparison.
        optimizer: `"gauss-newton"`; `"optax"`, which is Adam and then L-BFGS; or any optimiser of
            Optax's, such as `optax.adam(0.05)`.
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
        optimizer=optimizer,
    )
    options |= _placing(study, breakpoints=breakpoints, segments=segments, window=window)
    if options["uncertainty"] != "nuts":
        options["draws"] = options_for(study, "fit", draws=draws).get("draws", LAPLACE_DRAWS)
    settings = Settings.checked(options)
    problem = checked_problem(study, options.get("observations"), options.get("free"))
    refuse_combinations(problem, settings)
    if settings.reference is None:  # with one, the study's schedules are there to be compared with
        warn_of_replaced(problem.study, problem.unknowns.piecewise_names, problem.data.end)
    estimate = _at_once if settings.window is None else fit_windows
    estimate = on_the_cpu_if_small(estimate, study._state_size)
    return _as_fit(*estimate(problem, settings), problem.data, settings)


def _placing(study: Study, **given: object) -> Options:
    """The three ways to place the intervals. Giving one sets the file's, or the default, aside."""
    for source in (given, options_for(study, "fit")):
        placing = {name: source.get(name) for name in given}
        if any(value is not None for value in placing.values()):
            return placing
    return {}


def _at_once(problem: Problem, settings: Settings) -> tuple[Minimum, Intervals]:
    study, data, unknowns = problem
    placing = settings.breakpoints, settings.segments, settings.move_breakpoints
    layout = checked_layout(problem, *placing)
    forward = Forward(study, data.series, unknowns, layout.capacity, layout.moving)
    review_study(forward)
    found = search(Objective.at_start(forward, layout), data.series, settings)
    objective = found.objective
    review_values(objective)
    posterior = Posterior(objective.at(objective.point, True) if layout.moving else objective)
    intervals = intervals_of(posterior, settings)
    notes = [*objective.prior.notes(study.timeline.unit), *posterior.findings[:5], *intervals.notes]
    is_prepared = layout.moving or objective.prior.is_learnt or Levels.of(forward).scanned
    if settings.optax and is_prepared:
        notes.append("Gauss–Newton placed the breaks, thresholds or walk, and Optax finished.")
    return found, intervals._replace(notes=tuple(notes))


def _as_fit(found: Minimum, intervals: Intervals, data: Data, settings: Settings) -> Fit:
    objective, posterior = found.objective, intervals.posterior
    forward, point = objective.forward, objective.point
    shown = [series.shown for series in data.series]
    curves = tables.curve_table(shown, list(map(objective.read, shown)), intervals.curves)
    if settings.reference is not None:
        curves["reference"] = _unfitted(forward)
    study = fitted_study(forward, point, keeps_plans=settings.reference is None)
    failed = failed_checks(objective)
    problems = [*_problems(found, study), *failed, *(doubts(objective) if posterior else ())]
    for problem in problems:
        warn(problem)

    reproduction = tables.reproduction_table(data, forward, intervals.r, intervals.r_band)
    if objective.prior.walks:  # before the data it is only the walk's guess
        first = min(series.times[0] - series.spans[0] for series in data.series)
        reproduction = reproduction.loc[reproduction["time"] >= first].reset_index(drop=True)
    edges = tables.interval_edges(forward.start, point.breaks, data.series)
    estimates = tables.estimate_table(objective, edges, intervals.coordinates, intervals.identified)
    highest = log_likelihood(objective)
    return Fit(
        study=study,
        curves=curves,
        parameters=tables.parameter_table(objective, edges),
        estimates=estimates,
        reproduction=reproduction,
        converged=found.converged,
        losses={noise.series.name: noise.loss.name for noise in objective.noises},
        level=settings.level,
        directions=posterior and _directions(posterior.objective),
        criteria=dict(found.criteria),
        reference=settings.reference,
        notes=(*data.notes, *problems, *intervals.notes, *noise_notes(objective)),
        data_hashes=data.hashes,
        failed_checks=tuple(failed),
        log_likelihood=highest,
        aic=2 * (_fitted_values(posterior.objective) - highest) if posterior else np.nan,
        _laplace=posterior,
        _flats=intervals.flats,
    )


def _fitted_values(objective: Objective) -> float:
    """For AIC. The steps of a walk, and deviations, count as far as the data settle them."""
    prior, of_noise = objective.prior, sum(noise.fitted_values for noise in objective.noises)
    return float(np.where(prior.group_of == FIXED, prior.counts, prior.informed).sum() + of_noise)


def _directions(objective: Objective) -> tuple[int, int] | None:
    """In how many independent combinations of the values the data outweigh the prior; of all."""
    if objective.prior.is_learnt:
        return None
    count = len(objective.point.flat())
    rows = np.vstack(objective.information) / np.diag(objective.prior.rows)
    return int(np.sum(np.linalg.svd(rows[:, :count], compute_uv=False) > 1)), count


def _unfitted(forward: Forward) -> np.ndarray:
    """The series as the study gives them before any fit."""
    options = forward.solver
    if forward.is_refined:
        options = options._replace(substeps=8 * forward.substeps)
    with silenced():
        run = simulate(forward.simulator.study, times=forward.grid, **options._asdict())
    shares = forward.unknowns.values(forward.centre)
    tracks = np.array([one.along(run, shares) for one in forward.quantities])
    return np.concatenate([forward.read(tracks, series.shown) for series in forward.series])


def _problems(found: Minimum, study: Study) -> Iterator[str]:
    """What a reader must be warned of."""
    if not found.converged:
        yield NOT_CONVERGED
    if is_negative(found.objective.forward.run(found.objective.point)):
        # The fit's fixed steps may be to blame, so the study's own solver has the last word.
        rerun = rerun_of(study)
        run = rerun(None)
        if is_negative(run):
            yield f"At the fitted values, {negative_compartment(run, rerun)}"
