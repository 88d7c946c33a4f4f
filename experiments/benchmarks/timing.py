"""Clocks."""

import subprocess
import time
from collections.abc import Callable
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
    return float(np.median(seconds[warm_up:])), result


def command(*arguments: Any) -> tuple[float, str]:
    """The seconds that a whole process takes, and what it prints."""
    words = [str(argument) for argument in arguments]
    return timed(lambda: subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout, warm_up=False)
