"""A run as pandas and xarray objects."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from ...aliases import PyTree
from ...decisions.record import rules_on
from ...models.model import counter
from ...study.study import Study
from .arrays import AbstractRun

if TYPE_CHECKING:
    import xarray as xr

Columns = dict[str, np.ndarray]
"""Arrays by name, each with time on its first axis."""

_INDEX_NAMES = {"time", "date", "region", "stratum", "decision_time"}


def named_states(run: AbstractRun) -> Columns:
    if run.study._has_compartments:
        return {name: np.asarray(run[name]) for name in run.study.model.compartments}
    return _named_leaves(run.states, default="x")


def named_decisions(run: AbstractRun) -> tuple[np.ndarray, Columns]:
    """The decision times, each once, with the values after the last rule that acted then."""
    seen = _named_leaves(run.seen)
    columns = {}
    for name, values in _named_leaves(run.decisions).items():
        is_taken = name in _INDEX_NAMES or name in seen or name in dict(run.study._places.crossed)
        columns[f"parameters.{name}" if is_taken else name] = values
    times = np.asarray(run.decision_times)
    is_last = np.append(np.diff(times) > 0, True)
    return times[is_last], {name: values[is_last] for name, values in (columns | seen).items()}


def place_table(study: Study, times: np.ndarray, columns: Columns) -> pd.DataFrame:
    """A row for each time and place. An array of another shape gets a column for each entry."""
    places = _place_labels(study)
    shape = tuple(len(labels) for labels in places.values())
    index = pd.MultiIndex.from_product([times, *places.values()], names=["time", *places])
    table = index.to_frame(index=False)
    for position, (axis, _) in enumerate(study._places.crossed, start=2):
        labels = np.repeat(study._places.labels_on(axis), len(study.regions))
        table.insert(position, axis, np.tile(labels, len(times)))
    data = {}
    for name, values in columns.items():
        own_shape = values.shape[1:]
        if _runs_along(own_shape, shape):
            padded = values.reshape(len(times), *(1,) * (len(shape) - len(own_shape)), *own_shape)
            data[name] = np.broadcast_to(padded, (len(times), *shape)).ravel()
            continue
        for position in np.ndindex(own_shape):
            label = ",".join(map(str, position))
            data[f"{name}[{label}]"] = np.repeat(values[(slice(None), *position)], math.prod(shape))
    if study.timeline.date is not None:
        data["date"] = study.timeline._calendar.dates(table["time"])
    return pd.concat([table, pd.DataFrame(data, index=table.index)], axis=1)


def trajectory_table(run: AbstractRun) -> pd.DataFrame:
    table = place_table(run.study, np.asarray(run.times), named_states(run))
    travelling = jax.device_get(run.in_transit())
    if not travelling:
        return table
    in_transit = table.drop_duplicates("time").assign(region="in transit", **travelling)
    return pd.concat([table, in_transit]).sort_values("time", kind="stable", ignore_index=True)


def decision_table(run: AbstractRun) -> pd.DataFrame:
    times, columns = named_decisions(run)
    return place_table(run.study, times, columns)


def incidence_table(run: AbstractRun) -> pd.DataFrame:
    study = run.study
    run._need_compartments()
    if not set(map(counter, study._flow_names)) <= set(run._inner):
        study._check_countable(study._flow_names[0])
        run = dataclasses.replace(run, _inner=run._recount(study))
    taken = {*_INDEX_NAMES, *dict(study._places.crossed)}
    counts = {
        f"flows.{flow}" if flow in taken else flow: np.diff(
            run._inner[counter(flow)], axis=0, prepend=0
        )
        for flow in study._flow_names
    }
    return place_table(study, np.asarray(run.times), counts)


def switch_table(run: AbstractRun) -> pd.DataFrame:
    """Under a smooth switch, more than half counts as on."""
    study = run.study
    times = np.asarray(run.decision_times)
    rows = []
    for rule, levels in rules_on(run).items():
        is_on = np.asarray(levels) > 0.5
        flips = np.diff(is_on, axis=0, prepend=False)
        for row, *place in np.argwhere(flips).tolist():
            if times[row] < study.timeline.end:
                on = int(is_on[(row, *place)])
                rows.append((times[row], rule, _place_name(study, is_on.shape[1:], place), on))
    table = pd.DataFrame(rows, columns=["time", "rule", "region", "on"])
    table = table.astype({"time": float, "on": int}).sort_values("time", kind="stable")
    if study.timeline.date is not None:
        table["date"] = study.timeline._calendar.dates(table["time"])
    return table.reset_index(drop=True)


def _place_name(study: Study, shape: tuple[int, ...], place: list[int]) -> str:
    labels = list(_place_labels(study).values())
    if not place or not labels or not _runs_along(shape, study.shape):
        return ",".join(map(str, place)) or "all"
    return ".".join(names[at] for names, at in zip(labels[-len(place) :], place, strict=True))


def dataset(run: AbstractRun) -> "xr.Dataset":
    import xarray as xr

    places = _place_labels(run.study)
    decision_times, decisions = named_decisions(run)
    data = {}
    for name, values in named_states(run).items():
        data[name] = (["time", *_dimensions(name, values, places)], values)
    for name, values in decisions.items():
        dimensions = ["decision_time", *_dimensions(name, values, places)]
        data[f"decided_{name}" if name in data else name] = (dimensions, values)

    coordinates: dict[str, object] = {"time": np.asarray(run.times)}
    coordinates |= {"decision_time": decision_times, **places}
    if run.study.timeline.date is not None:
        coordinates["date"] = ("time", run.study.timeline._calendar.dates(run.times))
    axes = dict(run.study._places.crossed)
    if axes:
        del coordinates["stratum"]
        coordinates |= {axis: list(labels) for axis, labels in axes.items()}
        data = {name: _with_axes_apart(*variable, axes) for name, variable in data.items()}
    return xr.Dataset(data, coordinates, attrs={"status": run.status})


def _with_axes_apart(
    dimensions: list[str], values: np.ndarray, axes: Mapping[str, tuple[str, ...]]
) -> tuple[list[str], np.ndarray]:
    if "stratum" not in dimensions:
        return dimensions, values
    along_time, _, *regions = dimensions
    sizes = [len(labels) for labels in axes.values()]
    return [along_time, *axes, *regions], values.reshape(len(values), *sizes, *values.shape[2:])


def _place_labels(study: Study) -> dict[str, list[str]]:
    """The labels along each axis of a compartment."""
    if not study._has_compartments:
        return {}
    places = study._places
    return {axis: list(places.along(axis)) for axis in places.axes}


def _named_leaves(tree: PyTree, default: str = "") -> Columns:
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        columns[name or default] = np.asarray(leaf)
    return columns


def _runs_along(own_shape: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether an array's axes are the last of the places' axes."""
    return own_shape == shape[len(shape) - len(own_shape) :]


def _dimensions(name: str, values: np.ndarray, places: Mapping[str, list[str]]) -> list[str]:
    """The names of the axes after that of time."""
    count = values.ndim - 1
    if _runs_along(values.shape[1:], tuple(map(len, places.values()))):
        return list(places)[len(places) - count :]
    return [f"{name}_axis{axis}" for axis in range(count)]
