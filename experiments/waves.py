"""Maps of the thresholds and steps at which decisions make waves.

python experiments/waves.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hybridjax as hj

T1, D1 = "policy.protection.threshold", "policy.protection.step"
T3, D2 = "policy.opposition.threshold", "policy.opposition.step"
LONG = {"timeline.end": 200, "timeline.steps": 240, "timeline.resolution": 0.21}
"""The scenarios' own pace of decisions, for four times as long, so that lasting waves stand out."""


def main(folder: Path) -> None:
    hj.configure()
    folder.mkdir(parents=True, exist_ok=True)
    protection = {T1: "0.005:0.075:36", D1: "0.02:0.72:36"}
    opposition = {T3: "0.05:0.75:36", D2: "0.02:0.72:36"}
    maps = [
        ("As published: p never falls", "scenario-4", {}, protection),
        ("p relaxes (Remark 4)", "waves", {}, protection),
        ("Opposition, with p that never falls", "scenario-4", {T1: 0.02}, opposition),
        ("Opposition, with p that relaxes", "waves", {T1: 0.02}, opposition),
    ]
    figure = Figure((9, 7), layout="constrained")
    for axis, (title, name, changes, vary) in zip(figure.subplots(2, 2).flat, maps, strict=True):
        grid = hj.sweep(hj.load(name, LONG | changes), vary, measure=hj.waves, rtol=1e-2)
        print(f"{title}: three waves or more in {np.mean(grid['waves'] >= 3):.0%} of the cells")
        mesh = axis.pcolormesh(*grid.axes.values(), grid["waves"].T, vmin=0, vmax=25, cmap="viridis")
        axis.set(title=title, xlabel=next(iter(vary)), ylabel=list(vary)[1])
    figure.colorbar(mesh, ax=figure.axes, label="Waves in 200 units of time", extend="max")
    figure.savefig(folder / "map.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/waves"))
