"""The best thresholds and steps by gradient, and the trade-off behind them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ..aliases import NumbersLike, Options
from ..arrays import positive, whole
from ..config import warn_if_float32
from ..decisions.switches import AbstractSwitch, Hard, Sigmoid
from ..errors import ComputationError, InputError, reporting_memory
from ..notes import silenced, warn
from ..simulation.diagnosis import diagnose
from ..simulation.simulate import check_study, rerun_of, simulate
from ..study.options import options_for
from ..study.study import Study
from .box import Box, Points
from .descent import NARROWEST, Iterates
from .scores import (
    CostFunction,
    Scores,
    concatenated,
    ranked,
    ranked_distinct,
    restriction_names,
    scores_of,
    with_switch,
)
from .search import Search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: Options = {"starts": 8, "steps": 40}

_FINALISTS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `optimize` returns.

    Attributes:
        best: The best value of each key.
        cost: Its cost under the hard rule, by the adaptive solver.
        smooth_cost: Its cost under the narrowest sigmoid of the search.
        initial_cost: The hard cost of the study as it was given.
        peak_infected: Its peak of infected.
        feasible: Whether that is within the cap. If no point was, `best` has the lowest peak
            found.
        study: The study with the best values.
        history: A row for each `step` of each `start`: the sigmoid's `width`, both costs, and the
            values.
        simulations: How many runs the search took. A gradient counts as one, beside its hard run.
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

        return plot_search(self.history, self.cost)


@reporting_memory()
def optimize(
    study: Study,
    vary: Mapping[str, NumbersLike] | None = None,
    *,
    cost: CostFunction | None = None,
    peak_cap: float | None = None,
    starts: int | None = None,
    steps: int | None = None,
) -> Optimum:
    """Find the values of lowest cost under the hard rule, by the smoothed rule's gradient.

    An argument that is left out comes from the study file's `[optimize]` table, or has the default
    below.

    Args:
        study: The base scenario.
        vary: `(lower, upper)`, or the text `"LO:HI"`, by study key. `KEY.*` stands for each entry
            of a list, or for a value in each region.
        cost: A differentiable function of a `Result`; by default, the study's weighted cost.
        peak_cap: The most infected allowed at any recorded time.
        starts: How many descents; 8. They start from the best of eight times as many spread-out
            points.
        steps: Adam steps in each, while the sigmoid narrows from at most 0.3 to 0.02; 40. Half as
            many small random steps under the hard rule follow.
    """
    check_study(study)
    warn_if_float32()
    options = DEFAULTS | options_for(
        study, "optimize", vary=vary, peak_cap=peak_cap, starts=starts, steps=steps
    )
    cap = float(positive("peak_cap", options["peak_cap"])) if "peak_cap" in options else math.inf
    search = Search(study, cost, options)
    weights = np.array([study.cost.infection, 1.0])
    iterates = search.run(weights, cap)
    search.warn_of_idle_keys(weights, iterates)

    # The search's fixed steps may misjudge a close call, so the adaptive solver has the last word.
    cost = search.scorer.cost
    points = iterates.flat_points
    leading = ranked_distinct(iterates.hard, cap)[:_FINALISTS]
    finalists = [search.box.named(point) for point in points[leading]]
    verified = [_adaptive_scores(study.set(values), Hard(), cost) for values in finalists]
    winner = ranked(concatenated(verified), cap)[0]
    scores = verified[winner]
    best = study.set(finalists[winner])
    _check_best(best, scores, cap)

    gradients = search.starts * search.steps
    return Optimum(
        best=finalists[winner],
        cost=scores.cost,
        smooth_cost=_adaptive_scores(best, Sigmoid(NARROWEST), cost).cost,
        initial_cost=_adaptive_scores(study, Hard(), cost).cost,
        peak_infected=scores.peak,
        feasible=scores.peak <= cap,
        study=best,
        history=_history(search.box, iterates),
        simulations=len(search.screened) + len(points) + gradients + len(finalists),
    )


_compiled_scores_of = eqx.filter_jit(scores_of)


def _adaptive_scores(study: Study, switch: AbstractSwitch, cost: CostFunction | None) -> Scores:
    with silenced():
        result = simulate(with_switch(study, switch))
    return jax.tree.map(float, _compiled_scores_of(result, cost))


def _check_best(best: Study, scores: Scores, cap: float) -> None:
    if not np.isfinite(scores.cost):
        raise ComputationError(
            "None of the best points could be solved adaptively. Try solver.method = kvaerno5."
        )
    is_feasible = scores.peak <= cap
    if not is_feasible:
        warn(
            f"No point in these ranges keeps the peak under {cap:g}; the lowest is {scores.peak:g}."
        )
    rerun = rerun_of(with_switch(best, Hard()))
    diagnose(rerun(None), rerun)


def _history(box: Box, iterates: Iterates) -> pd.DataFrame:
    step, start = np.indices(iterates.widths.shape)
    columns = {
        "start": start.ravel(),
        "step": step.ravel(),
        "width": iterates.widths.ravel(),
        "cost": iterates.hard.cost.ravel(),
        "smooth_cost": iterates.smooth_costs.ravel(),
        "peak_infected": iterates.hard.peak.ravel(),
    }
    return pd.DataFrame(columns | _value_columns(box, iterates.flat_points))


def _value_columns(box: Box, points: Points) -> dict[str, np.ndarray]:
    return dict(zip(box.keys, box.values(points).T, strict=True))


@reporting_memory()
def pareto(
    study: Study, vary: Mapping[str, NumbersLike] | None = None, *, weights: int = 9
) -> pd.DataFrame:
    """The policies that no other beats on both infection and restriction, by rising restriction.

    `infection` is the mean infected share, and `restriction` the rest of the study's cost. The
    search of `optimize` runs for several mixtures of the two, and every iterate is a candidate,
    under the hard rule.

    Args:
        study: The base scenario. Its `[optimize]` table applies.
        vary: As for `optimize`.
        weights: How many mixtures.
    """
    check_study(study)
    warn_if_float32()
    options = DEFAULTS | options_for(study, "optimize", vary=vary)
    cap = float(options.get("peak_cap", math.inf))
    if not study.cost._weighs_restriction:
        keys = " or ".join(f"cost.{name}" for name in restriction_names())
        raise InputError(f"A trade-off needs restriction to cost something: set {keys}.")
    search = Search(study, None, options)
    equal_weights = np.ones(2)
    screened = search.screen(equal_weights)
    # Each term is measured against its range, so that the mixtures spread along the whole front.
    ranges = np.array([_range_of(screened.infection), _range_of(screened.restriction)])
    shares = np.linspace(0.03, 0.97, whole("weights", weights, 2, 1000))
    descents = [search.run(np.array([share, 1 - share]) / ranges, cap) for share in shares]
    search.warn_of_idle_keys(equal_weights, descents[0])

    points = np.concatenate([search.screened, *(descent.flat_points for descent in descents)])
    scores = concatenated([screened, *(descent.hard for descent in descents)])
    columns = {
        "infection": scores.infection,
        "restriction": scores.restriction,
        "peak_infected": scores.peak,
    }
    table = pd.DataFrame(columns | _value_columns(search.box, points))
    return _undominated(table.loc[scores.peak <= cap].dropna())


def _range_of(term: np.ndarray) -> float:
    """From its lowest to its highest, or 1 if it does not vary."""
    size = float(np.nanmax(term) - np.nanmin(term))
    return size if size > 0 else 1.0


def _undominated(table: pd.DataFrame) -> pd.DataFrame:
    """The rows with less infection than all that have less restriction."""
    table = table.sort_values(["restriction", "infection"])
    lowest_before = table["infection"].cummin().shift(fill_value=np.inf)
    return table.loc[table["infection"] < lowest_before].reset_index(drop=True)
