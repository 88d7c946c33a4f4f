"""Work that is too small for an accelerator stays on the CPU, unless the user has named a device.

A run is thousands of small steps, one after another. An accelerator starts several kernels for
each, so it gains only where a step is wide: in a large batch, or in a very large model.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from .settings import setting

P = ParamSpec("P")
T = TypeVar("T")

_LARGEST_SMALL_FIT = 10_000
"""Numbers in the state. It is a judgement, since no accelerator has been timed."""


def on_the_cpu(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.default_device` overrules it, as do arrays that were put on a device."""

    def placed(*args: P.args, **kwargs: P.kwargs) -> T:
        cpu = _spare_cpu()
        if cpu is None:
            return function(*args, **kwargs)
        with jax.default_device(cpu):
            return function(*args, **kwargs)

    return placed


def _spare_cpu() -> Any:
    """`None` if the CPU is the default already, or if the user has chosen."""
    if setting("default_device") is not None or jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def on_the_cpu_if_small(function: Callable[P, T], state_size: int) -> Callable[P, T]:
    """For a fit, whose derivatives in many directions make each step wider than a run's."""
    return on_the_cpu(function) if state_size <= _LARGEST_SMALL_FIT else function
