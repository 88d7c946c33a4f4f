"""What a search minimises and what it must hold to, read off one run and then over the draws."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..aliases import Numbers, NumbersLike
from ..arrays import flag, number, positive, tiny
from ..compiling.fingerprint import Tracked
from ..errors import InputError
from ..simulation.results.inner import infected_from_today
from ..simulation.results.outcomes import outcome_values
from ..simulation.results.result import Result
from ..simulation.simulate import has_chance
from ..study.goals import constraints, outcome_name, with_texts
from ..study.outcomes import Term
from ..study.study import Study
from .horizon import leaning
from .options import SearchOptions

CostFunction = Callable[[Result], NumbersLike]
Weights = Float[np.ndarray, "2"]
"""Of the two terms of a cost. It is an array, so that new weights compile nothing."""


class Limit(NamedTuple):
    """A constraint: `smaller` is at most `larger`. Each is an outcome of the search's study.

    Attributes:
        size: What the gap between them is measured against; `None` for the larger itself.
        along: A peak in it. The constraint then holds at each stop, where it is smooth.
    """

    text: str
    smaller: str
    larger: str
    is_floor: bool
    """Whether it was written with the larger on the left."""
    size: float | None
    along: Term | None


class Reading(NamedTuple):
    """Of one run; or of several, which are then on the last axis."""

    terms: Float[Array, " 2"]
    peak: Array
    sides: list[Float[Array, " 2"]]
    """For each constraint, the smaller and the larger."""
    gaps: list[Float[Array, " part"]]
    """For each constraint, by how much it is broken, as a share of its size."""
    leans: Bool[Array, " check"]
    """Whether each is about to break at the end; and whether the infected then peak."""


class Scores(NamedTuple):
    """Of one point, or of an array of them. `excess` is the worst gap, or 0 if none is broken."""

    cost: Numbers
    peak: Numbers
    first: Numbers
    second: Numbers
    excess: Numbers


class Goal(eqx.Module):
    """The cost is a mixture of two terms: the user's, or else infection and restriction.

    Attributes:
        terms: The names of one or two outcomes.
        probability: In what share of the draws each constraint must hold; `None` for on average.
        joint: Whether that is the share in which all hold at once.
    """

    cost: Tracked | None
    peak_cap: Numbers
    terms: tuple[str, ...] = eqx.field(static=True)
    limits: tuple[Limit, ...] = eqx.field(static=True)
    probability: float | None = eqx.field(static=True)
    joint: bool = eqx.field(static=True, default=False)

    @property
    def texts(self) -> list[str]:
        """Of the constraints, in the order of their gaps."""
        cap = [] if self.peak_cap is None else [f"peak_infected <= {self.peak_cap:g}"]
        return [*(limit.text for limit in self.limits), *cap]

    @property
    def capped(self) -> list[str | None]:
        """For each constraint, the measure whose peak it caps, if any."""
        cap = [] if self.peak_cap is None else ["infected"]
        return [*(limit.along and limit.along.subject for limit in self.limits), *cap]

    def read(self, result: Result) -> Reading:
        outcomes = result.outcomes()
        infected = infected_from_today(result)
        sides = [jnp.stack([outcomes[one.smaller], outcomes[one.larger]]) for one in self.limits]
        gaps = [_gaps(limit, result, outcomes) for limit in self.limits]
        if self.peak_cap is not None:
            sides.append(jnp.stack([infected.max(), self.peak_cap]))
            gaps.append(infected / self.peak_cap - 1)
        if self.cost is not None:
            terms = [jnp.asarray(self.cost(result), float), 0.0]
        elif self.terms:
            terms = [*(outcomes[name] for name in self.terms), 0.0][:2]
        else:
            parts = result.cost_terms()
            terms = [parts["infection"], result.study.cost._restriction(parts)]
        return Reading(jnp.stack(terms), infected.max(), sides, gaps, leaning(result, gaps))

    def over_draws(
        self, readings: Reading, weights: Weights
    ) -> tuple[Scores, Float[Array, " gap"]]:
        """The scores, and every gap that must be at most 0."""
        first, second = readings.terms.mean(axis=-1)
        each = [jnp.concatenate(readings.gaps)] if self.joint and readings.gaps else readings.gaps
        gaps = jnp.concatenate([jnp.zeros(0), *map(self.deciding, each)])
        cost = weights[0] * first + weights[1] * second
        return Scores(cost, readings.peak.mean(), first, second, gaps.max(initial=0.0)), gaps

    def deciding(self, gaps: Float[Array, "part draw"]) -> Float[Array, " part"]:
        """The gaps of the draws that decide whether a constraint holds."""
        draws = gaps.shape[1]
        if draws == 1:
            return gaps[:, 0]
        worst = gaps.max(axis=0)
        if self.probability is None:
            return worst.mean(keepdims=True)
        kept = jnp.argsort(jax.lax.stop_gradient(worst))[: self.needed(draws)]
        return gaps[:, kept].max(axis=1)

    def needed(self, draws: int) -> int:
        """In how many of them each constraint must hold."""
        return math.ceil((self.probability or 1.0) * draws - 1e-9)


def _gaps(limit: Limit, result: Result, outcomes: dict[str, Array]) -> Float[Array, " part"]:
    def gap(values: dict[str, Array]) -> Array:
        size = limit.size or jnp.abs(values[limit.larger]) + tiny()
        return jnp.atleast_1d((values[limit.smaller] - values[limit.larger]) / size)

    if limit.along is None:
        return gap(outcomes)
    # Where a higher peak helps, the gap at any other stop is no matter.
    by_stop, whole = gap(outcome_values(result, limit.along)), gap(outcomes)
    return jnp.where(by_stop <= whole, by_stop, whole)


def checked_goal(
    study: Study, cost: CostFunction | None, terms: Sequence[object], options: SearchOptions
) -> tuple[Study, Goal]:
    """The goal, and the study with only the outcomes that it reads."""
    if cost is not None and terms:
        raise InputError("Give `cost` or `minimize`, but not both.")
    given = constraints(options.subject_to)
    sides = [side for one in given for side in (one.smaller, one.larger)]
    study = with_texts(study, [*terms, *sides], keeps_others=cost is not None)

    limits = []
    for one in given:
        names = outcome_name(one.smaller), outcome_name(one.larger)
        peaks = study.outcomes.needed_for(names).of_kind("peak")
        limits.append(Limit(one.text, *names, one.is_floor, one.size, next(iter(peaks), None)))
    varied = map(str, options.vary or ())
    cap, probability = options.peak_cap, options.probability
    if probability is not None and options.draws is None and not has_chance(study, varied):
        raise InputError(
            "A probability needs draws to hold in: give `draws`, or --draws FILE. Or give the "
            "study a drift, noise in a report, or a stochastic solver."
        )
    joint = flag("joint", options.joint)
    if joint and probability is None:
        raise InputError(
            "`joint` says that the constraints share one `probability`. Give that too."
        )
    return study, Goal(
        cost=None if cost is None else Tracked(cost),
        peak_cap=None if cap is None else positive("peak_cap", cap),
        terms=tuple(map(outcome_name, terms)),
        limits=tuple(limits),
        joint=joint,
        probability=None
        if probability is None
        else float(number("probability", probability, 0.01, 1)),
    )
