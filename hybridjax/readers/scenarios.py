"""A table of scenarios or of draws: a column a study key, a row a scenario."""

from pathlib import Path

import numpy as np

from ..errors import InputError, brief
from ..notes import warn, warn_of_guesses
from . import figures
from .cells import Cells, NumberedRow, Row, read_cells
from .layout import HEADER_ROWS
from .text import folded
from .totals import names_no_data, names_total

_NAME_TITLES = {"name", "scenario"}
"""Either may head the scenarios' names, which `sweep` takes as the column `name`."""


def read_scenarios(
    path: str | Path, gaps: bool = False
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns by key, and the file's hash by its name.

    Titles above the header, and footnotes, are skipped. With `gaps`, an empty cell is NaN.
    """
    cells = read_cells(path)
    at = _header_row(cells)
    header = ["name" if folded(title) in _NAME_TITLES else title for title in cells.rows[at]]
    body = _scenario_rows(cells, at)
    lines = [line for line, _ in body]
    columns = {}
    for position, key in enumerate(header):
        texts = [row[position] for _, row in body]
        if key in columns:
            raise InputError(f"{cells.name} has the column {brief(key)} twice.")
        if key == "name":
            columns[key] = np.array(texts, object)
        elif not key:
            if position > 0 and any(texts):  # a first column without a name is pandas's index
                raise InputError(
                    f"{cells.name}: column {position + 1} has values, but no study key above them."
                )
        elif not _holds_remarks(key, texts):
            given = [at for at, text in enumerate(texts) if text or not gaps]
            columns[key] = np.full(len(texts), np.nan)
            own_texts = [texts[at] for at in given]
            columns[key][given] = _numbers(key, own_texts, [lines[at] for at in given], cells)
    warn_of_guesses(cells.encoding_notes(columns.get("name", ())))
    return columns, {cells.name: str(cells.sha256)}


def _header_row(cells: Cells) -> int:
    """The first with a study key in it, or else the very first."""
    for at, row in enumerate(cells.rows[:HEADER_ROWS]):
        if any(map(_is_key, row)):
            return at
    return 0


def _is_key(cell: str) -> bool:
    table, dot, _ = cell.partition(".")
    return cell == "seed" or (bool(dot) and table.isidentifier())


def _holds_remarks(title: str, texts: list[str]) -> bool:
    """Numbers under a mistyped key are no remarks: they are kept, to be refused with that key."""
    return not _is_key(title) and not any(map(figures.is_number, texts))


def _scenario_rows(cells: Cells, at: int) -> list[NumberedRow]:
    def is_note(one: NumberedRow) -> bool:
        """A scenario may well be named "mean" or "total"."""
        is_marked = one.row[0].startswith("*") or names_no_data(one.row[0])
        return is_marked and not any(map(figures.is_number, one.row))

    body = cells.body(at, cells.rows[at], is_note)
    if len(body) > 2 and _is_total_of(body[-1].row, [row for _, row in body[:-1]]):
        warn(
            f"{cells.name}, line {body.pop().line} is a total, not a scenario, and is left out. "
            "To run it, give it another name."
        )
    elif body and "total" in map(folded, body[-1].row):
        warn(f"{cells.name}, line {body[-1].line} is called a total, but runs as a scenario.")
    if not body:
        raise InputError(
            f"{cells.name} has no scenarios. It needs a row of study keys, then a row for each."
        )
    return body


def _is_total_of(last: Row, rows: list[Row]) -> bool:
    """Whether it is called a total, and its numbers are the sums of those above."""
    columns = [at for at, cell in enumerate(last) if figures.is_number(cell)]
    if not any(map(names_total, last)) or not columns:
        return False

    def in_row(row: Row) -> list[float]:
        return [figures.roughly(row[at]) for at in columns]

    above = np.array([in_row(row) for row in rows])
    return np.allclose(in_row(last), above.sum(axis=0), rtol=1e-3)


def _numbers(key: str, texts: list[str], lines: list[int], cells: Cells) -> np.ndarray:
    if "" in texts:
        line = lines[texts.index("")]
        raise InputError(f"{cells.name}, line {line}: {brief(key)} has no value.")
    # Scenarios are no smooth series, so their jumps say nothing of the decimal mark. A program's
    # CSV has points.
    has_points = cells.separator == "," and not any("," in text for text in texts)
    decimal = "." if has_points else None
    notes: list[str] = []
    numbers = figures.parsed(texts, lines, cells.sample(), decimal, cells, notes)
    warn_of_guesses(notes)
    return np.array(numbers)
