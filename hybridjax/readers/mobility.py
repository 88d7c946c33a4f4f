"""A network out of an edge list or an origin–destination matrix, as someone saved it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..aliases import NumbersLike
from ..arrays import distinct_names, flag
from ..errors import InputError, brief, listing, one_of, unknown
from ..network.network import Network
from ..notes import warn
from . import figures
from .cells import Cells, NumberedRow, Row, Source, filled, padded, read_cells, too_many_cells
from .layout import HEADER_ROWS, find_column, is_total_or_note
from .text import folded

_ORIGINS = {
    "from", "origin", "source", "orig", "o", "de", "origine", "origem", "origen", "von", "home",
    "departure",
}  # fmt: skip
_DESTINATIONS = {
    "to", "destination", "target", "dest", "d", "vers", "destino", "nach", "work", "arrival",
}  # fmt: skip

_Pairs = Int[np.ndarray, "edge 2"]
"""The positions of each edge's origin and destination among the regions."""
_Weights = Float[np.ndarray, " edge"]


class _Edge(NamedTuple):
    """As it is written."""

    origin: str
    destination: str
    weight: str
    line: int


class _Graph(NamedTuple):
    names: list[str]
    """Every mention of a region, in order."""
    edges: list[_Edge]


def read_network(
    source: Source,
    mobility: float | Mapping[str, NumbersLike] = 1.0,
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

    The table is a list of edges, or a matrix with **origins down the side** and destinations along
    the top. Weights are rates a head. Empty weights, zeros and trips within a region make no edge.

    Args:
        source: A path or a DataFrame.
        mobility: As for `Network`.
        regions: All regions, in the order of the study's lists. By default, as they first appear.
        origin: The column of origins, unless it has a usual name such as `from`. Likewise
            `destination`.
        weight: The column of weights, if there are several of numbers. With none, every weight
            is 1.
        directed: If false, each edge also runs the other way.
        sum_rows: Add up rows for the same pair. Likewise `decimal`, `encoding` and `sheet` as for
            `read_series`.
    """
    expected = [name for name in (origin, destination, weight, *(regions or ())) if name]
    cells = read_cells(source, encoding, sheet, expected)
    graph = None if origin or destination else _from_matrix(cells)
    if graph is None:
        graph = _from_edge_list(cells, origin, destination, weight)
        if lines := [edge.line for edge in graph.edges if figures.is_missing(edge.weight)]:
            warn(f"{cells.name}: line(s) {listing(lines)} have no weight, and make no edge.")
    if regions is None and not all(name.isascii() for name in graph.names):
        for note in cells.encoding_notes:
            warn(note)
    order, position = _regions(cells.name, graph.names, regions)

    edges = [
        edge
        for edge in graph.edges
        if not figures.is_missing(edge.weight)
        and position[edge.origin] != position[edge.destination]
    ]
    weights = _weights(cells, edges, decimal)
    ends = [(position[edge.origin], position[edge.destination]) for edge in edges]
    pairs = np.array(ends, int).reshape(-1, 2)
    if not flag("directed", directed):
        pairs = np.sort(pairs, axis=1)  # so that the two ways count as one pair
    pairs, weights = _merged(cells.name, edges, pairs, weights, sum_rows)
    if not directed:
        pairs = np.concatenate([pairs, np.fliplr(pairs)])
        weights = np.tile(weights, 2)
    sources, targets = pairs.T
    return Network.from_edges(order, sources, targets, weights, mobility)


def _regions(
    source: str, names: list[str], given: Sequence[str] | None
) -> tuple[Sequence[str], dict[str, int]]:
    """The regions in order, and the position among them of each spelling in the file."""
    spellings = list(dict.fromkeys(names))
    first_spelling: dict[str, str] = {}
    for name in spellings:
        first_spelling.setdefault(folded(name), name)
    order = list(first_spelling.values()) if given is None else distinct_names("regions", given)
    index = {folded(name): position for position, name in enumerate(order)}
    for name in reversed(names):
        if folded(name) not in index:
            raise unknown(f"region in {source}:", first_spelling[folded(name)], order)
    return order, {name: index[folded(name)] for name in spellings}


def _weights(cells: Cells, edges: list[_Edge], decimal: str | None) -> _Weights:
    texts = [edge.weight for edge in edges]
    lines = [edge.line for edge in edges]
    notes: list[str] = []
    weights = np.array(figures.parsed(texts, lines, cells.sample(), decimal, cells, notes))
    for note in notes:
        warn(f"{cells.name}: {note}")
    if (weights < 0).any():
        line = lines[weights.argmin()]
        raise InputError(f"{cells.name}, line {line}: a weight must not be negative.")
    return weights


def _merged(
    source: str, edges: list[_Edge], pairs: _Pairs, weights: _Weights, sum_rows: bool
) -> tuple[_Pairs, _Weights]:
    """Each pair once, with its total weight, if that is above zero."""
    distinct, first_edge, group = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    if len(distinct) < len(pairs) and not sum_rows:
        is_repeat = first_edge[group] != np.arange(len(pairs))
        repeat = edges[is_repeat.argmax()]
        raise InputError(
            f"{source}, line {repeat.line}: the pair {repeat.origin!r}, {repeat.destination!r} is "
            "repeated. Remove it, or add such rows up with sum_rows = true."
        )
    totals = np.bincount(group, weights, len(distinct))
    travelled = totals > 0
    return distinct[travelled], totals[travelled]


def _from_matrix(cells: Cells) -> _Graph | None:
    """A table in which the names along the top come again down the side."""
    for at, header in enumerate(cells.rows[:HEADER_ROWS]):
        side = _side_column(header, cells.rows[at + 1 :])
        if side is None:
            continue
        destinations = {
            column: title
            for column, title in enumerate(header)
            if column > side and title and not is_total_or_note([title])
        }
        body = [
            NumberedRow(line, row)
            for line, row in cells.below(at)
            if any(row[side + 1 :]) and not is_total_or_note(row)
        ]
        origins = [row[side] for _, row in body]
        if not _are_sides_of_matrix(origins, list(destinations.values())):
            continue
        edges = [
            _Edge(row[side], destination, row[column], line)
            for line, row in body
            for column, destination in destinations.items()
            if column < len(row) and row[column] != "0"
        ]
        return _Graph([*origins, *destinations.values()], edges)
    return None


def _side_column(header: Row, below: list[Row]) -> int | None:
    """The first or second column, if it repeats two or more of the header's names."""
    top = {folded(cell) for cell in header if cell}
    for column in (0, 1):
        side = {row[column] for row in below if column < len(row)}
        if len(top.intersection(map(folded, side))) >= 2:
            return column
    return None


def _are_sides_of_matrix(origins: list[str], destinations: list[str]) -> bool:
    """Whether most destinations are origins too, and no origin comes twice."""
    shared = set(map(folded, origins)) & set(map(folded, destinations))
    return len(shared) >= max(2, 0.7 * len(destinations)) and len(set(origins)) == len(origins)


def _from_edge_list(
    cells: Cells, origin: str | None, destination: str | None, weight: str | None
) -> _Graph:
    at, start, end = _edge_header(cells, origin, destination)
    body = _edge_rows(cells, at, start, end)
    column = _weight_column(cells.name, cells.rows[at], body, {start, end}, weight)
    edges = [
        _Edge(row[start], row[end], "1" if column is None else row[column], line)
        for line, row in body
    ]
    names = [name for edge in edges for name in (edge.origin, edge.destination)]
    return _Graph(names, edges)


def _edge_header(cells: Cells, origin: str | None, destination: str | None) -> tuple[int, int, int]:
    """The header's row, the column of origins, and that of destinations."""
    head = cells.rows[:HEADER_ROWS]
    for at, header in enumerate(head):
        starts = _columns_titled(header, origin, _ORIGINS)
        ends = _columns_titled(header, destination, _DESTINATIONS)
        if len(starts) == len(ends) == 1 and starts != ends:
            return at, starts[0], ends[0]
    fullest = max(head, key=filled)
    for given in filter(None, (origin, destination)):
        one_of(f"column in {cells.name}:", given, fullest)
    raise InputError(
        f"{cells.name} is not a matrix with the same names on both sides, and it is unclear which "
        f"columns are the origin and the destination: {listing(fullest)}. Head them 'from' and "
        "'to', or name them with origin and destination."
    )


def _columns_titled(header: Row, given: str | None, usual_words: set[str]) -> list[int]:
    """Those with the given title; or, without one, those whose title starts with a usual word."""
    if given is not None:
        return [column for column, title in enumerate(header) if folded(title) == folded(given)]
    return [column for column, title in enumerate(header) if _first_word(title) in usual_words]


def _first_word(title: str) -> str:
    words = folded(title).replace("_", " ").strip("# ").split()
    return words[0] if words else ""


def _edge_rows(cells: Cells, at: int, start: int, end: int) -> list[NumberedRow]:
    """The rows under the header, without totals, notes and repeats of the header."""
    header = cells.rows[at]
    body = []
    for line, row in cells.below(at):
        row = padded(row, len(header))
        # A star starts a footnote only in a row that has no edge.
        if is_total_or_note([row[0].lstrip("*"), *row[1:]] if row[start] and row[end] else row):
            continue
        if any(row[len(header) :]):
            raise too_many_cells(cells.name, line)
        if row == header or filled(row) <= 1:
            continue
        if not (row[start] and row[end]):
            raise InputError(
                f"{cells.name}, line {line}: "
                f"the origin or the destination is missing in {brief(row)}."
            )
        body.append(NumberedRow(line, row))
    if not body:
        raise InputError(f"{cells.name} has no edges.")
    return body


def _weight_column(
    source: str, header: Row, body: list[NumberedRow], ends: set[int], title: str | None
) -> int | None:
    """The named one, the only other one, or the only one with numbers."""
    if title is not None:
        return find_column(header, title, source, [])
    columns = [column for column in range(len(header)) if column not in ends and header[column]]
    if len(columns) > 1:
        sample = [row for _, row in body[:200]]
        columns = [
            column for column in columns if any(figures.is_number(row[column]) for row in sample)
        ]
    if len(columns) > 1:
        titles = listing(header[column] for column in columns)
        raise InputError(f"{source} has several columns of numbers. Name one as weight: {titles}.")
    return columns[0] if columns else None
