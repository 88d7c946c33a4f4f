"""Rows that are no data: the total of the others, or a comment."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from ..errors import listing
from ..notes import Guess
from .text import folded

_TOTAL = re.compile(
    r"(sub ?-?|grand )?tota(l|le|les|al)\b.*|.* total|sum( of .*)?|summe"
    r"|(ins)?gesamt|ensemble|mean|average"
    r"|all( (ages|regions|persons|people|areas))?|both( sexes)?|tous|todos|overall"
)
_SURE_DIGITS = 4
"""So many digits of a sum do not agree by chance. In 5,000 = 3,000 + 2,000, one does."""


def names_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(folded(label).replace("_", " ").strip("*#:. ")))


def names_no_data(label: str) -> bool:
    """Whether it calls its row a total, or makes it a comment. `#4` is a name."""
    return names_total(label) or bool(re.match(r"#(?!\d)", label))


def left_out(source: str, labels: Iterable[str], lines: Iterable[int]) -> Guess:
    return Guess(
        f"{source}: {listing(map(repr, dict.fromkeys(labels)), 5)}, on line(s) "
        f"{listing(sorted(set(lines)), 5)}, is left out as a total of the others, or a comment. "
        "Say whether it is with totals = true or false (--totals, --no-totals)."
    )


def total_rows(
    source: str,
    columns: Iterable[Sequence[str]],
    values: pd.Series,
    lines: Sequence[int],
    known: Collection[str],
    totals: bool | None,
) -> tuple[np.ndarray, list[str]]:
    """Which values are totals, by their names or their sums; and notes on that.

    Args:
        columns: Each has a label for every value.
        values: Those with the same index, such as a date, may add up to a total.
        known: Labels that the user named, which are therefore no totals.
        totals: Whether the file has any, if the user said so.
    """
    is_total = np.zeros(len(values), bool)
    notes: list[str] = []
    for column in [] if totals is False else columns:
        labels = np.array(column, object)
        distinct = set(labels[~is_total])
        found = {label for label in distinct.difference(known) if names_no_data(label)}
        if not found and len(distinct) > 2:
            largest, is_sum, is_sure = _largest(labels[~is_total], values.loc[~is_total])
            if is_sum and largest not in known and (is_sure or totals):
                found = {largest}
            elif is_sum and largest not in known and len(distinct) > 3:
                doubt = f"{source}: {largest!r} is as large as the others together, but is kept."
                notes.append(Guess(f"{doubt} Say whether it is a total: totals = true or false."))
        if found and found != distinct:
            is_found = np.array([label in found for label in labels])
            is_total |= is_found
            if totals is None:
                notes.append(left_out(source, sorted(found), np.asarray(lines)[is_found]))
    return is_total, notes


def _largest(labels: np.ndarray, values: pd.Series) -> tuple[str, bool, bool]:
    """The largest label; whether it is the sum of the rest; and whether that is beyond chance."""
    names, name_of = np.unique(labels.astype(str), return_inverse=True)
    key_of = pd.factorize(values.index)[0]
    label = np.bincount(name_of, values).argmax()
    has_own = np.bincount(key_of, name_of == label) > 0
    own = np.bincount(key_of, values * (name_of == label))[has_own]
    rest = np.bincount(key_of, values)[has_own] - own
    is_equal = np.isclose(own, rest, rtol=1e-9)
    digits = sum(len(f"{value:.10g}".replace(".", "").strip("0")) for value in set(own))
    if is_equal.all():
        return (
            str(names[label]),
            digits > 0,
            digits >= _SURE_DIGITS or (len(set(own)) > 1 and digits > 2),
        )
    # A total may also hold a few of unknown sex or age. It is then often equal, and never less.
    is_near = np.count_nonzero(own) >= 20 and own.sum() <= 1.05 * rest.sum()
    is_sum = bool(is_near and np.mean(own >= rest) > 0.99 and is_equal.mean() > 0.2)
    return str(names[label]), is_sum, is_sum
