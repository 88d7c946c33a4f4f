"""A CSV, TSV or xlsx file, or a DataFrame, as rows of cells, whatever they mean."""

import csv
import datetime
import hashlib
import io
import numbers
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

from ..errors import InputError, brief, listing, unknown
from ..notes import Guess
from .dates import EXCEL_DAY_ZERO
from .text import decode, folded, read_limited

if TYPE_CHECKING:
    import pandas as pd
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_BYTES = 200_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 60_000_000
TOO_MANY_CELLS = "more cells than the header has. Is a separator unquoted?"

Source: TypeAlias = "str | Path | pd.DataFrame | pd.Series"
"""Where a table is read from."""
Row = list[str]

_ZIP_SIGNATURE = b"PK\x03\x04"
_OTHER_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"PAR1")
"""The first bytes of xls, gzip, PDF and Parquet."""
_SEPARATORS = "\t;|,"
"""In order of preference. A comma may be a decimal mark, so it is last."""
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_NO_VALUE = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


class Exact(str):
    """A number that the source stored as one, so its `.` is always a decimal point."""


class Formula(str):
    """One that was never calculated."""


class NumberedRow(NamedTuple):
    line: int
    row: Row


@dataclass(frozen=True)
class Cells:
    """Rows that are not blank, each with its line in the source. Rows may be ragged."""

    name: str
    rows: list[Row]
    lines: list[int]
    separator: str | None = None
    sha256: str | None = None
    code_page: str | None = None
    """The legacy encoding that was guessed, if it was."""
    day_zero: datetime.date = EXCEL_DAY_ZERO
    """What the day numbers of a spreadsheet count from."""

    def encoding_notes(self, names: Iterable[str]) -> list[str]:
        """`names` are those that the file alone spells."""
        doubtful = sorted(name for name in set(names) if not name.isascii())
        if self.code_page is None or not doubtful:
            return []
        guess = (
            f"{self.name} is not Unicode, and as {self.code_page} it has {listing(doubtful, 3)}."
        )
        return [Guess(f"{guess} Save it as UTF-8, or give its `encoding`.")]

    def below(self, at: int) -> Iterator[NumberedRow]:
        """The rows that follow `rows[at]`."""
        return map(NumberedRow, self.lines[at + 1 :], self.rows[at + 1 :])

    def body(
        self, at: int, header: Row, is_note: Callable[[NumberedRow], bool]
    ) -> list[NumberedRow]:
        """The rows under a header, all as wide as it is, without notes and repeats of it."""
        rows = [one for one in self.below(at) if not is_note(one) and one.row != header]
        for line, row in rows:
            if any(row[len(header) :]):
                raise too_many_cells(self.name, line)
        return [NumberedRow(line, padded(row, len(header))) for line, row in rows]

    def sample(self) -> Iterator[str]:
        """The cells of the first rows."""
        return chain.from_iterable(self.rows[:200])


def filled(row: Row) -> int:
    """How many of its cells are not empty."""
    return len(row) - row.count("")


def padded(row: Row, width: int) -> Row:
    return row + [""] * (width - len(row)) if len(row) < width else row


def trimmed(row: Row) -> Row:
    """Without the empty cells at its end."""
    return row[: max((count for count, cell in enumerate(row, 1) if cell), default=0)]


def too_many_cells(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: {TOO_MANY_CELLS}")


def read_cells(
    source: Source,
    encoding: str | None = None,
    sheet: str | None = None,
    expected: Sequence[str] = (),
) -> Cells:
    """`expected` lists names that the file should hold, which tell its code page or its sheet."""
    if hasattr(source, "to_frame") or hasattr(source, "itertuples"):  # without importing pandas
        return _from_pandas(cast("pd.DataFrame | pd.Series", source))
    if not isinstance(source, str | Path):
        raise InputError(f"Data must be a path or a DataFrame; got {brief(source)}.")
    path = Path(source).expanduser()
    name = path.name
    content = read_limited(path, MAX_BYTES)
    if content.startswith(_OTHER_SIGNATURES):
        raise InputError(f"{name} is not CSV, TSV or xlsx. Unpack it, or save it as one of these.")
    if content.startswith(_ZIP_SIGNATURE):
        cells = _from_workbook(name, content, sheet, expected)
    else:
        text, code_page = decode(name, content, encoding, expected)
        cells = replace(_from_text(name, text), code_page=code_page)
    return replace(cells, sha256=hashlib.sha256(content).hexdigest())


def _collected(name: str, rows: Iterable[tuple[int, Row]], separator: str | None = None) -> Cells:
    """Trim the cells and drop blank rows, within the limits of size."""
    kept = []
    lines = []
    count = 0
    for line, row in rows:
        count += len(row)
        if len(row) > MAX_COLUMNS or line > MAX_ROWS or count > MAX_CELLS:
            raise InputError(
                f"{name} is too large at line {line:,}: the limits are {MAX_COLUMNS:,} columns, "
                f"{MAX_ROWS:,} rows and {MAX_CELLS:,} cells."
            )
        stripped = [cell if type(cell) is not str else cell.strip() for cell in row]
        if any(stripped):
            kept.append(stripped)
            lines.append(line)
    if not kept:
        raise InputError(f"{name} is empty.")
    return Cells(name, kept, lines, separator)


def _from_text(name: str, text: str) -> Cells:
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{name} has over {MAX_ROWS:,} rows, which is the limit.")
    if text.lstrip().startswith(("<", "{")):
        raise InputError(
            f"{name} looks like a web page or JSON, not a table. Download the raw CSV file."
        )
    if declared := _DECLARED_SEPARATOR.match(text):
        separator = declared.group(1)
        text = "\n" + text[declared.end() :]  # a blank line, so that the others keep their numbers
    else:
        separator = _likeliest_separator(text)
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    if text.count(separator) > MAX_CELLS:
        raise InputError(f"{name} has over {MAX_CELLS:,} cells, which is the limit.")
    return _collected(name, _text_rows(name, text, separator), separator)


def _likeliest_separator(text: str) -> str:
    """The one that cuts the most lines into the same number of cells."""
    first_lines = text[:2_000_000].split("\n", 400)[:400]
    sample = [_QUOTED.sub("", line) for line in first_lines if line.strip()]

    def score(separator: str) -> int:
        widths = Counter(line.count(separator) for line in sample if separator in line)
        return max(widths.values(), default=0)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    if best < 0.3 * len(sample) and score(" ") > 2 * best:
        return " "
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.8 * best)


def _text_rows(name: str, text: str, separator: str) -> Iterator[tuple[int, Row]]:
    """Each row, with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            spans_lines = reader.line_num > line
            if spans_lines and _has_open_quote(row, text, separator):
                raise csv.Error("a quotation mark is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}.") from None


def _has_open_quote(row: Row, text: str, separator: str) -> bool:
    """Whether a cell seems to have swallowed whole rows, or the file's quotes do not pair up."""
    holds_rows = any(cell.count(separator) > cell.count("\n") > 1 for cell in row)
    return holds_rows or text.count('"') % 2 == 1


def _cell(value: object) -> str:
    """A value from a workbook or a DataFrame, as text."""
    if value is None:
        return ""
    if isinstance(value, numbers.Real | datetime.date) and value != value:  # NaN or NaT
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        return Exact(int(number) if number.is_integer() else number)
    return "" if type(value).__name__ == "NAType" else str(value)


def _from_pandas(source: "pd.DataFrame | pd.Series") -> Cells:
    if hasattr(source, "to_frame"):
        source = cast("pd.Series", source).to_frame(source.name or "value")
    table = cast("pd.DataFrame", source)
    index_only_counts = table.index.names == [None] and table.index.dtype.kind in "iu"
    if not index_only_counts:
        table = table.reset_index(allow_duplicates=True)
    elif len(table.columns) == 1:  # nothing else can be the time
        table = table.rename_axis("time").reset_index(allow_duplicates=True)
    records = chain([table.columns], table.itertuples(index=False))
    rows = ([_cell(value) for value in record] for record in records)
    return _collected("the DataFrame", enumerate(rows, 1))


def _from_workbook(name: str, content: bytes, sheet: str | None, expected: Sequence[str]) -> Cells:
    import openpyxl

    try:
        _check_unpacked_size(name, content)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = cast("list[ReadOnlyWorksheet]", book.worksheets)
            for page in pages:
                page.reset_dimensions()  # the size that a file declares may be wrong
            page = (
                _sheet_with_table(name, pages, expected)
                if sheet is None
                else _sheet_named(sheet, pages)
            )
            rows = _sheet_rows(page)
            if _has_formulas_without_values(content):
                formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[page.title]
                rows = _with_formulas(rows, cast("ReadOnlyWorksheet", formulas))
            return replace(_collected(name, enumerate(rows, 1)), day_zero=book.epoch.date())
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parts do
        raise InputError(f"{name} is not a readable xlsx workbook ({brief(error)}).") from None


def _check_unpacked_size(name: str, content: bytes) -> None:
    limit = 2 * MAX_BYTES
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(member.file_size for member in members) > limit:
        raise InputError(f"{name} unpacks to more than the limit of {limit // 1_000_000} MB.")


def _sheet_rows(page: "ReadOnlyWorksheet", most: int | None = None) -> Iterator[Row]:
    for values in page.iter_rows(max_row=most, values_only=True):
        yield [_cell(value) for value in values]


def _has_formulas_without_values(content: bytes) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(content))
    sheets = (member for member in archive.namelist() if "worksheets/" in member)
    return any(_NO_VALUE.search(archive.read(member)) for member in sheets)


def _with_formulas(rows: Iterator[Row], formulas: "ReadOnlyWorksheet") -> Iterator[Row]:
    """A program that writes a workbook leaves its formulas for a spreadsheet to calculate."""
    formulas.reset_dimensions()
    for row, written in zip(rows, _sheet_rows(formulas), strict=True):
        yield [
            cell or Formula(own) if own else cell for cell, own in zip(row, written, strict=True)
        ]


def _sheet_named(sheet: str, pages: "list[ReadOnlyWorksheet]") -> "ReadOnlyWorksheet":
    for page in pages:
        if folded(page.title) == folded(sheet):
            return page
    raise unknown("sheet", sheet, [page.title for page in pages])


def _sheet_with_table(
    name: str, pages: "list[ReadOnlyWorksheet]", expected: Sequence[str]
) -> "ReadOnlyWorksheet":
    """The only one with a table, or the only table with the first of the expected names."""
    heads = {page: list(_sheet_rows(page, 60)) for page in pages}
    tables = [page for page in pages if _is_table(heads[page])]
    if len(tables) > 1 and expected:
        naming = [page for page in tables if _holds(heads[page], expected[0])]
        tables = naming or tables
    if len(tables) > 1:
        titles = ", ".join(page.title for page in tables)
        raise InputError(f"{name} has several tables: {titles}. Choose one with --sheet.")
    return tables[0] if tables else pages[0]


def _is_table(rows: list[Row]) -> bool:
    """Whether several rows have several cells."""
    return sum(filled(row) > 1 for row in rows) > 1


def _holds(rows: list[Row], name: str) -> bool:
    return folded(name) in map(folded, chain.from_iterable(rows))
