"""One time series out of a table as someone saved it."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import pandas as pd

from ..errors import InputError, brief
from . import dates
from .amounts import (
    Time,
    Times,
    correction_notes,
    gap_notes,
    readable,
    refuse_repeats,
    totals_by_time,
)
from .cells import MAX_ROWS, Cells, Source, read_cells
from .headers import says_identifier
from .layout import Table, find_table, plain_time
from .selection import Entry, matching_rows, select_long, select_rows, select_wide, with_undated_of
from .weeks import first_days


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
) -> pd.Series:
    """Read a series from a CSV, TSV or xlsx file, or from a DataFrame.

    Args:
        source: A path or a DataFrame. Times may run down a column or along the header.
        column: The values' column, or several to be added up. In a wide table, the name of a row.
        where: Keep the rows that have this value, or one of a list, in each of these columns.
        start: The first date or time to keep.
        end: The last.
        sum_rows: Add up rows that share a date, such as a country's provinces. A row that is the
            total of the others is left out.
        date_column: The column of times, if it is not found or there are several.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates that do not settle it themselves.
        decimal: `"."` or `","`, for numbers that do not settle it themselves.
        encoding: The file's encoding, if it is neither Unicode nor told by the names asked for.
        sheet: The sheet of a workbook that has several tables.
        weeks: `"iso"` or `"cdc"`, for numbered weeks. Each is dated by its first day.
        count_rows: The table has a row for each case: count those of each day.
        skip_bad_rows: Skip and report the rows whose time or value cannot be read.

    Returns:
        Values by ascending date, or by number for years and day numbers. Missing values are left
        out. `attrs["notes"]` reports them, along with negative corrections and rows that were
        passed over.
    """
    columns = [] if column is None else _as_texts(column)
    opened = Opened.of(source, columns, where, date_column, date_order, encoding, sheet, weeks)
    choices = Choices(start, end, sum_rows, decimal, count_rows, skip_bad_rows)
    return opened.series(opened.rows, columns, choices)


class Choices(NamedTuple):
    """Those arguments of `read_series` that say how rows become values."""

    start: object
    end: object
    sum_rows: bool
    decimal: str | None
    count_rows: bool
    skip_bad_rows: bool


class Opened(NamedTuple):
    """A table whose times have been read, with the rows that pass the filters."""

    cells: Cells
    table: Table
    times: Times
    rows: list[int]
    notes: list[str]

    @classmethod
    def of(
        cls,
        source: Source,
        columns: list[str],
        where: Mapping[str, object] | None,
        date_column: str | None,
        date_order: str | None,
        encoding: str | None,
        sheet: str | None,
        weeks: str | None,
    ) -> "Opened":
        if not isinstance(where, Mapping | None):
            raise InputError(f"where must give a value for each column; got {brief(where)}.")
        filters = {str(title): _as_texts(wanted) for title, wanted in (where or {}).items()}
        titles = [*columns, *filters]
        cells = read_cells(source, encoding, sheet, expected=[*titles, *chain(*filters.values())])
        if all(len(row) == 1 for row in cells.rows):  # a line list may hold nothing but its dates
            cells = replace(cells, rows=[[*row, "case"] for row in cells.rows])
        names = [*titles, date_column] if date_column else titles
        table = find_table(cells, date_column, names, weeks is not None)
        notes = []
        if table.by_week:
            title = " ".join(table.header[column] for column in table.time_columns)
            times, note = first_days(table.times, title, weeks, table.source)
            notes.append(note)
        elif weeks is not None:
            raise InputError(f"{table.source} has no column of numbered weeks, such as 2021-05.")
        else:
            times = _read_times(table, date_order)
        rows = list(range(len(table.rows)))
        for title, wanted in filters.items():
            rows = matching_rows(table, rows, title, wanted)
            table = with_undated_of(table, title, wanted)
        return cls(cells, table, times, rows, notes)

    def series(self, rows: list[int], columns: list[str], choices: Choices) -> pd.Series:
        cells, table, times, *_ = self
        start, end, sum_rows, decimal, count_rows, skip_bad_rows = choices
        if count_rows and columns:
            raise InputError("Counting rows takes no column of values: leave --column out.")
        title = table.header[table.time_columns[0]]
        if count_rows and says_identifier(title):
            raise InputError(
                f"{table.source}: {title!r} numbers the cases, and no column of dates was found. "
                "Name it with --date-column."
            )
        select = select_wide if table.wide else select_long
        selection = select_rows(table, rows) if count_rows else select(table, rows, columns)
        entries = _between(selection.entries, times, start, end)
        entries, skipped = readable(table, entries, selection.faults, decimal, skip_bad_rows)
        if not sum_rows and not count_rows:
            refuse_repeats(table, entries, times)
        notes = [*self.notes, *selection.notes, *skipped]
        totals = totals_by_time(
            table, entries, times, decimal, cells, notes, sum_rows and not count_rows
        )
        if not totals:
            between = "" if start is None and end is None else " between start and end"
            raise InputError(f"{table.source} has no value for {selection.name}{between}.")
        if count_rows:
            totals = _with_zeros(
                totals,
                _between(
                    select_rows(table, list(range(len(table.rows)))).entries, times, start, end
                ),
                self,
            )

        series = pd.Series(list(totals.values()), _index(list(totals)), name=selection.name)
        notes += [*gap_notes(entries, times, totals), *correction_notes(totals)]
        series.attrs = {
            "notes": tuple(f"{selection.name}: {note}" for note in notes),
            "sha256": {cells.name: cells.sha256} if cells.sha256 else {},
        }
        return series if not table.by_week else _marked_weekly(series)


def _marked_weekly(series: pd.Series) -> pd.Series:
    """A fit then knows that each count belongs to the six days after its date too."""
    series.attrs["by_week"] = True
    return series


def _with_zeros(
    totals: dict[Time, float], entries: list[Entry], opened: Opened
) -> dict[Time, float]:
    """In a line list, a day or a week without a row had no case."""
    known = [opened.times[entry.time] for entry in entries]
    first, last = min(known), max(known)
    step: Time = (
        1.0 if isinstance(first, float) else datetime.timedelta(7 if opened.table.by_week else 1)
    )
    count = int((last - first) / step) + 1
    if count > MAX_ROWS:
        raise InputError(f"{opened.table.source} spans over {MAX_ROWS:,} days, which is the limit.")
    return dict(
        sorted((dict.fromkeys((first + step * at for at in range(count)), 0.0) | totals).items())
    )


def _as_texts(given: object) -> list[str]:
    """One value, or a list of them."""
    values = given if isinstance(given, list | tuple) else [given]
    return [str(value) for value in values]


def _index(times: list[Time]) -> pd.Index:
    if isinstance(times[0], float):
        return pd.Index(times, name="date")
    return pd.DatetimeIndex(times, name="date")


def _read_times(table: Table, order: str | None) -> Times:
    """The whole table decides the order of day and month, not just the rows that are kept."""
    cells = dict.fromkeys(table.times)
    if all(map(dates.readings, cells)):
        return dates.resolve(cells, order, table.source)
    numbers = {}
    for cell in cells:
        numbers[cell] = plain_time(cell)
        if numbers[cell] is None:
            raise InputError(
                f"{table.source} mixes dates and plain numbers in its column of times."
            )
    return numbers


def _between(entries: list[Entry], times: Times, start: object, end: object) -> list[Entry]:
    if start is not None:
        first = _limit("start", start, times)
        entries = [entry for entry in entries if times[entry.time] >= first]
    if end is not None:
        last = _limit("end", end, times)
        entries = [entry for entry in entries if times[entry.time] <= last]
    return entries


def _limit(label: str, given: object, times: Times) -> Time:
    """`given` as a time of the same kind as the table's."""
    example = next(iter(times.values()))
    if isinstance(example, float):
        number = plain_time(str(given))
        if number is None:
            raise InputError(
                f"{label} must be a number, like the file's times; got {brief(given)}."
            )
        return number
    options = set(dates.readings(str(given)).values())
    if len(options) != 1:
        raise InputError(f"{label} must be a date such as 2020-03-02; got {brief(given)}.")
    return options.pop()
