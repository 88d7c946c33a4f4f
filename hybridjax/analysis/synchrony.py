"""How alike the regions' epidemics are."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import tiny
from ..simulation.results.result import Result


def synchrony(result: Result) -> dict[str, Array]:
    """`spread`: the standard deviation of prevalence across regions over its mean, late in the run.

    It is averaged over the second half of the run, and is 0 when the regions move as one. This can
    be traced, so it serves as a sweep's measure.
    """
    model = result.study.model
    infected = _by_region(result, model.infected)
    people = _by_region(result, model.living)
    prevalence = infected / (people + tiny())
    spread = prevalence.std(axis=1) / (prevalence.mean(axis=1) + tiny())
    # The trapezoid rule, in which the intervals before the middle have no length.
    times = result.times
    middle = (times[0] + times[-1]) / 2
    lengths = jnp.diff(jnp.maximum(times, middle))
    return {"spread": (lengths * (spread[1:] + spread[:-1])).sum() / (2 * lengths.sum())}


def _by_region(result: Result, compartments: tuple[str, ...]) -> Float[Array, "time region"]:
    people = jnp.asarray(sum(result[name] for name in compartments))
    return people if result.study.strata is None else people.sum(axis=1)
