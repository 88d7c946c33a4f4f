"""One time series out of a table as someone saved it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, brief, listing, unknown
from . import dates, figures
from .cells import Cells, folded, read_cells
from .layout import Table, find_table, plain_time


class _Entry(NamedTuple):
    time: str
    cell: str
    row: int
    column: int


def read_series(
    source: Any,
    column: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    sum_rows: bool = False,
    date_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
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

    Returns:
        Values by ascending date, or by number for years and day numbers. Missing values are left out.
        `attrs["notes"]` reports them, along with negative corrections and rows that were passed over.
    """
    columns = (
        []
        if column is None
        else [str(c) for c in column]
        if isinstance(column, list | tuple)
        else [str(column)]
    )
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must give a value for each column; got {brief(where)}.")
    filters = {
        str(name): [str(v) for v in (wanted if isinstance(wanted, list | tuple) else [wanted])]
        for name, wanted in (where or {}).items()
    }
    cells = read_cells(
        source, encoding, sheet, [*columns, *filters, *(v for vs in filters.values() for v in vs)]
    )
    table = find_table(
        cells, date_column, [*columns, *filters, *([date_column] if date_column else [])]
    )
    clock = _clock(table, date_order)
    kept = list(range(len(table.rows)))
    for name, wanted in filters.items():
        kept = _matching(table, kept, name, wanted)

    notes: list[str] = []
    name, entries = (
        _wide_entries(table, kept, columns)
        if table.wide
        else _long_entries(table, kept, columns, notes)
    )
    first, last = (_limit(label, given, clock) for label, given in (("start", start), ("end", end)))
    entries = [
        e
        for e in entries
        if (first is None or clock[e.time] >= first) and (last is None or clock[e.time] <= last)
    ]
    if not sum_rows:
        _refuse_repeats(table, entries, clock)
    totals = _totals(table, entries, clock, decimal, cells, notes)
    if not totals:
        between = "" if start is None and end is None else " between start and end"
        raise InputError(f"{table.source} has no value for {name}{between}.")

    times = sorted(totals)
    index = (
        pd.Index(times, name="date")
        if isinstance(times[0], float)
        else pd.DatetimeIndex(times, name="date")
    )
    series = pd.Series([totals[time] for time in times], index, name=name)
    notes += _corrections(times, [totals[time] for time in times])
    series.attrs = {"notes": tuple(f"{name}: {note}" for note in notes), "sha256": {}}
    if cells.sha256:
        series.attrs["sha256"] = {cells.name: cells.sha256}
    return series


def format_time(time: Any) -> str:
    return format_number(time) if isinstance(time, float) else str(time)[:10]


def format_number(number: float) -> str:
    return (
        str(int(number))
        if float(number).is_integer() and abs(number) < 1e15
        else repr(float(number))
    )


def _clock(table: Table, order: str | None) -> dict[str, Any]:
    """The date or number of each time cell. The whole table decides the order, not just the rows kept."""
    cells = dict.fromkeys(table.times)
    if all(map(dates.readings, cells)):
        return dates.resolve(cells, order, table.source)
    numbers = {cell: plain_time(cell) for cell in cells}
    if None in numbers.values():
        raise InputError(f"{table.source} mixes dates and plain numbers in its column of times.")
    return numbers


def _limit(label: str, given: Any, clock: dict[str, Any]) -> Any:
    if given is None:
        return None
    if isinstance(next(iter(clock.values())), float):
        if (number := plain_time(str(given))) is None:
            raise InputError(
                f"{label} must be a number, like the file's times; got {brief(given)}."
            )
        return number
    options = set(dates.readings(str(given)).values())
    if len(options) != 1:
        raise InputError(f"{label} must be a date such as 2020-03-02; got {brief(given)}.")
    return options.pop()


def _matching(table: Table, rows: list[int], name: str, wanted: list[str]) -> list[int]:
    """Text is compared as text, so `NA` and `01` are themselves. Only if none matches is `1` taken for `01`."""
    column = table.column(name)
    present = dict.fromkeys(table.rows[row][column] for row in rows)
    chosen: set[str] = set()
    for text in wanted:
        found = [cell for cell in present if folded(cell.strip("'=\"")) == folded(text)]
        if not found and (number := plain_time(text)) is not None:
            found = [cell for cell in present if plain_time(cell) == number]
        if not found:
            raise unknown(f"value of {name} in {table.source}:", text, filter(None, present))
        chosen.update(found)
    return [row for row in rows if table.rows[row][column] in chosen]


def _wide_entries(table: Table, rows: list[int], names: list[str]) -> tuple[str, list[_Entry]]:
    labels = sorted(set(range(len(table.header))) - set(table.time_columns))
    present = {table.rows[row][column] for row in rows for column in labels}
    for name in names:
        if folded(name) not in map(folded, present):
            raise unknown(
                f"row in {table.source} (its dates run along the header):",
                name,
                sorted(filter(None, present)),
            )
    if names:
        wanted = set(map(folded, names))
        rows = [
            row
            for row in rows
            if any(folded(table.rows[row][column]) in wanted for column in labels)
        ]
    pairs = list(zip(table.times, table.time_columns, strict=True))
    shared = [
        cell
        for c in labels
        if rows and all(table.rows[r][c] == (cell := table.rows[rows[0]][c]) for r in rows)
    ]
    name = " + ".join(names) or next(
        (cell for cell in shared if cell and not figures.marks(cell)), "value"
    )
    return name, [
        _Entry(time, table.rows[row][column], row, 0) for row in rows for time, column in pairs
    ]


def _long_entries(
    table: Table, rows: list[int], names: list[str], notes: list[str]
) -> tuple[str, list[_Entry]]:
    if names:
        columns = [table.column(name) for name in names]
    else:
        sample = [table.rows[row] for row in rows[:: max(len(rows) // 200, 1)]]
        columns = [
            index
            for index in range(len(table.header))
            if index not in table.time_columns and any(figures.marks(row[index]) for row in sample)
        ]
        columns = [index for index in columns if table.header[index]] or columns
        if len(columns) != 1:
            raise InputError(
                f"{table.source} has {len(columns)} columns of numbers. Choose one with --column: "
                f"{listing(table.header[index] for index in columns or range(len(table.header)))}."
            )
    for line, row, aside in table.strays:
        if any(figures.marks(row[column]) for column in columns):
            time = " ".join(row[index] for index in table.time_columns)
            footer = line > table.lines[-1] and not time[:1].isdigit()
            if not (aside or footer):
                raise InputError(
                    f"{table.source}, line {line}: cannot read {brief(time)} as a date."
                )
            notes.append(f"line {line} has no date and was passed over.")
    name = " + ".join(table.header[column] or "value" for column in columns)
    return name, [
        _Entry(table.times[row], table.rows[row][c], row, c) for row in rows for c in columns
    ]


def _refuse_repeats(table: Table, entries: list[_Entry], clock: dict[str, Any]) -> None:
    seen: dict[tuple[Any, int], _Entry] = {}
    for entry in entries:
        other = seen.setdefault((clock[entry.time], entry.column), entry)
        if other is not entry:
            pairs = zip(table.header, table.rows[other.row], table.rows[entry.row], strict=False)
            differing = [
                (bool(figures.marks(b)), f'--where "{title}={a}"')
                for index, (title, a, b) in enumerate(pairs)
                if a != b
                and index not in table.time_columns
                and (table.wide or index != entry.column)
            ]
            advice = (
                f"Choose rows, as with {min(differing, key=lambda d: d[0])[1]}"
                if differing
                else "Remove one"
            )
            raise InputError(
                f"{table.source}: the date {format_time(clock[entry.time])} is repeated (lines "
                f"{table.lines[other.row]} and {table.lines[entry.row]}). {advice}, or add them up with --sum."
            )


def _totals(
    table: Table,
    entries: list[_Entry],
    clock: dict[str, Any],
    decimal: str | None,
    cells: Cells,
    notes: list[str],
) -> dict[Any, float]:
    present = sorted(
        (e for e in entries if not figures.is_missing(e.cell)), key=lambda e: (e.column, e.row)
    )
    others = (
        cell
        for row in table.rows[:: max(len(table.rows) // 100, 1)]
        for cell in row
        if not dates.readings(cell)
    )
    values = figures.parsed(
        [e.cell for e in present], [table.lines[e.row] for e in present], others, decimal, cells
    )
    totals: dict[Any, float] = defaultdict(float)
    for entry, value in zip(present, values, strict=True):
        totals[clock[entry.time]] += value
    gaps = {clock[entry.time] for entry in entries if figures.is_missing(entry.cell)}
    if empty := gaps - set(totals):
        notes.append(f"{len(empty)} date(s) have no value, from {format_time(min(empty))}.")
    if partial := gaps & set(totals):
        notes.append(
            f"on {len(partial)} date(s) a part of the sum is missing and counts as 0, from {format_time(min(partial))}."
        )
    return totals


def _corrections(times: list[Any], values: list[float]) -> list[str]:
    def listed(positions: list[int]) -> str:
        return listing(
            (f"{format_time(times[i])} ({format_number(values[i])})" for i in positions), 5
        )

    notes = []
    if negative := [index for index, number in enumerate(values) if number < 0]:
        notes.append(
            f"{len(negative)} negative value(s), probably corrections, are kept: {listed(negative)}."
        )
    falls = [index for index in range(1, len(values)) if values[index] < values[index - 1]]
    if falls and looks_cumulative(values):
        notes.append(
            f"the running total falls {len(falls)} time(s); these negative corrections are kept: {listed(falls)}."
        )
    return notes


def looks_cumulative(values: Sequence[float]) -> bool:
    """Whether the series only rises, but for rare and small corrections."""
    steps = [b - a for a, b in zip(values, values[1:], strict=False)]  # noqa: RUF007
    falls = [-step for step in steps if step < 0]
    return (
        len(steps) > 1
        and len(falls) <= max(0.05 * len(steps), 1)
        and sum(falls) <= 0.1 * (values[-1] - values[0])
    )
