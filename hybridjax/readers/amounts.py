"""From the cells of a series to an amount at each time, with notes on what is odd."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from typing import Any, TypeAlias

from ..errors import InputError, listing
from . import dates, figures
from .cells import Cells
from .headers import says_identifier
from .layout import Table
from .selection import Entry, spread_sample
from .totals import total_among

Time: TypeAlias = Any
"""A `datetime.date`, or a float for a year or a day number.

The times of one table are all of one kind, so they can be compared, which no checker can follow.
"""
Times: TypeAlias = Mapping[str, Time]
"""The time that each cell of a table's times stands for."""


def readable(
    table: Table,
    entries: list[Entry],
    faults: Sequence[tuple[int, str]],
    decimal: str | None,
    skips: bool,
) -> tuple[list[Entry], list[str]]:
    """Without the rows that cannot be read, and a note on them."""
    cells = {entry.cell for entry in entries if not figures.is_missing(entry.cell)}
    causes = {cell: cause for cell in cells if (cause := figures.fault(cell, decimal))}
    bad = [entry for entry in entries if entry.cell in causes]
    faults = sorted({*faults, *((table.lines[entry.row], causes[entry.cell]) for entry in bad)})
    if not faults:
        return entries, []
    line, cause = faults[0]
    if not skips:
        raise InputError(
            f"{table.source}, line {line}: {cause} To skip such rows, use --skip-bad-rows."
        )
    lines = dict.fromkeys(line for line, _ in faults)
    note = (
        f"{len(lines)} bad row(s) were skipped, on line(s) {listing(lines)}. In the first: {cause}"
    )
    spoilt = {(entry.row, entry.time) for entry in bad}
    return [entry for entry in entries if (entry.row, entry.time) not in spoilt], [note]


def format_time(time: object) -> str:
    return format_number(time) if isinstance(time, float) else str(time)[:10]


def format_number(number: float) -> str:
    if float(number).is_integer() and abs(number) < 1e15:
        return str(int(number))
    return repr(float(number))


def looks_cumulative(values: Sequence[float]) -> bool:
    """Whether the series only rises, but for rare and small corrections."""
    steps = [after - before for before, after in pairwise(values)]
    if len(steps) < 2:
        return False
    falls = [-step for step in steps if step < 0]
    rare = len(falls) <= max(0.05 * len(steps), 1)
    small = sum(falls) <= 0.1 * (values[-1] - values[0])
    return rare and small


def refuse_repeats(table: Table, entries: list[Entry], times: Times) -> None:
    seen: dict[tuple[Time, int], Entry] = {}
    for entry in entries:
        time = times[entry.time]
        earlier = seen.setdefault((time, entry.column), entry)
        if earlier is not entry:
            repeat = (
                f"{table.source}: the date {format_time(time)} is repeated (lines "
                f"{table.lines[earlier.row]} and {table.lines[entry.row]})."
            )
            if not table.wide and says_identifier(table.header[entry.column]):
                raise InputError(f"{repeat} If each row is one case, count the rows with --count.")
            raise InputError(
                f"{repeat} "
                f"{_advice_on_repeat(table, earlier, entry)}, or add them up with --sum. "
                "If each row is one case, use --count."
            )


def _advice_on_repeat(table: Table, earlier: Entry, later: Entry) -> str:
    """Suggest a filter that tells the two rows apart: by a label, if one differs."""
    first = table.rows[earlier.row]
    second = table.rows[later.row]
    differing = [
        column
        for column in table.other_columns()
        if column < min(len(first), len(second)) and first[column] != second[column]
    ]
    if not table.wide and later.column in differing:
        differing.remove(later.column)
    if not differing:
        return "Remove one"
    labels = (column for column in differing if not figures.is_number(second[column]))
    column = next(labels, differing[0])
    return f'Choose rows, as with --where "{table.header[column]}={first[column]}"'


def totals_by_time(
    table: Table,
    entries: list[Entry],
    times: Times,
    decimal: str | None,
    cells: Cells,
    notes: list[str],
    sums: bool,
) -> dict[Time, float]:
    """The sum of the values at each time, in order of time. It adds to `notes`."""
    present = [entry for entry in entries if not figures.is_missing(entry.cell)]
    # One column after another, since the decimal mark may be told by how smooth the values are.
    present.sort(key=lambda entry: (entry.column, entry.row))
    texts = [entry.cell for entry in present]
    lines = [table.lines[entry.row] for entry in present]
    sample = chain.from_iterable(spread_sample(table.rows, 100))
    others = (cell for cell in sample if not dates.readings(cell))
    values = figures.parsed(texts, lines, others, decimal, cells, notes)
    total_rows, label = total_among(table, present, values) if sums else (set(), "")
    if total_rows:
        notes.append(
            f"the rows of {label!r} are the total of the others, and are not added to them."
        )
    with_parts = {entry.time for entry in present if entry.row not in total_rows}
    totals: dict[Time, float] = defaultdict(float)
    for entry, value in zip(present, values, strict=True):
        if entry.row not in total_rows or entry.time not in with_parts:
            totals[times[entry.time]] += value
    return dict(sorted(totals.items()))


def gap_notes(entries: list[Entry], times: Times, totals: dict[Time, float]) -> list[str]:
    """Notes on missing values."""
    gaps = {times[entry.time] for entry in entries if figures.is_missing(entry.cell)}
    notes = []
    if empty := gaps.difference(totals):
        notes.append(f"{len(empty)} date(s) have no value, from {format_time(min(empty))}.")
    if partial := gaps.intersection(totals):
        notes.append(
            f"on {len(partial)} date(s) a part of the sum is missing and counts as 0, "
            f"from {format_time(min(partial))}."
        )
    return notes


def correction_notes(totals: dict[Time, float]) -> list[str]:
    """Notes on negative values, and on falls of a running total."""

    def listed(times: list[Time]) -> str:
        texts = (f"{format_time(time)} ({format_number(totals[time])})" for time in times)
        return listing(texts, 5)

    notes = []
    negative = [time for time, value in totals.items() if value < 0]
    if negative:
        notes.append(
            f"{len(negative)} negative value(s), probably corrections, are kept: "
            f"{listed(negative)}."
        )
    falls = [time for before, time in pairwise(totals) if totals[time] < totals[before]]
    if falls and looks_cumulative(list(totals.values())):
        notes.append(
            f"the running total falls {len(falls)} time(s); "
            f"these negative corrections are kept: {listed(falls)}."
        )
    return notes
