"""Which cells of a table make up the series that was asked for."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from ..errors import InputError, brief, listing, unknown
from .cells import TOO_MANY_CELLS, filled
from .figures import is_number
from .layout import Table, plain_time
from .text import folded
from .totals import left_out, names_no_data

T = TypeVar("T")


class Entry(NamedTuple):
    """One value, and its time, as they are written."""

    time: str
    cell: str
    row: int
    column: int
    """Always 0 in a wide table, where a row is one series."""


class Selection(NamedTuple):
    name: str
    entries: list[Entry]
    notes: list[str]
    faults: tuple[tuple[int, str], ...] = ()
    """The line of each row that cannot be read, and why."""


def spread_sample(items: list[T], size: int) -> list[T]:
    """Evenly spaced items: all of them, or from `size` to twice as many."""
    stride = max(len(items) // size, 1)
    return items[::stride]


def matching(cells: Iterable[str], wanted: Iterable[str], column: str) -> set[str]:
    """Those cells that have one of the wanted values.

    Text is compared as text, so `NA` and `01` are themselves. Only if none matches is `1` taken
    for `01`.
    """
    present = dict.fromkeys(cells)
    chosen: set[str] = set()
    for text in wanted:
        found = [cell for cell in present if folded(cell.strip("'=\"")) == folded(text)]
        number = plain_time(text)
        if not found and number is not None:
            found = [cell for cell in present if plain_time(cell) == number]
        if not found:
            raise unknown(f"value of {column}:", text, filter(None, present))
        chosen.update(found)
    return chosen


def with_undated_of(table: Table, title: str, wanted: list[str]) -> Table:
    """A mistyped date is no matter in a row that a filter leaves out by its text."""
    column, texts = table.column(title), set(map(folded, wanted))
    known = {folded(row[column]) for row in table.rows} - texts if table.undated else set()
    may_count = [
        one
        for one in table.undated
        if folded(one.row[column]) not in known or is_number(one.row[column])
    ]
    return replace(table, undated=may_count)


def select_wide(table: Table, rows: list[int], names: list[str]) -> Selection:
    """The values along those of `rows` that bear one of the names, or else along all of them."""
    if names:
        rows = _rows_named(table, rows, names)
    entries = [
        Entry(time, table.rows[row][column], row, column=0)
        for row in rows
        for time, column in zip(table.times, table.time_columns, strict=True)
    ]
    name = " + ".join(names) or _shared_label(table, rows) or "value"
    return Selection(name, entries, notes=[])


def _rows_named(table: Table, rows: list[int], names: list[str]) -> list[int]:
    columns = table.other_columns()
    labels = {row: [table.rows[row][column] for column in columns] for row in rows}
    present = set().union(*labels.values())
    for name in names:
        if folded(name) not in map(folded, present):
            kind = f"row in {table.source} (its dates run along the header):"
            raise unknown(kind, name, sorted(filter(None, present)))
    wanted = set(map(folded, names))
    return [row for row in rows if wanted.intersection(map(folded, labels[row]))]


def _shared_label(table: Table, rows: list[int]) -> str | None:
    """The first text, other than a number, that all the rows have in the same column."""
    for column in table.other_columns():
        labels = {table.rows[row][column] for row in rows}
        if len(labels) == 1:
            label = labels.pop()
            if label and not is_number(label):
                return label
    return None


def select_long(table: Table, rows: list[int], names: list[str], totals: bool | None) -> Selection:
    """The values of `rows` in the named columns, or else in the only column of numbers."""
    columns = [table.column(name) for name in names] or [_only_numeric_column(table, rows)]
    notes, faults = _undated(table, columns, totals)
    entries = [
        Entry(table.times[row], table.rows[row][column], row, column)
        for row in rows
        for column in columns
    ]
    name = " + ".join(table.header[column] or "value" for column in columns)
    return Selection(name, entries, notes, faults)


def select_rows(table: Table, rows: list[int], totals: bool | None) -> Selection:
    """A line list: each row counts as one."""
    if table.wide:
        raise InputError(f"{table.source} has its dates along the header, so it is no line list.")
    notes, faults = _undated(table, None, totals)
    return Selection("count", [Entry(table.times[row], "1", row, 0) for row in rows], notes, faults)


def numeric_columns(table: Table, rows: list[int]) -> list[int]:
    """Those with a title, if any has one."""
    sample = [table.rows[row] for row in spread_sample(rows, 200)]
    numeric = [
        column for column in table.other_columns() if any(is_number(row[column]) for row in sample)
    ]
    return [column for column in numeric if table.header[column]] or numeric


def _only_numeric_column(table: Table, rows: list[int]) -> int:
    columns = numeric_columns(table, rows)
    if len(columns) != 1:
        choices = [table.header[column] for column in columns] or table.header
        raise InputError(
            f"{table.source} has {len(columns)} columns of numbers. "
            f"Choose one with --column: {listing(choices)}. If each row is a case, use --count."
        )
    return columns[0]


def _undated(
    table: Table, columns: list[int] | None, totals: bool | None
) -> tuple[list[str], tuple[tuple[int, str], ...]]:
    """A row with a value and no time is left out as a total or a footer, or else a fault."""
    passed = {}
    faults = [(line, TOO_MANY_CELLS) for line in table.overflowing]
    for line, row in table.undated:
        has_value = (
            filled(row) > 1 if columns is None else any(is_number(row[at]) for at in columns)
        )
        if not has_value or row == table.header:
            continue
        time = " ".join(row[column] for column in table.time_columns)
        is_footer = line > table.lines[-1] and not time[:1].isdigit() and columns is not None
        is_note = row[0].startswith(("#", "*")) or any(map(names_no_data, row))
        if totals is not False and (is_footer or is_note):
            passed[line] = time
        else:
            faults.append((line, f"cannot read {brief(time)} as a date."))
    is_guess = passed and totals is None
    notes: list[str] = [left_out(table.source, passed.values(), passed)] if is_guess else []
    return notes, tuple(sorted(faults))
