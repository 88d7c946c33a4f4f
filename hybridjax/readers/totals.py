"""Rows that are the total of the others, and so must not be added to them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .figures import is_number
from .layout import Table, is_total_or_note
from .selection import Entry

_FEWEST_TIMES = 2


def total_among(
    table: Table, entries: Sequence[Entry], values: Sequence[float]
) -> tuple[set[int], str]:
    """The rows whose label is called a total, or equals the sum of the rest; and that label."""
    if (
        len({entry.row for entry in entries}) <= len({entry.time for entry in entries})
        and not table.wide
    ):
        return set(), ""
    taken = set() if table.wide else {entry.column for entry in entries}
    for column in set(table.other_columns()) - taken:
        labels = {entry.row: table.rows[entry.row][column] for entry in entries}
        distinct = set(labels.values())
        if not 2 <= len(distinct) <= 5000 or (len(distinct) > 20 and all(map(is_number, distinct))):
            continue
        by_label: dict[str, dict[tuple[str, int], float]] = defaultdict(lambda: defaultdict(float))
        overall: dict[tuple[str, int], float] = defaultdict(float)
        for entry, value in zip(entries, values, strict=True):
            by_label[labels[entry.row]][entry.time, entry.column] += value
            overall[entry.time, entry.column] += value
        for label, own in by_label.items():
            mine = np.array(list(own.values()))
            rest = np.array([overall[key] for key in own]) - mine
            is_sum = len(distinct) > 2 and _is_sum(mine, rest)
            if is_sum or (
                label and is_total_or_note([label]) and mine.sum() >= 0.9 * rest.sum() > 0
            ):
                return {row for row, text in labels.items() if text == label}, label
    return set(), ""


def _is_sum(mine: np.ndarray, rest: np.ndarray) -> bool:
    """A total may also hold a few whose part is unknown, if it is never less in a long series."""
    telling = np.count_nonzero(mine)
    if np.allclose(mine, rest):
        return bool(telling >= _FEWEST_TIMES) and len(set(mine)) > 1
    is_never_less = np.mean(mine >= rest) > 0.99 and np.mean(np.isclose(mine, rest)) > 0.2
    return bool(telling >= 20 and is_never_less and mine.sum() <= 1.05 * rest.sum())
