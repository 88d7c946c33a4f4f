"""Values by label out of a table: a population by age and region, or a contact matrix."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from ..errors import InputError, brief, listing, unknown
from . import figures
from .cells import Cells, NumberedRow, Row, Source, filled, padded, read_cells, too_many_cells
from .layout import HEADER_ROWS, find_column, is_total_or_note
from .text import folded

_PLACEHOLDER = re.compile(r"[XV]\d+")
"""What R calls a column that has no name."""


def read_labelled(
    source: Source,
    axes: Collection[str],
    labels: Collection[str],
    column: str | None = None,
    *,
    where: Mapping[str, Sequence[str]] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series | pd.DataFrame:
    """A row for each label or combination of labels.

    Args:
        axes: The study's. A column with such a title holds labels. If none has, the first does.
        labels: The study's, as far as they are known. The file's are spelt as these are.
        column: That of the values. Without it, each other column is a label on one more axis.
    """
    filters = where or {}
    cells = read_cells(source, encoding, sheet, [*labels, *filter(None, [column]), *filters])
    header, body = _header_and_body(cells, labels)
    for title, wanted in filters.items():
        at = find_column(header, title, cells.name, [])
        body = _matching(cells.name, title, at, wanted, body)
    filtered = [find_column(header, title, cells.name, []) for title in filters]
    axis_of = {folded(axis): axis for axis in axes}
    keys = [at for at, title in enumerate(header) if folded(title) in axis_of]
    keys = keys or [at for at in range(len(header)) if at not in filtered][:1]
    if column is None:
        others = [at for at, title in enumerate(header) if at not in [*keys, *filtered] and title]
        others = [at for at in others if any(figures.is_number(row[at]) for _, row in body)]
        columns = [at for at in others if not _is_total(header[at], labels)] or others
    else:
        columns = [find_column(header, column, cells.name, keys)]
    if not columns:
        raise InputError(f"{cells.name} needs a column of labels and a column of numbers.")

    spelt = _Spelling(labels)
    rows = [tuple(spelt(row[at]) for at in keys) for _, row in body]
    _refuse_repeats(cells.name, rows, body)
    names = [axis_of.get(folded(header[at]), header[at] or "label") for at in keys]
    index = pd.MultiIndex.from_tuples(rows, names=names)
    if len(keys) == 1:
        index = index.get_level_values(0)
    values = _numbers(cells, body, columns, decimal)
    if len(columns) == 1:
        return pd.Series(values[:, 0], index)
    return pd.DataFrame(values, index, pd.Index([spelt(header[at]) for at in columns]))


def read_matrix(
    source: Source,
    labels: Collection[str],
    *,
    transpose: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> np.ndarray | pd.DataFrame:
    """A square table, with labels on top, down the side, both or neither; or a row a pair."""
    cells = read_cells(source, encoding, sheet, list(labels))
    lines = _without_totals([row for row in cells.below(-1) if not _is_note(row.row)], labels)
    width = max((_width(row) for _, row in lines), default=0)
    if width == 3 and len(lines) > 4:
        matrix = _from_pairs(cells, lines[1:], _Spelling(labels), decimal)
    else:
        matrix = _from_square(cells, lines, width, _Spelling(labels), decimal)
    return matrix.T if transpose else matrix


class _Spelling:
    """Gives a label as the study spells it, whatever its case and accents; or as it first came."""

    def __init__(self, labels: Collection[str]) -> None:
        self.exact = set(labels)
        self.known = {folded(label): label for label in labels}

    def __call__(self, cell: str) -> str:
        text = cell.strip("'=\"")
        text = text.removesuffix(".0") if text.removesuffix(".0") in self.exact else text
        return text if text in self.exact else self.known.setdefault(folded(text), text)


def _width(row: Row) -> int:
    """Without the empty cells at its end."""
    return max(at for at, cell in enumerate(row) if cell) + 1


def _is_note(row: Row) -> bool:
    is_text_alone = filled(row) == 1 and not any(map(figures.is_number, row))
    return is_text_alone or row[0].startswith("#")


def _is_total(cell: str, labels: Collection[str]) -> bool:
    return cell not in labels and is_total_or_note([cell.lstrip("*#")])


def _without_totals(lines: list[NumberedRow], labels: Collection[str]) -> list[NumberedRow]:
    """Those of a labelled matrix, in its last row and its last column."""
    if len(lines) > 1 and _is_total(lines[-1].row[0], labels):
        lines = lines[:-1]
    header = lines[0].row if lines else [""]
    last = _width(header) - 1 if lines else 0
    if last > 2 and _is_total(header[last], labels):
        return [NumberedRow(line, row[:last]) for line, row in lines]
    return lines


def _header_and_body(cells: Cells, labels: Collection[str]) -> tuple[Row, list[NumberedRow]]:
    """Without titles above the table, notes and totals."""
    head = cells.rows[:HEADER_ROWS]
    width = max(map(_width, head))
    at = next(
        (at for at, row in enumerate(head) if _width(row) > 1 and not row[0].startswith("#")), 0
    )
    header = cells.rows[at][: _width(cells.rows[at])]
    body = []
    for line, row in cells.below(at):
        is_note = _is_note(row) and row[0] not in labels
        if is_note or row[: len(header)] == header or any(_is_total(cell, labels) for cell in row):
            continue
        if _width(row) > len(header):
            raise too_many_cells(cells.name, line)
        body.append(NumberedRow(line, padded(row, width)))
    if not body:
        raise InputError(f"{cells.name} has no rows under its header.")
    return header, body


def _matching(
    source: str, title: str, at: int, wanted: Sequence[str], body: list[NumberedRow]
) -> list[NumberedRow]:
    present = {folded(row[at]): row[at] for _, row in body}
    for text in wanted:
        if folded(text) not in present:
            raise unknown(f"value of {title} in {source}:", text, present.values())
    chosen = set(map(folded, wanted))
    return [numbered for numbered in body if folded(numbered.row[at]) in chosen]


def _refuse_repeats(source: str, keys: list[tuple[str, ...]], body: list[NumberedRow]) -> None:
    seen: dict[tuple[str, ...], int] = {}
    for key, (line, _) in zip(keys, body, strict=True):
        if seen.setdefault(key, line) != line:
            raise InputError(
                f"{source}: {listing(key)} is repeated (lines {seen[key]} and {line}). Title each "
                "column of labels with the name of its axis, or choose rows with `where`."
            )
    for key in product(*(dict.fromkeys(level) for level in zip(*keys, strict=True))):
        if key not in seen:
            raise InputError(f"{source} has no row for {listing(key)}.")


def _numbers(
    cells: Cells, body: Sequence[NumberedRow], columns: Sequence[int], decimal: str | None
) -> np.ndarray:
    """With a row for each of `body`."""
    texts = [padded(row, at + 1)[at] for at in columns for _, row in body]
    lines = [line for _ in columns for line, _ in body]
    for text, line in zip(texts, lines, strict=True):
        if figures.is_missing(text):
            raise InputError(f"{cells.name}, line {line}: a value is missing.")
    values = figures.parsed(texts, lines, cells.sample(), decimal, cells)
    return np.reshape(values, (len(columns), len(body))).T


def _from_pairs(
    cells: Cells, body: list[NumberedRow], spelt: _Spelling, decimal: str | None
) -> pd.DataFrame:
    """The first label of a pair is the row's."""
    pairs = [tuple(map(spelt, padded(row, 2)[:2])) for _, row in body]
    _refuse_repeats(cells.name, pairs, body)
    values = _numbers(cells, body, [2], decimal)[:, 0]
    table = pd.Series(values, pd.MultiIndex.from_tuples(pairs)).unstack()
    rows, columns = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    return table.reindex(index=rows, columns=columns)


def _from_square(
    cells: Cells, lines: list[NumberedRow], width: int, spelt: _Spelling, decimal: str | None
) -> np.ndarray | pd.DataFrame:
    if not lines or abs(len(lines) - width) > 1:
        raise InputError(
            f"{cells.name} is not a square matrix: it has {len(lines)} rows and {width} columns."
        )
    first = lines[0].row
    has_corner = len(lines) == width and (_width(first) < width or not figures.is_number(first[0]))
    has_top = len(lines) > width or has_corner
    has_side = len(lines) < width or has_corner
    body = lines[1:] if has_top else lines
    if not body:
        raise InputError(f"{cells.name} has no numbers; it holds {brief(first)}.")
    values = _numbers(cells, body, range(int(has_side), width), decimal)
    top = [spelt(cell) for cell in first[: _width(first)][-len(body) :]] if has_top else None
    side = [spelt(row[0]) for _, row in body] if has_side else None
    if top is not None and all(
        _PLACEHOLDER.fullmatch(cell) and cell not in spelt.exact for cell in top
    ):
        top = None
        side = side if side and spelt.exact.intersection(side) else None
    if top is None and side is None:
        return values
    return pd.DataFrame(values, pd.Index(side or top), pd.Index(top or side))
