"""Age bands, matched by the ages that they hold and not by their spelling."""

import math
import re
from collections.abc import Collection, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from ..aliases import Numbers
from ..errors import InputError, listing
from .reading import Labelled, Value

_UNITS = re.compile(
    r"\b(years?|yrs?|y|old|ages?d?|ans?|anos|años|anni|jahren?|jahr|jährige|de|von|from|a(?=\d))\b"
)
_BELOW = re.compile(r"<|under|below|less|\blt\b|moins|menos|menor|unter")
_ABOVE = re.compile(r"\+|>=|≥|over|older|above|plus|more|\bge\b|m[aá]i?s|älter|mehr|oltre|più")
_BETWEEN = re.compile(
    r"\[?\s*\d+\s*(?:[-–—,]|to|t|a|à|bis|(?:to|bis) (?:under|unter))\s*\d+\s*[])]?"
)
_OLDEST = 130
_NEARLY_ALL = 100
"""A file's last band may stand for an open one if it reaches this age."""


class Band(NamedTuple):
    """The first and the last age, as they are written. A bare number has no `last`."""

    first: int
    last: float | None


@lru_cache(maxsize=10_000)
def band(label: str) -> Band | None:
    """As in `0-4`, `5 to 9 years`, `under 1`, `85+`, or Eurostat's `Y_GE85`."""
    spaced = re.sub(r"(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)|_", " ", label.lower()).replace(
        "_", " "
    )
    text = re.sub(r"^a |(?<=-)a ", "", _UNITS.sub("", spaced).strip(" -"))
    ages = [int(number) for number in re.findall(r"\d{1,9}", text)]
    if not ages or max(ages) > _OLDEST:
        return None
    if len(ages) == 2:
        is_band = _BETWEEN.fullmatch(text) or re.fullmatch(r"\d+ +\d+", text)
        return Band(*ages) if is_band and ages[0] <= ages[1] else None
    if len(ages) > 2:
        return None
    if _BELOW.search(text):
        return Band(0, ages[0] if "=" in text else ages[0] - 1)
    if _ABOVE.search(text) or ">" in text:
        return Band(ages[0] + bool(re.search(">(?!=)", text)), math.inf)
    return Band(ages[0], None) if text.isdecimal() else None


def are_bands(labels: Collection[str]) -> bool:
    """Whether most are ages, and not all of those are bare numbers, which may be any codes."""
    bands = [found for label in labels if (found := band(label))]
    return 2 * len(bands) > len(labels) > 1 and any(last is not None for _, last in bands)


def overlapping_bands(labels: Collection[str]) -> tuple[str, ...]:
    """Two that share more than one age, if any do."""
    ordered = sorted(
        (found[0], found[1] or found[0], label) for label in labels if (found := band(label))
    )
    pairs = pairwise(ordered if are_bands(labels) else ())
    return next(((one[2], other[2]) for one, other in pairs if one[1] > other[0]), ())


def says_age(title: str) -> bool:
    return bool(re.match(r"[aâ]ge(?!n)|edad|idade|età|alter(\b|s)|leeftijd", title.lower()))


def are_ages(value: Labelled) -> bool:
    return value.kind != "keys" and (says_age(value.axis) or are_bands(value.labels))


def in_bands(name: str, value: Labelled, names: Sequence[str], are_people: bool) -> Labelled:
    """The value under these names, if both go by age; or else as it is."""
    wanted = _edges(names) if are_bands(names) else None
    is_numbered = value.kind == "row numbers" and not are_ages(value)
    if wanted is None or value.kind == "keys" or is_numbered or set(value.labels) <= set(names):
        return value
    edges = _edges(value.labels)
    if edges is not None and wanted[-1] == math.inf and edges[-1] >= _NEARLY_ALL:
        edges[-1] = math.inf
    fits = edges is not None and set(wanted) <= set(edges)
    fits = fits and edges is not None and (edges[0], edges[-1]) == (wanted[0], wanted[-1])
    are_codes = edges is None or not are_ages(value) or set(np.diff(edges[:-1])) <= {1}
    if not fits and not are_bands(value.labels) and are_codes:
        return value
    if not fits or (edges != wanted and not are_people):
        odd = [label for label in value.labels if band(label) is None]
        cause = "which are other ages" if edges else "which overlap or leave a gap"
        cause = f"of which {odd[0]!r} is no age: remove it" if odd else cause
        cause = "and only people can be added up" if fits else cause
        raise InputError(
            f"{name} has the age bands {listing(value.labels, 8)}, {cause}. "
            f"They must make up the study's: {listing(names, 8)}."
        )
    starts = np.searchsorted(wanted, [_first_age(label) for label in value.labels], side="right")
    groups = [np.flatnonzero(starts == wanted.index(_first_age(label)) + 1) for label in names]
    sums = tuple(reduce(_added, [value.entries[at] for at in group]) for group in groups)
    return Labelled(tuple(names), sums, "index", value.axis)


def _first_age(label: str) -> int:
    found = band(label)
    assert found is not None
    return found.first


def _edges(labels: Collection[str]) -> list[float] | None:
    """Where each band starts, and where the last ends; or `None` if they do not join up.

    A bare number runs up to the next band, and `0-5, 5-10` is read as `0-4, 5-9`.
    """
    bands = [found for label in labels if (found := band(label))]
    bands.sort(key=lambda found: found.first)
    if len(bands) < len(labels):
        return None
    steps = np.diff([first for first, last in bands if last is None])
    if np.any(np.diff(steps == 1) & (steps[1:] == 1)):  # single years, with some absent
        return None
    overlap = 0
    for (first, last), (following, _) in pairwise(bands):
        if following == first or (last is not None and following - last not in {0, 1}):
            return None
        overlap = int(following == last)
    last = bands[-1].last
    return [*(first for first, _ in bands), math.inf if last is None else last + 1 - overlap]


def _added(one: Value, other: Value) -> Value:
    """Parts of one table, which have the same labels."""
    if not isinstance(one, Labelled) or not isinstance(other, Labelled):
        return cast(Numbers, one) + other
    order = [other.labels.index(label) for label in one.labels]
    sums = tuple(_added(one.entries[at], other.entries[to]) for at, to in enumerate(order))
    return Labelled(one.labels, sums, one.kind, one.axis)
