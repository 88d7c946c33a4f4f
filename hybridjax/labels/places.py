"""A study's regions and strata, and how other names line up with them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..errors import InputError, listing, one_of
from .reading import Labelled, Value

Axis = Literal["stratum", "region"]


@dataclass(frozen=True)
class Places:
    regions: tuple[str, ...]
    strata: tuple[str, ...] = ()
    numbered: bool = False
    """Whether a region also answers to its number from 1, as when only values' labels named it."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.strata), len(self.regions)) if self.strata else (len(self.regions),)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return ("stratum", "region") if self.strata else ("region",)

    def along(self, axis: Axis) -> tuple[str, ...]:
        return self.strata if axis == "stratum" else self.regions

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


def regions_named_by(values: Iterable[Value], strata: Sequence[str]) -> Labelled | None:
    """The first labels among the values that can only be names of regions."""
    for value in values:
        levels = list(_levels(value))
        others = [level for level in levels if not set(level.labels) & set(strata)]
        if strata and len(others) == len(levels):  # more likely mistyped strata
            others = [level for level in others if level.axis == "region"]
        for level in others:
            is_numbered = set(level.labels) == set(numbered(len(level.labels)))
            if level.kind != "row numbers" and not is_numbered:
                return level
    return None


def region_count(values: Iterable[Value], strata: Sequence[str]) -> int:
    """The length of the first list or table that runs along the regions."""
    lengths = (length for value in values for length in _region_lengths(value, strata))
    return next((length for length in lengths if length > 1), 1)


def _levels(value: Value) -> Iterator[Labelled]:
    if isinstance(value, Labelled):
        yield value
        for entry in value.entries if isinstance(value.entries, tuple) else ():
            yield from _levels(entry)


def _region_lengths(value: Value, strata: Sequence[str]) -> Iterator[int]:
    if not isinstance(value, Labelled):
        if np.shape(value) != (len(strata),):
            yield from np.shape(value)[-1:]
    elif not set(value.labels) & set(strata) and len(value.labels) != len(strata):
        yield len(value.labels)
    elif isinstance(value.entries, tuple):
        for entry in value.entries:
            yield from _region_lengths(entry, ())
