"""The times at which the solver stops: to record the state, to let rules act, or both."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...aliases import Numbers
from ...decisions.policy import Policy
from ...study.timeline import Timeline

NO_GROUP = -1


class RuleGroup(NamedTuple):
    """Rules that act at the same times."""

    times: Numbers
    """`None` for the end of each interval of the timeline."""
    names: tuple[str, ...]


class Stops(NamedTuple):
    """Stops in time order, in rows. Rules act only at the last stop of a row.

    Attributes:
        group: Which group of rules acts at the end of each row; `None` if it is always the first.
        ordinal: How often that group has acted before.
        recorded: The positions of the recorded stops; `None` for the start and every stop.
        acting: The rows at which some group acts; `None` for all.
        own_intervals: How many recorded intervals the timeline itself has.
    """

    start: Float[Array, ""]
    times: Float[Array, "row stop"]
    group: Int[Array, " row"] | None
    ordinal: Int[Array, " row"]
    recorded: Int[Array, " time"] | None
    acting: Int[Array, " decision"] | None
    own_intervals: int = 0

    def recorded_times(self) -> Float[Array, " time"]:
        times = self.times.ravel()
        if self.recorded is None:
            return jnp.concatenate([self.start[None], times])
        return times[self.recorded]

    def decision_times(self) -> Float[Array, " decision"]:
        """The start, and then each time at which rules act."""
        row_ends = self.times[:, -1]
        acting = row_ends if self.acting is None else row_ends[self.acting]
        return jnp.concatenate([self.start[None], acting])


class Cut(NamedTuple):
    """How many rows, recorded times and decisions lie before today."""

    rows: int
    recorded: int
    acting: int

    @classmethod
    def at(cls, stops: Stops, today: float) -> "Cut":
        rows = int(np.sum(np.asarray(stops.times)[:, -1] < np.asarray(today, stops.times.dtype)))
        earlier = [() if own is None else own for own in (stops.recorded, stops.acting)]
        return cls(rows, *(int(np.sum(np.asarray(own) < rows)) for own in earlier))

    def before(self, stops: Stops) -> Stops:
        return _rows_of(stops, slice(self.rows))._replace(recorded=None, acting=None)

    def after(self, stops: Stops) -> Stops:
        def shifted(positions: Array | None, count: int) -> Array | None:
            return None if positions is None else jnp.maximum(positions[count:] - self.rows, 0)

        return _rows_of(stops, slice(self.rows, None))._replace(
            start=stops.times[self.rows - 1, -1],
            recorded=shifted(stops.recorded, self.recorded),
            acting=shifted(stops.acting, self.acting),
        )


def _rows_of(stops: Stops, rows: slice) -> Stops:
    group = None if stops.group is None else stops.group[rows]
    return stops._replace(times=stops.times[rows], group=group, ordinal=stops.ordinal[rows])


class _Events(NamedTuple):
    """Some times, each with the group that acts then and how often it has acted before."""

    times: Array
    group: np.ndarray
    ordinal: np.ndarray

    @classmethod
    def without_rules(cls, times: Array) -> "_Events":
        return cls(times, np.full(len(times), NO_GROUP), np.zeros(len(times), int))


def rule_groups(policy: Policy) -> list[RuleGroup]:
    """Each rule with times of its own is a group. Those that follow the timeline come last."""
    groups, on_timeline = [], []
    for name, rule in policy.items():
        if rule._follows_timeline:
            on_timeline.append(name)
        elif not rule._crosses:
            groups.append(RuleGroup(rule.own_times(), (name,)))
    return [*groups, RuleGroup(None, tuple(on_timeline))] if on_timeline else groups


def plan_stops(
    timeline: Timeline,
    groups: Sequence[RuleGroup],
    times: Numbers = None,
    record_after: bool = False,
) -> Stops:
    """Merge the recorded times, the timeline's by default, with those at which the groups act.

    Any of the times may be traced: the number of stops depends on their shapes alone. Stops may
    coincide, which leaves a step of length zero whose derivative in those times is still right.
    """
    start = jnp.asarray(timeline.start)
    if times is None:
        parts = timeline._parts
        regular = _Events.without_rules(timeline._recorded_times()[1:])
    else:
        parts = (1,) * timeline.steps
        regular = _Events.without_rules(jnp.asarray(timeline.times)[1:])

    scheduled = []
    for number, group in enumerate(groups):
        if group.times is None:
            interval_ends = np.cumsum(parts) - 1
            regular.group[interval_ends] = number
            regular.ordinal[interval_ends] = np.arange(len(parts))
        else:
            count = len(group.times)
            own = jnp.asarray(group.times)
            scheduled.append(_Events(own, np.full(count, number), np.arange(count)))

    if times is None and not scheduled:
        stops = _in_rows(start, regular, width=math.gcd(*parts))
    else:
        stops = _merged(start, regular, scheduled, times, record_after)
    return stops._replace(own_intervals=sum(timeline._parts))


def _in_rows(start: Array, regular: _Events, width: int) -> Stops:
    """The usual case needs no sorting. With wide rows, the loop looks for decisions less often."""
    rows = regular.times.reshape(-1, width)
    group = regular.group[width - 1 :: width]
    ordinal = jnp.asarray(regular.ordinal[width - 1 :: width])
    if (group == 0).all():
        return Stops(start, rows, None, ordinal, None, None)
    acting = jnp.asarray(np.flatnonzero(group == 0))
    return Stops(start, rows, jnp.asarray(group), ordinal, None, acting)


def _merged(
    start: Array,
    regular: _Events,
    scheduled: Sequence[_Events],
    times: Numbers,
    record_after: bool,
) -> Stops:
    """One stop a row. At one time the state is recorded, schedules act, and then the rest do."""
    wanted = _Events.without_rules(start[None] if times is None else jnp.asarray(times))
    events = [wanted, *scheduled, regular]
    given = jnp.concatenate([event.times for event in events])
    group = np.concatenate([event.group for event in events])
    ordinal = np.concatenate([event.ordinal for event in events])

    # Unlike `clip`, this keeps the whole gradient of a time that falls on either end.
    end = regular.times[-1]
    within = jnp.where(given < start, start, jnp.where(given > end, end, given))
    if record_after:
        is_wanted = np.arange(len(given)) < len(wanted.times)
        order = jnp.lexsort((is_wanted, within))
    else:
        order = jnp.argsort(within, stable=True)
    position = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))

    recorded = position[: len(wanted.times)]
    if times is None:
        recorded = jnp.concatenate([recorded, position[-len(regular.times) :]])
    acting = jnp.sort(position[np.flatnonzero(group != NO_GROUP)])
    in_time = jnp.where(given > end, NO_GROUP, group)  # what is scheduled too late never happens
    return Stops(
        start, within[order, None], in_time[order], jnp.asarray(ordinal)[order], recorded, acting
    )
