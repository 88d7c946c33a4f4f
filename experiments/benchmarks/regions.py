"""Hospital beds and deaths in France's départements, fitted jointly with weekly transmission, as a whole process."""

import json
import tempfile
from pathlib import Path

from .timing import HYBRIDJAX, command

MAINLAND = [f"{number:02}" for number in range(1, 96) if number != 20] + ["2A", "2B"]
_MEAN_POPULATION = 680_000


def main() -> None:
    data = command(*HYBRIDJAX, "datasets", "france-hospitals").printed.strip()
    flags = ["--data", data, "--where", "sexe=0", "--by", "dep", "--population", _MEAN_POPULATION]
    flags += ["--series", "hosp=hospital", "--series", "dc=deaths"]
    print(f"  {'départements':>12}{'cold, s':>9}{'ratio':>7}{'GB':>6}{'RMSE':>7}  converged")
    times = []
    for chosen in (MAINLAND[::10], MAINLAND):
        where = [word for name in chosen for word in ("--where", f"dep={name}")]
        with tempfile.TemporaryDirectory() as folder:
            run = command(*HYBRIDJAX, "fit", *flags, *where, "--out", Path(folder, "out"), cache=folder)
            summary = json.loads(Path(folder, "out", "summary.json").read_text())
        times.append(run.seconds)
        figures = f"{run.seconds:9.0f}{run.seconds / times[0]:7.1f}{run.gigabytes:6.2f}{summary['rmse']:7.1f}"
        print(f"  {len(chosen):>12}{figures}  {summary['converged']}", flush=True)
