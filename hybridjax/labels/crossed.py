"""Values for strata that cross several axes, such as age and vaccination.

A value may run along any of those axes and the regions, in any order. It is the same along the
rest.
"""

import numpy as np

from ..aliases import Numbers
from ..arrays import library_for
from ..errors import InputError, listing, unknown
from .matching import positions, stacked
from .places import THE_REST, Places, levels
from .reading import Labelled, Value

Axes = dict[str, tuple[str, ...]]


def runs_along_axes(value: Value, places: Places) -> bool:
    """Whether it goes by the axes, and not by the strata's whole names or their number."""
    if len(places.crossed) < 2:
        return False
    if isinstance(value, Labelled):
        whole_names = set(places.strata)
        return not any(whole_names.intersection(level.labels) for level in levels(value))
    lengths = {len(labels) for _, labels in places.crossed} - {1}
    return np.ndim(value) == 1 and len(value) in lengths


def crossed_grid(name: str, value: Value, places: Places) -> Numbers:
    """The value with the axes (stratum, region). One that it does not run along has length 1."""
    grid = _on_axes(name, value, _axes(places), taken=())
    regions = grid.shape[-1]
    if grid.size == regions:
        return grid.reshape(1, regions)
    sizes = [len(labels) for _, labels in places.crossed]
    return library_for(grid).broadcast_to(grid, (*sizes, regions)).reshape(-1, regions)


def axes_left_out(name: str, value: Value, places: Places) -> list[str]:
    """For a value that runs along some of the crossed axes: those along which it is repeated."""
    shape = _on_axes(name, value, _axes(places), taken=()).shape
    pairs = zip(_axes(places).items(), shape, strict=True)
    return [axis for (axis, labels), size in pairs if size < len(labels)]


def _axes(places: Places) -> Axes:
    return dict(places.crossed) | {"region": places.regions}


def _on_axes(name: str, value: Value, axes: Axes, taken: tuple[str, ...]) -> Numbers:
    """With an axis for each of `axes`. `taken` are those that outer labels have named."""
    entries: Numbers = value.entries if isinstance(value, Labelled) else value
    if not isinstance(value, Labelled) and np.size(value) == 1:
        return entries.reshape((1,) * len(axes))
    free = {axis: labels for axis, labels in axes.items() if axis not in taken}
    if isinstance(value, Labelled):
        axis = _labelled_axis(name, value, free)
        order = positions(name, value, axes[axis], axis)
    else:
        axis = _axis_of_length(name, np.shape(value), free)
        order = np.arange(len(value))
    if not isinstance(value, Labelled) or not isinstance(entries, tuple):
        shape = [-1 if other == axis else 1 for other in axes]
        return library_for(entries).take(entries, order).reshape(shape)

    grids = [
        _on_axes(f"{name}.{value.labels[position]}", entries[position], axes, (*taken, axis))
        for position in order
    ]
    # The new first axis takes the place of the axis's own, which has length 1 so far.
    return stacked(grids).swapaxes(0, list(axes).index(axis) + 1)[0]


def _labelled_axis(name: str, value: Labelled, free: Axes) -> str:
    if value.axis in free:
        return value.axis
    if value.kind == "row numbers":
        return _axis_of_length(name, (len(value.labels),), free)
    if not free:
        raise InputError(f"{name} must be a number, but has the labels {listing(value.labels)}.")
    given = set(value.labels)
    exact = [axis for axis, labels in free.items() if given == set(labels)]
    if len(exact) > 1:
        raise InputError(
            f"The labels of {name} fit both {exact[0]} and {exact[1]}. Give those other labels."
        )
    best = exact[0] if exact else max(free, key=lambda axis: len(given.intersection(free[axis])))
    if not given.intersection(free[best]) and given != {THE_REST}:
        known = [label for labels in free.values() for label in labels]
        raise unknown("label", value.labels[0], known, f"{name}.")
    return best


def _axis_of_length(name: str, shape: tuple[int, ...], free: Axes) -> str:
    fitting = [axis for axis, labels in free.items() if shape == (len(labels),)]
    if len(fitting) != 1:
        fits = " and ".join(fitting) or f"none of {listing(free)}"
        raise InputError(f"{name} has shape {shape}, which fits {fits}. Give its values by label.")
    return fitting[0]
