"""Time series out of a table as someone saved it."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import pandas as pd

from ..errors import InputError, brief
from ..notes import Guess, warn_of_guesses
from ..study.periods import TimeName
from . import dates
from .amounts import Reading, Time, Times, correction_notes, readable, refuse_repeats, sums_by_time
from .cells import MAX_ROWS, Source, read_cells
from .headers import says_identifier
from .layout import Table, find_table, plain_time
from .selection import matching, select_long, select_rows, select_wide, with_undated_of
from .weeks import first_days

Found = TypeVar("Found", bound=pd.Series | pd.DataFrame)


def read_series(
    source: Source,
    column: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, object] | None = None,
    start: str | datetime.date | float | None = None,
    end: str | datetime.date | float | None = None,
    sum_rows: bool = False,
    date_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    weeks: str | None = None,
    count_rows: bool = False,
    skip_bad_rows: bool = False,
    totals: bool | None = None,
    missing: str | None = None,
) -> pd.Series:
    """Read a series from a CSV, TSV or xlsx file, or from a DataFrame.

    Args:
        source: A path or a DataFrame. Times may run down a column or along the header.
        column: The values' column, or several to be added up. In a wide table, the name of a row.
        where: Keep the rows that have this value, or one of a list, in each of these columns.
        start: The first date or time to keep.
        end: The last.
        sum_rows: Add up rows that share a date, such as a country's provinces.
        date_column: The column of times, if it is not found or there are several.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates that do not settle it themselves.
        decimal: `"."` or `","`, for numbers that do not settle it themselves.
        encoding: The file's encoding, if it is neither Unicode nor told by the names asked for.
        sheet: The sheet of a workbook that has several tables.
        weeks: `"iso"` or `"cdc"`, for numbered weeks. Each is dated by its first day.
        count_rows: The table has a row for each case: count those of each day.
        skip_bad_rows: Skip and report the rows whose time or value cannot be read.
        totals: Whether rows that look like the total of the others are, and are left out.
        missing: Where a part of a sum is missing: `"zero"` counts it as 0, and `"skip"` leaves
            that date out.

    Returns:
        Values by ascending date, or by number for years and day numbers. Missing values are left
        out. `attrs["notes"]` reports them, along with negative corrections. What had to be
        inferred is there too, and is a warning.
    """
    reading = Reading(
        where, start, end, sum_rows, date_column, date_order, decimal, encoding, sheet, weeks,
        count_rows, skip_bad_rows, totals, missing,
    )  # fmt: skip
    columns = [] if column is None else _as_texts(column)
    opened = Opened(source, columns, reading)
    return opened.finished(opened.series(opened.rows, columns).dropna())


class Opened:
    """A table whose times have been read, with the rows that pass the filters."""

    def __init__(self, source: Source, columns: list[str], reading: Reading) -> None:
        if not isinstance(where := reading.where, Mapping | None):
            raise InputError(f"where must give a value for each column; got {brief(where)}.")
        filters = {str(title): _as_texts(wanted) for title, wanted in (where or {}).items()}
        titles = [*columns, *filters]
        self.reading = reading
        self.named = set(chain(columns, *filters.values()))
        cells = read_cells(source, reading.encoding, reading.sheet, [*titles, *self.named])
        if all(len(row) == 1 for row in cells.rows):  # a line list may hold nothing but its dates
            cells = replace(cells, rows=[[*row, "case"] for row in cells.rows])
        self.cells = cells
        names = [*titles, *filter(None, [reading.date_column])]
        table = find_table(cells, reading.date_column, names, reading.weeks is not None)
        self.time_title = " ".join(table.header[at] for at in table.time_columns if not table.wide)
        self.notes = list(table.notes)
        self.times: Times
        if table.by_week:
            self.times, notes = first_days(table.times, self.time_title, reading.weeks, cells.name)
            self.notes += notes
        elif reading.weeks is not None:
            raise InputError(f"{table.source} has no column of numbered weeks, such as 2021-05.")
        else:
            self.times = _read_times(table, reading.date_order)
        self.kept_times = _between(self.times, reading.start, reading.end)
        self.rows = list(range(len(table.rows)))
        for title, wanted in filters.items():
            at = table.column(title)
            present = (table.rows[row][at] for row in self.rows)
            chosen = matching(present, wanted, f"{title} in {table.source}")
            self.rows = [row for row in self.rows if table.rows[row][at] in chosen]
            table = with_undated_of(table, title, wanted)
        self.table = table

    def series(self, rows: list[int], columns: list[str], label: str = "") -> pd.Series:
        """NaN marks a date without a value. Its notes join `notes`, under its label and name."""
        table, times, reading = self.table, self.times, self.reading
        if reading.count_rows and columns:
            raise InputError("Counting rows takes no column of values: leave --column out.")
        if reading.count_rows and says_identifier(self.time_title):
            raise InputError(
                f"{table.source}: {self.time_title!r} numbers the cases, and no column of dates "
                "was found. Name it with --date-column."
            )
        if reading.count_rows:
            selection = select_rows(table, rows, reading.totals)
        elif table.wide:
            selection = select_wide(table, rows, columns)
        else:
            selection = select_long(table, rows, columns, reading.totals)
        notes = list(selection.notes)
        entries = [entry for entry in selection.entries if entry.time in self.kept_times]
        entries = readable(table, entries, selection.faults, reading, notes)
        if not reading.sum_rows and not reading.count_rows:
            refuse_repeats(table, entries, times)
        sums = sums_by_time(self.cells, table, entries, times, reading, self.named, notes)
        if reading.count_rows and sums:
            sums = dict.fromkeys(self._every_time(), 0.0) | sums
        present = {time: value for time, value in sums.items() if value == value}
        if not present:
            between = " between start and end" if len(self.kept_times) < len(times) else ""
            raise InputError(f"{table.source} has no value for {label}{selection.name}{between}.")
        for note in [*notes, *correction_notes(present)]:
            is_whole = isinstance(note, Guess)
            self.notes.append(note if is_whole else f"{label}{selection.name}: {note}")
        kind = pd.Index if isinstance(next(iter(sums)), float) else pd.DatetimeIndex
        index = kind(list(sums), name="date")
        return pd.Series(list(sums.values()), index, name=selection.name).sort_index()

    def finished(self, found: Found) -> Found:
        """With `attrs`, and an index that tells a fit how it is dated. It warns of each guess."""
        warn_of_guesses(self.notes)
        found.attrs = {
            "notes": tuple(map(str, dict.fromkeys(self.notes))),
            "sha256": {self.cells.name: self.cells.sha256} if self.cells.sha256 else {},
        }
        heading = "month start" if all(map(dates.is_month, self.times)) else self.time_title
        heading = "week start" if self.table.by_week else heading
        found.index.name = TimeName.of(heading, found.index.to_numpy())
        return found

    def _every_time(self) -> list[Time]:
        """In a line list, a day or a week without a row had no case."""
        known: list[Time] = [self.times[time] for time in self.kept_times]
        first: Time = min(known)
        days = 7 if self.table.by_week else 1
        step: Time = 1.0 if isinstance(first, float) else datetime.timedelta(days)
        count = int((max(known) - first) / step) + 1
        if count > MAX_ROWS:
            raise InputError(f"{self.cells.name} spans over {MAX_ROWS:,} days, which is the limit.")
        return [first + step * at for at in range(count)]


def _as_texts(given: object) -> list[str]:
    """One value, or a list of them."""
    values = given if isinstance(given, list | tuple) else [given]
    return [str(value) for value in values]


def _read_times(table: Table, order: str | None) -> Times:
    """The whole table decides the order of day and month, not just the rows that are kept."""
    cells = dict.fromkeys(table.times)
    if all(map(dates.readings, cells)):
        return dates.resolve(cells, order, table.source)
    numbers = {cell: plain_time(cell) for cell in cells}
    if None in numbers.values():
        raise InputError(f"{table.source} mixes dates and plain numbers in its column of times.")
    return numbers


def _between(times: Times, start: object, end: object) -> set[str]:
    """The cells of the times that are kept."""
    first = min(times.values()) if start is None else _limit("start", start, times)
    last = max(times.values()) if end is None else _limit("end", end, times)
    return {cell for cell, time in times.items() if first <= time <= last}


def _limit(label: str, given: object, times: Times) -> Time:
    """`given` as a time of the same kind as the table's."""
    if isinstance(next(iter(times.values())), float):
        options, kind = {plain_time(str(given))} - {None}, "a number, like the file's times"
    else:
        options, kind = set(dates.readings(str(given)).values()), "a date such as 2020-03-02"
    if len(options) != 1:
        raise InputError(f"{label} must be {kind}; got {brief(given)}.")
    return options.pop()
