"""From the cells of a series to an amount at each time, with notes on what is odd."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import chain, compress, pairwise
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from ..errors import InputError, listing, one_of
from ..notes import Guess
from . import dates, figures
from .cells import Cells
from .headers import says_identifier
from .layout import Table
from .selection import Entry, spread_sample
from .totals import overlaps, telling_columns, total_rows

Time: TypeAlias = Any
"""A `datetime.date`, or a float for a year or a day number.

The times of one table are all of one kind, so they can be compared, which no checker can follow.
"""
Times: TypeAlias = Mapping[str, Time]
"""The time that each cell of a table's times stands for."""


class Reading(NamedTuple):
    """The options of `read_series`."""

    where: Mapping[str, object] | None = None
    start: object = None
    end: object = None
    sum_rows: bool = False
    date_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    weeks: str | None = None
    count_rows: bool = False
    skip_bad_rows: bool = False
    totals: bool | None = None
    missing: str | None = None


def readable(
    table: Table,
    entries: list[Entry],
    faults: Sequence[tuple[int, str]],
    reading: Reading,
    notes: list[str],
) -> list[Entry]:
    """Without the rows that cannot be read. It adds to `notes`."""
    cells = {entry.cell for entry in entries if not figures.is_missing(entry.cell)}
    causes = {cell: cause for cell in cells if (cause := figures.fault(cell, reading.decimal))}
    bad = [entry for entry in entries if entry.cell in causes]
    faults = sorted({*faults, *((table.lines[entry.row], causes[entry.cell]) for entry in bad)})
    if not faults:
        return entries
    line, cause = faults[0]
    if not reading.skip_bad_rows:
        raise InputError(
            f"{table.source}, line {line}: {cause} To skip such rows, use --skip-bad-rows."
        )
    lines = dict.fromkeys(line for line, _ in faults)
    notes.append(
        f"{len(lines)} bad row(s) were skipped, on line(s) {listing(lines)}. In the first: {cause}"
    )
    spoilt = {(entry.row, entry.time) for entry in bad}
    return [entry for entry in entries if (entry.row, entry.time) not in spoilt]


def format_time(time: object) -> str:
    return format_number(time) if isinstance(time, float) else str(time)[:10]


def format_number(number: float) -> str:
    if float(number).is_integer() and abs(number) < 1e15:
        return str(int(number))
    return repr(float(number))


def looks_cumulative(values: Sequence[float]) -> bool:
    """Whether the series only rises, but for rare corrections that are small or are made up."""
    steps = [after - before for before, after in pairwise(values)]
    if len(steps) < 2:
        return False
    falls = [-step for step in steps if step < 0]
    rare = len(falls) <= max(0.05 * len(steps), 1)
    small = sum(falls) <= 0.1 * (values[-1] - values[0])
    return rare and (small or values[-1] >= max(values))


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


def sums_by_time(
    cells: Cells,
    table: Table,
    entries: list[Entry],
    times: Times,
    reading: Reading,
    named: Collection[str],
    notes: list[str],
) -> dict[Time, float]:
    """The sum of the values at each time, in order of time, or NaN. It adds to `notes`."""
    if reading.count_rows:
        return dict(sorted(Counter(times[entry.time] for entry in entries).items()))
    # One column after another, since the decimal mark may be told by how smooth the values are.
    entries = sorted(entries, key=lambda entry: (entry.column, entry.row))
    present = [entry for entry in entries if not figures.is_missing(entry.cell)]
    texts = [entry.cell for entry in present]
    lines = [table.lines[entry.row] for entry in present]
    sample = chain.from_iterable(spread_sample(table.rows, 100))
    others = (cell for cell in sample if not dates.readings(cell))
    values = figures.parsed(texts, lines, others, reading.decimal, cells, notes)

    parts: dict[Time, list[float]] = defaultdict(list)
    wholes: dict[Time, list[float]] = defaultdict(list)
    is_total = [False] * len(present)
    if reading.sum_rows and len({(entry.time, entry.column) for entry in present}) < len(present):
        by_time = pd.Series(values, [f"{entry.time} {entry.column}" for entry in present])
        labels = _labels(table, present)
        columns = [(column, named) for column in labels]
        is_total, found = total_rows(cells.name, columns, by_time, lines, reading.totals)
        notes += found
        notes += chain(*(overlaps(cells.name, compress(column, ~is_total)) for column in labels))
    for entry, value, is_whole in zip(present, values, is_total, strict=True):
        (wholes if is_whole else parts)[times[entry.time]].append(value)
    sums = {time: math.fsum(own) for time, own in parts.items()}
    sums = {time: max(own) for time, own in wholes.items()} | sums

    totals = {entry.row for entry in compress(present, is_total)}
    most = max(
        Counter(times[one.time] for one in entries if one.row not in totals).values(), default=0
    )
    partial = sorted(time for time, own in parts.items() if len(own) < most)
    if reading.missing is None and partial:
        notes.append(
            Guess(
                f"{cells.name}: on {listing(map(format_time, partial), 5)}, a part of the sum is "
                "missing and counts as 0. Say what it is with --missing zero or --missing skip."
            )
        )
    elif one_of("missing", reading.missing or "zero", ["zero", "skip"]) == "skip":
        sums = {time: sums[time] for time in sums.keys() - set(partial)}
    empty = {times[entry.time] for entry in entries}.difference(sums)
    if empty and reading.missing != "zero":
        notes.append(f"{len(empty)} date(s) have no value, from {format_time(min(empty))}.")
    sums |= dict.fromkeys(empty, 0.0 if reading.missing == "zero" else math.nan)
    return dict(sorted(sums.items()))


def _labels(table: Table, entries: list[Entry]) -> list[list[str]]:
    """The columns that tell the rows of one date apart. One with many numbers holds values."""
    columns = {}
    values = set() if table.wide else {entry.column for entry in entries}
    for at in sorted(set(table.other_columns()) - values):
        labels = [table.rows[entry.row][at] for entry in entries]
        if len(set(labels)) <= 20 or not all(map(figures.is_number, set(labels))):
            columns[at] = labels
    places = [(entry.time, entry.column) for entry in entries]
    return [columns[at] for at in telling_columns(columns, places)]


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
