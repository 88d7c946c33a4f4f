"""Numbers as people write them. What `.` and `,` mean is settled for a whole column."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from ..errors import InputError, brief, one_of
from .cells import Cells, Exact

_MISSING = {
    "", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "n/d", "n.d.", "#n/a", "missing",
    "?", ":", "…",
}  # fmt: skip
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019_](?=\d{3}(?!\d))")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９，．－", "0123456789,.-")
_NUMBER = re.compile(r"[+-]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_FORM_BY_MARK = {
    ".": re.compile(
        r"[+-]?(?:[0-9]*|[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3})"  # India groups digits in twos
        r"(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?"
    ),
    ",": re.compile(
        r"[+-]?(?:[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]*)?(?:[eE][+-]?[0-9]+)?"
    ),
}
"""A number with each decimal mark, and perhaps the other mark between its thousands."""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or not cell.strip("-.\u2013\u2014")


def _bare(cell: str) -> str:
    """Without footnote marks, spaces between thousands, or a spreadsheet's marks for text.

    Each way to write a minus becomes a hyphen in front.
    """
    text = cell.translate(_FULL_WIDTH).strip("*†‡'=\" ")
    text = _THOUSANDS_SPACE.sub("", text)
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    if text.endswith("-"):
        return "-" + text[:-1]
    return text


def decimal_marks(cell: str) -> set[str]:
    """Those under which the cell is a number."""
    text = _bare(cell)
    if len(text) > 60 or not _NUMBER.fullmatch(text):
        return set()
    if type(cell) is Exact:
        return {".", ","}
    return {mark for mark, form in _FORM_BY_MARK.items() if form.fullmatch(text)}


def is_number(cell: str) -> bool:
    return bool(decimal_marks(cell))


def _value(cell: str, decimal: str) -> float:
    if type(cell) is Exact:
        return float(cell)
    thousands = "," if decimal == "." else "."
    return float(_bare(cell).replace(thousands, "").replace(",", "."))


def parsed(
    texts: Sequence[str],
    lines: Sequence[int],
    others: Iterable[str],
    decimal: str | None,
    cells: Cells,
) -> list[float]:
    """The numbers of one column.

    `others` are more cells of the same file, which may settle the decimal mark.
    """
    allowed = {".", ","} if decimal is None else {one_of("decimal mark", decimal, ".,")}
    for text in dict.fromkeys(texts):
        marks = decimal_marks(text)
        if not marks & allowed or not math.isfinite(_value(text, min(marks))):
            line = lines[texts.index(text)]
            raise InputError(f"{cells.name}, line {line}: cannot read {brief(text)} as a number.")
    decimal = decimal or _decimal_mark(texts, others, cells.separator, cells.name)
    return [_value(text, decimal) for text in texts]


def _decimal_mark(
    column: Sequence[str], others: Iterable[str], separator: str | None, source: str
) -> str:
    """By the column's own cells, else its smoothness, else the rest of the file."""
    proven = _proven_marks(set(column))
    if len(proven) > 1:
        raise InputError(f"{source} mixes decimal marks: {proven['.']!r} and {proven[',']!r}.")
    if proven:
        return next(iter(proven))
    doubtful = next((cell for cell in column if _value(cell, ".") != _value(cell, ",")), None)
    if doubtful is None:
        return "."  # either gives the same numbers

    # A series that passes 1,000 is smooth under one mark, and jumps a thousandfold under the other.
    smooth = [mark for mark in ".," if _is_smooth(column, mark)]
    if len(smooth) == 1:
        return smooth[0]
    elsewhere = _proven_marks(others)
    if len(elsewhere) == 1:
        return next(iter(elsewhere))
    if separator == "," and "." in doubtful and "." in smooth:
        return "."
    raise InputError(
        f"{source}: {doubtful!r} is ambiguous: it could be {_value(doubtful, '.'):g} or "
        f"{_value(doubtful, ','):g}. Name the decimal mark with --decimal . or --decimal ,"
    )


def _proven_marks(cells: Iterable[str]) -> dict[str, str]:
    """Each mark that some cell needs in order to be a number, with such a cell."""
    proven = {}
    for cell in cells:
        marks = decimal_marks(cell)
        if len(marks) == 1:
            proven[marks.pop()] = cell
    return proven


def _is_smooth(column: Sequence[str], decimal: str) -> bool:
    """Whether no value is over some thirty times its neighbour, zeros aside."""
    values = (_value(cell, decimal) for cell in column)
    logs = [math.log10(abs(value)) for value in values if value]
    return not any(abs(after - before) > 1.5 for before, after in pairwise(logs))
