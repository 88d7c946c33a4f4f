"""The values of least cost under constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..aliases import NumbersLike, Options
from ..config import one_blas_thread, warn_if_float32
from ..decisions.switches import Hard, Sigmoid
from ..errors import ComputationError, InputError, reporting_memory
from ..labels.places import order_of
from ..notes import warn
from ..simulation.diagnosis import diagnose
from ..simulation.simulate import check_study, rerun_of
from ..study.draws import Draws, DrawsLike, checked_draws
from ..study.options import options_for
from ..study.study import Study
from . import sqp
from .box import Point
from .descent import NARROWEST, has_settled
from .goal import CostFunction, Weights
from .scores import concatenated, ranked, ranked_distinct, with_switch
from .search import Search
from .trials import Trials
from .verdict import Verdict, constraint_table, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: Options = {"starts": 8, "steps": 40}

_FINALISTS = 16
_MOST_TIGHTENINGS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `optimize` returns.

    Attributes:
        best: The best value of each key.
        cost: What is minimised, there: under the hard rule, by the study's own solver, and as a
            mean over any draws.
        smooth_cost: Its cost under the narrowest sigmoid of the search.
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

    @property
    def gap(self) -> float:
        """The smooth cost less the hard one. If it is large, the optimum rests on a close call."""
        return self.smooth_cost - self.cost

    def __repr__(self) -> str:
        return f"Optimum(cost={self.cost:.6g}, best={self.best})"

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `history`."""
        return self.history.copy()

    def plot(self) -> "Figure":
        """The hard and the smooth cost along the search."""
        from .plots import plot_search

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
) -> Optimum:
    """Find the values of lowest cost that keep to the constraints.

    A study whose rules are all schedules, or switch on crossing, is smooth, and goes to SciPy's
    SLSQP. A few hard thresholds go to their atlas if it is small, unless `draws`, `starts` or
    `steps` is given. Any other search follows its smoothed rules' gradients. An argument that is
    left out comes from the study file's `[optimize]` table, or has the default below.

    Args:
        study: The base scenario. A stochastic solver is refused.
        vary: `(lower, upper)`, or the text `"LO:HI"`, by study key. `KEY.*` stands for each entry
            of a list, or for a value in each region.
        cost: A differentiable function of a `Result`; by default, the study's weighted cost.
        peak_cap: The most infected allowed at any recorded time.
        starts: How many descents; 8. They start from the best of eight times as many spread-out
            points. A smooth problem stops once three agree, and with over 8 values has one start.
        steps: Adam steps in each, while the sigmoid narrows from at most 0.3 to 0.02; 40. Small
            random steps under the hard rule follow. SLSQP may take ten times as many.
        minimize: In place of `cost`: text as for an outcome, such as `"time_on(lockdown)"`.
        subject_to: Constraints between two such texts, such as `"peak(U) <= 400"`.
        draws: A `Fit`, or a table of joint draws. The mean over them is minimised.
        probability: The share of the draws in which each constraint must hold. Without it, each
            must hold on average.
        fresh_draws: Others, on which the answer is only tested. A `Fit` brings its own.
    """
    check_study(study)
    warn_if_float32()
    given = options_for(
        study,
        "optimize",
        vary=vary,
        peak_cap=peak_cap,
        starts=starts,
        steps=steps,
        minimize=minimize,
        subject_to=subject_to,
        draws=draws,
        probability=probability,
        fresh_draws=fresh_draws,
    )
    is_text = "minimize" in given and (cost is None or minimize is not None)
    search = Search(study, cost, [given["minimize"]] if is_text else [], DEFAULTS, given)
    fresh = _fresh_draws(search, given)
    goal, drawn = search.goal, search.draws
    weights = np.array([1.0 if is_text or cost else study.cost.infection, 1.0])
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


def _fresh_draws(search: Search, given: Options) -> Draws | None:
    drawn = search.draws
    if drawn is None:
        return None
    table = given.get("fresh_draws")
    if table is None and hasattr(type(given["draws"]), "fresh_draws"):
        table = given["draws"].fresh_draws
    fresh = checked_draws(search.study, table)
    if fresh is None:
        return None
    for key in set(drawn.keys).difference(fresh.keys):
        raise InputError(f"The fresh draws have no column {key}, as the others have.")
    return Draws(drawn.keys, fresh.values[order_of(drawn.keys, fresh.keys)])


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
