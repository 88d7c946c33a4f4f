"""How far a run's thresholds could move before one of its decisions would change.

Each comparison of a measure with a threshold holds that threshold on one side of the measure. So
the thresholds that give the same history of decisions form a box.

All of this is in signed values: a rule that is on below its threshold has both turned round.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..aliases import Numbers
from ..arrays import tiny
from ..decisions.rule import COMPARED, LEVELS
from ..decisions.threshold import AbstractThresholdRule
from ..decisions.tiers import Tiers
from ..simulation.results.result import Result

_FEW_PLACES = 16


class Cuts(NamedTuple):
    """What each decision of a run says of the thresholds. A batch adds a last axis.

    Attributes:
        sides: For each key, what it is at least, and then minus what it is at most. Minus infinity
            if the decision says nothing. They stay apart, since XLA vectorises no stack of them.
        history: A hash of how many measures were over each key, at each decision.
    """

    sides: list[Float[Array, " decision"]]
    history: Int[Array, ""]


class _Compared(NamedTuple):
    """Of one rule at one decision. `margin` is for those of its thresholds that no key varies."""

    sides: list[Float[Array, ""]]
    passes: list[Int[Array, ""]]
    margin: Float[Array, ""]


class Threshold(NamedTuple):
    """A study key that sets a rule's `threshold` or `off_threshold`, in some places or in all."""

    key: str
    rule: str
    is_off: bool
    sign: int
    entries: tuple[bool, ...]
    shape: tuple[int, ...]
    """Of the entries."""


@dataclass(frozen=True)
class Thresholds:
    """In the order in which a decision meets them: by rule, and `off_threshold` first."""

    keys: tuple[Threshold, ...]

    def cuts(self, result: Result) -> tuple[Cuts, Float[Array, " decision"]]:
        """With how close each decision was at these rules' other thresholds."""
        found = []
        for name in dict.fromkeys(key.rule for key in self.keys):
            own = [key for key in self.keys if key.rule == name]
            rule = result.study.policy[name]
            at_a_decision = partial(_tier_cuts if isinstance(rule, Tiers) else _cuts, rule, own)
            recorded = (result.seen[f"{name}_{entry}"] for entry in (COMPARED, LEVELS))
            found.append(jax.vmap(at_a_decision)(*recorded))
        sides = [side for one in found for side in one.sides]
        passes = [count for one in found for count in one.passes]
        shape = (len(passes), len(passes[0]))
        weights = np.random.default_rng(0).integers(2**31, size=shape, dtype=np.int32)
        weighted = reduce(jnp.add, map(jnp.multiply, passes, weights))
        margins = reduce(jnp.minimum, [one.margin for one in found])
        return Cuts(sides, weighted.sum(dtype=jnp.int32)), margins

    def share(
        self, keys: tuple[str, ...], cell: Float[Array, " side"], solved: Array, others: Array
    ) -> Bool[Array, " other"]:
        """Whether other scenarios have the history of a solved one. Each has a row for a key."""
        own = {key.key: (2 * position, key.sign) for position, key in enumerate(self.keys)}
        found = jnp.asarray(True)
        for key, ours, theirs in zip(keys, solved, others, strict=True):
            if key in own:
                side, sign = own[key]
                found &= (sign * theirs >= cell[side]) & (-sign * theirs >= cell[side + 1])
            else:
                found &= theirs == ours
        return found


def _cuts(
    rule: AbstractThresholdRule, keys: list[Threshold], measure: Array, met: Array
) -> _Compared:
    """A switch is on if any of its comparisons passes, which is no box.

    So they are taken in order, those with fixed thresholds first, and once one has passed the rest
    say nothing. Each case is then a box.
    """
    levels = {False: rule._sign * rule.threshold}
    if rule.off_threshold is not None:
        levels[True] = rule._sign * rule.off_threshold
    is_compared = {is_off: (met > float(is_off)) & ~jnp.isnan(measure) for is_off in levels}
    entries = [np.reshape(key.entries, key.shape) for key in keys]

    def highest(values: Array, among: Array) -> Array:
        """For each switch: the rule has one, or one in each place."""
        values = jnp.where(among, values, -jnp.inf)
        return values if met.ndim else _over_places(jnp.maximum, values)

    excess = jnp.full(met.shape, -jnp.inf)
    for is_off, level in levels.items():
        is_fixed = np.asarray(True)
        for key, own in zip(keys, entries, strict=True):
            is_fixed = is_fixed & ~(own & (key.is_off == is_off))
        if is_fixed.any():
            over = (measure - level) / (jnp.abs(level) + tiny())
            excess = jnp.maximum(excess, highest(over, is_compared[is_off] & is_fixed))

    is_settled = excess > 0
    sides, counts = [], []
    for key, own in zip(keys, entries, strict=True):
        value = highest(measure, is_compared[key.is_off] & own & ~is_settled)
        passes = value > jnp.where(own, levels[key.is_off], -jnp.inf).max()
        sides.append(_over_places(jnp.maximum, jnp.where(passes, -jnp.inf, value)))
        sides.append(_above(_over_places(jnp.maximum, jnp.where(passes, -value, -jnp.inf))))
        counts.append(_over_places(jnp.add, passes.astype(jnp.int32)).astype(jnp.int32))
        is_settled |= passes
    margin = jnp.minimum(_over_places(jnp.minimum, jnp.abs(excess)), 1.0)
    return _Compared(sides, counts, margin)


def _tier_cuts(rule: Tiers, keys: list[Threshold], measures: Array, met: Array) -> _Compared:
    """Every comparison counts, even one that a higher tier makes idle. So a cell is a box."""

    def by_row(values: Numbers) -> Array:
        return jnp.reshape(values, (len(measures), -1))

    measures, levels = jnp.broadcast_arrays(by_row(measures), by_row(rule.thresholds))
    is_compared = (met > 0) & ~jnp.isnan(measures)
    is_fixed, sides, counts = is_compared, [], []
    for key in keys:
        entries = np.reshape(key.entries, (len(measures), -1))
        passes = is_compared & entries & (measures > levels)
        fails = is_compared & entries & ~passes
        sides.append(_over_places(jnp.maximum, jnp.where(fails, measures, -jnp.inf)))
        sides.append(_above(_over_places(jnp.maximum, jnp.where(passes, -measures, -jnp.inf))))
        counts.append(_over_places(jnp.add, passes.astype(jnp.int32)).astype(jnp.int32))
        is_fixed = is_fixed & ~entries
    nearness = jnp.where(is_fixed, jnp.abs(measures - levels) / (jnp.abs(levels) + tiny()), 1.0)
    return _Compared(sides, counts, jnp.minimum(_over_places(jnp.minimum, nearness), 1.0))


def _over_places(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Written out for a few places. XLA vectorises that across a batch, but not a reduction."""
    if values.size > _FEW_PLACES:
        return cast(jnp.ufunc, combine).reduce(values.ravel())
    return reduce(combine, values.ravel())


def _above(value: Array) -> Array:
    """The next float, unless it is infinite. XLA takes the smallest floats for zero."""
    following = jnp.where(value == 0, jnp.finfo(value.dtype).tiny, jnp.nextafter(value, jnp.inf))
    return jnp.where(jnp.isinf(value), value, following)
