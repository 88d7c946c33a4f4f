"""The values of least cost under constraints."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..aliases import NumbersLike
from ..calibration.data.observations import Series
from ..config import one_blas_thread, warn_if_float32
from ..decisions.switches import Hard, Sigmoid
from ..errors import ComputationError, InputError, listing, reporting_memory
from ..notes import noted, silenced, warn
from ..parallel.workers import Workers, working
from ..report import page
from ..simulation.results.diagnosis import diagnose
from ..simulation.simulate import check_study, rerun_of
from ..study.draws import DrawsLike
from ..study.options import options_for
from ..study.study import Study
from . import sqp
from .box import Point
from .brief import BRIEF_TITLE, Brief
from .descent import NARROWEST, has_settled
from .goal import CostFunction, Weights
from .horizon import warn_of_leaning
from .options import DEFAULTS as DEFAULTS
from .options import SearchOptions
from .scores import concatenated, ranked, ranked_distinct, with_switch
from .search import Search
from .trials import Trials
from .verdict import ALL_TOGETHER, Verdict, constraint_table, verdict

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure


NOT_AGREED = (
    "The searches from different starts did not agree, so a better point may exist. "
    "Raise optimize.starts or optimize.steps."
)

_FINALISTS = 16
_MOST_TIGHTENINGS = 3
_STARTS_OVER_FUTURES = 3
_ALIKE = 0.03
"""Two descents over futures agree within this share: about the error of their mean costs."""


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `optimize` returns.

    Attributes:
        best: The best value of each key.
        cost: What is minimised, there: under the hard rule, by the study's own solver, and as a
            mean over any draws.
        smooth_cost: Its cost under the narrowest sigmoid of the search, if that had one.
        initial_cost: The hard cost of the study as it was given.
        peak_infected: Its peak of infected.
        feasible: Whether every constraint holds there. If none was found at which all do, `best`
            is the point that comes nearest.
        study: The study with the best values.
        history: A row for each `step` of each `start`: the sigmoid's `width`, both costs, and the
            values.
        simulations: How many runs the search took. A gradient counts as one, beside its hard run.
        converged: For a smooth problem, whether `best` is a stationary point: no small move within
            the ranges and constraints lowers the cost. Hard rules have no gradient, so there it is
            whether two descents came near the best, and the last steps gained nothing.
            Over futures, it is whether two ended within 3% of each other.
        constraints: A row for each: its `value` and `limit`, and whether it `holds` and `binds`.
            With draws, the `probability` that it holds in them; with fresh draws, also its
            `fresh_probability`, from `fresh_lower` to `fresh_upper` with 90% confidence.
        is_global: Whether the answer comes from the whole `atlas` of the box. No better point
            then exists, unless in cells whose runs are in doubt, which are left out and make up
            under 0.1% of the box. `history` has a row for each of the other cells.
    """

    best: dict[str, float]
    cost: float
    smooth_cost: float
    initial_cost: float
    peak_infected: float
    feasible: bool
    study: Study
    history: pd.DataFrame
    simulations: int
    converged: bool = True
    constraints: pd.DataFrame = field(default_factory=pd.DataFrame)
    is_global: bool = False
    _notes: tuple[str, ...] = ()
    _brief: Brief | None = None
    _data: Callable[[], Sequence[Series]] = tuple

    @property
    def gap(self) -> float:
        """The smooth cost less the hard one. If it is large, the optimum rests on a close call."""
        return self.smooth_cost - self.cost

    def __repr__(self) -> str:
        return f"Optimum(cost={self.cost:.6g}, best={self.best})"

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `history`."""
        return self.history.copy()

    def brief(self) -> str:
        """For a search over futures: a page of HTML to pass on, with the recommendation first.

        It shows the futures beside the data, what more certainty costs, and what was assumed.
        """
        if self._brief is None:
            raise InputError(
                "A brief is of a search over futures. Search a plan with its draws, or a study "
                "with drift, noisy reports or a stochastic solver."
            )
        opening = page.finding(self._brief.recommendation)
        texts = [*self._notes, *[NOT_AGREED] * (not self.converged)]
        notes = [page.heading("Notes"), page.notes(texts)] * bool(texts)
        return page.page(BRIEF_TITLE, [opening, *self._brief.sections(self._data()), *notes])

    def plot(self) -> "Figure":
        """The hard and the smooth cost along the search; or, if it was over futures, those."""
        from .plots import plot_search

        if self._brief is not None:
            return self._brief.plot(self._data())
        return plot_search(self.history, self.cost, self.is_global)


@one_blas_thread
@reporting_memory()
def optimize(
    study: Study,
    vary: Mapping[str, NumbersLike] | None = None,
    *,
    cost: CostFunction | None = None,
    peak_cap: float | None = None,
    starts: int | None = None,
    steps: int | None = None,
    minimize: str | None = None,
    subject_to: str | Sequence[str] | None = None,
    draws: DrawsLike = None,
    probability: float | None = None,
    fresh_draws: DrawsLike = None,
    joint: bool | None = None,
    replicates: int | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
    progress: bool | None = None,
) -> Optimum:
    """Find the values of lowest cost that keep to the constraints.

    A study whose rules are all schedules, or switch on crossing, is smooth, and goes to SciPy's
    SLSQP. A few hard thresholds go to their atlas if it is small, unless `draws`, `starts` or
    `steps` is given. Any other search follows its smoothed rules' gradients.

    With drift, noisy reports or a stochastic solver, and for a plan with draws, the search is over
    futures. It needs no gradient, and leaves a margin so that the probability holds on fresh ones.

    An argument that is left out comes from the study file's `[optimize]` table, or has the default
    below.

    Args:
        study: The base scenario.
        vary: `(lower, upper)`, or the text `"LO:HI"`, by study key. `KEY.*` stands for each entry
            of a list, or for a value in each region.
        cost: A differentiable function of a `Result`; by default, the study's weighted cost.
        peak_cap: The most infected allowed at any recorded time.
        starts: How many descents; 8. They start from the best of eight times as many spread-out
            points. A smooth problem stops once three agree, and with over 8 values has one start.
            A search over futures has 3.
        steps: Adam steps in each, while the sigmoid narrows from at most 0.3 to 0.02; 40. Small
            random steps under the hard rule follow. SLSQP may take ten times as many. Over futures,
            a descent tries up to half as many points for each value.
        minimize: In place of `cost`: text as for an outcome, such as `"time_on(lockdown)"`.
        subject_to: Constraints between two such texts, such as `"peak(U) <= 400"`. They may name
            study keys, as in `"sum(policy.campaign.doses) <= 1e6"`.
        draws: A `Fit`, or a table of joint draws. The mean over them is minimised.
        probability: The share of the futures in which each constraint must hold. Without it, each
            must hold on average.
        fresh_draws: Others, on which the answer is only tested. A `Fit` brings its own.
        joint: Whether `probability` is that of all the constraints at once; false.
        replicates: How many futures each point is run on; 256 to 2,048 by the model's size. The
            answer is then tested on eight times as many, twice.
        workers: For a search over futures. As for `sweep`, like `client` and `progress`.
    """
    check_study(study)
    warn_if_float32()
    options = SearchOptions.of(
        study,
        vary=vary,
        peak_cap=peak_cap,
        starts=starts,
        steps=steps,
        minimize=minimize,
        subject_to=subject_to,
        draws=draws,
        probability=probability,
        fresh_draws=fresh_draws,
        joint=joint,
        replicates=replicates,
        progress=progress,
    )
    is_text = options.minimize is not None and (cost is None or minimize is not None)
    weights = np.array([1.0 if is_text or cost else study.cost.infection, 1.0])
    with noted() as notes:
        search = Search(study, cost, [options.minimize] if is_text else [], options)
        if search.is_sampled:
            with working(workers, client) as pool:
                found = _over_futures(study, search, weights, pool)
            return replace(found, _notes=tuple(dict.fromkeys(notes)))
    goal, drawn, fresh = search.goal, search.draws, search.fresh_draws()
    is_global = search.chart is not None
    if is_global:
        trials = search.every_cell(weights)
    else:
        trials = search.run(weights)
        search.warn_of_idle_keys(weights, trials)

    point, chosen, converged = _best(search, trials, weights)
    searched = search.box.applied(search.study, point)
    retried = fresh and verdict(searched, Hard(), goal, fresh, weights).readings
    constraints = constraint_table(goal, chosen.readings, retried)
    best = search.box.applied(study, point)
    _check_best(best, chosen, constraints, converged or not search.is_smooth)
    warn_of_leaning(goal.capped, chosen.readings.leans)
    smooth = chosen
    if not search.is_smooth:
        smooth = verdict(searched, Sigmoid(NARROWEST), goal, drawn, weights)
    points = len(trials.points) + np.count_nonzero(trials.widths)
    points += 0 if is_global else len(search.screened)
    finalists = 1 if search.is_smooth else min(_FINALISTS, len(ranked_distinct(trials.hard)))
    return Optimum(
        best=search.box.named(point),
        cost=chosen.scores.cost,
        smooth_cost=smooth.scores.cost,
        initial_cost=verdict(search.study, Hard(), goal, drawn, weights).scores.cost,
        peak_infected=chosen.scores.peak,
        feasible=chosen.scores.excess <= 0,
        study=best,
        history=_history(search, trials),
        simulations=int(points + finalists) * (1 if drawn is None else drawn.count),
        converged=bool(converged),
        constraints=constraints,
        is_global=is_global,
    )


def _over_futures(study: Study, search: Search, weights: Weights, workers: Workers) -> Optimum:
    sampled, goal, box = search.sampled(workers), search.goal, search.box
    starts = _STARTS_OVER_FUTURES if search.options.starts is None else search.starts
    most = len(search.screened) + (starts + 1) * sampled.most_points(search.steps)
    with sampled.showing_progress(most, search.options.progress):
        ends = sampled.explored(_with_diagonal(search.screened), weights, starts, search.steps)
        has_finished = sampled.has_finished
        found = sampled.rounded(sampled.borne_out(ends[0], weights, search.steps), weights)
    [chosen] = sampled.readings(found.point[None], sampled.second)
    fresh = sampled.third and sampled.readings(found.point[None], sampled.third)[0]
    constraints = constraint_table(goal, chosen, fresh, sampled.fresh_draws)
    _, scores, _, chance = sampled.scored(found.point, fresh or chosen, weights, 0.0)
    if not np.isfinite(scores.cost):
        raise ComputationError("Some futures could not be solved. Simulate the study, to see why.")
    feasible = bool(found.scores.excess <= 0)
    if not feasible and goal.probability is not None:
        warn(
            f"No point was found in these ranges that is sure to keep to {listing(goal.texts)} "
            f"with a probability of {100 * goal.probability:g}%. The best that can be had, as far "
            f"as the search found, is about {chance:.0%}."
        )
    elif not feasible:
        warn(f"No point was found in these ranges at which {listing(goal.texts)}, on average.")
    best = box.applied(study, found.point)
    exact = best._without_outcomes().set({f"reports.{name}.noise": 0 for name in best.reports})
    rerun = rerun_of(with_switch(exact, Hard()))
    diagnose(run := jax.device_get(rerun(None)), rerun)
    warn_of_leaning(goal.capped, chosen.leans)
    sampled.warn_of_idle_keys(found.point)
    if workers.cluster is not None:  # it may be gone when the brief is asked for
        sampled.workers = Workers.local()
    near = [one for one in ends if one.scores.excess <= ends[0].scores.excess + _ALIKE]
    near = [one for one in near if np.isclose(one.scores.cost, ends[0].scores.cost, _ALIKE, 0)]
    return Optimum(
        best={key: float(f"{value:.12g}") for key, value in box.named(found.point).items()},
        cost=float(scores.cost),
        smooth_cost=float(scores.cost),
        initial_cost=sampled.initial_cost(weights),
        peak_infected=float(scores.peak),
        feasible=feasible,
        study=best,
        history=_history(search, sampled.trials()),
        simulations=sampled.runs,
        converged=len(near) >= 2 or (starts == 1 and has_finished),
        constraints=constraints,
        _brief=Brief(sampled, found.point, weights, run, constraints, float(scores.cost), feasible),
        _data=partial(_data_behind, study, search.options.draws),
    )


def _with_diagonal(points: np.ndarray) -> np.ndarray:
    """The strictest choice is often a corner, which no spread-out point of many keys comes near."""
    return np.vstack([points, np.outer(np.linspace(0, 1, 9) ** 2, np.ones(points.shape[1]))])


def _data_behind(study: Study, draws: DrawsLike) -> Sequence[Series]:
    """The series of the fit that gave the draws, or else those that the study file names."""
    from ..calibration.data.loading import load_data

    if posterior := getattr(draws, "_laplace", None):
        return posterior.objective.series
    observations = options_for(study, "fit").get("observations")
    try:
        with silenced():
            return load_data(study, observations).series if observations else ()
    except InputError as error:
        warn(f"The brief shows no data. {error}")
        return ()


class _Best(NamedTuple):
    point: Point
    verdict: Verdict
    converged: bool


def _best(search: Search, trials: Trials, weights: Weights) -> _Best:
    """The search's fixed steps may misjudge a close call. The study's solver has the last word."""
    goal, draws = search.goal, search.draws

    def judged(point: Point) -> Verdict:
        return verdict(search.box.applied(search.study, point), Hard(), goal, draws, weights)

    leading = ranked_distinct(trials.hard)[:_FINALISTS]
    if not search.is_smooth:
        verdicts = []
        for point in trials.points[leading]:
            verdicts.append(judged(point))
            if draws is not None and verdicts[-1].scores.excess <= 0:
                break  # each takes as long as all the draws do
        winner = ranked(concatenated([one.scores for one in verdicts]))[0]
        converged = search.chart is not None or has_settled(trials)
        return _Best(trials.points[leading[winner]], verdicts[winner], converged)

    point = trials.points[leading[0]]
    converged = _ends_a_solve(search, point)
    margin = sqp.MARGIN
    if not converged and trials.hard.excess[leading[0]] <= 0:
        # The best point was only passed on the way, or its solve stopped short.
        again = search.solved_again(point, weights, margin)
        scores = search.scores(np.array([point, again.point]), weights)
        is_as_good = ranked(scores)[0] == 1 or np.isclose(*scores.cost, rtol=1e-4, atol=0)
        if again.has_converged and is_as_good:
            point, converged = again.point, True
    found = judged(point)
    # Hold the constraints shorter by as much as the two solvers differ.
    for _ in range(_MOST_TIGHTENINGS if trials.hard.excess[leading[0]] <= 0 else 0):
        if not found.scores.excess > 0:
            break
        margin = 2 * margin + 1.2 * found.scores.excess
        again = search.solved_again(point, weights, margin)
        point, converged = again.point, again.has_converged
        found = judged(point)
    return _Best(point, found, converged)


def _ends_a_solve(search: Search, point: Point) -> bool:
    """Whether a solve converged there, to within the last steps that SLSQP takes."""
    ends = [solve.point for solve in search.solves if solve.has_converged]
    return any(np.abs(end - point).max() < 1e-4 for end in ends)


def _check_best(best: Study, chosen: Verdict, constraints: pd.DataFrame, converged: bool) -> None:
    if not np.isfinite(chosen.scores.cost):
        raise ComputationError(
            "None of the best points could be solved adaptively. Try solver.method = kvaerno5."
        )
    for text, value, limit in constraints.loc[~constraints["holds"].astype(bool)].to_numpy()[:, :3]:
        if text.startswith("peak_infected <="):
            warn(
                f"No point in these ranges keeps the peak under {limit:g}; the lowest is {value:g}."
            )
        elif text == ALL_TOGETHER:
            warn("No point was found in these ranges at which all the constraints hold together.")
        else:
            warn(f"No point was found in these ranges at which {text}; the nearest has {value:g}.")
    if not converged and chosen.scores.excess <= 0:
        warn(
            "The search did not converge, so a better point may lie near by. The cost may jump "
            "there, as where a switch appears. If not, raise `steps`."
        )
    rerun = rerun_of(with_switch(best._without_outcomes(), Hard()))
    diagnose(rerun(None), rerun)


def _history(search: Search, trials: Trials) -> pd.DataFrame:
    columns = {
        "start": trials.starts,
        "step": trials.steps,
        "width": trials.widths,
        "cost": trials.hard.cost,
        "smooth_cost": trials.smooth_costs,
        "peak_infected": trials.hard.peak,
    }
    if search.goal.limits:
        columns["feasible"] = trials.hard.excess <= 0
    return pd.DataFrame(columns | search.box.columns(trials.points))
