"""A network out of an edge list or an origin–destination matrix, as someone saved it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from ..aliases import NumbersLike
from ..arrays import distinct_names, flag
from ..errors import InputError, brief, listing, one_of, unknown
from ..network.network import Network
from ..notes import warn, warn_of_guesses
from . import figures
from .cells import Cells, NumberedRow, Row, Source, filled, padded, read_cells
from .grid import is_note
from .labelled import Record
from .layout import HEADER_ROWS, find_column
from .text import Spelling, folded
from .totals import left_out, names_no_data

_ORIGINS = {
    "from", "origin", "source", "orig", "o", "de", "origine", "origem", "origen", "von", "home",
    "departure",
}  # fmt: skip
_DESTINATIONS = {
    "to", "destination", "target", "dest", "d", "vers", "destino", "nach", "work", "arrival",
}  # fmt: skip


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
    totals: bool | None = None,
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
        sum_rows: Add up rows for the same pair. Likewise `decimal`, `encoding`, `sheet` and
            `totals` as for `read_series`.
    """
    expected = [name for name in (origin, destination, weight, *(regions or ())) if name]
    cells = read_cells(source, encoding, sheet, expected)
    names, edges = ([], []) if origin or destination else _from_matrix(cells)
    edges = edges if names else _from_edge_list(cells, origin, destination, weight)
    known = () if regions is None else distinct_names("regions", regions)
    spelt = Spelling(known)
    mentioned = {name for edge in edges for name in edge.labels}.union(names)
    cut = {name for name in mentioned if names_no_data(name) and spelt(name) not in known}
    cut = set() if totals is False else cut
    notes = [] if known else cells.encoding_notes(mentioned)
    if cut and totals is None:
        lines = (edge.line for edge in edges if cut.intersection(edge.labels))
        notes.append(left_out(cells.name, sorted(cut), lines))
    edges = [edge for edge in edges if not cut.intersection(edge.labels)]

    names += [name for edge in edges for name in edge.labels]
    names = [name for name in dict.fromkeys(names) if name not in cut]
    position = {name: at for at, name in enumerate(known or dict.fromkeys(map(spelt, names)))}
    for name in set(map(spelt, names)).difference(position):
        raise unknown(f"region in {cells.name}:", name, position)
    at = {name: position[spelt(name)] for name in names}
    edges = [edge for edge in edges if not figures.is_missing(edge.text)]
    edges = [edge for edge in edges if at[edge.labels[0]] != at[edge.labels[1]]]
    texts, lines = [edge.text for edge in edges], [edge.line for edge in edges]
    weights = figures.parsed(texts, lines, cells.sample(), decimal, cells, notes)
    warn_of_guesses(notes)

    directed = flag("directed", directed)
    sums: dict[tuple[int, ...], float] = defaultdict(float)
    for (ends, _, line), value in zip(edges, weights, strict=True):
        pair = tuple(at[name] for name in (ends if directed else sorted(ends, key=at.__getitem__)))
        if value < 0:
            raise InputError(f"{cells.name}, line {line}: a weight must not be negative.")
        if pair in sums and not sum_rows:
            raise InputError(
                f"{cells.name}, line {line}: the pair {ends[0]!r}, {ends[1]!r} is repeated. "
                "Remove it, or add such rows up with sum_rows = true."
            )
        sums[pair] += value
    sums = {pair: sums[pair] for pair in sorted(sums) if sums[pair]}
    sums |= {} if directed else {pair[::-1]: value for pair, value in sums.items()}
    sources, targets = np.array(list(sums), int).reshape(-1, 2).T
    return Network.from_edges(list(position), sources, targets, list(sums.values()), mobility)


def _from_matrix(cells: Cells) -> tuple[list[str], list[Record]]:
    """The names and edges of a table in which the names along the top come again down a side."""
    middle = cells.rows[len(cells.rows) // 2]
    texts = [at for at, cell in enumerate(middle) if not figures.is_number(cell)]
    texts = [at for at in texts if not figures.is_missing(middle[at])]
    sides = {
        side: set(map(folded, {row[side] for row in cells.rows if len(row) > side}))
        for side in sorted({0, 1, *texts[:10]})
    }
    for (at, header), side in product(enumerate(cells.rows[:HEADER_ROWS]), sides):
        top = {
            column: name
            for column, name in enumerate(header)
            if column != side and name
            if folded(name) in sides[side] or (column > side and column not in texts)
        }
        wanted = {folded(name) for name in top.values() if not names_no_data(name)}
        if len(wanted & sides[side]) < 2:
            continue
        body = [one for one in cells.below(at) if filled(one.row) > 1 and not is_note(one.row)]
        body = [NumberedRow(line, padded(row, len(header))) for line, row in body]
        origins = [row[side] for _, row in body]
        shared = wanted.intersection(map(folded, origins))
        if len(shared) >= max(2, 0.7 * len(wanted)) and len(set(origins)) == len(origins):
            edges = [
                Record((row[side], name), row[column], line)
                for line, row in body
                for column, name in top.items()
                if row[column] != "0"
            ]
            return [*origins, *top.values()], edges
    return [], []


def _from_edge_list(
    cells: Cells, origin: str | None, destination: str | None, weight: str | None
) -> list[Record]:
    at, start, end = _edge_header(cells, origin, destination)

    def is_no_edge(one: NumberedRow) -> bool:
        is_marked = one.row[0].startswith("*") or any(map(names_no_data, one.row))
        has_ends = len(one.row) > max(start, end) and one.row[start] and one.row[end]
        return is_note(one.row) or filled(one.row) == 1 or (is_marked and not has_ends)

    body = cells.body(at, cells.rows[at], is_no_edge)
    if not body:
        raise InputError(f"{cells.name} has no edges.")
    for line, row in body:
        if not (row[start] and row[end]):
            raise InputError(
                f"{cells.name}, line {line}: "
                f"the origin or the destination is missing in {brief(row)}."
            )
    column = _weight_column(cells.name, cells.rows[at], body, {start, end}, weight)
    edges = [
        Record((row[start], row[end]), "1" if column is None else row[column], line)
        for line, row in body
    ]
    if lines := [edge.line for edge in edges if figures.is_missing(edge.text)]:
        warn(f"{cells.name}: line(s) {listing(lines)} have no weight, and make no edge.")
    return edges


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
