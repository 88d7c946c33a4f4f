"""A contact matrix out of a square table, or out of a row for each pair of groups."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, brief
from ..notes import warn_of_guesses
from . import figures
from .cells import Cells, NumberedRow, Source, padded, read_cells, trimmed
from .grid import grid_of, is_note
from .headers import says_contact
from .labelled import Record, as_series, refuse_repeats, without_totals
from .layout import find_column
from .text import Spelling
from .totals import left_out, names_no_data

_PLACEHOLDER = re.compile(r"[XV]\d+")
"""What R calls a column that has no name."""


def read_matrix(
    source: Source,
    labels: Collection[str],
    *,
    transpose: bool | None = None,
    column: str | None = None,
    where: Mapping[str, Sequence[str]] | None = None,
    totals: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> np.ndarray | pd.DataFrame:
    """The first label of a pair is the row's, unless `transpose` or else the titles say not."""
    cells = read_cells(source, encoding, sheet, list(labels))
    spelt = Spelling(labels)
    lines = [one for one in cells.below(-1) if not is_note(one.row)]
    if not lines:
        raise InputError(f"{cells.name} has no numbers; it holds {brief(cells.rows[0])}.")
    width = max(len(trimmed(row)) for _, row in lines)
    rows = [padded(row, width) for _, row in lines]
    numeric = [at for at in range(width) if any(figures.is_number(row[at]) for row in rows[1:])]
    texts = [at for at in range(width) if at not in numeric and any(row[at] for row in rows[1:])]
    is_long = (len(lines) > 4 and width == 3) or (len(texts) > 1 and len(numeric) < len(lines) - 2)
    if texts and not is_long:  # the labels go first, and columns of remarks go
        side = max(texts, key=lambda at: sum(spelt(row[at]) in spelt.known for row in rows))
        kept = [side, *(at for at in range(width) if at not in texts)]
        lines = [
            NumberedRow(one.line, [padded(one.row, width)[at] for at in kept]) for one in lines
        ]
    if not (is_long or column or where):
        notes: list[str] = []
        lines = lines if totals is False else _inside_totals(cells, lines, spelt, totals, notes)
        matrix = _from_square(cells, lines, spelt, decimal, notes)
        warn_of_guesses(notes)
        return matrix.T if transpose else matrix

    grid, notes = grid_of(cells, spelt, None, where or {})
    held = {at: set(map(spelt, grid.column(at))) for at in range(len(grid.header))}
    by_labels = sorted(
        held, key=lambda at: (-len(held[at] & spelt.known), len(held[at]) < 2, at in numeric)
    )
    pair = sorted(by_labels[:2])
    values = [at for at in numeric if at not in pair and (len(held[at]) > 1 or at == numeric[-1])]
    values = [at for at in values if grid.header[at]]
    if column is None and len(values) != 1:
        raise InputError(f"{cells.name} needs two columns of labels, and one `column` of numbers.")
    value = values[0] if column is None else find_column(grid.header, column, cells.name, [])
    records = [
        Record(tuple(spelt(row[at]) for at in pair), row[value], line) for line, row in grid.body
    ]
    records = without_totals(cells.name, records, [labels] * 2, totals, notes)
    refuse_repeats(cells.name, records)
    found = as_series(cells, records, decimal, notes)
    warn_of_guesses(notes)
    matrix = found.unstack().reindex(index=found.index.unique(0), columns=found.index.unique(1))
    first, second = (says_contact(grid.header[at]) for at in pair)
    return matrix.T if (first and not second if transpose is None else transpose) else matrix


def _inside_totals(
    cells: Cells, lines: list[NumberedRow], spelt: Spelling, told: bool | None, notes: list[str]
) -> list[NumberedRow]:
    """Without comments, a row of totals, and a last column of them."""
    top, *body = lines
    *_, title = trimmed(top.row)
    cut = {line: row[0] for line, row in body if names_no_data(row[0])}
    cut = {line: label for line, label in cut.items() if label not in spelt.known}
    lines = [one for one in lines if one.line not in cut]
    if names_no_data(title) and title not in spelt.known:
        cut[top.line] = title
        lines = [NumberedRow(line, row[: len(trimmed(top.row)) - 1]) for line, row in lines]
    if cut and told is None:
        notes.append(left_out(cells.name, cut.values(), cut))
    return lines


def _from_square(
    cells: Cells, lines: list[NumberedRow], spelt: Spelling, decimal: str | None, notes: list[str]
) -> np.ndarray | pd.DataFrame:
    """With labels on top, down the side, both or neither."""
    width = max(len(trimmed(row)) for _, row in lines)
    first = trimmed(lines[0].row)
    has_corner = len(lines) == width and (len(first) < width or not figures.is_number(first[0]))
    has_top = len(lines) > width or has_corner
    has_side = len(lines) < width or has_corner
    body = lines[1:] if has_top else lines
    if not body or abs(len(lines) - width) > 1:
        raise InputError(
            f"{cells.name} is not a square matrix: it has {len(lines)} rows and {width} columns."
        )
    records = [
        Record((f"column {at + 1}", f"row {number}"), padded(row, width)[at], line)
        for at in range(int(has_side), width)
        for number, (line, row) in enumerate(body, 1)
    ]
    values = as_series(cells, records, decimal, notes).to_numpy().reshape(-1, len(body)).T
    top = [spelt(cell) for cell in first[-len(body) :]] if has_top else None
    side = [spelt(row[0]) for _, row in body] if has_side else None
    if top and all(_PLACEHOLDER.fullmatch(cell) and cell not in spelt.known for cell in top):
        top = None
        side = side if side and spelt.known.intersection(side) else None
    if top is None and side is None:
        return values
    return pd.DataFrame(values, pd.Index(side or top), pd.Index(top or side))
