"""Whole people and random events, as steppers of the same loop."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..aliases import Numbers, State
from ..arrays import positive, tiny, whole
from ..errors import InputError
from ..models.leap import binomial, flow_rates, leap
from ..models.views import Parameters
from ..network.field import NetworkField
from .problem import Problem
from .status import Status
from .steppers import AbstractStepper, Dynamics, FieldArguments, Progress

_STREAM = 2**31 + 1
"""Above every rule's stream of random numbers."""

Values = Mapping[str, Array]


class _Way(NamedTuple):
    start: Array
    end: Array
    hold: Array | None
    """For rates that change with time: how long they may be held still."""


class AbstractStochastic(AbstractStepper):
    """Initial values are rounded to whole people. The run follows the seed, and has no gradient."""

    def __call__(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
    ) -> tuple[State, Progress]:
        problem = arguments.problem
        stream = jax.random.fold_in(jax.random.key(problem.seed), _STREAM)
        key = jax.random.fold_in(stream, progress.memory)
        is_healthy = progress.status == Status.OK
        # No stochastic stepper changes `progress.step`, so it stays a ten-thousandth of the run.
        hold = 5 * progress.step if dynamics.reads_time else None
        way = _Way(t0, jnp.where(is_healthy, t1, t0), hold)

        parameters = problem.parameters | arguments.changed
        x, has_arrived = self._advance(problem.field, parameters, way, x, key)
        status = jnp.where(is_healthy & ~has_arrived, Status.STALLED, progress.status)
        x = jax.tree.map(lambda people: jnp.where(status == Status.OK, people, jnp.nan), x)
        return x, progress._replace(status=status, memory=progress.memory + 1)

    @abc.abstractmethod
    def _advance(
        self, field: NetworkField, parameters: Values, way: _Way, x: State, key: PRNGKeyArray
    ) -> tuple[State, Array]:
        """The state at the way's end, and whether it got there."""

    def _prepared(self, problem: Problem) -> Problem:
        if not isinstance(problem.field, NetworkField):
            raise InputError(
                "A stochastic run needs a compartment Model: its flows are the events."
            )
        whole_people = jax.tree.map(jnp.round, problem.initial)
        return eqx.tree_at(lambda problem: problem.initial, problem, whole_people)

    def _first_memory(self, x: State) -> Array:
        """How many stops have been passed."""
        return jnp.zeros((), jnp.uint32)


class _Now(NamedTuple):
    t: Array
    cells: Array
    """Every compartment in every place, and then as many cells for the world outside."""
    events: Numbers


class Gillespie(AbstractStochastic):
    """Gillespie's direct method: exact, at a cost of one step an event. For small populations.

    A rate that depends on time is held still from one event to the next, and for at most 1/2,000
    of the run.

    Args:
        max_events: The most events between two recorded times, after which the run has stalled.
    """

    max_events: int = eqx.field(static=True)

    def __init__(self, max_events: int = 1_000_000) -> None:
        self.max_events = whole("solver.max_events", max_events)

    def _advance(
        self, field: NetworkField, parameters: Values, way: _Way, x: State, key: PRNGKeyArray
    ) -> tuple[State, Array]:
        names = field.model.compartments
        shape = x[names[0]].shape
        if not field.model.flows and not field.mobility(parameters):
            return x, jnp.asarray(True)
        leaves, enters = _event_cells(field, parameters, shape)

        def as_state(cells: Array) -> State:
            return dict(zip(names, cells.reshape(-1, *shape), strict=False))

        def next_event(now: _Now) -> _Now:
            until, time_of_rates = way.end, now.t
            if way.hold is not None:
                until = jnp.minimum(now.t + way.hold, way.end)
                time_of_rates = (now.t + until) / 2
            rates = _event_rates(field, parameters, time_of_rates, as_state(now.cells))
            running = jnp.cumsum(rates)
            total = running[-1]

            wait, pick = 1 - jax.random.uniform(jax.random.fold_in(key, now.events), (2,))
            t = jnp.where(total == 0, jnp.inf, now.t - jnp.log(wait) / (total + tiny()))
            event = jnp.argmax(running >= pick * total)
            happens = jnp.where(t < until, 1.0, 0.0)
            cells = now.cells.at[leaves[event]].add(-happens).at[enters[event]].add(happens)
            # Waits have no memory, so one that is cut short can be drawn again.
            return _Now(jnp.minimum(t, until), cells, now.events + 1)

        def is_under_way(now: _Now) -> Array:
            return (now.t < way.end) & (now.events < self.max_events)

        cells = jnp.stack([*(x[name] for name in names), jnp.zeros(shape)]).ravel()
        last = jax.lax.while_loop(is_under_way, next_event, _Now(way.start, cells, 0))
        return as_state(last.cells), last.t >= way.end


def _event_cells(
    field: NetworkField, parameters: Values, shape: tuple[int, ...]
) -> tuple[Int[Array, " event"], Int[Array, " event"]]:
    """The cell that each possible event takes a person from, and the one that it puts them in."""
    names = [*field.model.compartments, None]
    numbers = np.arange(len(names) * np.prod(shape)).reshape(-1, *shape)
    cells = dict(zip(names, jnp.asarray(numbers), strict=True))
    leaves = [cells[flow.source] for flow in field.model.flows]
    enters = [cells[flow.target] for flow in field.model.flows]
    for name in field.mobility(parameters):
        assert field.network is not None
        leaves.append(cells[name][..., field.network.sources])
        enters.append(cells[name][..., field.network.targets])
    return _end_to_end(leaves), _end_to_end(enters)


def _event_rates(field: NetworkField, parameters: Values, t: Array, x: State) -> Array:
    """In the order of `_event_cells`."""
    rates = flow_rates(field.model.flows, field.view(t, x), Parameters(parameters))
    for name, mobility in field.mobility(parameters).items():
        assert field.network is not None
        whole_people = jnp.floor(x[name])[..., field.network.sources]
        rates.append(mobility * field.open_weights(parameters) * whole_people)
    return _end_to_end(rates)


def _end_to_end(arrays: list[Array]) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


class BinomialLeap(AbstractStochastic):
    """Binomial leaps, for large populations. No compartment goes negative, whatever the step.

    Args:
        step: The longest leap. The bias is of the first order in it.
    """

    step: Numbers

    def __init__(self, step: float = 0.05) -> None:
        self.step = positive("solver.step", step)

    def _advance(
        self, field: NetworkField, parameters: Values, way: _Way, x: State, key: PRNGKeyArray
    ) -> tuple[State, Array]:
        span = way.end - way.start
        count = jnp.ceil(span / self.step * (1 - 1e-6))  # rounding must not add a leap
        length = span / jnp.maximum(count, 1.0)

        def one_leap(number: Array, x: State) -> State:
            flows_key, travel_key = jax.random.split(jax.random.fold_in(key, number))
            middle = way.start + (number.astype(length.dtype) + 0.5) * length
            view = field.view(middle, x)
            x = leap(field.model.flows, view, Parameters(parameters), flows_key, length)
            if field.mobility(parameters):
                x = _travelled(field, parameters, x, travel_key, length)
            return x

        x = jax.lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), one_leap, x)
        return x, jnp.asarray(True)


class _Departures(NamedTuple):
    staying: Array
    chance_left: Array
    """The probability of all that has not been drawn yet, staying at home included."""
    arriving: Array


def _travelled(
    field: NetworkField, parameters: Values, x: State, key: PRNGKeyArray, length: Array
) -> State:
    """Each region's travellers are shared among its edges, one edge of every region at a time."""
    network, mobility = field.network, field.mobility(parameters)
    assert network is not None
    order = jnp.argsort(network.sources)
    sources, targets = network.sources[order], network.targets[order]
    weights = field.open_weights(parameters)[..., order]
    regions = jnp.arange(network.size)
    first_edge = jnp.searchsorted(sources, regions, side="left")
    edge_count = jnp.searchsorted(sources, regions, side="right") - first_edge

    people = jnp.stack([x[name] for name in mobility])
    weight_out = jnp.zeros(people.shape[1:]).at[..., sources].add(weights)
    rates = jnp.stack(list(mobility.values())).reshape(-1, *(1,) * weight_out.ndim)
    chance_a_weight = -jnp.expm1(-rates * weight_out * length) / (weight_out + tiny())

    def along_one_edge(rank: Array, so_far: _Departures) -> _Departures:
        staying, chance_left, arriving = so_far
        edge = jnp.minimum(first_edge + rank, len(sources) - 1)
        chance = jnp.where(rank < edge_count, weights[..., edge], 0.0) * chance_a_weight
        edge_key = jax.random.fold_in(key, rank)
        going = binomial(edge_key, jnp.floor(staying), chance / (chance_left + tiny()))
        arriving = arriving.at[..., targets[edge]].add(going)
        return _Departures(staying - going, chance_left - chance, arriving)

    nobody_yet = _Departures(people, jnp.ones_like(people), jnp.zeros_like(people))
    first_rank = jnp.zeros((), first_edge.dtype)
    moved = jax.lax.fori_loop(first_rank, edge_count.max(), along_one_edge, nobody_yet)
    return x | dict(zip(mobility, moved.staying + moved.arriving, strict=True))
