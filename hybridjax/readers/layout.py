"""Find the table among a file's rows: its header, and its times, which run down or across."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ..errors import InputError, listing, unknown
from ..notes import Guess
from ..study.periods import end_named_by
from .cells import Cells, NumberedRow, Row, filled, padded, too_many_cells
from .dates import from_serial, readings
from .figures import is_number
from .text import folded
from .weeks import is_named_week, titles_codes, titles_weeks, titles_years, week_code

HEADER_ROWS = 50
"""How far down a file a header is looked for."""
_SAMPLE_ROWS = 300
_PLAIN_TIME = re.compile(r"(?:(?:day|week|t|x) ?)?(-?[0-9]{1,9}(?:[.,][0-9]+)?)", re.IGNORECASE)
_DATE_NAMES = {"date", "data", "fecha", "datum", "daterep", "jour", "day", "dia"}
_TIME_NAMES = _DATE_NAMES | {
    "t", "time", "days", "día", "giorno", "tag", "week", "semaine",
    "year", "ano", "año", "année", "jahr", "anno",
}  # fmt: skip
_NAMES_A_DATE = re.compile(r"^(dat|fecha)|[ _]date|onset")


@dataclass
class Table:
    """A header and the rows under it.

    In a long table `times` has one for each row. In a wide one it has one for each of
    `time_columns`.
    """

    source: str
    header: Row
    rows: list[Row]
    lines: list[int]
    times: list[str]
    time_columns: list[int]
    wide: bool
    undated: list[NumberedRow] = field(default_factory=list)
    """Rows whose time cannot be read."""
    overflowing: list[int] = field(default_factory=list)
    """The lines that have more cells than the header."""
    by_week: bool = False
    """Whether the times are codes of years and weeks."""
    notes: Sequence[str] = ()

    def column(self, name: str) -> int:
        return find_column(self.header, name, self.source, self.time_columns if self.wide else [])

    def other_columns(self) -> list[int]:
        """Those that are not for times."""
        return sorted(set(range(len(self.header))) - set(self.time_columns))


def plain_time(cell: str) -> float | None:
    """A year or a day number."""
    match = _PLAIN_TIME.fullmatch(cell)
    return float(match.group(1).replace(",", ".")) if match else None


def _squeezed(name: str) -> str:
    return re.sub(r"[ _-]+", "", folded(name))


def find_column(header: Row, name: str, source: str, skipped: list[int]) -> int:
    """By its exact name, or else by ever looser matches."""
    columns = sorted(set(range(len(header))) - set(skipped))
    for spelling in (str, folded, _squeezed):
        found = [column for column in columns if spelling(header[column]) == spelling(name)]
        if len(found) > 1:
            raise InputError(
                f"{source} has {len(found)} columns named {name!r}. Rename all but one."
            )
        if found:
            return found[0]
    titles = [header[column] for column in columns if header[column]]
    raise unknown(f"column in {source}:", name, titles)


def find_table(cells: Cells, date_column: str | None, names: list[str], weeks: bool) -> Table:
    """`names` are columns that the header should have.

    Dates are surer signs than plain numbers, so the order of search is: dates along a row, dates
    down a column, numbers along a row, numbers down a column. With `weeks`, the times are
    taken for codes of weeks, whatever their title.
    """
    width = max(map(len, cells.rows[:_SAMPLE_ROWS]))
    cells = replace(cells, rows=[padded(row, width) for row in cells.rows])
    may_be_wide = date_column is None
    if table := _long_by_weeks(cells, date_column, weeks):
        return table
    if may_be_wide and (table := _wide_by_dates(cells)):
        return replace(table, by_week=all(map(is_named_week, table.times)))
    head = cells.rows[:_SAMPLE_ROWS]
    date_counts = _date_counts(head)
    if may_be_wide and not date_counts and (table := _wide_by_numbers(cells)):
        return table

    first = _first_data_row(cells.name, head, date_counts)
    header = _header(head[:first], names, width)
    notes: list[str] = []
    if date_column is not None:
        columns = [find_column(header, date_column, cells.name, [])]
    elif date_counts:
        columns = [_date_column(cells.name, header, head[first:], date_counts, notes)]
    else:
        columns = _plain_time_columns(cells.name, header, head[first:])
    dated = any(column in date_counts for column in columns)
    may_be_serial = len(columns) == 1 and _NAMES_A_DATE.search(folded(header[columns[0]]))
    day_zero = cells.day_zero if may_be_serial else None
    table = _long_table(
        cells, first, header, columns, lambda text: _readable_time(text, dated, day_zero)
    )
    return replace(table, notes=notes)


def _long_by_weeks(cells: Cells, date_column: str | None, is_told: bool) -> Table | None:
    """A table with codes of weeks, or with years and weeks, unless it has dates as well."""
    for at, header in _possible_headers(cells):
        body = [row for row in cells.rows[at + 1 : at + _SAMPLE_ROWS] if filled(row) > 1]
        for columns in _week_columns(header, body, date_column, is_told):
            codes = sum(bool(week_code("-".join(row[at] for at in columns))) for row in body)
            others = set(_date_counts(body)).difference(columns)
            if codes > 0.7 * len(body) and (date_column or not others):
                table = _long_table(
                    cells, at + 1, header, columns, lambda text: week_code(text) and text
                )
                return replace(table, by_week=True)
        if any(map(is_number, header)) and filled(header) > 1:
            return None  # the data have begun
    return None


def _week_columns(
    header: Row, body: list[Row], date_column: str | None, is_told: bool
) -> Iterator[list[int]]:
    years = [column for column, title in enumerate(header) if titles_years(title)]
    for column, title in enumerate(header):
        if not title or week_code(title) or filled(header) < 2:
            continue
        if date_column is not None and _squeezed(title) != _squeezed(date_column):
            continue
        if is_told or titles_codes(title) or (body and is_named_week(body[0][column])):
            yield [column]
        if titles_weeks(title) and years:
            yield [years[0], column]


def _date_counts(head: list[Row]) -> dict[int, int]:
    """How many dates there are in each column that holds mostly dates."""
    rows = [row for row in head if filled(row) > 1]
    counts = Counter(column for row in rows for column, cell in enumerate(row) if readings(cell))

    def with_digits(column: int) -> int:
        return sum(bool(re.search(r"\d", row[column])) for row in rows)

    # A column of counts may hold a few that look like 20200302.
    return {column: count for column, count in counts.items() if count >= 0.5 * with_digits(column)}


def _first_data_row(source: str, head: list[Row], date_columns: Collection[int]) -> int:
    candidates = [at for at, row in enumerate(head) if _is_data(row, date_columns)]
    if not candidates:
        raise InputError(f"{source} has no table of dates and values: no row holds both.")
    # A title may hold a date, but then a header follows it, and no number does.
    has_number = [*(any(map(is_number, row)) for row in head), False]
    goes_on = {at - 1 for at in candidates} | {
        at for at in candidates if date_columns and has_number[at + 1]
    }
    sure = (at for at in candidates if at in goes_on and has_number[at])
    first = next(sure, candidates[0])
    while first > 0 and _is_flawed_data(head[first - 1], head[first], date_columns):
        first -= 1
    return first


def _is_data(row: Row, date_columns: Collection[int]) -> bool:
    if date_columns:
        return filled(row) > 1 and any(readings(row[column]) for column in date_columns)
    return sum(is_number(cell) or plain_time(cell) is not None for cell in row) > 1


def _is_flawed_data(row: Row, below: Row, date_columns: Collection[int]) -> bool:
    """Whether a row above the data is data too, with a value missing or a date mistyped."""
    if any(readings(row[column]) for column in date_columns):
        return True
    values = [cell for cell, under in zip(row, below, strict=False) if cell and is_number(under)]
    if not values or not all(map(is_number, values)):
        return False
    return any(re.match(r"(\d\D?){4}", row[column]) for column in date_columns)


def _header(above: list[Row], names: list[str], width: int) -> Row:
    """The row with most of the names, then the fullest, then the nearest to the data."""
    if not above:
        return [str(position) for position in range(1, width + 1)]
    wanted = set(map(_squeezed, names))

    def merit(row: Row) -> tuple[int, int]:
        return len(wanted.intersection(map(_squeezed, row))), filled(row)

    first, *rest = max(reversed(above), key=merit)
    return [first.removeprefix("#").strip(), *rest]


def _date_column(
    source: str, header: Row, body: list[Row], date_counts: dict[int, int], notes: list[str]
) -> int:
    """Among the fullest columns of dates, prefer one that varies, and then one named as a date."""

    def varies(column: int) -> bool:
        return len({row[column] for row in body if readings(row[column])}) > 1

    most = max(date_counts.values())
    full = [column for column in sorted(date_counts) if date_counts[column] >= 0.9 * most]
    candidates = [column for column in full if varies(column)] or full
    named = [column for column in candidates if folded(header[column]) in _DATE_NAMES]
    ways = {tuple(row[column] for row in body) for column in candidates}
    titles = [header[column] for column in candidates]
    if len(ways) > 1 and not named and not all(map(end_named_by, titles)):
        guess = f"{source} has dates in {listing(titles)}, and the first of these is used."
        notes.append(Guess(f"{guess} Choose one with --date-column."))
    return (named or candidates)[0]


def _plain_time_columns(source: str, header: Row, body: list[Row]) -> list[int]:
    """Year, month and any day; or a column named as a time; or the first, if evenly spaced."""
    titles = [folded(title) for title in header]
    first_words = [re.split(r"[ _(]", title)[0] for title in titles]
    named = [column for column, word in enumerate(first_words) if word in _TIME_NAMES]
    parts = [titles.index(part) for part in ("year", "month", "day") if part in titles]
    is_monthly = len(named) == 1 and len({row[named[0]] for row in body}) < len(body)
    if len(parts) == 3 or (is_monthly and {"year", "month"} <= set(titles)):
        return parts
    for column in named or [0]:
        times = _plain_times(row[column] for row in body)
        if len(times) >= len(body) / 2 and (named or len(_steps(times)) == 1):
            return [column]
    example = f" The first row has {body[0][named[0]]!r} there." if named else ""
    raise InputError(
        f"{source} has no column of dates, years or day numbers that can be read.{example} "
        "Name it with --date-column."
    )


def _plain_times(cells: Iterable[str]) -> list[float]:
    return [time for time in map(plain_time, cells) if time is not None]


def _steps(times: list[float]) -> set[float]:
    return {after - before for before, after in pairwise(times)}


def _long_table(
    cells: Cells, first: int, header: Row, columns: list[int], as_time: Callable[[str], object]
) -> Table:
    """A table with a time on each row from `first` on. `as_time` gives its text, or `None`."""
    table = Table(cells.name, header, rows=[], lines=[], times=[], time_columns=columns, wide=False)
    time_title = header[columns[0]]
    width = max((count for count, title in enumerate(header, 1) if title), default=len(header))

    def overflows(row: Row) -> bool:
        return cells.separator is not None and any(row[width:])

    for line, row in zip(cells.lines[first:], cells.rows[first:], strict=True):
        first_part, *rest = (row[column] for column in columns)
        time = as_time("-".join([first_part, *(part.zfill(2) for part in rest)]))
        if time is None:
            table.undated.append(NumberedRow(line, row))
            continue
        if overflows(row) and not overflows(cells.rows[first]):
            table.overflowing.append(line)
            continue
        table.rows.append(row)
        table.lines.append(line)
        table.times.append(str(time))
    if not table.rows:
        raise InputError(
            f"{cells.name}: the column {time_title!r} holds no dates, years or day numbers."
        )
    if overflows(table.rows[0]):
        raise too_many_cells(cells.name, table.lines[0])
    return table


def _readable_time(text: str, dated: bool, day_zero: datetime.date | None) -> str | None:
    """The text if it is a time, with a spreadsheet's day number written as a date.

    If the column is `dated`, a plain number is no time.
    """
    if readings(text):
        return text
    number = plain_time(text)
    if number is None:
        return None
    if day_zero and 20_000 < number < 80_000:  # the years 1954 to 2119
        return from_serial(number, day_zero).isoformat()
    return None if dated else text


def _wide_by_dates(cells: Cells) -> Table | None:
    """A table with dates along its header, and numbers under them."""
    for at, row in _possible_headers(cells):
        columns = [column for column, cell in enumerate(row) if readings(cell)]
        if len(columns) < max(2, 0.25 * filled(row)):
            continue
        below = [other[column] for other in cells.rows[at + 1 : at + 4] for column in columns]
        dates_below = sum(bool(readings(cell)) for cell in below)
        heads_numbers = dates_below < 0.3 * len(below) and any(map(is_number, below))
        holds_values = any(is_number(cell) and not readings(cell) for cell in row)
        if heads_numbers and not holds_values:
            return _wide_table(cells, at, columns)
    return None


def _wide_by_numbers(cells: Cells) -> Table | None:
    """A table with evenly spaced years or day numbers along its header."""
    for at, row in _possible_headers(cells):
        columns = [column for column, cell in enumerate(row) if plain_time(cell) is not None]
        if len(columns) < max(3, 0.25 * filled(row)):
            continue
        # Only the first row of numbers can be the header, and only if none above is as full.
        steps = _steps(_plain_times(row))
        evenly_spaced = len(steps) == 1 and steps != {0}
        fullest = all(filled(above) < filled(row) for above in cells.rows[:at])
        return _wide_table(cells, at, columns) if evenly_spaced and fullest else None
    return None


def _possible_headers(cells: Cells) -> Iterable[tuple[int, Row]]:
    """The first rows with their positions, but for the very last, which has nothing under it."""
    count = min(HEADER_ROWS, len(cells.rows) - 1)
    return enumerate(cells.rows[:count])


def _wide_table(cells: Cells, at: int, columns: list[int]) -> Table:
    header = cells.rows[at]
    for column in range(columns[0], columns[-1]):
        if column not in columns and re.match(r"\d", header[column]):
            raise InputError(
                f"{cells.name}, line {cells.lines[at]}: cannot read {header[column]!r} as a date."
            )
    times = [header[column] for column in columns]
    table = Table(
        cells.name, header, rows=[], lines=[], times=times, time_columns=columns, wide=True
    )
    for line, row in cells.below(at):
        if any(row[column] for column in columns):
            table.rows.append(row)
            table.lines.append(line)
    return table
