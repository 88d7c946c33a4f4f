"""Scenario 1 by the kernel in `kernel.c`, compiled for this processor."""

import ctypes
import os
import platform
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from . import scenario as s

_LANES = 8
_SETTING = np.concatenate(
    [np.ravel(part) for part in (s.RATES, s.BIRTHS, s.P0, s.U0, s.L, s.X0, s.END, s.SIGMA, s.D1, s.D2, s.T3, s.DEGREE)]
)


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC", "-c"]
        flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
        compiler, source = os.environ.get("CC", "cc"), Path(__file__).with_name("kernel.c")
        subprocess.run([compiler, *flags, source, "-o", f"{folder}/kernel.o"], check=True)
        # Linked without -ffast-math, which would change the rounding of the whole process.
        subprocess.run([compiler, "-shared", "-fopenmp", f"{folder}/kernel.o", "-o", f"{folder}/k.so"], check=True)
        return ctypes.CDLL(f"{folder}/k.so")


def sweep(rows: np.ndarray, substeps: int = 1) -> np.ndarray:
    values = np.ascontiguousarray(np.pad(rows, ((0, -len(rows) % _LANES), (0, 0)), "edge").T)
    out = np.empty((3, values.shape[1]))
    _library().sweep(
        _SETTING.ctypes, s.STEPS, s.PARTS, substeps, ctypes.c_long(out.shape[1]), values.ctypes, out.ctypes
    )
    return out.T[: len(rows)]
