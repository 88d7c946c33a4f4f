"""The best thresholds and steps by gradient, and the trade-off behind them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy.stats import qmc

from ..arrays import interval, positive, whole
from ..compiling.fingerprint import Tracked
from ..config import warn_if_float32
from ..decisions.switches import Hard, Sigmoid
from ..errors import ComputationError, InputError, reporting_memory
from ..notes import silenced, warn
from ..simulation.diagnosis import diagnose
from ..simulation.jumps import warn_of_jumps
from ..simulation.result import Result
from ..simulation.simulate import bare, check_study, rerun_of, simulate
from ..simulation.steps import search_stepper
from ..study.keys import expanded, shapes_the_run
from ..study.options import options_for
from ..study.review import review, why_idle
from ..study.study import Study
from .descent import NARROWEST, Box, Path, Scorer, Scores, descend, hard_scores, leaders, ranked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCREENED_A_START = 8
_VERIFIED = 16
_MOST_KEYS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `optimize` returns.

    Attributes:
        best: The best value of each key.
        cost: Its cost under the hard rule, by the adaptive solver.
        smooth_cost: Its cost under the narrowest sigmoid of the search.
        initial_cost: The hard cost of the study as it was given.
        peak_infected: Its peak of infected.
        feasible: Whether that is within the cap. If no point was, `best` has the lowest peak found.
        study: The study with the best values.
        history: A row for each `step` of each `start`: the sigmoid's `width`, both costs, and the values.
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
        from .plots import plot_optimum

        return plot_optimum(self)


def checked_box(study: Study, vary: Any) -> Box:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("Name the keys to search: {KEY: (LO, HI)} in Python, or --vary KEY=LO:HI.")
    ranges = {}
    for key, given in expanded(study, vary).items():
        ranges[key] = interval(key, given)
        if shapes_the_run(key) or key == "seed":
            raise InputError(f"{key} cannot be searched by gradient. Sweep it.")
    if len(ranges) > _MOST_KEYS:
        raise InputError(
            f"There are {len(ranges):,} values to search; the limit is {_MOST_KEYS:,}."
        )
    return Box(tuple(ranges), *np.array(list(ranges.values())).T)


class Search:
    """A study, its box and its starting points, ready for any number of descents."""

    def __init__(
        self, study: Study, cost: Any, vary: Any = None, starts: int = 8, steps: int = 40
    ) -> None:
        if not study._has_compartments:
            raise InputError(
                "optimize needs a compartment Model. For a plain vector field, use jax.grad of simulate."
            )
        self.box, self.study = checked_box(study, vary), bare(study)
        self.starts, self.steps = (
            whole("starts", starts, 1, 1024),
            whole("steps", steps, 1, 100_000),
        )
        size = len(self.box.keys)
        corners = [study.set(self.box.named(np.full(size, unit))) for unit in (0.0, 0.5, 1.0)]
        review(*corners)
        warn_of_jumps(study, self.box.keys)
        self.scorer = Scorer(None if cost is None else Tracked(cost), search_stepper(corners))
        self.screened = qmc.Halton(size, seed=int(study.seed)).random(
            self.starts * _SCREENED_A_START
        )  # pyright: ignore[reportCallIssue]
        own = [study.get(key) for key in self.box.keys]
        if all(value is not None for value in own):
            self.screened[0] = self.box.unit(np.array([np.mean(value) for value in own]))

    def screen(self, weights: Any) -> Scores:
        batches = self.screened.reshape(_SCREENED_A_START, self.starts, -1)
        found = [
            hard_scores(self.scorer, self.study, self.box, batch, weights) for batch in batches
        ]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *found)

    def warn_of_idle_keys(self, weights: Any, path: Path) -> None:
        """Move each key to the far end of its range, at point after point. Warn if that never changes a score."""
        visited = path.units[:: -max(len(path.units) // 4, 1)]
        batches = [*self.screened.reshape(_SCREENED_A_START, self.starts, -1), *visited]

        def scores(units: np.ndarray) -> np.ndarray:
            return np.array(hard_scores(self.scorer, self.study, self.box, units, weights)[:2])

        unmoved = cache(lambda number: scores(batches[number]))

        def matters(at: int, number: int) -> bool:
            moved = batches[number].copy()
            moved[:, at] = np.where(moved[:, at] < 0.5, 1.0, 0.0)
            return not np.allclose(
                scores(moved), unmoved(number), rtol=1e-13, atol=0, equal_nan=True
            )

        for at, key in enumerate(self.box.keys):
            if not any(matters(at, number) for number in range(len(batches))):
                reason = (
                    why_idle(self.study, key)
                    or "the cost and the peak are the same wherever it was tried"
                )
                warn(f"{key} changes nothing, so its best value means nothing: {reason}.")

    def run(self, weights: Any, cap: float) -> Path:
        scores = self.screen(weights)
        if not np.isfinite(scores.cost).any():
            raise ComputationError("The cost is NaN or infinite at every starting point.")
        scale = float(np.median(np.abs(scores.cost[np.isfinite(scores.cost)]))) or 1.0
        units = self.screened[ranked(scores, cap)[: self.starts]]
        return descend(self.scorer, self.study, self.box, units, weights, self.steps, (scale, cap))


@reporting_memory()
def optimize(
    study: Study,
    vary: Mapping[str, Any] | None = None,
    *,
    cost: Callable[[Result], Any] | None = None,
    peak_cap: float | None = None,
    starts: int | None = None,
    steps: int | None = None,
) -> Optimum:
    """Find the values of lowest cost under the hard rule, by following the smoothed rule's gradient.

    An argument that is left out comes from the study file's `[optimize]` table, or has the default below.

    Args:
        study: The base scenario.
        vary: `(lower, upper)`, or the text `"LO:HI"`, by study key. `KEY.*` stands for each entry of a list,
            or for a value in each region.
        cost: A differentiable function of a `Result`; by default, the study's weighted cost.
        peak_cap: The most infected allowed at any recorded time.
        starts: How many descents; 8. They start from the best of eight times as many spread-out points.
        steps: Adam steps in each, while the sigmoid narrows from at most 0.3 to 0.02; 40. Half as many small
            random steps under the hard rule follow.
    """
    check_study(study)
    warn_if_float32()
    options = options_for(
        study, "optimize", vary=vary, peak_cap=peak_cap, starts=starts, steps=steps
    )
    cap = (
        float(positive("peak_cap", options.pop("peak_cap"))) if "peak_cap" in options else math.inf
    )
    search = Search(study, cost, **options)
    weights = np.array([study.cost.infection, 1.0])
    path = search.run(weights, cap)
    search.warn_of_idle_keys(weights, path)

    def scored(candidate: Study, switch: Any) -> Scores:
        with silenced():
            result = simulate(candidate.replace(policy=candidate.policy.switched(switch)))
        return jax.tree.map(float, _scores_of(search.scorer, result))

    # The search's fixed steps may misjudge a close call, so the adaptive solver has the last word.
    units = path.units.reshape(-1, len(search.box.keys))
    finalists = [search.box.named(units[at]) for at in leaders(path.hard, cap)[:_VERIFIED]]
    verified = Scores(*np.array([scored(study.set(values), Hard()) for values in finalists]).T)
    winner = ranked(verified, cap)[0]
    if not np.isfinite(verified.cost[winner]):
        raise ComputationError(
            "None of the best points could be solved adaptively. Try solver.method = kvaerno5."
        )
    best, feasible = study.set(finalists[winner]), bool(verified.peak[winner] <= cap)
    if not feasible:
        warn(
            f"No point in these ranges keeps the peak under {cap:g}; the lowest is {verified.peak[winner]:g}."
        )
    rerun = rerun_of(best.replace(policy=best.policy.switched(Hard())))
    diagnose(rerun(None), rerun)

    step, start = np.indices(path.widths.shape).reshape(2, -1)
    columns = {
        "start": start,
        "step": step,
        "width": path.widths.ravel(),
        "cost": path.hard.cost.ravel(),
    }
    columns |= {"smooth_cost": path.smooth.ravel(), "peak_infected": path.hard.peak.ravel()}
    return Optimum(
        finalists[winner],
        float(verified.cost[winner]),
        scored(best, Sigmoid(NARROWEST)).cost,
        scored(study, Hard()).cost,
        float(verified.peak[winner]),
        feasible,
        best,
        pd.DataFrame(columns | dict(zip(search.box.keys, search.box.values(units).T, strict=True))),
        len(search.screened) + len(units) + search.starts * search.steps + len(finalists),
    )


_scores_of = eqx.filter_jit(Scorer.of)


@reporting_memory()
def pareto(
    study: Study, vary: Mapping[str, Any] | None = None, *, weights: int = 9
) -> pd.DataFrame:
    """The policies that no other beats on both infection and restriction, by rising restriction.

    `infection` is the mean infected share, and `restriction` the rest of the study's cost. The search of
    `optimize` runs for several mixtures of the two, and every iterate is a candidate, under the hard rule.

    Args:
        study: The base scenario. Its `[optimize]` table applies.
        vary: As for `optimize`.
        weights: How many mixtures.
    """
    check_study(study)
    warn_if_float32()
    options = options_for(study, "optimize", vary=vary)
    cap = float(options.pop("peak_cap", math.inf))
    if not (study.cost.protection or study.cost.confinement):
        raise InputError(
            "A trade-off needs restriction to cost something: set cost.protection or cost.confinement."
        )
    search = Search(study, None, **options)
    screened = search.screen(np.ones(2))
    spans = np.array(
        [np.nanmax(term) - np.nanmin(term) for term in (screened.infection, screened.restriction)]
    )
    mixtures = np.linspace(0.03, 0.97, whole("weights", weights, 2, 1000))
    paths = [
        search.run(np.array([share, 1 - share]) / np.where(spans > 0, spans, 1.0), cap)
        for share in mixtures
    ]
    search.warn_of_idle_keys(np.ones(2), paths[0])
    units = np.concatenate(
        [search.screened, *(path.units.reshape(-1, len(search.box.keys)) for path in paths)]
    )
    scores = jax.tree.map(
        lambda *leaves: np.concatenate(leaves, axis=None), screened, *(path.hard for path in paths)
    )
    table = pd.DataFrame(
        {
            "infection": scores.infection,
            "restriction": scores.restriction,
            "peak_infected": scores.peak,
        }
    )
    table[list(search.box.keys)] = search.box.values(units)
    table = table[table["peak_infected"] <= cap].dropna().sort_values(["restriction", "infection"])  # pyright: ignore[reportCallIssue]
    lowest_so_far = table["infection"].cummin().shift(fill_value=np.inf)
    return table[table["infection"] < lowest_so_far].reset_index(drop=True)  # pyright: ignore[reportReturnType]
