"""Series by region or stratum, out of one table."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ..study.input_tables import check_size
from .amounts import Reading
from .cells import Source
from .selection import numeric_columns
from .series import Opened
from .text import Spelling
from .totals import total_rows


def read_several(
    source: Source,
    column: Sequence[str] | Mapping[str, Sequence[str]] = (),
    by: Sequence[str] = (),
    *,
    labels: Collection[str] = (),
    regions: Collection[str] = (),
    **options: Any,
) -> pd.Series | pd.DataFrame:
    """One series, or a table of them by label. The options are those of `read_series`.

    Args:
        column: The values' column, or one for each label. Without it, the only column of numbers;
            or all of them, each under its title.
        by: Columns that hold labels, such as regions. The rows of each label are a series.
        labels: The study's, as far as they are known. The file's are spelt as these are.
        regions: The study's. The file's others are left out.
    """
    named = list(chain(*column.values())) if isinstance(column, Mapping) else list(column)
    opened = Opened(source, [*named, *by], Reading(**options))
    table = opened.table
    spelt = Spelling(labels)
    label_columns = [table.column(title) for title in by]
    if not named and not table.wide and not opened.reading.count_rows:
        numeric = numeric_columns(table, opened.rows)
        titles = [table.header[at] for at in numeric if at not in label_columns]
        column = {spelt(title): [title] for title in titles} if len(titles) > 1 else titles
    parts: dict[tuple[str, ...], Sequence[str]] = (
        {(label,): column[label] for label in column}
        if isinstance(column, Mapping)
        else {(): column}
    )
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row in opened.rows:
        groups[tuple(spelt(table.rows[row][at]) for at in label_columns)].append(row)
    wanted = {own + more: (rows, parts[more]) for own, rows in groups.items() for more in parts}
    if () in wanted:
        return opened.finished(opened.series(opened.rows, list(parts[()])))
    for level, own in enumerate(zip(*wanted, strict=True)):
        if set(own) & set(regions):
            wanted = {key: entry for key, entry in wanted.items() if key[level] in regions}
    check_size(table.source, len(wanted), len(opened.kept_times))

    found = {
        key: opened.series(rows, list(titles), f"{', '.join(key)}: ")
        for key, (rows, titles) in wanted.items()
    }
    keys = [key for key, series in found.items() for _ in series]
    is_total, notes = total_rows(
        table.source,
        [(level, {*labels, *opened.named}) for level in zip(*keys, strict=True)],
        pd.concat(found.values()).fillna(0),
        [table.lines[wanted[key][0][0]] for key in keys],
        opened.reading.totals,
    )
    for position in np.flatnonzero(is_total):
        found.pop(keys[position], None)
    opened.notes += notes + opened.cells.encoding_notes(set(chain(*found)).difference(labels))
    together = pd.concat(found, axis=1, sort=True)
    if together.columns.nlevels == 1:
        together.columns = pd.Index([label for (label,) in found])
    return opened.finished(together)
