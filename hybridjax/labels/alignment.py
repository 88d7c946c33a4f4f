"""The one way in which a value becomes an array along a study's strata and regions.

The array has the shape `()`, `(region,)`, `(stratum, 1)` or `(stratum, region)`, and so broadcasts
to a compartment. With as many strata as regions, a value by region is `(1, region)`, so that it is
never in doubt again.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..aliases import Numbers, PlaceValue
from ..errors import InputError, listing
from ..notes import silenced, warn
from .bands import in_bands
from .crossed import axes_left_out, crossed_grid, runs_along_axes
from .matching import positions, stacked
from .places import Axis, Places, levels
from .reading import Labelled, Rows, Value, read_value


def aligned(name: str, value: Value, places: Places, lists: Axis = "region") -> Numbers:
    """`lists` is the axis of a bare list whose length fits both."""
    value = in_study_bands(name, value, places)
    if runs_along_axes(value, places):
        grid = crossed_grid(name, value, places)
    elif isinstance(value, Labelled):
        grid = _grid(name, value, places, places.axes, lists)
    else:
        return _reshaped(value, _bare_shape(name, np.shape(value), places, lists))
    strata, regions = grid.shape
    if strata == 1 and regions > 1:
        return _reshaped(grid, _shape_by_region(places))
    return grid if places.strata else _reshaped(grid, (regions,))


def in_study_bands(name: str, value: Value, places: Places, are_people: bool = False) -> Value:
    """With the study's age bands in place of the value's own. People in finer ones are added up."""
    if not isinstance(value, Labelled) or not places.strata:
        return value
    if isinstance(value.entries, tuple):
        pairs = zip(value.labels, value.entries, strict=True)
        inner = (in_study_bands(f"{name}.{at}", entry, places, are_people) for at, entry in pairs)
        value = Labelled(value.labels, tuple(inner), value.kind, value.axis)
    may_be_regions = value.axis == "region" or set(value.labels) & set(places.regions)
    if may_be_regions and not places.are_strata(value):
        return value
    for axis, labels in places.crossed or [("stratum", places.strata)]:
        if value.axis == axis or value.axis not in dict(places.crossed):
            value = in_bands(name, value, labels, are_people)
    return value


def aligned_rows(name: str, rows: Rows, places: Places) -> Numbers:
    """The same for a value at each of several times, which stay on the first axis."""
    if not isinstance(rows, tuple) and runs_along_axes(rows[0], places):
        rows = tuple(rows)
    if not isinstance(rows, tuple):
        entry_shape = _bare_shape(f"An entry of {name}", rows.shape[1:], places, "region")
        return _reshaped(rows, (len(rows), *entry_shape))
    entries = [aligned(f"{name}.{position}", row, places) for position, row in enumerate(rows)]
    return stacked(entries)


def repeated_along(name: str, value: Value, places: Places) -> list[str]:
    """The axes that a table lacks, so that it stands once for each of their labels."""
    # A bare Series is one value for each of its labels, as a dict is. A file's columns have titles.
    is_crossed = runs_along_axes(value, places)
    titles = {level.axis for level in levels(value) if level.kind == "index"}
    if not (titles if is_crossed else titles - {"", "index"}):
        return []
    with silenced():  # it is aligned again
        if is_crossed:
            return axes_left_out(name, value, places)
        shape = np.shape(aligned(name, value, places))
    pairs = zip(places.axes, (1, *shape)[-len(places.axes) :], strict=True)
    return [axis for axis, size in pairs if size < len(places.along(axis))]


def reordered(
    value: Numbers, strata: np.ndarray | None, regions: np.ndarray | None, leading: int = 0
) -> Numbers:
    """An aligned value with its strata and regions in these orders, after `leading` other axes."""
    shape = np.shape(value)[leading:]
    if regions is not None and shape[-1:] > (1,):
        value = value[..., regions]
    if strata is not None and len(shape) == 2 and shape[0] > 1:
        value = value[..., strata, :]
    return value


def square(
    name: str, value: PlaceValue, names: Sequence[str] | None = None
) -> tuple[Numbers, tuple[str, ...] | None]:
    """A matrix, and its own names. Rows and columns follow `names`, or else its own rows."""
    matrix = read_value(name, value, -math.inf)
    if not isinstance(matrix, Labelled):
        return matrix, None
    if names and isinstance(matrix.entries, tuple):
        matrix = cast(Labelled, in_study_bands(name, matrix, Places((), tuple(names))))
    own = None if matrix.kind == "row numbers" else matrix.labels
    wanted = tuple(names or matrix.labels)
    rows = [matrix.entries[at] for at in positions(name, matrix, wanted, "row")]
    # If the rows were taken by position, the columns must still follow the rows' own order.
    wanted = wanted if own is None or set(own) == set(wanted) else own
    found = []
    for row in rows:
        if isinstance(row, Labelled) and not isinstance(row.entries, tuple):
            row = row.entries[positions(name, row, wanted, "column")]
        if isinstance(row, Labelled) or np.shape(row) != (len(wanted),):
            raise InputError(
                f"{name} must be square, with a number for each of {listing(wanted)} in each row."
            )
        found.append(row)
    return stacked(found), own


def _reshaped(value: Numbers, shape: tuple[int, ...]) -> Numbers:
    return value if value.shape == shape else value.reshape(shape)


def _shape_by_region(places: Places) -> tuple[int, ...]:
    count = len(places.regions)
    return (1, count) if count > 1 and count in places.stratum_counts else (count,)


def _bare_shape(name: str, shape: tuple[int, ...], places: Places, lists: Axis) -> tuple[int, ...]:
    """The shape in which a value without labels is kept."""
    regions = len(places.regions)
    strata = len(places.strata)
    if shape == (regions,) == (strata,) and regions > 1:
        other = "stratum" if lists == "region" else "region"
        warn(
            f"{name} is a list of {regions}, and there are as many regions as strata. "
            f"It is read by {lists}, not by {other}. "
            f"Say which with names, as in {{{places.along(lists)[0]!r}: ...}}."
        )
        return (strata, 1) if lists == "stratum" else (1, regions)
    if shape in {(), (regions,)}:
        return shape
    if strata and shape in {(strata,), (strata, 1)}:
        return (strata, 1)
    if strata and shape in {(1, regions), (strata, regions)}:
        return shape
    advice = f"{regions} region(s): give one number, or one for each region."
    if strata:
        advice = (
            f"{strata} strata and {regions} region(s): "
            "give one number, one for each of either, or a table."
        )
    raise InputError(f"{name} has shape {shape}, but the study has {advice}")


def _grid(name: str, value: Value, places: Places, free: tuple[Axis, ...], lists: Axis) -> Numbers:
    """The value with the axes (stratum, region). One that it does not run along has length 1.

    `free` are the axes that it may run along: those that no outer labels have taken.
    """
    if not isinstance(value, Labelled):
        if np.size(value) == 1:
            return value.reshape(1, 1)
        if free and np.shape(value) == (len(places.along(free[0])),):
            return value[:, None] if free[0] == "stratum" else value[None]
        expected = f"one number, or one for each {free[0]}" if free else "one number"
        raise InputError(f"{name} has shape {np.shape(value)}: give {expected}.")
    if not free:
        raise InputError(f"{name} must be a number, but has the labels {listing(value.labels)}.")

    axis = _axis(name, value, places, free, lists)
    order = positions(name, value, places.along(axis), axis)
    if not isinstance(value.entries, tuple):
        return _grid(name, value.entries[order], places, (axis,), lists)
    rest: tuple[Axis, ...] = tuple(other for other in free if other != axis)
    grids = [
        _grid(f"{name}.{value.labels[position]}", value.entries[position], places, rest, lists)
        for position in order
    ]
    parts = stacked(grids)
    return parts[:, 0, :] if axis == "stratum" else parts[:, :, 0].T


def _axis(name: str, value: Labelled, places: Places, free: tuple[Axis, ...], lists: Axis) -> Axis:
    """The axis that the labels name."""
    if len(free) == 1:
        return free[0]
    for axis in free:
        if value.axis == axis:
            return axis
    if places.are_strata(value):
        return "stratum"
    labels = set(value.labels)
    exact: list[Axis] = [axis for axis in free if labels == set(places.along(axis))]
    if len(exact) == 1:
        return exact[0]
    if not exact and value.kind != "row numbers" and labels & {*places.strata, *places.regions}:
        return max(free, key=lambda axis: len(labels & set(places.along(axis))))
    if value.kind == "keys" or isinstance(value.entries, tuple):
        return "stratum"
    shape = _bare_shape(name, (len(value.labels),), places, lists)
    return "stratum" if shape == (len(places.strata), 1) else "region"
