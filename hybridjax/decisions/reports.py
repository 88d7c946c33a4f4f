"""What rules are told: a measure that comes late, and with noise."""

import copy
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike
from ..arrays import number
from ..errors import InputError, brief
from ..models.expressions import Expression
from ..models.model import Rate, hashable
from .events import NO_EVENT, AbstractEvents, arranged, due_now
from .pooling import pooled_measure
from .rule import Decision, Moment


class Report(eqx.Module):
    """A figure for each region, which comes out at each decision time. Rules read it by its name.

    Args:
        measure: As for `When`.
        delay: It tells of so long ago. Before the start, the state is the initial one.
        noise: From today on, it is multiplied by a log-normal factor with median 1 and this σ,
            which is drawn anew for each decision and region.
    """

    measure: Rate = eqx.field(static=True)
    delay: float = eqx.field(static=True)
    noise: Numbers

    def __init__(self, measure: str | Rate, delay: float = 0.0, noise: NumbersLike = 0.0) -> None:
        self.measure = Expression(measure) if isinstance(measure, str) else hashable(measure)
        if not callable(self.measure):
            raise InputError(
                f"reports.measure must be text or a function of (x, p); got {brief(measure)}."
            )
        self.delay = float(number("reports.delay", delay))
        self.noise = number("reports.noise", noise, 0, 10)


class Figures(NamedTuple):
    latest: Float[Array, " region"]
    waiting: Float[Array, "slot region"]
    """The values that have been measured, and are still to come out."""
    totals: list[Float[Array, "slot ..."]]
    """For each window, its flow's running total when that window opened."""


class _Ring(NamedTuple):
    """A buffer, with the number of the decision that is served at each of the rule's times."""

    written: tuple[int, ...]
    read: tuple[int, ...]

    def filled(self, first: Array) -> Array:
        ahead = np.maximum.accumulate(self.written) - self.read
        slots = 1 + np.max(ahead[np.array(self.read) != NO_EVENT], initial=0)
        return jnp.broadcast_to(first, (slots, *first.shape))

    def turned(self, slots: Array, value: Array, moment: Moment) -> tuple[Array, Array]:
        """The slots with the value written if that is due, and what is to be read."""
        positions = np.arange(len(slots), dtype=np.int32).reshape(-1, *(1,) * value.ndim)

        def is_due(numbers: tuple[int, ...]) -> Array:
            in_ring = (NO_EVENT if one == NO_EVENT else one % len(slots) for one in numbers)
            return positions == due_now(tuple(in_ring), moment)

        slots = jnp.where(is_due(self.written), value, slots)
        # An index in place of this sum would make XLA fetch a batch's values one by one.
        return slots, jnp.where(is_due(self.read), slots, 0.0).sum(axis=0)


class Reporter(AbstractEvents):
    """A report as a rule. The solver stops where it is measured and where its windows open."""

    report: Report
    today: float = eqx.field(static=True)
    delayed: _Ring = eqx.field(static=True)
    windows: tuple[tuple[str, float, _Ring], ...] = eqx.field(static=True)

    def __init__(self, report: Report, decisions: np.ndarray, today: float) -> None:
        self.report, self.today = report, today
        asked = {pair: None for text in self._texts() for pair in text.incidences}
        windows = [(flow, length) for flow, length in asked if length is not None]
        lags = [0.0, report.delay, *(report.delay + length for _, length in windows)]
        self.times, numbers = arranged(decisions, *(decisions[1:] - lag for lag in lags))
        published, measured, *opened = numbers
        self.delayed = _Ring(measured, published)
        pairs = zip(windows, opened, strict=True)
        self.windows = tuple((*window, _Ring(own, measured)) for window, own in pairs)

    def _measure(self, moment: Moment, counts: list[Array]) -> Array:
        x = copy.copy(moment.x)
        known = {window[:2]: count for window, count in zip(self.windows, counts, strict=True)}
        x._flows = lambda *asked: known[asked] if asked in known else moment.x._flows(*asked)
        found = pooled_measure(self.report.measure, x, moment.parameters, False)
        return jnp.broadcast_to(found, (len(moment.regions),))

    def _totals(self, moment: Moment) -> list[Array]:
        return [moment.x._flows(flow, math.inf) for flow, _, _ in self.windows]

    def start(self, moment: Moment) -> Figures:
        totals = self._totals(moment)
        first = self._measure(moment, totals)
        rings = [ring.filled(own) for (_, _, ring), own in zip(self.windows, totals, strict=True)]
        return Figures(first, self.delayed.filled(first), rings)

    def __call__(self, moment: Moment) -> Decision:
        known, rings, counts = moment.memory, [], []
        by_window = zip(self.windows, known.totals, self._totals(moment), strict=True)
        for (_, _, ring), slots, total in by_window:
            slots, earlier = ring.turned(slots, total, moment)
            rings.append(slots)
            counts.append(total - earlier)
        waiting, true = self.delayed.turned(known.waiting, self._measure(moment, counts), moment)
        published = due_now(self.delayed.read, moment)
        noise = jnp.where(moment.time >= self.today, self.report.noise, 0.0)
        factor = jnp.exp(noise * moment._normal(published, true.shape))
        latest = jnp.where(published == NO_EVENT, known.latest, true * factor)
        return Decision(seen={"value": latest}, memory=Figures(latest, waiting, rings))

    def _ask(self, moment: Moment) -> None:
        self._measure(moment, self._totals(moment))

    def _texts(self) -> tuple[Expression, ...]:
        measure = self.report.measure
        return (measure,) if isinstance(measure, Expression) else ()

    def _changes(self) -> tuple[str, ...]:
        return ()

    def _reads(self, parameter: str) -> bool:
        return all(parameter in text.names for text in self._texts())
