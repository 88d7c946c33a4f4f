"""Contestants in processes of their own, timed in turns so that a drift in the machine's speed hits all alike.

A contestant is `python -m benchmarks.race MODULE NAME`. `MODULE.ENTRIES[NAME]()` gives the work to time.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import numpy as np

from .timing import own_peak

EXPERIMENTS = Path(__file__).parents[1]
SUMMER = os.environ.get("SUMMER_PYTHON")
"""The Python of an environment with summerepi2, which needs an older JAX."""
_ROUNDS = 7
_SECONDS_A_TURN = 0.4
_SECONDS_IN_ALL = 12.0


@dataclass
class Entry:
    cold: float
    """From the start of the process to its first result, with no cache."""
    values: np.ndarray
    turns: list[float] = field(default_factory=list)
    gigabytes: float = 0.0

    @property
    def warm(self) -> float:
        return float(np.median(self.turns))


def python_for(name: str) -> str | None:
    return SUMMER if name.startswith("summerepi2") else sys.executable


def race(module: str, names: list[str]) -> dict[str, Entry]:
    entries, processes = {}, {}
    with tempfile.TemporaryDirectory() as cache:
        settings = {"cwd": EXPERIMENTS, "env": os.environ | {"NUMBA_CACHE_DIR": cache, "XLA_FLAGS": ""}, "text": True}
        for name in filter(python_for, names):
            began, command = time.perf_counter(), [python_for(name), "-m", __name__, module, name]
            processes[name] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **settings)
            values = np.array(json.loads(processes[name].stdout.readline()))
            entries[name] = Entry(time.perf_counter() - began, values)
        for _ in range(_ROUNDS):
            for name, process in processes.items():
                if sum(entries[name].turns) < _SECONDS_IN_ALL:
                    time.sleep(0.1)  # OpenMP's threads spin for a while after their work
                    print(file=process.stdin, flush=True)
                    entries[name].turns.append(float(process.stdout.readline()))
        for name, process in processes.items():
            entries[name].gigabytes = float(process.communicate()[0])
    return entries


def report(entries: dict[str, Entry], exact: np.ndarray) -> None:
    """The first entry is the one that ratios are to. An entry with every n-th row is scaled up."""
    print(f"  {'':<54}{'cold, s':>8}{'warm, ms':>11}{'ratio':>9}{'GB':>6}  error: median, worst, rows over 1e-4")
    first = next(iter(entries.values())).warm
    for name, entry in entries.items():
        stride = -(-len(exact) // len(entry.values))
        errors = np.abs(entry.values / exact[::stride] - 1).reshape(len(entry.values), -1).max(axis=1)
        warm = entry.warm * len(exact) / len(entry.values)
        times = f"{entry.cold + warm - entry.warm:8.1f}{warm * 1e3:11,.2f}{warm / first:9,.2f}{entry.gigabytes:6.2f}"
        print(f"  {name:<54}{times}  {np.median(errors):.0e}, {errors.max():.0e}, {np.sum(errors > 1e-4)}", flush=True)


def _contest(work: Callable[[], object]) -> None:
    print(json.dumps(np.asarray(work(), float).tolist()), flush=True)
    for _ in sys.stdin:
        seconds = []
        while sum(seconds) < _SECONDS_A_TURN:
            began = time.perf_counter()
            np.asarray(work())
            seconds.append(time.perf_counter() - began)
        print(np.median(seconds), flush=True)
    print(own_peak())


if __name__ == "__main__":
    _contest(import_module(sys.argv[1]).ENTRIES[sys.argv[2]]())
