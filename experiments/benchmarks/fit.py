"""The Portugal fit as a whole process. Ours includes intervals and the report; a peer stops at our RMSE."""

import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .race import python_for
from .timing import HYBRIDJAX, Finished, command

_SLACK = 1.001
"""A peer may stop this far above our RMSE. SciPy never gets quite down to it."""


def _cold_and_warm(*arguments: Any, repeats: int) -> tuple[Finished, float]:
    with tempfile.TemporaryDirectory() as cache:
        cold = command(*arguments, cache=cache)
        return cold, float(
            np.median([command(*arguments, cache=cache).seconds for _ in range(repeats)] or cold.seconds)
        )


def main() -> None:
    data = command(*HYBRIDJAX, "datasets", "portugal-dgs").printed.strip()
    print(f"  {'':<34}{'cold, s':>8}{'warm, s':>9}{'ratio':>7}{'GB':>6}{'RMSE':>7}")
    for flags in (["--no-prior"], []):
        with tempfile.TemporaryDirectory() as folder:
            fit = ["fit", "portugal", *flags, "--set", "fit.draws=10", "--out", folder]
            cold, ours = _cold_and_warm(*HYBRIDJAX, *fit, repeats=5)
            rmse = json.loads(Path(folder, "summary.json").read_text())["rmse"]
        rows = [(" ".join(["hybridjax fit portugal", *flags]), cold, ours, rmse)]
        for name in filter(python_for, ["SciPy", "Numba", "Diffrax", "summerepi2"]):
            script = [python_for(name), "-m", __name__, name.lower(), data, rmse * _SLACK]
            cold, warm = _cold_and_warm(*script, repeats=int(name != "SciPy"))  # it compiles nothing
            rows.append((name, cold, warm, float(cold.printed)))
        for name, cold, warm, reached in rows:
            print(f"  {name:<34}{cold.seconds:8.1f}{warm:9.1f}{warm / ours:7.1f}{cold.gigabytes:6.2f}{reached:7,.0f}")


if __name__ == "__main__":
    from peers.portugal import fit

    print(fit(import_module(f"peers.portugal.with_{sys.argv[1]}"), sys.argv[2], float(sys.argv[3])))
