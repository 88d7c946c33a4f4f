"""A CSV, TSV or xlsx file, or a DataFrame, as rows of cells. Nothing here knows what the cells mean."""

import codecs
import csv
import datetime
import hashlib
import io
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from ..errors import InputError, brief, unknown

MAX_BYTES = 200_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 60_000_000

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "mac_roman",
    "cp850",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
]
_SEPARATORS = "\t;|,"


class Exact(str):
    """A number that the source stored as one, so its `.` is a decimal point whatever the text around it."""


@dataclass(frozen=True)
class Cells:
    """Rows that are not blank, each with its line in the source. Rows may be ragged."""

    name: str
    rows: list[list[str]]
    lines: list[int]
    separator: str | None = None
    sha256: str | None = None


def folded(text: object) -> str:
    """Text as it is compared: without regard to case, stray spaces or Unicode form."""
    return " ".join(
        unicodedata.normalize("NFKC", str(text)).replace("\u200b", "").casefold().split()
    )


def read_cells(
    source: Any, encoding: str | None = None, sheet: str | None = None, expected: Sequence[str] = ()
) -> Cells:
    """`expected` lists names that the file should hold, which tells one legacy code page from another."""
    if hasattr(source, "to_frame") or hasattr(source, "itertuples"):
        return _from_pandas(source)
    if not isinstance(source, str | Path):
        raise InputError(f"Data must be a path or a DataFrame; got {brief(source)}.")
    path = Path(source).expanduser()
    content = read_limited(path, MAX_BYTES)
    digest = hashlib.sha256(content).hexdigest()
    if content.startswith(b"PK\x03\x04"):
        return Cells(
            path.name,
            *_collected(path.name, _workbook_rows(path.name, content, sheet, expected)),
            None,
            digest,
        )
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"PAR1")):
        raise InputError(
            f"{path.name} is not CSV, TSV or xlsx. Unpack it, or save it as one of these."
        )
    text = decode(path.name, content, encoding, expected)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path.name} has over {MAX_ROWS:,} rows, which is the limit.")
    separator, rows = _text_rows(path.name, text)
    return Cells(path.name, *_collected(path.name, rows), separator, digest)


def read_limited(path: Path, limit: int) -> bytes:
    try:
        if path.is_file() and path.stat().st_size > limit:
            content = None
        else:
            with path.open("rb") as stream:
                content = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {str(path)[:300]}: {getattr(error, 'strerror', error)}."
        ) from None
    if content is None or len(content) > limit:
        raise InputError(f"{path.name} is larger than the limit of {limit // 1_000_000} MB.")
    return content


def decode(
    name: str, content: bytes, encoding: str | None = None, expected: Sequence[str] = ()
) -> str:
    encoding = encoding or next((codec for mark, codec in _BOMS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{name} cannot be read as {encoding}: {error}. Name its encoding with --encoding."
            ) from None
        text = _without_a_mark(content, expected)
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(f"{name} is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _without_a_mark(content: bytes, expected: Sequence[str]) -> str:
    """Text that is not valid UTF-8: a legacy code page, or UTF-8 with a few bytes pasted in from one."""
    mixed = content.decode("utf-8", "surrogateescape")
    mended, strays = re.subn("[\udc80-\udcff]", _as_legacy, mixed, count=1000)
    valid = len(mixed) - len(mixed.encode("ascii", "ignore")) - strays
    wanted = [folded(word) for word in expected if not word.isascii()]
    readings = chain(
        [mended] if strays <= min(valid, 999) else [],
        (content.decode(p, "replace") for p in _CODE_PAGES),
    )
    first = next(readings)
    return next(
        (text for text in chain([first], readings) if all(word in folded(text) for word in wanted)),
        first,
    )


def _as_legacy(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode(_CODE_PAGES[0], "replace")


def _text_rows(name: str, text: str) -> tuple[str, Iterable[tuple[int, list[str]]]]:
    if text.lstrip()[:1] in {"<", "{"}:
        raise InputError(
            f"{name} looks like a web page or JSON, not a table. Download the raw CSV file."
        )
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    separator = declared[1] if declared else _separator(text)
    text = "\n" + text[declared.end() :] if declared else text
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    if text.count(separator) > MAX_CELLS:
        raise InputError(f"{name} has over {MAX_CELLS:,} cells, which is the limit.")

    def rows() -> Iterable[tuple[int, list[str]]]:
        reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
        try:
            for row in reader:
                if reader.line_num > line and any(
                    cell.count(separator) > cell.count("\n") > 1 for cell in row
                ):
                    raise csv.Error("a quotation mark is not closed")
                if reader.line_num > line and text.count('"') % 2:
                    raise csv.Error("a quotation mark is not closed")
                yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{name}, line {line}: {error}.") from None

    return separator, rows()


def _separator(text: str) -> str:
    """The one that cuts the most lines into the same number of cells. A comma may be a decimal, so it is last."""
    sample = [line for line in text[:2_000_000].split("\n", 400)[:400] if line.strip()]

    def score(separator: str) -> int:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(separator) for line in sample)
        return max((count for width, count in widths.items() if width), default=0)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    if best < 0.3 * len(sample) and score(" ") > 2 * best:
        return " "
    return next(separator for separator, value in scores.items() if value >= 0.8 * best)


def _collected(
    name: str, rows: Iterable[tuple[int, list[str]]]
) -> tuple[list[list[str]], list[int]]:
    kept, lines, cells = [], [], 0
    for line, row in rows:
        cells += len(row)
        if len(row) > MAX_COLUMNS or line > MAX_ROWS or cells > MAX_CELLS:
            raise InputError(
                f"{name} is too large at line {line:,}: the limits are {MAX_COLUMNS:,} columns, {MAX_ROWS:,} rows "
                f"and {MAX_CELLS:,} cells."
            )
        row = [cell if type(cell) is Exact else cell.strip() for cell in row]
        if any(row):
            kept.append(row)
            lines.append(line)
    if not kept:
        raise InputError(f"{name} is empty.")
    return kept, lines


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, numbers.Real | datetime.date) and value != value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Exact(int(float(value)) if float(value).is_integer() else float(value))
    return "" if type(value).__name__ == "NAType" else str(value)


def _from_pandas(table: Any) -> Cells:
    table = table.to_frame(table.name or "value") if hasattr(table, "to_frame") else table
    if table.index.names != [None] or table.index.dtype.kind not in "iu":
        table = table.reset_index(allow_duplicates=True)
    elif table.shape[1] == 1:
        table = table.rename_axis("time").reset_index(allow_duplicates=True)
    rows = (
        [_cell(value) for value in row]
        for part in ([table.columns], table.itertuples(index=False))
        for row in part
    )
    return Cells("the DataFrame", *_collected("the DataFrame", enumerate(rows, 1)))


def _workbook_rows(
    name: str, content: bytes, sheet: str | None, expected: Sequence[str]
) -> Iterable[tuple[int, list[str]]]:
    import openpyxl

    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 2 * MAX_BYTES
        ):
            raise InputError(
                f"{name} unpacks to more than the limit of {2 * MAX_BYTES // 1_000_000} MB."
            )
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _chosen_sheet(name, book.worksheets, sheet, expected)
            page.reset_dimensions()
            for line, row in enumerate(page.iter_rows(values_only=True), 1):
                yield line, [_cell(value) for value in row]
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parts do
        raise InputError(f"{name} is not a readable xlsx workbook ({brief(error)}).") from None


def _chosen_sheet(name: str, pages: list[Any], sheet: str | None, expected: Sequence[str]) -> Any:
    if sheet is not None:
        for page in pages:
            if folded(page.title) == folded(sheet):
                return page
        raise unknown("sheet", sheet, [page.title for page in pages])
    heads = {
        page: [list(map(_cell, row)) for row in page.iter_rows(max_row=60, values_only=True)]
        for page in pages
    }
    tables = [
        page for page, head in heads.items() if sum(sum(map(bool, row)) > 1 for row in head) > 1
    ]
    if len(tables) > 1 and expected:
        naming = [
            p
            for p in tables
            if folded(expected[0]) in {folded(cell) for row in heads[p] for cell in row}
        ]
        tables = naming or tables
    if len(tables) > 1:
        raise InputError(
            f"{name} has several tables: {', '.join(p.title for p in tables)}. Choose one with --sheet."
        )
    return (tables or pages)[0]
