"""A table of scenarios for a sweep: a column a study key, a row a scenario."""

from pathlib import Path

import numpy as np

from ..errors import InputError, brief
from ..sweeps.design import LABEL, Columns
from . import figures
from .cells import Cells, folded, read_cells
from .layout import is_aside


def read_scenarios(path: str | Path) -> tuple[Columns, dict[str, str]]:
    """The columns by key, and the file's hash by its name. Titles above the header, and footnotes, are skipped."""
    cells = read_cells(path)
    at = next((n for n, row in enumerate(cells.rows[:50]) if any(map(_is_key, row))), 0)
    header = [LABEL if folded(cell) in {LABEL, "scenario"} else cell for cell in cells.rows[at]]
    body = [
        (line, row + [""] * (len(header) - len(row)))
        for line, row in zip(cells.lines[at + 1 :], cells.rows[at + 1 :], strict=True)
        if row != cells.rows[at] and not (is_aside(row) and not any(map(figures.marks, row)))
    ]
    if not body:
        raise InputError(
            f"{cells.name} has no scenarios. It needs a row of study keys, then a row for each."
        )
    for line, row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"{cells.name}, line {line}: more cells than the header has. Is a separator unquoted?"
            )
    lines, columns = [line for line, _ in body], {}
    for position, key in enumerate(header):
        texts = [row[position] for _, row in body]
        if key in columns:
            raise InputError(f"{cells.name} has the column {brief(key)} twice.")
        if key == LABEL:
            columns[key] = np.array(texts, object)
        elif key and not _is_key(key) and not any(map(figures.marks, texts)):
            continue  # remarks. Numbers under a mistyped key are refused with that key
        elif key:
            columns[key] = _numbers(key, texts, lines, cells)
        elif any(texts) and position:  # a first column without a name is pandas's index
            raise InputError(
                f"{cells.name}: column {position + 1} has values, but no study key above them."
            )
    return columns, {cells.name: str(cells.sha256)}


def _is_key(cell: str) -> bool:
    return (cell == "seed" or "." in cell) and cell.split(".")[0].isidentifier()


def _numbers(key: str, texts: list[str], lines: list[int], cells: Cells) -> np.ndarray:
    if "" in texts:
        raise InputError(f"{cells.name}, line {lines[texts.index('')]}: {brief(key)} has no value.")
    others = (cell for row in cells.rows[:200] for cell in row)
    # Scenarios are no smooth series, so their jumps say nothing of the mark. A program's CSV has points.
    decimal = "." if cells.separator == "," and not any("," in text for text in texts) else None
    return np.array(figures.parsed(texts, lines, others, decimal, cells))
