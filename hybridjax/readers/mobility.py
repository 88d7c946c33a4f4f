"""A network out of an edge list or an origin–destination matrix, as someone saved it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import distinct_names, flag
from ..errors import InputError, brief, listing, one_of, unknown
from ..network.network import Network
from . import figures
from .cells import Cells, folded, read_cells
from .layout import find_column, is_aside

_ORIGINS = {
    "from",
    "origin",
    "source",
    "orig",
    "o",
    "de",
    "origine",
    "origem",
    "origen",
    "von",
    "home",
    "departure",
}
_DESTINATIONS = {
    "to",
    "destination",
    "target",
    "dest",
    "d",
    "vers",
    "destino",
    "nach",
    "work",
    "arrival",
}

Edge = tuple[str, str, str, int]
"""The origin, the destination, the weight as written, and the line."""


def read_network(
    source: Any,
    mobility: float | Mapping[str, Any] = 1.0,
    *,
    regions: Sequence[str] | None = None,
    origin: str | None = None,
    destination: str | None = None,
    weight: str | None = None,
    directed: bool = True,
    sum_rows: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Network:
    """Read a network from a CSV, TSV or xlsx file, or from a DataFrame.

    The table is a list of edges, or a matrix with **origins down the side** and destinations along the top.
    Weights are rates a head. Empty weights, zeros and trips within a region make no edge.

    Args:
        source: A path or a DataFrame.
        mobility: As for `Network`.
        regions: All regions, in the order of the study's lists. By default, as they first appear.
        origin: The column of origins, unless it has a usual name such as `from`. Likewise `destination`.
        weight: The column of weights, if there are several of numbers. With none, every weight is 1.
        directed: If false, each edge also runs the other way.
        sum_rows: Add up rows for the same pair. Likewise `decimal`, `encoding` and `sheet` as for `read_series`.
    """
    cells = read_cells(
        source,
        encoding,
        sheet,
        [name for name in (origin, destination, weight, *(regions or ())) if name],
    )
    names, edges = (None if origin or destination else _matrix(cells)) or _listed(
        cells, origin, destination, weight
    )
    known = {folded(name): name for name in reversed(names)}
    order = (
        list(dict.fromkeys(known[folded(name)] for name in names))
        if regions is None
        else distinct_names("regions", regions)
    )
    index = {folded(name): position for position, name in enumerate(order)}
    for name in known.values():
        if folded(name) not in index:
            raise unknown(f"region in {cells.name}:", name, order)

    position = {name: index[folded(name)] for name in set(names)}
    edges = [
        edge
        for edge in edges
        if not figures.is_missing(edge[2]) and position[edge[0]] != position[edge[1]]
    ]
    others = (cell for row in cells.rows[:200] for cell in row)
    weights = np.array(
        figures.parsed([e[2] for e in edges], [e[3] for e in edges], others, decimal, cells)
    )
    if (weights < 0).any():
        raise InputError(
            f"{cells.name}, line {edges[weights.argmin()][3]}: a weight must not be negative."
        )
    pairs = np.array([(position[edge[0]], position[edge[1]]) for edge in edges], int).reshape(-1, 2)
    pairs = pairs if flag("directed", directed) else np.sort(pairs, axis=1)
    distinct, first, group = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    if len(distinct) < len(pairs) and not sum_rows:
        again = edges[np.flatnonzero(first[group.ravel()] != np.arange(len(pairs)))[0]]
        raise InputError(
            f"{cells.name}, line {again[3]}: the pair {again[0]!r}, {again[1]!r} is repeated. Remove it, or add "
            "such rows up with sum_rows = true."
        )
    totals = np.bincount(group.ravel(), weights, len(distinct))
    (sources, targets), totals = distinct[totals > 0].T, totals[totals > 0]
    if not directed:
        sources, targets, totals = (
            np.append(sources, targets),
            np.append(targets, sources),
            np.tile(totals, 2),
        )
    return Network.from_edges(order, sources, targets, totals, mobility)


def _matrix(cells: Cells) -> tuple[list[str], list[Edge]] | None:
    """A table in which the names along the top come again down the side."""
    for at, header in enumerate(cells.rows[:50]):
        top = {folded(cell) for cell in header if cell}
        side = next(
            (
                c
                for c in range(2)
                if len(top & {folded(r[c]) for r in cells.rows[at + 1 :] if r[c:]}) >= 2
            ),
            None,
        )
        if side is None:
            continue
        columns = [
            c for c in range(side + 1, len(header)) if header[c] and not is_aside([header[c]])
        ]
        body = [
            n
            for n in range(at + 1, len(cells.rows))
            if any(cells.rows[n][side + 1 :]) and not is_aside(cells.rows[n])
        ]
        labels = [cells.rows[n][side] for n in body]
        shared = {folded(header[c]) for c in columns} & set(map(folded, labels))
        if len(shared) < 2 or len(shared) < 0.7 * len(columns) or len(set(labels)) < len(labels):
            continue
        edges = []
        for n in body:
            row = cells.rows[n]
            edges += [
                (row[side], header[c], row[c], cells.lines[n])
                for c in columns
                if c < len(row) and row[c] != "0"
            ]
        return [*labels, *(header[c] for c in columns)], edges
    return None


def _listed(
    cells: Cells, origin: str | None, destination: str | None, weight: str | None
) -> tuple[list[str], list[Edge]]:
    def usual(row: list[str], given: str | None, words: set[str]) -> list[str]:
        if given is not None:
            return [cell for cell in row if folded(cell) == folded(given)]
        return [
            cell
            for cell in row
            if words & set(folded(cell).replace("_", " ").strip("# ").split()[:1])
        ]

    for at, header in enumerate(cells.rows[:50]):
        starts, ends = usual(header, origin, _ORIGINS), usual(header, destination, _DESTINATIONS)
        if len(starts) == len(ends) == 1 and starts != ends:
            return _edges(cells, at, header.index(starts[0]), header.index(ends[0]), weight)
    widest = max(cells.rows[:50], key=lambda row: len(row) - row.count(""))
    for given in filter(None, (origin, destination)):
        one_of(f"column in {cells.name}:", given, widest)
    raise InputError(
        f"{cells.name} is not a matrix with the same names on both sides, and it is unclear which columns are the "
        f"origin and the destination: {listing(widest)}. Head them 'from' and 'to', or name them with origin and "
        "destination."
    )


def _edges(
    cells: Cells, at: int, start: int, end: int, weight: str | None
) -> tuple[list[str], list[Edge]]:
    header = cells.rows[at]
    body = []
    for line, row in zip(cells.lines[at + 1 :], cells.rows[at + 1 :], strict=True):
        row = row + [""] * (len(header) - len(row))
        if any(row[len(header) :]) and not is_aside(row):
            raise InputError(
                f"{cells.name}, line {line}: more cells than the header has. Is a separator unquoted?"
            )
        if row != header and not is_aside(row) and len(row) - row.count("") > 1:
            if not (row[start] and row[end]):
                raise InputError(
                    f"{cells.name}, line {line}: the origin or the destination is missing in {brief(row)}."
                )
            body.append((line, row))
    if not body:
        raise InputError(f"{cells.name} has no edges.")
    rest = [c for c in range(len(header)) if c not in {start, end} and header[c]]
    columns = [
        c for c in rest if len(rest) == 1 or any(figures.marks(row[c]) for _, row in body[:200])
    ]
    columns = columns if weight is None else [find_column(header, weight, cells.name, [])]
    if len(columns) > 1:
        raise InputError(
            f"{cells.name} has several columns of numbers. Name one as weight: {listing(header[c] for c in columns)}."
        )
    edges = [
        (row[start], row[end], row[columns[0]] if columns else "1", line) for line, row in body
    ]
    return [name for edge in edges for name in edge[:2]], edges
