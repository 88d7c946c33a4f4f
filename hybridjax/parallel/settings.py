"""The caller's JAX settings, which JAX keeps by thread, for work that runs on another."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_NAMES = (
    "enable_x64", "numpy_dtype_promotion", "numpy_rank_promotion", "default_matmul_precision",
    "default_prng_impl", "threefry_partitionable", "debug_nans", "debug_infs",
)  # fmt: skip
"""JAX's context managers that change what is computed, or what is refused."""
_IMPORT = uuid.uuid4().hex


def setting(name: str) -> Any:
    """One of JAX's, on this thread. `jax.config.values` would read hundreds."""
    return getattr(jax.config, f"jax_{name}")


def usable_devices() -> list[Any]:
    """Every device of this process, unless `jax.default_device` names one, or a platform."""
    chosen = setting("default_device")
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _this_process() -> tuple[str, int]:
    """A process number alone can recur on another machine."""
    return _IMPORT, os.getpid()


@dataclass(frozen=True)
class Settings:
    """They can be pickled. The choice of a device holds only in the process that made it."""

    values: dict[str, object]
    device: str | tuple[str, int] | None
    """A platform, or a platform and the number of one of its devices."""
    process: tuple[str, int]

    @classmethod
    def current(cls) -> "Settings":
        device = setting("default_device")
        if device is not None and not isinstance(device, str):
            device = (device.platform, device.id)
        return cls({name: setting(name) for name in _NAMES}, device, _this_process())

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """On this thread alone, and only for the while."""
        with contextlib.ExitStack() as stack:
            for name, value in self.values.items():
                stack.enter_context(getattr(jax, name)(value))
            if self.process == _this_process():
                stack.enter_context(jax.default_device(self._default_device()))
            yield

    def _default_device(self) -> object:
        if not isinstance(self.device, tuple):
            return self.device
        platform, number = self.device
        return next(device for device in jax.devices(platform) if device.id == number)


def as_caller(function: Callable[P, T]) -> Callable[P, T]:
    """On any thread, it runs with this one's JAX settings and context variables."""
    settings, context = Settings.current(), copy_context()

    def on_any_thread(*args: P.args, **kwargs: P.kwargs) -> T:
        with settings.applied():
            return context.copy().run(function, *args, **kwargs)

    return on_any_thread
