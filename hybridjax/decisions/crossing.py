"""A threshold rule that switches at the instant of crossing: when it is due, and what it does.

The rule has one switch, or one for each region. Finding the instant is the solver's part.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .rule import ON, Decision, Moment
from .threshold import AbstractThresholdRule


class Phase(NamedTuple):
    """The memory of such a rule, with an entry for each of its switches."""

    on: Array
    held_until: Array
    """It cannot switch before this time."""


def at_start(rule: AbstractThresholdRule, moment: Moment) -> Decision:
    """It is off. If its measure is past the threshold, it is due at once."""
    levels = [level for level in (rule.threshold, rule.off_threshold) if level is not None]
    shape = jnp.broadcast_shapes(*map(jnp.shape, (rule.watch(moment), *levels)))
    off = jnp.zeros(() if rule._acts_everywhere(moment) else shape)
    held_until = -jnp.inf if rule.not_before is None else rule.not_before
    return _decision(rule, moment, Phase(off, off + held_until))


def overshoot(rule: AbstractThresholdRule, moment: Moment) -> Array:
    """How far the measure is past the level at which each switch flips, relative to that level."""
    is_on = moment.memory.on > 0
    level = rule._sign * rule.threshold
    if rule.off_threshold is not None:
        # A search may move the two thresholds past each other. They then act as one.
        level = jnp.where(is_on, jnp.minimum(rule._sign * rule.off_threshold, level), level)
    size = jax.lax.stop_gradient(jnp.where(level == 0, 1.0, jnp.abs(level)))
    excess = (rule._sign * jnp.asarray(rule.watch(moment), float) - level) / size
    if rule._acts_everywhere(moment):
        excess = excess.max()
    return jnp.where(is_on, -excess, excess)


def flipped(rule: AbstractThresholdRule, moment: Moment, flips: Array) -> Decision:
    """With the switches flipped where `flips` is true."""
    on, held_until = moment.memory
    on = jnp.where(flips, 1 - on, on)
    if rule.min_duration is not None:
        held_until = jnp.where(flips & (on > 0), moment.time + rule.min_duration, held_until)
    return _decision(rule, moment, Phase(on, held_until))


def _decision(rule: AbstractThresholdRule, moment: Moment, phase: Phase) -> Decision:
    response = rule._response(moment, phase.on)
    return dataclasses.replace(response, seen={ON: phase.on, **response.seen}, memory=phase)
