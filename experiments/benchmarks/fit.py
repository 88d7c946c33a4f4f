"""The Portugal fit as a whole command, report included, against a SciPy script that stops at the same RMSE."""

import json
import sys
import tempfile
from pathlib import Path

from .timing import command

HYBRIDJAX = [sys.executable, "-m", "hybridjax"]


def main() -> None:
    data = command(*HYBRIDJAX, "datasets", "portugal-dgs")[1].strip()
    for name, flags in [("prior off", ["--no-prior"]), ("prior on", [])]:
        with tempfile.TemporaryDirectory() as folder:
            ours = command(*HYBRIDJAX, "fit", "portugal", *flags, "--out", folder)[0]
            rmse = round(json.loads(Path(folder, "summary.json").read_text())["rmse"] + 0.5)
        theirs, reached = command(sys.executable, Path(__file__).parents[1] / "peers" / "fit_with_scipy.py", data, rmse)
        print(
            f"  {name}: {ours:.1f} s to RMSE {rmse}; SciPy {theirs:.1f} s to {float(reached):.0f}: {theirs / ours:.1f}x"
        )
