"""Clocks."""

import os
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np


def timed(work: Callable[[], Any], repeats: int = 1, warm_up: bool = True) -> tuple[float, Any]:
    """The median seconds of `repeats` calls, and the last result."""
    seconds = []
    for _ in range(repeats + warm_up):
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds[warm_up:])), jax.device_get(result)


def command(*arguments: Any) -> tuple[float, str]:
    """The seconds that a whole process takes, and what it prints."""
    words = [str(argument) for argument in arguments]
    return timed(lambda: subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout, warm_up=False)


def _plain_jax() -> None:
    os.environ.pop("XLA_FLAGS", None)
    jax.config.update("jax_enable_x64", True)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in a new process with XLA's default flags, since those of `configure` slow a large `vmap`."""
    with ProcessPoolExecutor(1, get_context("spawn"), _plain_jax) as fresh:
        return fresh.submit(function, *arguments).result()
