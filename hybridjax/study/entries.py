"""The last parts of a study key, which pick a value's entries by region, stratum or position."""

import dataclasses
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ..aliases import Numbers, PlaceValue
from ..arrays import is_traced, library_for, number
from ..errors import InputError, one_of, unknown
from ..labels.alignment import aligned
from ..labels.places import Places
from ..labels.reading import Value, read_value
from ..notes import warn


class Layout(NamedTuple):
    """What the axes of a value are."""

    positions: int
    """How many come first, and go by position."""
    places: Places | None = None
    """What the rest run along."""


def with_entry(array: Numbers, layout: Layout, key: str, rest: str, value: PlaceValue) -> Numbers:
    """The array with the entries that `rest` picks set to `value`. `key` is the whole array's."""
    name = f"{key}.{rest}"
    array, chosen = _chosen(array, layout, key, rest)
    value = read_value(name, value, -np.inf)
    if layout.places is None or getattr(value, "ndim", None) == 0:
        value = number(name, value, -np.inf)
    else:
        picked = chosen.shape[layout.positions :]
        value = _along_open_axis(name, value, picked, layout.places)
        missing = max(np.ndim(value) + layout.positions - array.ndim, 0)
        array = _widened(array, layout.positions, missing)
        chosen = _widened(chosen, layout.positions, missing)
    return library_for((array, value)).where(chosen, value, array)


def entry_at(array: Numbers, layout: Layout, key: str, rest: str) -> Numbers:
    array, chosen = _chosen(array, layout, key, rest)
    axes = [axis for axis, size in enumerate(chosen.shape) if size > 1 and array.shape[axis] > 1]
    for axis in axes:
        array = array.take(np.unique(np.nonzero(chosen)[axis]), axis)
    # A label picks several strata if they have other axes. They often share one value.
    for axis in () if is_traced(array) else axes:
        if not np.ptp(array, axis).any():
            array = array.take([0], axis)
    return array.squeeze()


def entry_names(array: Numbers, layout: Layout) -> Iterator[str]:
    """The rest of each entry's key. A number that could differ by place has a key for each."""
    shape = np.shape(array)
    axes = [list(map(str, range(size))) for size in shape[: layout.positions]]
    if layout.places is not None:
        axes += _place_names(layout.places, shape[layout.positions :], is_listed=bool(axes))
    return (".".join(parts) for parts in product(*axes) if parts)


def _place_names(places: Places, shape: tuple[int, ...], is_listed: bool) -> list[list[str]]:
    """The names along each axis of places that a value's keys must give."""
    by_stratum = shape[:-1] > (1,)
    by_region = shape[-1:] > (1,)
    if not (is_listed or by_stratum or by_region):
        by_stratum = len(places.regions) == 1 and bool(places.strata)
        by_region = not by_stratum
    if (by_stratum or by_region) and set(places.strata) & set(places.regions):
        by_stratum = by_region = True  # one name alone could mean either
    axes = []
    if by_stratum:
        axes.append(list(places.strata))
    if by_region:
        axes.append(list(places.regions))
    return axes


def _widened(array: Numbers, at: int, count: int) -> Numbers:
    """With `count` more axes of length 1, after the first `at`."""
    if not is_traced(array):
        array = np.asarray(array)
    return array.reshape(array.shape[:at] + (1,) * count + array.shape[at:])


def _chosen(array: Numbers, layout: Layout, key: str, rest: str) -> tuple[Numbers, np.ndarray]:
    """The array, and a mask with as many axes that is true where `rest` points."""
    masks = []
    sizes = np.shape(array)[: layout.positions]
    if not sizes and layout.places is None:
        sizes = (0,)  # a single number has no positions to pick
    for size in sizes:
        if not rest:
            masks.append(np.ones(1, bool))
            continue
        part, _, rest = rest.partition(".")
        positions = [str(position) for position in range(size)]
        masks.append(np.array(positions) == one_of("position", part, positions, f"{key}."))
        key = f"{key}.{part}"
    if rest and layout.places is None:
        raise InputError(f"{key} is a single number, so there is no {key}.{rest}.")
    if rest and layout.places is not None:
        masks += _place_masks(layout.places, key, rest)
    count = max(len(masks), np.ndim(array))
    array = _widened(array, layout.positions, count - np.ndim(array))
    chosen = np.ones((1,) * count, bool)
    for axis, mask in enumerate(masks):
        chosen = chosen & mask.reshape(-1, *(1,) * (count - axis - 1))
    return array, chosen


def _place_masks(places: Places, key: str, rest: str) -> list[np.ndarray]:
    """A mask along each axis of a compartment. Names may have dots in them."""
    if rest in places.stratum_labels and rest in places.regions:
        warn(
            f"{key}.{rest} is read as the region, though a stratum has that name too. "
            "Write STRATUM.REGION."
        )
    picked = _picked(places, rest, _Picked())
    if picked is None:
        kind = "region or stratum" if places.strata else "region"
        labels = [label for _, own in places.crossed for label in own] or places.strata
        raise unknown(kind, rest, [*places.regions, *labels], f"{key}.")
    everywhere = np.ones(1, bool)
    by_region = np.arange(len(places.regions)) == picked.region
    by_region = everywhere if picked.region is None else by_region
    if not places.strata:
        return [by_region]
    return [everywhere if picked.strata is None else picked.strata, by_region]


class _Picked(NamedTuple):
    strata: np.ndarray | None = None
    region: int | None = None


def _picked(places: Places, rest: str, so_far: _Picked) -> _Picked | None:
    """The places that a region and labels of strata pick, in any order; `None` if they do not."""
    region = places.find_region(rest) if so_far.region is None else None
    if region is not None:
        return so_far._replace(region=region)
    ends = [at for at, character in enumerate(rest) if character == "."]
    for end in [len(rest), *ends]:
        for narrower in _narrowed(places, rest[:end], so_far):
            found = narrower if end == len(rest) else _picked(places, rest[end + 1 :], narrower)
            if found is not None:
                return found
    return None


def _narrowed(places: Places, label: str, so_far: _Picked) -> Iterator[_Picked]:
    """Each way in which the label can pick among those places."""
    if label in places.stratum_labels:
        strata = places.strata_with(label)
        if so_far.strata is None:
            yield so_far._replace(strata=strata)
        elif 0 < (strata & so_far.strata).sum() < so_far.strata.sum():
            yield so_far._replace(strata=strata & so_far.strata)
    region = places.find_region(label)
    if region is not None and so_far.region is None:
        yield so_far._replace(region=region)


def _along_open_axis(key: str, value: Value, picked: tuple[int, ...], places: Places) -> Numbers:
    """A value along the axis that the key leaves open: a stratum's by region, or the reverse."""
    open_strata = len(picked) < 2 or picked[0] == 1
    if picked[-1:] <= (1,):
        return aligned(key, value, places if open_strata else places.without_strata())
    if places.strata and open_strata:
        if len(places.crossed) > 1:
            return aligned(key, value, dataclasses.replace(places, regions=("one",)))
        return aligned(key, value, Places(places.strata)).reshape(-1, 1)
    return number(key, value, -np.inf)
