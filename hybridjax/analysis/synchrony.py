"""How alike the regions' epidemics are."""

import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import tiny
from ..simulation.result import Result


def synchrony(result: Result) -> dict[str, Array]:
    """`spread`: the standard deviation of prevalence across regions over its mean, late in the run.

    It is averaged over the second half of the run, and is 0 when the regions move as one. This can be traced,
    so it serves as a sweep's measure.
    """
    model = result.study.model
    infected, people = (
        sum(result[name] for name in names) for names in (model.infected, model.living)
    )
    if result.study.strata is not None:
        infected, people = jnp.sum(infected, axis=1), jnp.sum(people, axis=1)
    prevalence = jnp.asarray(infected / (people + tiny()))
    spread, times = prevalence.std(axis=1) / (prevalence.mean(axis=1) + tiny()), result.times
    lengths = jnp.diff(jnp.maximum(times, (times[0] + times[-1]) / 2))
    return {"spread": (lengths * (spread[1:] + spread[:-1])).sum() / (2 * lengths.sum())}
