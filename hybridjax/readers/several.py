"""Series by region or stratum, out of one table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain

import pandas as pd

from .cells import Source
from .selection import numeric_columns
from .series import Choices, Opened


def read_several(
    source: Source,
    column: Sequence[str] | Mapping[str, Sequence[str]] = (),
    by: Sequence[str] = (),
    *,
    where: Mapping[str, object] | None = None,
    start: object = None,
    end: object = None,
    sum_rows: bool = False,
    date_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    weeks: str | None = None,
    count_rows: bool = False,
    skip_bad_rows: bool = False,
) -> pd.Series | pd.DataFrame:
    """One series, or a table of them by label. The other arguments are those of `read_series`.

    Args:
        column: The values' column, or one for each label. Without it, the only column of numbers;
            or all of them, each under its title.
        by: Columns that hold labels, such as regions. The rows of each label are a series.
    """
    named = list(chain(*column.values())) if isinstance(column, Mapping) else list(column)
    opened = Opened.of(
        source, [*named, *by], where, date_column, date_order, encoding, sheet, weeks
    )
    choices = Choices(start, end, sum_rows, decimal, count_rows, skip_bad_rows)
    table = opened.table
    label_columns = [table.column(title) for title in by]
    if not named and not table.wide and not count_rows:
        titles = [
            table.header[at]
            for at in numeric_columns(table, opened.rows)
            if at not in label_columns
        ]
        column = {title: [title] for title in titles} if len(titles) > 1 else titles
    if isinstance(column, Mapping):
        parts = {(label,): list(titles) for label, titles in column.items()}
    else:
        parts = {(): list(column)}
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row in opened.rows:
        groups[tuple(table.rows[row][at] for at in label_columns)].append(row)

    found = {
        labels + more: opened.series(rows, titles, choices)
        for labels, rows in groups.items()
        for more, titles in parts.items()
    }
    if () in found:
        return found[()]
    together = pd.concat(found, axis=1, sort=True)
    if together.columns.nlevels == 1:
        together.columns = pd.Index([label for (label,) in found])
    notes = [
        f"{', '.join(labels)}: {note}"
        for labels, one in found.items()
        for note in one.attrs["notes"]
    ]
    together.attrs = next(iter(found.values())).attrs | {"notes": tuple(notes)}
    return together
