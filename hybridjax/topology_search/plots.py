"""Drawings of networks, and plots of a search over them."""

import math

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.style import (
    BLUE,
    DASHES,
    GREEN,
    INK,
    ORANGE,
    RED,
    WIDTH,
    Plot,
    legend,
    literal,
    measure_label,
    panels,
    styled,
)
from .links import Edge, Links, Rows

Positions = dict[str, np.ndarray]
"""Where each region is drawn."""

_MOST_NAMED = 30
_MOST_ARROWS = 500
_MOST_DOTS = 20_000


def draw_network(
    axis: Axes, regions: tuple[str, ...], candidates: list[Edge], chosen: list[Edge], colour: str
) -> None:
    """The chosen edges as arrows, over the candidates in grey."""
    graph = nx.Graph(candidates)
    graph.add_nodes_from(regions)
    positions = _layout(graph, regions)
    for edge in graph.edges:
        x, y = np.transpose([positions[name] for name in edge])
        axis.plot(x, y, color="#E4E4E4", linewidth=1, zorder=0)
    _draw_arrows(axis, positions, chosen, colour)
    x, y = np.transpose(list(positions.values()))
    axis.plot(x, y, "o", color=INK, markersize=6)
    if len(regions) <= _MOST_NAMED:
        for name in regions:
            _draw_name(axis, name, positions[name])
    axis.margins(0.17)
    axis.set_axis_off()


def _layout(graph: nx.Graph, regions: tuple[str, ...]) -> Positions:
    if nx.is_connected(graph) and nx.density(graph) < 0.7:
        return nx.kamada_kawai_layout(graph)
    return nx.circular_layout(nx.empty_graph(regions))


def _draw_arrows(axis: Axes, positions: Positions, edges: list[Edge], colour: str) -> None:
    style = {
        "arrowstyle": "-|>",
        "color": colour,
        "shrinkA": 7,
        "shrinkB": 7,
        "connectionstyle": "arc3,rad=0.1",
        "linewidth": 1.3 if len(edges) < 20 else 0.6,
    }
    for source, target in edges[:_MOST_ARROWS]:
        axis.annotate("", tuple(positions[target]), tuple(positions[source]), arrowprops=style)


def _draw_name(axis: Axes, name: str, position: np.ndarray) -> None:
    """Above a region in the upper half of the drawing, and below one in the lower."""
    x, y = position
    axis.annotate(
        literal(name, 16),
        xy=(x, y),
        xytext=(0, 9 if y >= 0 else -15),
        textcoords="offset points",
        ha="center",
        fontsize=8,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
    )


def plot_topologies(
    links: Links, rows: Rows, values: np.ndarray, measure: str, empty: float
) -> Figure:
    """`rows` and their `values` come best first. `empty` is the measure with no travel."""
    figure = Plot((WIDTH, 6.0), layout="constrained")
    grid = figure.add_gridspec(2, 2, height_ratios=[1.15, 1])
    candidates = links.pairs(links.complete)
    drawings = [("Best", 0, BLUE), ("Worst tried", int(np.nanargmax(values)), RED)]
    for column, (title, rank, colour) in enumerate(drawings):
        axis = figure.add_subplot(grid[0, column], title=f"{title}: {values[rank]:,.6g}")
        draw_network(axis, links.regions, candidates, links.pairs(rows[rank]), colour)

    axis = styled(figure.add_subplot(grid[1, :]))
    stride = math.ceil(len(values) / _MOST_DOTS)
    counts = rows[::stride].sum(axis=1)
    jittered = counts + np.random.default_rng(0).uniform(-0.3, 0.3, len(counts))
    size = 3 if len(counts) < 3000 else 1
    (dots,) = axis.plot(jittered, values[::stride], ".", color=BLUE, markersize=size, alpha=0.5)
    no_travel = axis.axhline(empty, color=INK, linestyle="--", linewidth=1)
    legend(axis, [(dots, "a topology"), (no_travel, "no travel")])
    axis.set(xlabel="Open edges", ylabel=literal(_label(measure)))
    return figure


def _label(measure: str) -> str:
    return measure_label(measure.replace("daily", "mean"))


def plot_coupling(curve: pd.DataFrame, measure: str, empty: float) -> Figure:
    figure, (axis,) = panels([2.8])
    colours = {"best": BLUE, "worst": ORANGE, "complete": GREEN}
    entries = []
    for name, dash in zip(colours, DASHES, strict=False):
        (line,) = axis.semilogx(curve["factor"], curve[name], dash, color=colours[name])
        entries.append((line, name))
    no_travel = axis.axhline(empty, color=INK, linestyle=":", linewidth=1)
    legend(axis, [*entries, (no_travel, "no travel")])
    axis.set(xlabel="Mobility, as a multiple of the study's", ylabel=_label(measure))
    return figure
