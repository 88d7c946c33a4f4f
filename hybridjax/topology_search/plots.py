"""Drawings of networks, and plots of a search over them."""

from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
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

if TYPE_CHECKING:
    from .topology import Topologies

_MOST_NAMED = 30
_MOST_DOTS = 20_000


def draw_network(
    axis: Any, regions: tuple[str, ...], candidates: list[Any], chosen: list[Any], colour: str
) -> None:
    """The chosen edges as arrows, over the candidates in grey."""
    graph = nx.Graph(candidates)
    graph.add_nodes_from(regions)
    sparse = nx.is_connected(graph) and nx.density(graph) < 0.7
    places = nx.kamada_kawai_layout(graph) if sparse else nx.circular_layout(list(regions))  # pyright: ignore[reportArgumentType]
    for pair in graph.edges:
        axis.plot(
            *np.transpose([places[name] for name in pair]), color="#E4E4E4", linewidth=1, zorder=0
        )
    arrow = {
        "arrowstyle": "-|>",
        "color": colour,
        "shrinkA": 7,
        "shrinkB": 7,
        "connectionstyle": "arc3,rad=0.1",
    }
    for start, end in chosen[:500]:
        axis.annotate(
            "",
            places[end],
            places[start],
            arrowprops=arrow | {"linewidth": 1.3 if len(chosen) < 20 else 0.6},
        )
    axis.plot(*np.transpose(list(places.values())), "o", color=INK, markersize=6)
    for name in regions if len(regions) <= _MOST_NAMED else ():
        offset, box = (
            (0, 9 if places[name][1] >= 0 else -15),
            {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        )
        axis.annotate(
            literal(name, 16),
            places[name],
            offset,
            textcoords="offset points",
            ha="center",
            fontsize=8,
            bbox=box,
        )
    axis.margins(0.17)
    axis.set_axis_off()


def plot_topologies(found: "Topologies") -> Figure:
    figure = Plot((WIDTH, 6.0), layout="constrained")
    grid = figure.add_gridspec(2, 2, height_ratios=[1.15, 1])
    candidates, last = found._links.pairs(found.rows[0] | True), int(np.nanargmax(found.values))
    for column, (title, rank, colour) in enumerate([("Best", 0, BLUE), ("Worst tried", last, RED)]):
        axis = figure.add_subplot(grid[0, column], title=f"{title}: {found.values[rank]:,.6g}")
        draw_network(axis, found.base.regions, candidates, found.edges(rank), colour)
    axis, stride = styled(figure.add_subplot(grid[1, :])), -(-len(found.values) // _MOST_DOTS)
    counts = found.rows.sum(axis=1)[::stride]
    spread = counts + np.random.default_rng(0).uniform(-0.3, 0.3, len(counts))
    dots = axis.plot(
        spread,
        found.values[::stride],
        ".",
        color=BLUE,
        markersize=3 if len(counts) < 3000 else 1,
        alpha=0.5,
    )[0]
    legend(
        axis,
        [
            (dots, "a topology"),
            (axis.axhline(found.empty, color=INK, linestyle="--", linewidth=1), "no travel"),
        ],
    )
    axis.set(xlabel="Open edges", ylabel=literal(_label(found.measure)))
    return figure


def _label(measure: str) -> str:
    return measure_label(measure.replace("daily", "mean"))


def plot_coupling(curve: pd.DataFrame, measure: str, empty: float) -> Figure:
    figure, (axis,) = panels([2.8])
    styles = zip(["best", "worst", "complete"], [BLUE, ORANGE, GREEN], DASHES, strict=False)
    entries = [
        (axis.semilogx(curve["factor"], curve[name], dash, color=colour)[0], name)
        for name, colour, dash in styles
    ]
    legend(
        axis, [*entries, (axis.axhline(empty, color=INK, linestyle=":", linewidth=1), "no travel")]
    )
    axis.set(xlabel="Mobility, as a multiple of the study's", ylabel=_label(measure))
    return figure
