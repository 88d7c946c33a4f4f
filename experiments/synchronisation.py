"""Tuberculosis on random networks of unlike regions: how much coupling brings them into step.

python experiments/synchronisation.py [FOLDER]
"""

import sys
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import hybridjax as hj

NODES, EDGES, GRAPHS = 12, (14, 24, 48), 5
COUPLING = np.geomspace(1e-3, 10, 13)


def main(folder: Path) -> None:
    hj.configure()
    pair = hj.load("tuberculosis")
    burden = np.arange(NODES) % 2  # half the regions of each kind
    initial, parameters = (
        {name: np.broadcast_to(value, 2)[burden] for name, value in table.items()}
        for table in (pair.initial, pair.parameters)
    )
    figure = Figure((7, 4), layout="constrained")
    axis = figure.add_subplot(xscale="log", yscale="log", xlabel="Mobility (a year)", ylabel="Spread of prevalence")
    for edges, dash in zip(EDGES, ["-", "--", ":"], strict=True):
        graphs = (graph for seed in range(10_000) if nx.is_connected(graph := nx.gnm_random_graph(NODES, edges, seed)))
        spreads = []
        for _, graph in zip(range(GRAPHS), graphs, strict=False):
            study = hj.Study(hj.TUBERCULOSIS, initial, parameters, pair.timeline, network=hj.Network(graph))
            spreads.append(hj.sweep(study, {"network.mobility": COUPLING}, measure=hj.synchrony)["spread"])
        median = np.median(spreads, axis=0)
        print(
            f"{edges} links:", ", ".join(f"{s:.3f} at {c:g}" for c, s in zip(COUPLING[::3], median[::3], strict=True))
        )
        axis.plot(COUPLING, median, dash, label=f"{edges} links")
    axis.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "synchronisation.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/synchronisation"))
