"""Numbers as people write them. What `.` and `,` mean is settled for a whole column."""

import math
import re
from collections.abc import Iterable, Sequence

from ..errors import InputError, brief, one_of
from .cells import Cells, Exact

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
    "n/d",
    "n.d.",
    "#n/a",
    "missing",
    "?",
    ":",
    "…",
}
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019_](?=\d{3}(?!\d))")
_WIDE = str.maketrans("０１２３４５６７８９，．－", "0123456789,.-")
_NUMBER = re.compile(r"[+-]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(
        r"[+-]?(?:[0-9]*|[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3})(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?"
    ),
    ",": re.compile(
        r"[+-]?(?:[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]*)?(?:[eE][+-]?[0-9]+)?"
    ),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or not cell.strip("-.\u2013\u2014")


def _bare(cell: str) -> str:
    """Without footnote marks, spaces between thousands, or a spreadsheet's ways to write a minus or text."""
    text = (
        _SPACES.sub("", cell.translate(_WIDE).strip("*†‡'=\" "))
        .replace("\u2212", "-")
        .replace("\u2013", "-")
    )
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def marks(cell: str) -> set[str]:
    """The decimal marks under which the cell is a number."""
    text = _bare(cell)
    if len(text) > 60 or not _NUMBER.fullmatch(text):
        return set()
    return (
        {".", ","}
        if type(cell) is Exact
        else {mark for mark, form in _GROUPED.items() if form.fullmatch(text)}
    )


def _value(cell: str, decimal: str) -> float:
    if type(cell) is Exact:
        return float(cell)
    return float(_bare(cell).replace("," if decimal == "." else ".", "").replace(",", "."))


def parsed(
    texts: Sequence[str],
    lines: Sequence[int],
    others: Iterable[str],
    decimal: str | None,
    cells: Cells,
) -> list[float]:
    """The numbers of one column. `others` are more cells of the same file, which may settle the decimal mark."""
    allowed = {one_of("decimal mark", decimal, ".,")} if decimal is not None else {".", ","}
    for text in dict.fromkeys(texts):
        if not marks(text) & allowed or not math.isfinite(_value(text, min(marks(text)))):
            raise InputError(
                f"{cells.name}, line {lines[texts.index(text)]}: cannot read {brief(text)} as a number."
            )
    decimal = decimal or _decimal_mark(texts, others, cells.separator, cells.name)
    return [_value(text, decimal) for text in texts]


def _decimal_mark(
    cells: Sequence[str], others: Iterable[str], separator: str | None, source: str
) -> str:
    only = {next(iter(found)): cell for cell in set(cells) if len(found := marks(cell)) == 1}
    if len(only) > 1:
        raise InputError(f"{source} mixes decimal marks: {only['.']!r} and {only[',']!r}.")
    doubtful = next(
        (cell for cell in cells if not only and _value(cell, ".") != _value(cell, ",")), None
    )
    if doubtful is None:
        return next(iter(only), ".")

    # A series that passes 1,000 is smooth under one reading, and jumps a thousandfold under the other.
    def jumps(mark: str) -> int:
        logs = [math.log10(abs(number)) for cell in cells if (number := _value(cell, mark))]
        return sum(abs(b - a) > 1.5 for a, b in zip(logs, logs[1:], strict=False))  # noqa: RUF007

    if (jumps(".") == 0) != (jumps(",") == 0):
        return min(".,", key=jumps)
    elsewhere = {next(iter(found)) for cell in others if len(found := marks(cell)) == 1}
    if len(elsewhere) == 1:
        return elsewhere.pop()
    if separator == "," and "." in doubtful and jumps(".") == 0:
        return "."
    raise InputError(
        f"{source}: {doubtful!r} is ambiguous: it could be {_value(doubtful, '.'):g} or {_value(doubtful, ','):g}. "
        "Name the decimal mark with --decimal . or --decimal ,"
    )
