"""Numbers as people write them. What `.` and `,` mean is settled for a whole column."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from ..errors import InputError, brief, one_of
from ..notes import Guess
from .cells import Cells, Exact, Formula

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
_ADVICE = "Name the decimal mark with --decimal . or --decimal ,"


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
    if len(text) > 60 or type(cell) is Formula or not _NUMBER.fullmatch(text):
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


def roughly(cell: str) -> float:
    """Its value with a decimal point, if it can have one; 0 if it is no number."""
    marks = decimal_marks(cell)
    return _value(cell, max(marks)) if marks else 0.0


def parsed(
    texts: Sequence[str],
    lines: Sequence[int],
    others: Iterable[str],
    decimal: str | None,
    cells: Cells,
    notes: list[str],
) -> list[float]:
    """The numbers of one column.

    `others` are more cells of the same file, which may settle the decimal mark. `notes` gains
    one if that is only assumed.
    """
    for text in dict.fromkeys(texts):
        if cause := fault(text, decimal):
            raise InputError(f"{cells.name}, line {lines[texts.index(text)]}: {cause}")
    decimal = decimal or _decimal_mark(texts, others, cells.separator, cells.name, notes)
    return [_value(text, decimal) for text in texts]


def fault(text: str, decimal: str | None) -> str | None:
    """Why it is no number, if it is none."""
    if type(text) is Formula:
        return (
            f"the formula {brief(str(text))} was never calculated. Open the workbook in a "
            "spreadsheet, and save it."
        )
    allowed = {".", ","} if decimal is None else {one_of("decimal mark", decimal, ".,")}
    marks = decimal_marks(text)
    if not marks & allowed or not math.isfinite(_value(text, min(marks))):
        return f"cannot read {brief(text)} as a number."
    return None


def _decimal_mark(
    column: Sequence[str],
    others: Iterable[str],
    separator: str | None,
    source: str,
    notes: list[str],
) -> str:
    """By the column's own cells, else the rest of the file, else its smoothness."""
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
    elsewhere = _proven_marks(others)
    if len(elsewhere) == 1:
        [mark] = elsewhere
        if mark in smooth or not smooth:
            return mark
    elif separator == "," and "," in doubtful:
        mark = "."
    elif len(smooth) == 1:
        [mark] = smooth
    elif separator == "," and "." in doubtful and "." in smooth:
        mark = "."
    else:
        raise InputError(
            f"{source}: {doubtful!r} is ambiguous: it could be {_value(doubtful, '.'):g} or "
            f"{_value(doubtful, ','):g}. {_ADVICE}"
        )
    if separator != "," or mark != "." or "," in doubtful:  # otherwise it is any program's CSV
        how = "a fraction" if mark in doubtful else "thousands"
        guess = f"{source}: {doubtful!r} is read as {how}: {_value(doubtful, mark):.15g}."
        notes.append(Guess(f"{guess} {_ADVICE}"))
    return mark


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
