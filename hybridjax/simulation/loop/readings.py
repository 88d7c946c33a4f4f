"""What outcomes read off a run while it goes: peaks, finals, integrals and counts."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...aliases import Changes, State
from ...models.model import counter
from ..problem import Past, Problem


def heights(
    problem: Problem, t: Array, x: State, changed: Changes, past: Past | None
) -> Float[Array, " peak"]:
    """The present value of all whose peak is wanted. Without a `past`, windows are left out."""
    found = []
    for term in problem.outcomes.of_kind("peak"):
        asked = problem.outcomes.measures[term.subject].incidences
        if past is None and any(length is not None for _, length in asked):
            found.append(jnp.asarray(-jnp.inf, float))
        else:
            found.append(problem.measured(term, t, x, changed, past or {}))
    return jnp.stack(found)


def final_readings(
    problem: Problem, t: Array, x: State, changed: Changes, past: Past
) -> dict[str, Array]:
    """By the keys of their terms. For a peak it is the last value, which may follow a jump."""
    outcomes, found = problem.outcomes, totals(problem, x)
    for term in (*outcomes.of_kind("final"), *outcomes.of_kind("peak")):
        found[term.key] = problem.measured(term, t, x, changed, past)
    return found


def totals(problem: Problem, x: State) -> dict[str, Array]:
    """The integrals and counts since the start."""
    found = {term.key: x[term.key] for term in problem.outcomes.of_kind("integral")}
    for term in problem.outcomes.of_kind("count"):
        among = problem.places.covered_by(term.labels)
        found[term.key] = x[counter(term.subject)].sum(where=among)
    return found
