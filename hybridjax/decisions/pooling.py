"""A rule's measure over strata or regions, whose parameters may differ from part to part.

People are added up first, so that `I / N` is the share of the whole. That alone would lose a
parameter that differs: `gamma * I` must count each part at its own `gamma`. So the measure is taken
at the parameters' means, and then corrected in each part by what that part's own values change.
Where no parameter differs, the correction is zero.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..models.model import Model
from ..models.views import Compartments, Parameters

Measure = Callable[[Compartments, Parameters], Numbers]


class _Parts(Compartments):
    """Each part's own people, beside the population of the whole."""

    def __init__(self, x: Compartments, whole: Compartments) -> None:
        super().__init__(x._values, x.t, x._living, x._infected, x._contacts)
        self.N = jnp.broadcast_to(whole.N, x.N.shape)

    @property
    def prevalence(self) -> Array:
        return self.infected / self.N


class _Pooled(Compartments):
    """The people of the whole. It notes if the measure asks for contacts, which only parts have."""

    def __init__(self, whole: Compartments) -> None:
        super().__init__(whole._values, whole.t, whole._living, whole._infected, None)
        self._was_mixed = False

    def mixed(self, shares: Array) -> Array:
        self._was_mixed = True
        return shares


def pooled_measure(measure: Measure, x: Compartments, p: Parameters, regions: bool) -> Array:
    """The measure in each region, or with `regions` in all of them together."""
    whole = _Pooled(x.pooled(regions))
    axes = _pooled_axes(x.N.ndim, regions)
    plain = jnp.asarray(measure(whole, p), float)
    if whole._was_mixed and x._contacts is not None:
        # A rate such as the incidence, which adds up as it stands.
        return jnp.broadcast_to(measure(x, p), x.N.shape).sum(axes)
    if not axes or plain.shape != x.N.shape:  # no parameter of the parts has entered
        return plain

    parts = _Parts(x, whole)
    means = _means(p, x.N.shape, axes)
    correction = jnp.broadcast_to(measure(parts, p) - measure(parts, means), x.N.shape)
    at_means = jnp.asarray(measure(whole, means), float)  # the same in every part
    return at_means[_first_part(axes)] + correction.sum(axes)


def is_additive(
    measure: Measure,
    model: Model,
    shape: tuple[int, ...],
    parameters: Mapping[str, Numbers],
    regions: bool,
) -> bool:
    """Whether the correction is exact: with everyone in one part, it gives that part's measure."""
    axes = _pooled_axes(len(shape), regions)
    if not any(np.ptp(value, axes).any() for value in parameters.values() if value.shape == shape):
        return True
    random = np.random.default_rng(0)
    p = Parameters(parameters)
    first = np.zeros(shape)
    first[_first_part(axes)] = 1.0
    state = {name: jnp.asarray(first * random.uniform(50, 150)) for name in model.compartments}
    with jax.ensure_compile_time_eval():
        x = model._view(jnp.zeros(()), state)
        own = jnp.asarray(measure(x.pooled(regions), p), float)
        if own.shape != shape:
            return True
        found = pooled_measure(measure, x, p, regions)
        return bool(np.allclose(found, own[_first_part(axes)], rtol=1e-4, atol=0))


def _pooled_axes(dimensions: int, regions: bool) -> tuple[int, ...]:
    return tuple(range(dimensions if regions else dimensions - 1))


def _first_part(axes: tuple[int, ...]) -> tuple[int, ...]:
    return (0,) * len(axes)


def _means(p: Parameters, shape: tuple[int, ...], axes: tuple[int, ...]) -> Parameters:
    def mean(value: Array) -> Array:
        if jnp.shape(value) != shape:
            return value
        # Measured from the first part's value, the mean of equal values is exact.
        first = value[(slice(1),) * len(axes)]
        return jnp.broadcast_to(first + (value - first).mean(axes, keepdims=True), shape)

    return Parameters({name: mean(value) for name, value in p.items()})
