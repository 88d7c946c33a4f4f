"""A study's regions and strata, and how other names line up with them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Literal

import numpy as np

from ..errors import InputError, listing, one_of, unknown
from .bands import are_ages
from .reading import Labelled, Value

Axis = Literal["stratum", "region"]
NamedAxes = tuple[tuple[str, tuple[str, ...]], ...]
"""Axes such as age and vaccination, each with its labels."""

THE_REST = "*"
"""As a key among labels, it stands for all that are not named."""


@dataclass(frozen=True)
class Places:
    regions: tuple[str, ...]
    strata: tuple[str, ...] = ()
    numbered: bool = False
    """Whether a region also answers to its number from 1, as when only values' labels named it."""
    crossed: NamedAxes = ()
    """The axes whose combinations are the strata, if they have names. The last varies fastest."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.strata), len(self.regions)) if self.strata else (len(self.regions),)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return ("stratum", "region") if self.strata else ("region",)

    def along(self, axis: Axis) -> tuple[str, ...]:
        return self.strata if axis == "stratum" else self.regions

    @property
    def stratum_labels(self) -> set[str]:
        """The strata's own names, and the labels of their axes."""
        return {*self.strata, *(label for _, labels in self.crossed for label in labels)}

    @property
    def labels(self) -> set[str]:
        return {*self.regions, *self.stratum_labels}

    @property
    def stratum_counts(self) -> set[int]:
        """The lengths that a list by stratum may have."""
        return {len(self.strata), *(len(labels) for _, labels in self.crossed)}

    def are_strata(self, value: Labelled) -> bool:
        """Whether its labels can only be meant for strata, even if none is a stratum's name."""
        is_titled = value.axis in {"stratum", *dict(self.crossed)}
        may_be_regions = value.axis == "region" or set(value.labels) == set(self.regions)
        return bool(self.strata) and (is_titled or (are_ages(value) and not may_be_regions))

    def labels_on(self, axis: str) -> tuple[str, ...]:
        """Each stratum's label on one of the crossed axes."""
        position = [name for name, _ in self.crossed].index(axis)
        return tuple(labels[position] for labels in combinations(self.crossed))

    def strata_with(self, label: str) -> np.ndarray:
        """Which strata have this name, or this label on one of their axes."""
        for axis, labels in self.crossed:
            if label in labels:
                return np.array(self.labels_on(axis)) == label
        return np.array([name == label for name in self.strata], bool)

    def covered_by(self, labels: Sequence[str]) -> np.ndarray:
        """The places that the labels pick. Those of one axis add up; axes narrow each other."""
        axis_of = {label: axis for axis, own in self.crossed for label in own}
        picked: dict[str, np.ndarray] = {}
        for label in labels:
            region = self.find_region(label)
            if region is not None:
                axis, mask = "region", np.arange(len(self.regions)) == region
            elif label in self.stratum_labels:
                axis, mask = axis_of.get(label, "stratum"), self.strata_with(label)[:, None]
            else:
                raise unknown(
                    "region or stratum", label, [*self.regions, *(axis_of or self.strata)]
                )
            picked[axis] = picked.get(axis, False) | mask
        return reduce(np.logical_and, picked.values(), np.ones(self.shape, bool))

    def without_strata(self) -> "Places":
        return Places(self.regions, (), self.numbered)

    def find_region(self, label: str) -> int | None:
        if label in self.regions:
            return self.regions.index(label)
        if self.numbered and label in numbered(len(self.regions)):
            return int(label) - 1
        return None

    def region(self, label: str, kind: str = "region") -> str:
        """The name of the region that answers to `label`."""
        position = self.find_region(label)
        return one_of(kind, label, self.regions) if position is None else self.regions[position]


def combinations(axes: NamedAxes) -> list[tuple[str, ...]]:
    """The labels of each stratum."""
    return list(product(*(labels for _, labels in axes)))


def numbered(count: int) -> tuple[str, ...]:
    return tuple(str(number) for number in range(1, count + 1))


def order_of(wanted: Sequence[str], given: Sequence[str]) -> np.ndarray:
    """Where each of `wanted` is among `given`."""
    position = {name: at for at, name in enumerate(given)}
    return np.array([position[name] for name in wanted])


def reordering(kind: str, old: Sequence[str], new: Sequence[str]) -> np.ndarray | None:
    """Where each new name was among the old; `None` if the new ones rename them in their order."""
    if tuple(old) == tuple(new):
        return None
    if set(new) <= set(old):
        return order_of(new, old)
    known = set(old)
    moved = [
        name for at, name in enumerate(new) if name in known and (at >= len(old) or old[at] != name)
    ]
    # Numbers from 0, such as a graph's nodes, are often renamed to numbers from 1.
    if moved and not all(name.isdigit() for name in old):
        raise InputError(
            f"The {kind} {listing(new)} are not {listing(old)} in another order, "
            f"and cannot be new names for them either, as {moved[0]!r} would change places. "
            "Use the same names in both."
        )
    return None


def regions_named_by(values: Iterable[Value], strata: Places) -> Labelled | None:
    """The first labels among the values that can only be names of regions."""
    known = strata.stratum_labels
    for value in values:
        found = list(levels(value))
        others = [level for level in found if not set(level.labels) & {*known, THE_REST}]
        others = [level for level in others if not strata.are_strata(level)]
        if known and len(others) == len(found):  # more likely mistyped strata
            others = [level for level in others if level.axis == "region"]
        for level in others:
            is_numbered = set(level.labels) == set(numbered(len(level.labels)))
            if level.kind != "row numbers" and not is_numbered:
                return level
    return None


def region_count(values: Iterable[Value], strata: Places) -> int:
    """The length of the first list or table that runs along the regions."""
    lengths = (length for value in values for length in _region_lengths(value, strata))
    return next((length for length in lengths if length > 1), 1)


def levels(value: Value) -> Iterator[Labelled]:
    """The value's labels, and those of all that it holds."""
    if isinstance(value, Labelled):
        yield value
        for entry in value.entries if isinstance(value.entries, tuple) else ():
            yield from levels(entry)


def _region_lengths(value: Value, strata: Places) -> Iterator[int]:
    if not isinstance(value, Labelled):
        if np.ndim(value) != 1 or len(value) not in strata.stratum_counts:
            yield from np.shape(value)[-1:]
        return
    names_no_stratum = not set(value.labels) & {*strata.stratum_labels, THE_REST}
    if (
        names_no_stratum
        and not strata.are_strata(value)
        and len(value.labels) not in strata.stratum_counts
    ):
        yield len(value.labels)
    elif isinstance(value.entries, tuple):
        left = strata if len(strata.crossed) > 1 else Places(())
        for entry in value.entries:
            yield from _region_lengths(entry, left)
