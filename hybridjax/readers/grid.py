"""The header and the rows of a table that goes by labels, and not by time."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..errors import InputError, listing
from ..labels.bands import band
from ..notes import Guess
from . import figures
from .cells import Cells, NumberedRow, Row, trimmed
from .headers import says_labels
from .layout import HEADER_ROWS, find_column
from .selection import matching
from .text import Spelling

_NOTE = re.compile(r"^[#*(©]|^(source|note|fonte|fuente|quelle)|:|\.$|( \S+){4}", re.IGNORECASE)
"""Text that is a footnote, and no name."""
_YEAR = re.compile(r"(19|20)(?!00)\d\d")
"""2000 by itself is likelier a count."""


class Grid(NamedTuple):
    """A header, and rows that are as wide."""

    header: Row
    body: list[NumberedRow]

    def column(self, at: int) -> list[str]:
        return [row[at] for _, row in self.body]


def grid_of(
    cells: Cells,
    spelt: Spelling,
    header: bool | None,
    where: Mapping[str, Sequence[str]],
    named: Sequence[str] = (),
) -> tuple[Grid, list[str]]:
    """The rows that `where` picks, without titles above the table and footnotes; and notes."""
    head = [trimmed(row) for row in cells.rows[:HEADER_ROWS]]
    tabular = (at for at, row in enumerate(head) if len(row) > 1 and not re.match("# ", row[0]))
    at = next(tabular, 0)
    titles = [head[at][0].removeprefix("#"), *head[at][1:]]
    notes: list[str] = []
    if header is None and set(named) & set(titles) and not set(named) <= set("123456789"):
        header = True
    if not (_is_header(cells, at, spelt, notes) if header is None else header):
        titles = [str(number) for number in range(1, len(titles) + 1)]
        at -= 1
    rows = list(cells.below(at))
    last = max((line for line, row in rows if any(map(figures.is_number, row))), default=0)
    has_known = any(spelt(row[0]) in spelt.known for _, row in rows)

    def is_no_data(one: NumberedRow) -> bool:
        """A name by itself is data whose value is missing, unless the study has other names."""
        line, row = one
        if trimmed(row) == titles:
            return True
        is_label = spelt(row[0]) in spelt.known or (band(row[0]) and not _NOTE.search(row[0]))
        if is_label or not is_note(row):
            return False
        if not row[0] or _NOTE.search(row[0]) or has_known or (line > last and len(row) == 1):
            return True
        if line > last and " " in row[0]:
            guess = f"{cells.name}, line {line}: {row[0]!r} has no value, and is taken for a note."
            notes.append(Guess(f"{guess} Give it a value, or remove it."))
            return True
        return False

    body = cells.body(at, titles, is_no_data)
    for title, wanted in where.items():
        column = find_column(titles, title, cells.name, [])
        chosen = matching([row[column] for _, row in body], wanted, f"{title} in {cells.name}")
        body = [one for one in body if one.row[column] in chosen]
    if not body:
        raise InputError(f"{cells.name} has no rows under its header.")
    return Grid(titles, body), notes


def is_note(row: Row) -> bool:
    """Whether it is a line of text, which commas may have cut if it is a comment."""
    is_text = not any(map(figures.is_number, row))
    return is_text and (len(row) - row.count("") == 1 or bool(re.match(r"#(?!\d)", row[0])))


def _is_header(cells: Cells, at: int, spelt: Spelling, notes: list[str]) -> bool:
    """A first row that ends in a number may be data, or be headed by years or ages."""
    first, *rest = trimmed(cells.rows[at])
    if not rest or not figures.is_number(rest[-1]) or not first or says_labels(first):
        return True
    if spelt(first) in spelt.known:
        return False
    if spelt(rest[-1]) in spelt.known:
        return True
    is_header = any(map(_YEAR.fullmatch, rest)) and all(
        1900 <= figures.roughly(cell) <= 2100 for cell in rest[-2:] if figures.is_number(cell)
    )
    notes.append(
        Guess(
            f"{cells.name}, line {cells.lines[at]} ({listing([first, *rest], 4)}) is read as "
            f"{'the header' if is_header else 'data, as there seems to be no header'}. "
            "Say whether it is one with header = true or false."
        )
    )
    return is_header
