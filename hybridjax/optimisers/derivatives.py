"""A function's value with its derivative, in whichever mode suits the number of inputs."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array

from ..aliases import Numbers

Extra = TypeVar("Extra")
Output = TypeVar("Output")

_FORWARD_UP_TO = 8
"""With so few inputs, forward mode saves more in compiling than it loses in running."""


def prefers_forward_mode(inputs: int) -> bool:
    return inputs <= _FORWARD_UP_TO


def gradient_with_extra(
    function: Callable[[Array], tuple[Array, Extra]], point: Array
) -> tuple[Array, Extra]:
    """The gradient of the function's first output, and its second output as it is."""
    derivative = jax.jacfwd if prefers_forward_mode(point.size) else jax.grad
    return derivative(function, has_aux=True)(point)


def value_and_gradient(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    if prefers_forward_mode(point.size):
        return value_and_jacobian(function, point)
    return jax.value_and_grad(function)(point)


def value_and_jacobian(
    function: Callable[[Array], Output], point: Numbers
) -> tuple[Output, Output]:
    """Always in forward mode, which suits few inputs, or at least as many outputs."""

    def value_twice(point: Array) -> tuple[Output, Output]:
        """Once to be differentiated, and once to be kept."""
        value = function(point)
        return value, value

    jacobian, value = jax.jacfwd(value_twice, has_aux=True)(point)
    return value, jacobian
