"""How a rule compares a measure with its threshold: exactly, or smoothly for gradients."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..aliases import Numbers, NumbersLike
from ..arrays import positive, tiny


class AbstractSwitch(eqx.Module):
    """Subclass this for another way to compare a measure with its threshold.

    Write `__call__` in JAX. The searches anneal the bundled switches, and leave yours as it is.
    """

    @abc.abstractmethod
    def __call__(self, value: Numbers, threshold: Numbers) -> Array:
        """How far the rule is on, from 0 to 1, for each entry. It should rise with `value`."""

    def floor(self, people: Numbers) -> Array:
        """The number of whole people, for a rule that counts agents."""
        return jnp.floor(jnp.maximum(people, 0.0))

    def margin(self, value: Numbers, threshold: Numbers) -> Array | None:
        """The least relative change of `value` that would flip it; `None` if it cannot jump."""
        return (jnp.abs(value - threshold) / (jnp.abs(threshold) + tiny())).min()


class Hard(AbstractSwitch):
    """The rule as written. Its gradient in a threshold is zero."""

    def __call__(self, value: Numbers, threshold: Numbers) -> Array:
        return jnp.where(value > threshold, 1.0, 0.0)


class Sigmoid(AbstractSwitch):
    """`sigmoid(log(value / threshold) / width)`, which tends to `Hard` as `width` tends to 0.

    The width is relative: at 0.1, the switch is 73% on when the value is about 10% above the
    threshold.
    """

    width: Numbers

    def __init__(self, width: NumbersLike = 0.1) -> None:
        self.width = positive("The sigmoid's width", width)

    def __call__(self, value: Numbers, threshold: Numbers) -> Array:
        return jax.nn.sigmoid((_signed_log(value) - _signed_log(threshold)) / self.width)

    def margin(self, value: Numbers, threshold: Numbers) -> None:
        return None

    def floor(self, people: Numbers) -> Array:
        # Each jump is rounded over the same relative width, so large counts pass as a line.
        nearest = jnp.round(people)
        spread = 2 * self.width * (jnp.abs(people) + 1)
        side = jnp.tanh((people - nearest) / spread) / jnp.tanh(0.5 / spread)  # from -1 to 1
        return jnp.maximum(nearest + (side - 1) / 2, 0.0)


class StraightThrough(AbstractSwitch):
    """The hard rule's values, with the gradients of a sigmoid of this width."""

    width: Numbers

    def __init__(self, width: NumbersLike = 0.1) -> None:
        self.width = Sigmoid(width).width

    def __call__(self, value: Numbers, threshold: Numbers) -> Array:
        return _with_slope(Hard()(value, threshold), Sigmoid(self.width)(value, threshold))

    def floor(self, people: Numbers) -> Array:
        return _with_slope(Hard().floor(people), Sigmoid(self.width).floor(people))


class Charted(Hard):
    """The hard rule, which then records its comparisons. They tell which thresholds act alike.

    Attributes:
        keeps_last: Whether the decision at the very end counts. No standard measure sees it.
        is_blind: Whether the rule ignores its thresholds. That shows if anything else reads them.
    """

    keeps_last: bool = eqx.field(static=True)
    is_blind: bool = eqx.field(static=True, default=False)


BUNDLED_SWITCHES = (Hard, Sigmoid, StraightThrough)


def blend(on: Array, if_on: Numbers, if_off: Numbers) -> Array:
    """`if_on` where a switch gave 1, `if_off` where it gave 0, and a mixture in between."""
    return on * if_on + (1 - on) * if_off


def _signed_log(value: Numbers) -> Array:
    """A logarithm, up to a constant, that keeps its order and a finite slope at zero and below."""
    return jnp.sign(value) * jnp.log(jnp.maximum(jnp.abs(value), tiny()) / tiny())


def _with_slope(hard: Array, smooth: Array) -> Array:
    """The value of `hard`, with the derivative of `smooth`."""
    return hard + (smooth - jax.lax.stop_gradient(smooth))
