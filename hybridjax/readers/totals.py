"""Rows that are no data: the total of the others, or a comment."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import listing
from ..labels.bands import overlapping_bands
from ..notes import Guess
from .text import folded

_TOTAL = re.compile(
    r"(sub ?-?|grand )?tota(l|le|les|al)\b.*|.* total|sum( of .*)?|summe"
    r"|(ins)?gesamt|ensemble|mean|average"
    r"|all( (ages|regions|persons|people|areas))?|both( sexes)?|tous|overall"
    r"|tod[oa]s( las edades)?"
)
_OPTION = "totals = true or false (--totals, --no-totals)."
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
        f"Say whether it is with {_OPTION}"
    )


def total_rows(
    source: str,
    columns: Iterable[tuple[Sequence[str], Collection[str]]],
    values: pd.Series,
    lines: Sequence[int],
    totals: bool | None,
) -> tuple[np.ndarray, list[str]]:
    """Which values are totals, by their names or their sums; and notes on that.

    Args:
        columns: Each has a label for every value, and the labels that the user named, which are
            therefore no totals.
        values: Those with the same index, such as a date, may add up to a total.
        totals: Whether the file has any, if the user said so.
    """
    is_total = np.zeros(len(values), bool)
    notes: list[str] = []
    everywhere = groups = pd.factorize(values.index)[0]
    for column, known in [] if totals is False else columns:
        labels = np.array(column, object)
        distinct = set(labels[~is_total])
        named = {label for label in distinct.difference(known) if names_no_data(label)}
        is_found = pd.Index(labels).isin(named if named != distinct else ())
        # A total is of all the rows of its date, or of those that share its earlier labels.
        is_doubtful = np.zeros(len(labels), bool)
        for within in (everywhere, groups):
            is_open = ~is_total & ~is_found
            is_sum, is_sure = _sums(labels, within, values.to_numpy(float), is_open, known)
            is_found |= is_sum & (is_sure | bool(totals))
            is_doubtful |= is_sum
        if doubtful := sorted(set(labels[is_doubtful & ~is_found])):
            doubt = f"{source}: {listing(doubtful, 5)} is as large as the others together"
            notes.append(Guess(f"{doubt}, but is kept. Say whether it is a total: {_OPTION}"))
        is_total |= is_found
        if is_found.any() and totals is None:
            notes.append(left_out(source, labels[is_found], np.asarray(lines)[is_found]))
        groups = pd.factorize(groups * len(labels) + pd.factorize(labels)[0])[0]
    return is_total, notes


def overlaps(source: str, labels: Iterable[str]) -> list[str]:
    """A note, if these parts of a sum are age bands that overlap."""
    if not (bands := overlapping_bands(set(labels))):
        return []
    twice = f"{source}: the ages {' and '.join(bands)} overlap, so people count twice."
    return [Guess(f"{twice} Choose the bands with `where`.")]


def _sums(
    labels: np.ndarray,
    groups: np.ndarray,
    values: np.ndarray,
    is_open: np.ndarray,
    known: Collection[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose label is the sum of the others in each of its groups; and the sure ones."""
    label_of, names = pd.factorize(labels)
    _, first, cell_of = np.unique(
        groups * len(names) + label_of, return_index=True, return_inverse=True
    )
    own = np.bincount(cell_of, values * is_open)
    is_used = np.bincount(cell_of, is_open) > 0
    group, label = groups[first], label_of[first]
    rest = np.bincount(group, own)[group] - own
    others = np.bincount(group, is_used)[group] - 1
    is_telling = is_used & (others >= 2)
    is_equal = np.isclose(own, rest, rtol=1e-9)
    # A total may also hold a few of unknown sex or age. It is then a little larger.
    is_near = is_telling & (is_equal | (own > rest) & (own <= 1.05 * rest))
    is_sum, is_sure = np.zeros((2, len(own)), bool)
    for at in np.unique(label[is_near & (own > 0)]):
        cells = is_telling & (label == at)
        sizes = set(own[cells]) - {0}
        digits = sum(len(f"{size:.10g}".replace(".", "").strip("0")) for size in sizes)
        if is_equal[cells].all():
            is_sure[cells] = (
                digits >= _SURE_DIGITS or (len(sizes) > 1 and digits > 2) or not names[at]
            )
            is_sum[cells] = is_sure[cells] | (others[cells].max() > 2)
        elif np.mean((own >= rest)[cells]) > 0.99 and own[cells].sum() <= 1.05 * rest[cells].sum():
            is_sure[cells] = len(sizes) >= 20 and is_equal[cells].mean() > 0.2
            is_sum[cells] = len(sizes) >= 3
        is_sum[cells] &= names[at] not in known
    return is_sum[cell_of] & is_open, is_sure[cell_of]


def telling_columns(columns: Mapping[int, list[str]], places: Sequence[Hashable]) -> list[int]:
    """Those that tell the rows of a place apart, or give them other names. Others are remarks."""
    found = []
    keys: list[tuple[str, ...]] = [()] * len(places)
    for at, labels in columns.items():
        longer = [(*key, label) for key, label in zip(keys, labels, strict=True)]
        has_repeats = len(set(zip(places, keys, strict=True))) < len(places)
        if has_repeats or len(set(longer)) == len(set(keys)):
            keys = longer
            found.append(at)
    return found
