"""A rule's measure over strata or regions, whose parameters may differ from part to part.

People are added up first, so that `I / N` is the share of the whole. That alone would lose a
parameter that differs: `gamma * I` must count each part at its own `gamma`. So the measure is taken
at the parameters' means, and then corrected in each part by what that part's own values change.
Where no parameter differs, the correction is zero.
"""

from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..models.model import Model
from ..models.views import AnyClock, Compartments, Parameters

Measure = Callable[[Compartments, Parameters], Numbers]


class _Parts(Compartments):
    """Each part's own people, beside the population of the whole."""

    def __init__(self, x: Compartments, whole: Compartments) -> None:
        super().__init__(x._values, x.t, x._living, x._infected, x._contacts, x._clock, x._flows)
        self.N = jnp.broadcast_to(whole.N, x.N.shape)

    @property
    def prevalence(self) -> Array:
        return self.infected / self.N

    def _over_strata(self, people: Array) -> Array:
        return people  # the parts are added up afterwards


class _Pooled(Compartments):
    """The people of the whole. It notes if the measure asks for contacts, which only parts have."""

    def __init__(self, whole: Compartments) -> None:
        super().__init__(
            whole._values, whole.t, whole._living, whole._infected, None, whole._clock, whole._flows
        )
        self._was_mixed = False

    def mixed(self, shares: Array) -> Array:
        self._was_mixed = True
        return shares

    def _over_strata(self, people: Array) -> Array:
        return people


def pooled_measure(
    measure: Measure, x: Compartments, p: Parameters, regions: bool, among: np.ndarray | None = None
) -> Array:
    """The measure in each region, or with `regions` in all of them together.

    With `among`, only the people in the places where that is true are counted.
    """

    def counted(people: Numbers) -> Numbers:
        return people if among is None else jnp.where(among, people, 0.0)

    everyone = x
    if among is not None:
        x = x._mapped(counted, x._contacts)
    whole = _Pooled(x.pooled(regions))
    axes = _pooled_axes(x.N.ndim, regions)
    plain = jnp.asarray(measure(whole, p), float)
    if whole._was_mixed and x._contacts is not None:
        # A rate such as the incidence, which adds up as it stands.
        return counted(jnp.broadcast_to(measure(everyone, p), x.N.shape)).sum(axes)
    if not axes or plain.shape != x.N.shape:  # no parameter of the parts has entered
        return plain

    parts = _Parts(x, whole)
    means = _means(p, x.N.shape, axes, among)
    correction = counted(jnp.broadcast_to(measure(parts, p) - measure(parts, means), x.N.shape))
    at_means = jnp.asarray(measure(whole, means), float)  # the same in every part
    return at_means[_first_part(axes)] + correction.sum(axes)


def is_additive(
    measure: Measure,
    model: Model,
    shape: tuple[int, ...],
    parameters: Mapping[str, Numbers],
    regions: bool,
    reports: Collection[str] = (),
) -> bool:
    """Whether the correction is exact: with everyone in one part, it gives that part's measure."""
    axes = _pooled_axes(len(shape), regions)
    if not any(np.ptp(value, axes).any() for value in parameters.values() if value.shape == shape):
        return True
    random = np.random.default_rng(0)
    p = Parameters(parameters)
    first = np.zeros(shape)
    first[_first_part(axes)] = 1.0
    names = [*model.compartments, *reports]
    state = {name: jnp.asarray(first * random.uniform(50, 150)) for name in names}
    with jax.ensure_compile_time_eval():
        x = model._view(jnp.zeros(()), state, AnyClock())
        x._flows = lambda *_: state[model.compartments[0]] / 7
        own = jnp.asarray(measure(x.pooled(regions), p), float)
        if own.shape != shape:
            return True
        found = pooled_measure(measure, x, p, regions)
        return bool(np.allclose(found, own[_first_part(axes)], rtol=1e-4, atol=0))


def _pooled_axes(dimensions: int, regions: bool) -> tuple[int, ...]:
    return tuple(range(dimensions if regions else dimensions - 1))


def _first_part(axes: tuple[int, ...]) -> tuple[int, ...]:
    return (0,) * len(axes)


def _means(
    p: Parameters, shape: tuple[int, ...], axes: tuple[int, ...], among: np.ndarray | None
) -> Parameters:
    def mean(value: Array) -> Array:
        if jnp.shape(value) != shape:
            return value
        # Measured from the first part's value, the mean of equal values is exact.
        first = value[(slice(1),) * len(axes)]
        excess = jnp.mean(value - first, axes, keepdims=True, where=among)
        return jnp.broadcast_to(first + excess, shape)

    return Parameters({name: mean(value) for name, value in p.items()})
