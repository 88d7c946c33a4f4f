"""Whole people and random events, as steppers of the same loop."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ...aliases import Changes, Numbers, State
from ...arrays import is_traced, positive, tiny, whole
from ...errors import InputError
from ...models.leap import flow_rates, leap
from ...models.model import counter
from ...models.views import Parameters
from ...network.field import NetworkField
from ...study.study import Study
from ..discontinuities.jumps import windows_of
from ..loop.readings import heights
from ..problem import Problem
from ..status import Status
from .leaping import Values, transferred, travelled
from .options import SolverOptions
from .stepper import AbstractStepper, Dynamics, FieldArguments, Progress

_STREAM = 2**31 + 1
"""Above every rule's stream of random numbers."""


class _Way(NamedTuple):
    problem: Problem
    changed: Changes
    start: Array
    end: Array
    hold: Array | None
    """For rates that change with time: how long they may be held still."""

    def tallied(self, t: Array, length: Array, x: State, peaks: Numbers) -> tuple[State, Numbers]:
        """With the outcomes' integrals and peaks, for a state that holds for `length` round `t`."""
        problem = self.problem
        if peaks is not None:
            reached = jnp.maximum(peaks, heights(problem, t, x, self.changed, None))
            peaks = jnp.where(length > 0, reached, peaks)
        areas = {
            term.key: x[term.key] + length * problem.measured(term, t, x, self.changed, {})
            for term in problem.outcomes.of_kind("integral")
        }
        return x | areas, peaks


class AbstractStochastic(AbstractStepper):
    """The state is rounded to whole people today, and follows the ODE until then.

    The run follows the seed, and has no gradient.
    """

    def __call__(
        self,
        dynamics: Dynamics,
        t0: Array,
        t1: Array,
        x: State,
        arguments: FieldArguments,
        progress: Progress,
    ) -> tuple[State, Progress]:
        today = arguments.problem.today
        if today is None:
            return self._by_chance(dynamics, t0, t1, x, arguments, progress)

        def by_the_ode() -> tuple[State, Progress]:
            stepper = SolverOptions(adjoint=diffrax.ForwardMode()).stepper()
            step = jnp.maximum(t1 - t0, progress.step)
            first = progress._replace(step=step, memory=stepper._first_memory(x))
            found, later = stepper(dynamics, t0, jnp.minimum(t1, today), x, arguments, first)
            return found, progress._replace(status=later.status)

        def by_chance() -> tuple[State, Progress]:
            names = arguments.problem.field.model.compartments
            whole = {name: jnp.where(t0 > today, x[name], jnp.round(x[name])) for name in names}
            end = jnp.where(t0 < today, t0, t1)  # under `vmap`, both branches may be taken
            return self._by_chance(dynamics, t0, end, x | whole, arguments, progress)

        return jax.lax.cond(t0 < today, by_the_ode, by_chance)

    def _by_chance(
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
        way = _Way(problem, arguments.changed, t0, jnp.where(is_healthy, t1, t0), hold)

        x, peaks, has_arrived = self._advance(way, x, progress.peaks, key)
        status = jnp.where(is_healthy & ~has_arrived, Status.STALLED, progress.status)
        x = jax.tree.map(lambda people: jnp.where(status == Status.OK, people, jnp.nan), x)
        return x, progress._replace(status=status, memory=progress.memory + 1, peaks=peaks)

    @abc.abstractmethod
    def _advance(
        self, way: _Way, x: State, peaks: Numbers, key: PRNGKeyArray
    ) -> tuple[State, Numbers, Array]:
        """The state and the peaks at the way's end, and whether it got there."""

    def _check(self, study: Study, times: Numbers) -> None:
        for name, rule in study.policy.items():
            if rule._crosses:
                raise InputError(
                    f'A stochastic run cannot take policy.{name}.timing = "crossing". Use '
                    '"decisions", and decide often, as with timeline.every = 1.'
                )
        if study._has_compartments and not is_traced((study.timeline, times)):
            _check_windows(study, times)

    def _prepared(self, problem: Problem) -> Problem:
        if not isinstance(problem.field, NetworkField):
            raise InputError(
                "A stochastic run needs a compartment Model: its flows are the events."
            )
        if problem.today is not None:
            return problem
        whole_people = jax.tree.map(jnp.round, problem.initial)
        return eqx.tree_at(lambda problem: problem.initial, problem, whole_people)

    def _first_memory(self, x: State) -> Array:
        """How many stops have been passed."""
        return jnp.zeros((), jnp.uint32)


def _check_windows(study: Study, times: Numbers) -> None:
    """Events are counted from stop to stop, so a window that ends at one must begin at one."""
    timeline = study.timeline
    for flow, length in windows_of(study):
        with jax.ensure_compile_time_eval():
            own = np.asarray(timeline._recorded_times()) if times is None else times
        stops = np.union1d(own, timeline.times)
        starts = np.maximum(stops - length, timeline.start)
        following = stops[np.searchsorted(stops, starts - 1e-6 * length)]
        if not np.allclose(following, starts, rtol=0, atol=1e-6 * length):
            raise InputError(
                f"In a stochastic run, incidence({flow}, {length:g}) must reach from one recorded "
                "time to another. Set timeline.resolution to a step that divides both the window "
                "and the time between decisions."
            )


class _Now(NamedTuple):
    t: Array
    cells: Array
    """Each compartment and running total in each place, and as many for the world outside."""
    areas: dict[str, Array]
    peaks: Numbers
    events: Numbers


class _Events(NamedTuple):
    """For each possible event, the cells that it takes a person from, puts them in, and counts."""

    leaves: Int[Array, " event"]
    enters: Int[Array, " event"]
    counts: Int[Array, " event"]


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
        self, way: _Way, x: State, peaks: Numbers, key: PRNGKeyArray
    ) -> tuple[State, Numbers, Array]:
        problem = way.problem
        field = problem.field
        names = [*field.model.compartments, *map(counter, problem.counted)]
        shape = problem.places.shape
        events = _possible_events(
            field, names, way.start, x, problem.values(way.start, way.changed)
        )

        def as_state(now: _Now) -> State:
            return dict(zip(names, now.cells.reshape(-1, *shape), strict=False)) | now.areas

        def next_event(now: _Now) -> _Now:
            until, time_of_rates = way.end, now.t
            if way.hold is not None:
                until = jnp.minimum(now.t + way.hold, way.end)
                time_of_rates = (now.t + until) / 2
            values = problem.values(time_of_rates, way.changed)
            running = jnp.cumsum(_event_rates(field, values, time_of_rates, as_state(now)))
            total = running[-1]

            wait, pick = 1 - jax.random.uniform(jax.random.fold_in(key, now.events), (2,))
            t = jnp.where(total == 0, jnp.inf, now.t - jnp.log(wait) / (total + tiny()))
            event = jnp.argmax(running >= pick * total)
            happens = jnp.where(t < until, 1.0, 0.0)
            cells = now.cells.at[events.leaves[event]].add(-happens)
            cells = cells.at[events.enters[event]].add(happens)
            if problem.counted:
                cells = cells.at[events.counts[event]].add(happens)
            # Waits have no memory, so one that is cut short can be drawn again.
            t = jnp.minimum(t, until)
            tallied, peaks = way.tallied((now.t + t) / 2, t - now.t, as_state(now), now.peaks)
            return _Now(
                t, cells, {name: tallied[name] for name in now.areas}, peaks, now.events + 1
            )

        def is_under_way(now: _Now) -> Array:
            return (now.t < way.end) & (now.events < self.max_events)

        cells = jnp.stack([*(x[name] for name in names), jnp.zeros(shape)]).ravel()
        areas = {name: area for name, area in x.items() if name not in names}
        last = jax.lax.while_loop(is_under_way, next_event, _Now(way.start, cells, areas, peaks, 0))
        return as_state(last), last.peaks, last.t >= way.end


def _possible_events(
    field: NetworkField, names: list[str], t: Array, x: State, values: Values
) -> _Events:
    """The last changes nothing, so that there is always one."""
    shape = x[names[0]].shape
    numbers = jnp.arange((len(names) + 1) * np.prod(shape)).reshape(-1, *shape)
    cells: Mapping[str | None, Array] = dict(zip([*names, None], numbers, strict=True))

    def counting(flow: str) -> Array:
        return cells.get(counter(flow), cells[None])

    found = [
        (cells[flow.source], cells[flow.target], counting(flow.name)) for flow in field.model.flows
    ]
    for route, moved, _ in field.transfers(field.view(t, x, values), Parameters(values)):
        counts = route.at_sources(counting(route.transfer.name))
        for name in moved:
            found.append((route.at_sources(cells[name]), route.at_targets(cells[name]), counts))
    for name in field.mobility(values):
        assert field.network is not None
        sources, targets = field.network.sources, field.network.targets
        found.append(
            (cells[name][..., sources], cells[name][..., targets], cells[None][..., sources])
        )
    nowhere = numbers.ravel()[-1:]
    found.append((nowhere, nowhere, nowhere))
    return _Events(*(_end_to_end(list(column)) for column in zip(*found, strict=True)))


def _event_rates(field: NetworkField, values: Values, t: Array, x: State) -> Array:
    """In the order of `_possible_events`."""
    view = field.view(t, x, values)
    rates = flow_rates(field.model.flows, view, Parameters(values))
    for route, moved, per_head in field.transfers(view, Parameters(values)):
        rates += [
            jnp.maximum(per_head, 0.0) * route.at_sources(jnp.floor(x[name])) for name in moved
        ]
    for name, mobility in field.mobility(values).items():
        assert field.network is not None
        whole_people = jnp.floor(x[name])[..., field.network.sources]
        rates.append(mobility * field.open_weights(values) * whole_people)
    return _end_to_end([*rates, jnp.zeros(1)])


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
        self, way: _Way, x: State, peaks: Numbers, key: PRNGKeyArray
    ) -> tuple[State, Numbers, Array]:
        field = way.problem.field
        span = way.end - way.start
        count = jnp.ceil(span / self.step * (1 - 1e-6))  # rounding must not add a leap
        length = span / jnp.maximum(count, 1.0)

        def one_leap(number: Array, reached: tuple[State, Numbers]) -> tuple[State, Numbers]:
            flows_key, travel_key = jax.random.split(jax.random.fold_in(key, number))
            middle = way.start + (number.astype(length.dtype) + 0.5) * length
            x, peaks = way.tallied(middle - length / 2, length / 2, *reached)
            values = way.problem.values(middle, way.changed)
            view, p = field.view(middle, x, values), Parameters(values)
            totals = {name: value for name, value in x.items() if name not in view}
            x = leap(field.model.flows, view, p, flows_key, length, totals)
            for place, moving in enumerate(field.transfers(view, p), start=1):
                x = transferred(moving, x, jax.random.fold_in(flows_key, 2**21 + place), length)
            if field.mobility(values):
                x = travelled(field, values, x, travel_key, length)
            return way.tallied(middle + length / 2, length / 2, x, peaks)

        x, peaks = jax.lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), one_leap, (x, peaks))
        return x, peaks, jnp.asarray(True)
