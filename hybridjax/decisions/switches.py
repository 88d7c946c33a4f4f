"""How a rule compares a measure with its threshold: exactly, or smoothly for gradients."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..aliases import Numbers
from ..arrays import positive, tiny


class AbstractSwitch(eqx.Module):
    """The discontinuous operations that a rule may need. A rule written with them works under any switch."""

    @abc.abstractmethod
    def __call__(self, value: Any, threshold: Any) -> Array:
        """1 where `value` is above `threshold`, and 0 elsewhere."""

    @abc.abstractmethod
    def floor(self, people: Any) -> Array:
        """The number of whole people."""

    def margin(self, value: Any, threshold: Any) -> Array | None:
        """The least relative change of `value` that would flip the switch; `None` if it cannot jump."""
        return (jnp.abs(value - threshold) / (jnp.abs(threshold) + tiny())).min()


class Hard(AbstractSwitch):
    """The rule as written. Its gradient in a threshold is zero."""

    def __call__(self, value: Any, threshold: Any) -> Array:
        return jnp.where(value > threshold, 1.0, 0.0)

    def floor(self, people: Any) -> Array:
        return jnp.floor(jnp.maximum(people, 0.0))


class Sigmoid(AbstractSwitch):
    """`sigmoid(log(value / threshold) / width)`, which tends to `Hard` as `width` tends to 0.

    The width is relative: at 0.1, the switch is 73% on when the value is about 10% above the threshold.
    """

    width: Numbers

    def __init__(self, width: Any = 0.1) -> None:
        self.width = positive("The sigmoid's width", width)

    def __call__(self, value: Any, threshold: Any) -> Array:
        return jax.nn.sigmoid((_signed_log(value) - _signed_log(threshold)) / self.width)

    def margin(self, value: Any, threshold: Any) -> None:
        return None

    def floor(self, people: Any) -> Array:
        # Each stair is rounded over the same relative width, so large counts pass through as a line.
        nearest = jnp.round(people)
        spread = 2 * self.width * (jnp.abs(people) + 1)
        stair = jnp.tanh((people - nearest) / spread) / jnp.tanh(0.5 / spread)
        return jnp.maximum(nearest + (stair - 1) / 2, 0.0)


def _signed_log(value: Any) -> Array:
    """A logarithm, up to a constant, that keeps its order and a finite gradient at zero and below."""
    return jnp.sign(value) * jnp.log(jnp.maximum(jnp.abs(value), tiny()) / tiny())


def blend(on: Array, if_on: Any, if_off: Any) -> Array:
    """`if_on` where a switch gave 1, `if_off` where it gave 0, and a mixture in between."""
    return on * if_on + (1 - on) * if_off


class StraightThrough(AbstractSwitch):
    """The hard rule's values, with the gradients of a sigmoid of this width."""

    width: Numbers

    def __init__(self, width: Any = 0.1) -> None:
        self.width = Sigmoid(width).width

    def __call__(self, value: Any, threshold: Any) -> Array:
        return _with_slope(Hard()(value, threshold), Sigmoid(self.width)(value, threshold))

    def floor(self, people: Any) -> Array:
        return _with_slope(Hard().floor(people), Sigmoid(self.width).floor(people))


def _with_slope(hard: Array, smooth: Array) -> Array:
    return hard + (smooth - jax.lax.stop_gradient(smooth))
