"""When a threshold rule is on: two thresholds, a reporting delay and a minimum duration, written once."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..arrays import is_traced, number, tiny
from ..errors import InputError
from ..labels.reading import read_value
from .rule import AbstractRule, Moment, Placed, Setting
from .switches import AbstractSwitch, Hard, blend


class AbstractThresholdRule(AbstractRule):
    """A rule that is on while a measure is above a threshold. Every such rule takes these arguments.

    Args:
        threshold: A number, or one for each region: in a list, or by name.
        off_threshold: Once on, the rule stays on until the measure is back at this level.
        delay: The rule sees the measure as it was this long ago, interpolated between decision times.
        min_duration: Once on, the rule stays on for at least this long.
        switch: `Hard()` by default.
    """

    threshold: Numbers
    off_threshold: Numbers | None
    delay: Numbers | None
    min_duration: Numbers | None
    switch: AbstractSwitch

    def _set_trigger(
        self,
        key: str,
        threshold: Any,
        off_threshold: Any,
        delay: Any,
        min_duration: Any,
        switch: Any,
        sign: int = 1,
    ) -> None:
        least = 0.0 if key != "when" else -math.inf
        self.threshold = read_value(f"policy.{key}.threshold", threshold, least)
        self.off_threshold = (
            None
            if off_threshold is None
            else read_value(f"policy.{key}.off_threshold", off_threshold, least)
        )
        self.delay = None if delay is None else number(f"policy.{key}.delay", delay)
        self.min_duration = (
            None if min_duration is None else number(f"policy.{key}.min_duration", min_duration)
        )
        self.switch = switch or Hard()
        if not isinstance(self.switch, AbstractSwitch):
            raise InputError(
                f"policy.{key}.switch must be Hard(), Sigmoid(width) or StraightThrough(width)."
            )
        on, off = self.threshold, self.off_threshold
        if not (isinstance(on, np.ndarray) and isinstance(off, np.ndarray)):
            return  # absent, traced or still labelled
        if (1 in {on.size, off.size} or on.shape == off.shape) and (sign * off > sign * on).any():
            raise InputError(
                f"policy.{key}.off_threshold must not be {'above' if sign > 0 else 'below'} its threshold."
            )

    def _placed(self) -> dict[str, Placed]:
        levels = {"threshold": self.threshold, "off_threshold": self.off_threshold}
        return {
            name: Placed(level, by_stratum=False)
            for name, level in levels.items()
            if level is not None
        }

    def _concerns(self, setting: Setting) -> Iterator[str]:
        timeline = setting.study.timeline
        if self.delay is not None and not is_traced((self.delay, timeline)):
            last_that_counts = timeline.times[-2] - timeline.start
            if 0 < last_that_counts <= self.delay:
                yield f"only ever sees the initial state: its delay, {self.delay:g}, outlasts the decision times."

    def _share_concerns(self, share: str = "prevalence") -> Iterator[str]:
        """For a rule that is on while a share of the people is above its threshold."""
        if not is_traced(self.threshold) and np.min(self.threshold) >= 1:
            yield (
                f"can never act: its threshold is {np.min(self.threshold):g}, and {share} is a share between 0 and 1. "
                "Write 5% as 0.05."
            )

    def _first_memory(
        self, moment: Moment, measure: Array, anywhere: bool = False
    ) -> dict[str, Array]:
        memory = {}
        if self.off_threshold is not None or self.min_duration is not None:
            shapes = map(
                jnp.shape,
                (
                    measure,
                    self.threshold,
                    0.0 if self.off_threshold is None else self.off_threshold,
                ),
            )
            off = jnp.zeros(() if anywhere else jnp.broadcast_shapes(*shapes))
            memory |= {"on": off, "age": off}
        if self.delay is not None:
            memory |= {
                "first": measure,
                "latest": measure,
                "rises": jnp.zeros((moment.count, *jnp.shape(measure))),
            }
            memory |= {"starts": jnp.zeros(moment.count), "lengths": jnp.ones(moment.count)}
        return memory | {"time": moment.time} if memory else memory

    def _trigger(
        self, moment: Moment, measure: Array, anywhere: bool = False, sign: int = 1
    ) -> tuple[Array, Array, dict[str, Array], Array | None]:
        """How far the rule is on, the measure as reported, the new memory, and the margin of the call."""
        memory = dict(moment.memory)
        elapsed = moment.time - memory.get("time", moment.time)
        if self.delay is not None:
            measure = _delayed(memory, moment, measure, elapsed, self.delay)
        margins = []

        def passes(threshold: Any) -> Array:
            value, level = sign * measure, sign * threshold
            nearest = 1 + ((value - level) / (jnp.abs(level) + tiny())).max()
            margins.append(
                self.switch.margin(nearest, 1.0) if anywhere else self.switch.margin(value, level)
            )
            return self.switch(value, level).max() if anywhere else self.switch(value, level)

        on = passes(self.threshold)
        if self.off_threshold is not None:
            on = blend(
                memory["on"],
                passes(sign * jnp.minimum(sign * self.off_threshold, sign * self.threshold)),
                on,
            )
        if self.min_duration is not None:
            memory["age"] = memory["age"] * memory["on"] + elapsed
            # Rounding must not add a whole interval to a duration that is a multiple of one.
            on = blend(
                memory["on"] * self.switch(self.min_duration, memory["age"] * (1 + 1e-5)), 1.0, on
            )
            memory["age"] *= memory["on"]
        memory |= {
            name: value for name, value in [("on", on), ("time", moment.time)] if name in memory
        }
        return (
            on,
            measure,
            memory,
            None if margins[0] is None else jnp.minimum(margins[0], margins[-1]),
        )


class AbstractPlainThresholdRule(AbstractThresholdRule):
    """A threshold rule with no arguments of its own."""

    def __init__(
        self,
        threshold: Any,
        *,
        off_threshold: Any = None,
        delay: Any = None,
        min_duration: Any = None,
        switch: AbstractSwitch | None = None,
    ) -> None:
        self._set_trigger(
            type(self).__name__.lower(), threshold, off_threshold, delay, min_duration, switch
        )


def _delayed(
    memory: dict[str, Array], moment: Moment, measure: Array, elapsed: Array, delay: Any
) -> Array:
    """Add `measure` to the history in `memory`, and read the history `delay` ago."""
    for name, entry in [
        ("rises", measure - memory["latest"]),
        ("starts", memory["time"]),
        ("lengths", elapsed),
    ]:
        memory[name] = memory[name].at[moment.index].set(entry)
    memory["latest"] = measure
    shares = jnp.clip(
        (moment.time - delay - memory["starts"]) / (memory["lengths"] + tiny()), 0.0, 1.0
    )
    return memory["first"] + (shares.reshape(-1, *(1,) * jnp.ndim(measure)) * memory["rises"]).sum(
        axis=0
    )
