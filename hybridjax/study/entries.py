"""The last parts of a study key, which pick entries out of a value: by region, by stratum or by position."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..aliases import Numbers
from ..arrays import is_traced, number
from ..errors import InputError, one_of, unknown
from ..labels.alignment import aligned
from ..labels.places import Places
from ..labels.reading import read_value
from ..notes import warn


class Layout(NamedTuple):
    """What the axes of a value are."""

    positions: int
    """How many come first, and go by position."""
    places: Places | None = None
    """What the rest run along."""


def with_entry(array: Numbers, layout: Layout, key: str, rest: str, value: Any) -> Numbers:
    """The array with the entries that `rest` picks set to `value`. `key` is that of the whole array."""
    array, chosen = _chosen(array, layout, key, rest)
    value = read_value(f"{key}.{rest}", value, -np.inf)
    if layout.places is None or getattr(value, "ndim", None) == 0:
        value = number(f"{key}.{rest}", value, -np.inf)
    else:
        value = _rest_of_the_places(
            f"{key}.{rest}", value, chosen.shape[layout.positions :], layout.places
        )
        missing = max(np.ndim(value) + layout.positions - array.ndim, 0)
        array, chosen = (_widened(part, layout.positions, missing) for part in (array, chosen))
    return (jnp if is_traced((array, value)) else np).where(chosen, value, array)


def entry_at(array: Numbers, layout: Layout, key: str, rest: str) -> Numbers:
    array, chosen = _chosen(array, layout, key, rest)
    for axis, size in enumerate(chosen.shape):
        if size > 1 and array.shape[axis] > 1:
            array = array.take(np.nonzero(chosen)[axis][:1], axis)
    return array.squeeze()


def entry_names(array: Numbers, layout: Layout) -> Iterator[str]:
    """The rest of the key of each entry. A single number that could differ by place has one for each."""
    axes = [list(map(str, range(size))) for size in np.shape(array)[: layout.positions]]
    places, shape = layout.places, np.shape(array)[layout.positions :]
    if places is not None:
        by_stratum, by_region = shape[:-1] > (1,), shape[-1:] > (1,)
        if not (axes or by_stratum or by_region):
            by_stratum = len(places.regions) == 1 and bool(places.strata)
            by_region = not by_stratum
        if (by_stratum or by_region) and set(places.strata) & set(places.regions):
            by_stratum = by_region = True  # one name alone could mean either
        axes += [list(places.strata)] * by_stratum + [list(places.regions)] * by_region
    return (".".join(parts) for parts in product(*axes) if parts)


def _widened(array: Numbers, at: int, count: int) -> Numbers:
    """With `count` more axes of length 1, after the first `at`."""
    shape = np.shape(array)
    return (array if is_traced(array) else np.asarray(array)).reshape(
        shape[:at] + (1,) * count + shape[at:]
    )


def _chosen(array: Numbers, layout: Layout, key: str, rest: str) -> tuple[Numbers, np.ndarray]:
    """The array, and a mask with as many axes that is true where `rest` points."""
    masks = []
    for size in np.shape(array)[: layout.positions] or [0] * (layout.places is None):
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
    everywhere = np.ones(1, bool)

    def masks(stratum: str | None, region: int | None) -> list[np.ndarray]:
        strata = (
            [everywhere if stratum is None else np.array(places.strata) == stratum]
            if places.strata
            else []
        )
        return [*strata, everywhere if region is None else np.arange(len(places.regions)) == region]

    if (region := places.find_region(rest)) is not None:
        if rest in places.strata and rest in places.regions:
            warn(
                f"{key}.{rest} is read as the region, though a stratum has that name too. Write STRATUM.REGION."
            )
        if rest in places.regions or rest not in places.strata:
            return masks(None, region)
    if rest in places.strata:
        return masks(rest, None)
    splits = [(rest[:at], rest[at + 1 :]) for at, character in enumerate(rest) if character == "."]
    for stratum, name in splits + [(second, first) for first, second in splits]:
        if stratum in places.strata and (region := places.find_region(name)) is not None:
            return masks(stratum, region)
    kind = "region or stratum" if places.strata else "region"
    raise unknown(kind, rest, [*places.regions, *places.strata], f"{key}.")


def _rest_of_the_places(key: str, value: Any, picked: tuple[int, ...], places: Places) -> Numbers:
    """A value along the axis that the key has left open: a stratum's by region, or a region's by stratum."""
    open_strata = len(picked) < 2 or picked[0] == 1
    if picked[-1:] <= (1,):
        return aligned(key, value, places if open_strata else places.without_strata())
    if places.strata and open_strata:
        return aligned(key, value, Places(places.strata)).reshape(-1, 1)
    return number(key, value, -np.inf)
