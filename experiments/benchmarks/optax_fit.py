"""The Portugal fit by Gauss–Newton and by Optax alone, as whole processes with ten draws."""

import json
import tempfile
from pathlib import Path

from .timing import HYBRIDJAX, command


def main() -> None:
    print(f"  {'':<14}{'cold, s':>8}{'warm, s':>9}{'ratio':>7}{'RMSE':>7}  converged")
    warm_times = []
    for optimizer in ("gauss-newton", "optax"):
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "out")
            fit = ["fit", "portugal", "--optimizer", optimizer, "--set", "fit.draws=10", "--out", out]
            cold, warm = (command(*HYBRIDJAX, *fit, cache=folder).seconds for _ in range(2))
            summary = json.loads((out / "summary.json").read_text())
        warm_times.append(warm)
        figures = f"{cold:8.1f}{warm:9.1f}{warm / warm_times[0]:7.1f}{summary['rmse']:7,.0f}"
        print(f"  {optimizer:<14}{figures}  {summary['converged']}", flush=True)
