"""Whole people and random events, as steppers of the same loop."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..aliases import Numbers
from ..arrays import positive, tiny, whole
from ..errors import InputError
from ..models.leap import binomial, flow_rates, leap
from ..models.views import Parameters
from ..network.field import NetworkField
from .problem import Problem
from .status import Status
from .steppers import AbstractStepper, Dynamics, Progress

_STREAM = 2**31 + 1
"""Above every rule's stream of random numbers."""


class _Way(NamedTuple):
    start: Array
    end: Array
    hold: Array | None
    """For rates that change with time: how long they may be held still."""


class AbstractStochastic(AbstractStepper):
    """Initial values are rounded to whole people. The run depends on the study's seed, and has no gradient."""

    def _prepared(self, problem: Problem) -> Problem:
        if not isinstance(problem.field, NetworkField):
            raise InputError(
                "A stochastic run needs a compartment Model: its flows are the events."
            )
        return eqx.tree_at(lambda p: p.initial, problem, jax.tree.map(jnp.round, problem.initial))

    def _first_memory(self, x: Any) -> Array:
        """How many stops have been passed."""
        return jnp.zeros((), jnp.uint32)

    def __call__(
        self, dynamics: Dynamics, t0: Array, t1: Array, x: Any, args: Any, progress: Progress
    ) -> Any:
        problem, changed = args[:2]
        key = jax.random.fold_in(
            jax.random.fold_in(jax.random.key(problem.seed), _STREAM), progress.memory
        )
        healthy = progress.status == Status.OK
        # No stochastic stepper changes `progress.step`, so it stays a ten-thousandth of the run.
        way = _Way(
            t0, jnp.where(healthy, t1, t0), 5 * progress.step if dynamics.reads_time else None
        )
        x, finished = self._advance(problem.field, problem.parameters | changed, way, x, key)
        status = jnp.where(healthy & ~finished, Status.STALLED, progress.status)
        x = jax.tree.map(lambda people: jnp.where(status == Status.OK, people, jnp.nan), x)
        return x, progress._replace(status=status, memory=progress.memory + 1)

    @abc.abstractmethod
    def _advance(
        self, field: NetworkField, parameters: Any, way: _Way, x: Any, key: PRNGKeyArray
    ) -> Any:
        """The state at the way's end, and whether it got there."""


class Gillespie(AbstractStochastic):
    """Gillespie's direct method: exact, at a cost of one step an event. For small populations.

    A rate that depends on time is held still from one event to the next, and for at most 1/2,000 of the run.

    Args:
        max_events: The most events between two recorded times, after which the run has stalled.
    """

    max_events: int = eqx.field(static=True)

    def __init__(self, max_events: int = 1_000_000) -> None:
        self.max_events = whole("solver.max_events", max_events)

    def _advance(
        self, field: NetworkField, parameters: Any, way: _Way, x: Any, key: PRNGKeyArray
    ) -> Any:
        t0, t1, hold = way
        names, flows, shape = (
            field.model.compartments,
            field.model.flows,
            x[field.model.infected[0]].shape,
        )
        cells = np.arange((len(names) + 1) * np.prod(shape)).reshape(
            -1, *shape
        )  # the last block is the outside
        block = dict(zip([*names, None], cells, strict=True))
        ends = [(block[flow.source], block[flow.target]) for flow in flows]
        mobility = field.mobility(parameters)
        if mobility:
            assert field.network is not None
            weights, sources, targets = (
                field.open_weights(parameters),
                field.network.sources,
                field.network.targets,
            )
            ends += [
                (jnp.asarray(block[name])[..., sources], jnp.asarray(block[name])[..., targets])
                for name in mobility
            ]
        if not ends:
            return x, jnp.asarray(True)
        leaves, enters = (
            jnp.concatenate([jnp.ravel(end) for end in side]) for side in zip(*ends, strict=True)
        )

        def unpacked(flat: Array) -> dict[str, Array]:
            return dict(zip(names, flat.reshape(-1, *shape), strict=False))

        def event(now: Any) -> Any:
            t, flat, count = now
            until = t1 if hold is None else jnp.minimum(t + hold, t1)
            people = field.view(t if hold is None else (t + until) / 2, unpacked(flat))
            rates = flow_rates(flows, people, Parameters(parameters))
            rates += [
                rate * weights * jnp.floor(people[name])[..., sources]
                for name, rate in mobility.items()
            ]  # pyright: ignore[reportPossiblyUnboundVariable]
            running = jnp.cumsum(jnp.concatenate([rate.ravel() for rate in rates]))
            wait, pick = 1 - jax.random.uniform(jax.random.fold_in(key, count), (2,))
            t = jnp.where(running[-1] == 0, jnp.inf, t - jnp.log(wait) / (running[-1] + tiny()))
            which, happens = (
                jnp.argmax(running >= pick * running[-1]),
                jnp.where(t < until, 1.0, 0.0),
            )
            t = jnp.minimum(
                t, until
            )  # waits have no memory, so one that is cut short can be drawn again
            return t, flat.at[leaves[which]].add(-happens).at[enters[which]].add(happens), count + 1

        start = (t0, jnp.stack([*(x[name] for name in names), jnp.zeros(shape)]).ravel(), 0)
        t, flat, _ = jax.lax.while_loop(
            lambda now: (now[0] < t1) & (now[2] < self.max_events), event, start
        )
        return unpacked(flat), t >= t1


class BinomialLeap(AbstractStochastic):
    """Binomial leaps, for large populations. No compartment goes negative, whatever the step.

    Args:
        step: The longest leap. The bias is of the first order in it.
    """

    step: Numbers

    def __init__(self, step: float = 0.05) -> None:
        self.step = positive("solver.step", step)

    def _advance(
        self, field: NetworkField, parameters: Any, way: _Way, x: Any, key: PRNGKeyArray
    ) -> Any:
        t0, t1, _ = way
        count = jnp.ceil((t1 - t0) / self.step * (1 - 1e-6))
        length = (t1 - t0) / jnp.maximum(count, 1.0)

        def one(number: Array, x: Any) -> Any:
            local, travel = jax.random.split(jax.random.fold_in(key, number))
            view = field.view(t0 + (number.astype(length.dtype) + 0.5) * length, x)
            x = leap(field.model.flows, view, Parameters(parameters), local, length)
            return (
                _travelled(field, parameters, x, travel, length)
                if field.mobility(parameters)
                else x
            )

        return jax.lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), one, x), jnp.asarray(True)


def _travelled(
    field: NetworkField, parameters: Any, x: Any, key: PRNGKeyArray, length: Array
) -> Any:
    """Each region's travellers are shared among its edges, one edge of every region at a time."""
    network, mobility = field.network, field.mobility(parameters)
    assert network is not None
    order = jnp.argsort(network.sources)
    sources, targets, weights = (
        network.sources[order],
        network.targets[order],
        field.open_weights(parameters)[..., order],
    )
    first, after = (
        jnp.searchsorted(sources, jnp.arange(network.size), side=side) for side in ("left", "right")
    )
    people = jnp.stack([x[name] for name in mobility])
    total = jnp.zeros(people.shape[1:]).at[..., sources].add(weights)
    rates = jnp.stack(list(mobility.values())).reshape(-1, *(1,) * total.ndim)
    chance_a_weight = -jnp.expm1(-rates * total * length) / (total + tiny())

    def along(rank: Array, left: Any) -> Any:
        staying, mass, arriving = left
        edge = jnp.minimum(first + rank, len(sources) - 1)
        chance = jnp.where(first + rank < after, weights[..., edge], 0.0) * chance_a_weight
        going = binomial(
            jax.random.fold_in(key, rank), jnp.floor(staying), chance / (mass + tiny())
        )
        return staying - going, mass - chance, arriving.at[..., targets[edge]].add(going)

    start = (people, jnp.ones_like(people), jnp.zeros_like(people))
    staying, _, arriving = jax.lax.fori_loop(
        jnp.zeros((), first.dtype), (after - first).max(), along, start
    )
    return x | dict(zip(mobility, staying + arriving, strict=True))
