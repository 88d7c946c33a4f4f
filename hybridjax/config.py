"""The two process-wide JAX settings that hybridjax wants. Importing the package changes neither."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def configure(*, float64: bool = True) -> None:
    """Turn on float64, and let XLA compile a whole time loop as one CPU kernel.

    Call it before any JAX computation: XLA reads its flags once, when the backend starts. Before
    JAX 0.12 the loop setting makes gradients many times faster; later versions do not need it.
    """
    import jax

    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and _LOOP_OPTION not in flags:
        option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=1000000000"
        if _EXTRA_OPTIONS in flags:
            os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, option + ",")
        else:
            os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()
    jax.config.update("jax_enable_x64", float64)


def uses_float64() -> bool:
    import jax

    return bool(jax.config.read("jax_enable_x64"))


def warn_if_float32() -> None:
    if not uses_float64():
        warnings.warn(
            "JAX is in float32, which cannot count one case in ten million people. "
            "Call hybridjax.configure() at the top of your program for float64.",
            stacklevel=3,
        )


def cache_folder() -> Path:
    if folder := os.environ.get("HYBRIDJAX_CACHE"):
        return Path(folder).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("hybridjax")


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def memory() -> float:
    """The machine's memory in bytes; infinite where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    """For work that alternates small matrices with XLA: BLAS threads that spin between calls starve it."""

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1, "blas"):
            return function(*args, **kwargs)

    return limited
