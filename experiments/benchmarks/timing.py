"""Clocks and gauges. Importing this loads no JAX, so that a peer's start is its own."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

HYBRIDJAX = [sys.executable, "-m", "hybridjax"]


def timed(work: Callable[[], Any], repeats: int = 1, warm_up: bool = True) -> tuple[float, Any]:
    """The median seconds of `repeats` calls, and the last result."""
    import jax

    seconds = []
    for _ in range(repeats + warm_up):
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds[warm_up:])), jax.device_get(result)


def _gigabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def own_peak() -> float:
    """This process's peak memory, in GB. On Linux `ru_maxrss` would start from its parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return _gigabytes(resource.getrusage(resource.RUSAGE_SELF))


class Finished(NamedTuple):
    seconds: float
    printed: str
    gigabytes: float


def command(*arguments: Any, cache: Any = None) -> Finished:
    """Run a whole process, with `cache` as the folder for what it compiles."""
    caches = {} if cache is None else dict.fromkeys(["JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR"], str(cache))
    env = os.environ | caches | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "XLA_FLAGS": ""}
    began, words = time.perf_counter(), [str(argument) for argument in arguments]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=env, cwd=Path(__file__).parents[1]) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"This failed: {' '.join(words)}")
    return Finished(time.perf_counter() - began, printed, _gigabytes(usage))


def _plain_jax() -> None:
    import jax

    os.environ.pop("XLA_FLAGS", None)
    jax.config.update("jax_enable_x64", True)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in a new process with XLA's default flags, since those of `configure` slow a large `vmap`."""
    with ProcessPoolExecutor(1, get_context("spawn"), _plain_jax) as fresh:
        return fresh.submit(function, *arguments).result()
