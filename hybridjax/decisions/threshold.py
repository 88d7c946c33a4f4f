"""Rules that are on while a measure is above a threshold.

Hysteresis, a reporting delay, a minimum duration and the record of when a rule is on are written
here once. A rule of this kind only says what it watches, and what it does.
"""

import abc
import dataclasses
import math
from collections.abc import Iterator
from contextvars import ContextVar
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import is_date, is_traced, number, tiny
from ..errors import InputError, brief, one_of
from ..labels.reading import Labelled, read_value
from .delay import History
from .rule import COMPARED, LEVELS, ON, AbstractRule, Decision, Moment
from .setting import Placed, Setting
from .switches import AbstractSwitch, Charted, Hard, blend

Timing = Literal["decisions", "crossing"]
CHECKS_ORDER = ContextVar("checks_order", default=True)
"""False while a rule's keys are set one by one, when its two thresholds may pass each other."""


class ThresholdMemory(NamedTuple):
    """What the rule keeps between decisions. Each part is `None` unless an option needs it."""

    time: Array | None
    """Of its last decision."""
    on: Array | None
    age: Array | None
    """How long it has been on."""
    history: History | None


class Comparison(NamedTuple):
    on: Array
    margin: Array | None


def _as_level(value: PlaceValue) -> Numbers:
    is_read = value is None or isinstance(value, np.ndarray | Labelled)
    return value if is_read else read_value("A rule's threshold", value, -math.inf)


def _as_duration(value: NumbersLike) -> Numbers:
    is_read = value is None or isinstance(value, np.ndarray)
    return value if is_read else number("A rule's delay or min_duration", value)


def _as_time(value: NumbersLike) -> Numbers:
    """A date stays one until a study puts it on its clock."""
    is_read = value is None or isinstance(value, np.ndarray) or is_date(value)
    return value if is_read else number("A rule's not_before", value, -math.inf)


class AbstractThresholdRule(AbstractRule):
    """Subclass this for a rule that is on while a measure is above a threshold.

    Declare its own values as fields, and write `watch` and `respond`. It then takes these
    arguments too, as every threshold rule does.

    Attributes:
        threshold: A number, or one for each region: in a list, or by name.
        off_threshold: Once on, the rule stays on until the measure is back at this level.
        delay: The rule sees the measure as it was this long ago, interpolated between decision
            times.
        min_duration: Once on, the rule stays on for at least this long.
        not_before: The rule does nothing until this time, or this date.
        switch: `Hard()` by default.
        timing: `"decisions"`: it looks at the measure at the timeline's decision times.
            `"crossing"`: it switches at the instant that the measure crosses, and `respond` is
            called at the start and at each switch. It then has a true gradient in its thresholds.
    """

    threshold: Numbers = eqx.field(converter=_as_level)
    off_threshold: Numbers = eqx.field(converter=_as_level, default=None, kw_only=True)
    delay: Numbers = eqx.field(converter=_as_duration, default=None, kw_only=True)
    min_duration: Numbers = eqx.field(converter=_as_duration, default=None, kw_only=True)
    switch: AbstractSwitch = eqx.field(default=Hard(), kw_only=True)
    not_before: Numbers = eqx.field(converter=_as_time, default=None, kw_only=True)
    timing: Timing = eqx.field(default="decisions", kw_only=True, static=True)

    _measure_name: ClassVar[str] = "measure"
    """What the record calls the measure."""
    _least_threshold: ClassVar[float] = 0.0
    _minds_today: ClassVar[bool] = True

    @abc.abstractmethod
    def watch(self, moment: Moment) -> Array:
        """The measure to compare with the threshold: one number, or one for each region."""

    @abc.abstractmethod
    def respond(self, moment: Moment, on: Array) -> Decision:
        """What to do. `on` is 1 or 0 under a hard switch, and in between under a smooth one."""

    def start(self, moment: Moment) -> ThresholdMemory:
        """The memory with which the rule begins."""
        return self._first_memory(moment, self.watch(moment))

    def __call__(self, moment: Moment) -> Decision:
        memory: ThresholdMemory = moment.memory
        measure = jnp.asarray(self.watch(moment), float)
        history = memory.history
        if history is not None:
            history = history.extended(moment.index, memory.time, moment.time, measure)
            measure = history.at(moment.time - self.delay)

        on, margin = self._compared(moment, measure)
        chart = {}
        if isinstance(self.switch, Charted):
            chart = {COMPARED: self._sign * measure, LEVELS: self._levels_met(moment, on)}
            margin = self._margin_at_any_threshold(moment)
            on = jnp.full(on.shape, jnp.sum(measure)) if self.switch.is_blind else on
        age = memory.age
        if self.min_duration is not None:
            on, age = self._held_on(on, memory, moment.time)

        if self.not_before is None:
            response = self._response(moment, on)
        else:
            has_begun = self._has_begun(moment)
            on = jnp.where(has_begun, on, 0.0)
            margin = None if margin is None else jnp.where(has_begun, margin, 1.0)
            response = _unless(~has_begun, self._response(moment, on), moment)
        return dataclasses.replace(
            response,
            seen={self._measure_name: measure, ON: on, **response.seen, **chart},
            memory=ThresholdMemory(
                time=None if memory.time is None else moment.time,
                on=None if memory.on is None else on,
                age=age,
                history=history,
            ),
            margin=margin,
        )

    def _has_begun(self, moment: Moment) -> Array:
        return moment.time >= self.not_before - 1e-9 * jnp.abs(self.not_before)

    def _levels_met(self, moment: Moment, on: Array) -> Array:
        """See `LEVELS`."""
        assert isinstance(self.switch, Charted)
        off = jnp.zeros(on.shape)
        levels = off + 1 if self.off_threshold is None else moment.memory.on + 1
        if self.min_duration is not None:
            is_held, _ = self._held_on(off, moment.memory, moment.time)
            levels *= 1 - is_held
        if self.not_before is not None:
            levels = jnp.where(self._has_begun(moment), levels, 0.0)
        if self._follows_timeline and not self.switch.keeps_last:
            levels = jnp.where(moment.index == moment.count - 1, 0.0, levels)
        return levels

    def _margin_at_any_threshold(self, moment: Moment) -> Array:
        """How near the measure is to a jump of its own."""
        return jnp.ones(())

    def _response(self, moment: Moment, on: Array) -> Decision:
        response = self.respond(moment, on)
        if not isinstance(response, Decision) or response.memory is not None:
            raise InputError(
                f"{type(self).__name__}.respond must return a Decision without memory; got "
                f"{brief(response)}. For a rule with memory of its own, subclass AbstractRule."
            )
        return response

    @property
    def _crosses(self) -> bool:
        return self.timing == "crossing"

    @property
    def _takes_steps(self) -> bool:
        """Whether it changes a parameter further at each decision."""
        return False

    def _ask(self, moment: Moment) -> None:
        self.watch(moment)

    @property
    def _sign(self) -> int:
        """1 for a rule that is on above its threshold, and -1 for one that is on below."""
        return 1

    def _acts_everywhere(self, moment: Moment) -> bool:
        """Whether it is on in all regions as soon as any one passes its threshold."""
        return False

    def _first_memory(self, moment: Moment, measure: Array) -> ThresholdMemory:
        off = history = None
        if self.off_threshold is not None or self.min_duration is not None:
            levels = [level for level in (self.threshold, self.off_threshold) if level is not None]
            shape = jnp.broadcast_shapes(*map(jnp.shape, (measure, *levels)))
            off = jnp.zeros(() if self._acts_everywhere(moment) else shape)
        if self.delay is not None:
            history = History.starting(jnp.asarray(measure, float), moment.count)
        needs_time = off is not None or history is not None
        return ThresholdMemory(moment.time if needs_time else None, off, off, history)

    def _compared(self, moment: Moment, measure: Array) -> Comparison:
        """With hysteresis: a rule that is on looks at the other threshold."""
        value, level = self._sign * measure, self._sign * self.threshold
        everywhere = self._acts_everywhere(moment)
        turning_on = self._passes(value, level, everywhere)
        if self.off_threshold is None:
            return turning_on

        # A search may move the two thresholds past each other. They then act as one.
        off_level = jnp.minimum(self._sign * self.off_threshold, level)
        staying_on = self._passes(value, off_level, everywhere)
        on = blend(moment.memory.on, staying_on.on, turning_on.on)
        if turning_on.margin is None or staying_on.margin is None:
            return Comparison(on, None)
        return Comparison(on, jnp.minimum(turning_on.margin, staying_on.margin))

    def _passes(self, value: Array, level: Array, everywhere: bool) -> Comparison:
        on = self.switch(value, level)
        if not everywhere:
            return Comparison(on, self.switch.margin(value, level))
        # Only the region that is furthest over its threshold can flip the decision.
        furthest = ((value - level) / (jnp.abs(level) + tiny())).max()
        return Comparison(on.max(), self.switch.margin(1 + furthest, 1.0))

    def _held_on(self, on: Array, memory: ThresholdMemory, time: Array) -> tuple[Array, Array]:
        """How far it is on, given its minimum duration; and its new age."""
        assert memory.on is not None and memory.age is not None and memory.time is not None
        age = memory.age * memory.on + (time - memory.time)
        # Rounding must not add a whole interval to a duration that is a multiple of one.
        is_too_young = self.switch(self.min_duration, age * (1 + 1e-5))
        return blend(memory.on * is_too_young, 1.0, on), age * memory.on

    @property
    def _key(self) -> str:
        """The rule's study key, unless a policy gives it another name."""
        return f"policy.{type(self).__name__.lower()}"

    def _set_options(
        self,
        threshold: PlaceValue,
        off_threshold: PlaceValue,
        delay: NumbersLike,
        min_duration: NumbersLike,
        switch: AbstractSwitch | None,
        timing: Timing,
        not_before: NumbersLike,
    ) -> None:
        """For a rule with an `__init__` of its own. Its errors name the rule."""
        key, least = self._key, self._least_threshold
        self.threshold = read_value(f"{key}.threshold", threshold, least)
        self.off_threshold = self.delay = self.min_duration = None
        if off_threshold is not None:
            self.off_threshold = read_value(f"{key}.off_threshold", off_threshold, least)
        if delay is not None:
            self.delay = number(f"{key}.delay", delay)
        if min_duration is not None:
            self.min_duration = number(f"{key}.min_duration", min_duration)
        self.switch = switch or Hard()
        self.timing = timing
        self.not_before = not_before

    def __check_init__(self) -> None:
        if not isinstance(self.switch, AbstractSwitch):
            raise InputError(
                f"{self._key}.switch must be Hard(), Sigmoid(width), StraightThrough(width) or "
                f"an AbstractSwitch of your own; got {brief(self.switch)}."
            )
        if one_of(f"{self._key}.timing", self.timing, ["decisions", "crossing"]) == "crossing":
            self._check_can_cross()
        if CHECKS_ORDER.get():
            self._check_order(self._key)

    def _check_order(self, key: str) -> None:
        on, off = self.threshold, self.off_threshold
        if not (isinstance(on, np.ndarray) and isinstance(off, np.ndarray)):
            return  # absent, traced or still labelled
        are_comparable = 1 in {on.size, off.size} or on.shape == off.shape
        if are_comparable and (self._sign * off > self._sign * on).any():
            side = "above" if self._sign > 0 else "below"
            raise InputError(
                f"{key}.off_threshold must not be {side} its threshold; they are "
                f"{brief(off.tolist())} and {brief(on.tolist())}."
            )

    def _check_can_cross(self) -> None:
        refusal = f'{self._key}.timing cannot be "crossing"'
        if self._takes_steps:
            raise InputError(
                f"{refusal}: this rule takes a step at each decision time. Use a `When` with "
                'update = "scale" or "set", which is simply on or off.'
            )
        if self.delay is not None:
            raise InputError(
                f"{refusal} with a delay. Watch a later compartment or flow, or decide at short "
                "intervals with timeline.every."
            )
        if not isinstance(self.switch, Hard):
            raise InputError(f"{refusal} with a smooth switch. It has a true gradient without one.")

    def _placed(self) -> dict[str, Placed]:
        placed = {"threshold": Placed(self.threshold, by_stratum=False)}
        if self.off_threshold is not None:
            placed["off_threshold"] = Placed(self.off_threshold, by_stratum=False)
        return placed

    def _concerns(self, setting: Setting) -> Iterator[str]:
        timeline = setting.study.timeline
        is_known = self.not_before is not None and not is_traced((self.not_before, timeline))
        if is_known and self.not_before >= timeline.end:
            yield f"can never act: it starts at {self.not_before:g}, and the run has ended by then."
        if self.delay is None or is_traced((self.delay, timeline)):
            return
        last_that_counts = timeline.times[-2] - timeline.start
        if 0 < last_that_counts <= self.delay:
            yield (
                f"only ever sees the initial state: its delay, {self.delay:g}, outlasts the "
                "decision times."
            )

    def _share_concerns(self, share: str = "prevalence") -> Iterator[str]:
        """For a rule that is on while a share of the people is above its threshold."""
        if not is_traced(self.threshold) and np.min(self.threshold) >= 1:
            yield (
                f"can never act: its threshold is {np.min(self.threshold):g}, and {share} is a "
                "share between 0 and 1. Write 5% as 0.05."
            )


def _unless(is_idle: Array, response: Decision, moment: Moment) -> Decision:
    """Some rules change a parameter even while they are off, but not before they start."""
    parameters = {
        name: jnp.where(is_idle, moment.parameters[name], value)
        for name, value in response.parameters.items()
    }
    return dataclasses.replace(response, parameters=parameters)


class AbstractPrevalenceRule(AbstractThresholdRule):
    """A threshold rule that watches each region's prevalence, and has no arguments of its own."""

    _measure_name: ClassVar[str] = "prevalence"

    def __init__(
        self,
        threshold: PlaceValue,
        *,
        off_threshold: PlaceValue = None,
        delay: NumbersLike = None,
        min_duration: NumbersLike = None,
        switch: AbstractSwitch | None = None,
        timing: Timing = "decisions",
        not_before: NumbersLike = None,
    ) -> None:
        self._set_options(threshold, off_threshold, delay, min_duration, switch, timing, not_before)

    def watch(self, moment: Moment) -> Array:
        """The infected share of each region."""
        return moment.x.prevalence
