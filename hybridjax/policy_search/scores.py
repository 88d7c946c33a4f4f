"""What a point of the box costs, and which points are best."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike
from ..decisions.cost import Cost
from ..decisions.switches import AbstractSwitch, Hard
from ..simulation.result import Result
from ..simulation.simulate import solve
from ..simulation.steppers import AbstractStepper
from ..study.study import Study
from .box import Box, Points

CostFunction = Callable[[Result], NumbersLike]
Weights = Float[np.ndarray, "2"]
"""Of infection and of restriction. It is an array, so that new weights compile nothing."""


class Scores(NamedTuple):
    """Of one point, or of an array of them."""

    cost: Numbers
    peak: Numbers
    infection: Numbers
    restriction: Numbers


def scores_of(result: Result, cost: CostFunction | None, weights: Weights | None = None) -> Scores:
    """The cost is the user's function; or else the mixture by `weights`; or else the study's."""
    terms = result.cost_terms()
    measures = result.measures()
    restriction = result.study.cost._restriction(terms)
    if cost is not None:
        total = jnp.asarray(cost(result), float)
    elif weights is not None:
        infection_weight, restriction_weight = weights
        total = infection_weight * terms["infection"] + restriction_weight * restriction
    else:
        total = measures["cost"]
    return Scores(total, measures["peak_infected"], terms["infection"], restriction)


def restriction_names() -> list[str]:
    """The terms of a cost other than infection, for messages and labels."""
    names = [field.name for field in dataclasses.fields(Cost)]
    return [name for name in names if name != "infection" and not name.startswith("_")]


def with_switch(study: Study, switch: AbstractSwitch) -> Study:
    return study.replace(policy=study.policy._annealed(switch))


class Scorer(eqx.Module):
    """Runs a study at a point of the box, and scores it."""

    study: Study
    box: Box
    cost: CostFunction | None
    stepper: AbstractStepper

    def __call__(self, point: Array, switch: AbstractSwitch, weights: Weights) -> Scores:
        values = dict(zip(self.box.keys, self.box.values(point, jnp), strict=True))
        study = with_switch(self.study.set(values), switch)
        return scores_of(solve(study, None, self.stepper), self.cost, weights)


@eqx.filter_jit
def hard_scores(scorer: Scorer, points: Points, weights: Weights) -> Scores:
    return jax.lax.map(lambda point: scorer(point, Hard(), weights), points)


def concatenated(scores: Sequence[Scores]) -> Scores:
    """All their points in one flat list."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=None), *scores)


def ranked(scores: Scores, cap: float) -> np.ndarray:
    """Flat positions, best first: by the excess over the cap, then by cost."""
    cost = np.ravel(scores.cost)
    peak = np.ravel(scores.peak)
    excess = np.where(np.isfinite(cost + peak), np.maximum(peak - cap, 0.0), np.inf)
    return np.lexsort((cost, excess))  # its last key comes first


def ranked_distinct(scores: Scores, cap: float) -> np.ndarray:
    """As `ranked`, with one point for each cost, since many points make the same decisions."""
    order = ranked(scores, cap)
    _, firsts = np.unique(np.ravel(scores.cost)[order], return_index=True)
    return order[np.sort(firsts)]
