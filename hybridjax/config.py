"""The process: the cores and memory that it may use, and a few JAX settings.

Only `configure` changes those settings for good.
"""

import contextlib
import functools
import gc
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from . import cgroups
from .cache import use_compilation_cache
from .errors import TooLarge

P = ParamSpec("P")
T = TypeVar("T")

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_SMALL_BYTES = 10_000_000
"""Too little to be worth reading the system's limits for."""

_limiting = threading.Lock()
_limited_tasks = 0
_blas_limits = contextlib.ExitStack()


def configure(*, float64: bool = True, cache: bool = False) -> None:
    """Turn on float64, and let XLA compile a whole time loop as one CPU kernel.

    Call it before any JAX computation: XLA reads its flags once, when the backend starts. Before
    JAX 0.12 the loop setting makes gradients many times faster; later versions do not need it.

    Args:
        float64: Count in double precision.
        cache: Keep compiled programs on disk, as the command line does, so that the next process
            starts sooner. They go to `HYBRIDJAX_CACHE`, or to your user cache.
    """
    with paused_collection():
        import jax

    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and _LOOP_OPTION not in flags:
        option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=1000000000"
        if _EXTRA_OPTIONS in flags:
            os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, option + ",")
        else:
            os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()
    jax.config.update("jax_enable_x64", float64)
    if cache:
        use_compilation_cache()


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


def cores() -> int:
    """The number of cores that this process may use."""
    allowed = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    return math.ceil(min(allowed, cgroups.cpu_quota()))


def memory() -> float:
    """The most bytes that this process may still take; infinite if the system does not say."""
    held = _held_bytes()
    room = [cgroups.memory_limit() - held.get("RssAnon", 0)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        room.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        for kind, counted in [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]:
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                room.append(soft_limit - held.get(counted, 0))
    return max(min(room), 0)


def _held_bytes() -> dict[str, int]:
    """What the process has taken so far, under each of Linux's ways of counting."""
    try:
        lines = (cgroups.PROCESS / "status").read_text(errors="replace").splitlines()
    except OSError:
        return {}
    held = {}
    for line in lines:
        name, _, size = line.partition(":")
        if size.endswith(" kB"):
            held[name] = 1024 * int(size.removesuffix(" kB"))
    return held


def check_memory(numbers: int, task: str, advice: str) -> None:
    """Refuse a task whose floats cannot fit. The system would kill the process without a word."""
    needed = numbers * (8 if uses_float64() else 4)
    if needed <= _SMALL_BYTES:
        return
    room = memory()
    if needed > room:
        raise TooLarge(
            f"{task} takes {needed / 1e9:,.2f} GB of memory, "
            f"and this process may use {room / 1e9:,.2f} GB. {advice}"
        )


@contextlib.contextmanager
def paused_collection() -> Iterator[None]:
    """For imports and tracing, which make many lasting objects and few cycles to search for."""
    if not gc.isenabled():  # by the user, or by another thread, which will turn it on again
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@contextlib.contextmanager
def _blas_limit() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted only when the last task ends."""
    from threadpoolctl import threadpool_limits

    global _limited_tasks
    with _limiting:
        _blas_limits.enter_context(threadpool_limits(1, "blas"))
        _limited_tasks += 1
    try:
        yield
    finally:
        with _limiting:
            _limited_tasks -= 1
            if not _limited_tasks:
                _blas_limits.close()


def one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    """For work that alternates small matrices with XLA.

    BLAS threads spin between calls, which starves XLA.
    """

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with _blas_limit():
            return function(*args, **kwargs)

    return limited
