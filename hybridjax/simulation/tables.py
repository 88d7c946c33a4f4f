"""A result as pandas and xarray objects."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from ..study.study import Study
from .result import Result


def _place_labels(study: Study) -> dict[str, list[str]]:
    """The labels along each axis of a compartment."""
    strata = {"stratum": list(study.strata.names)} if study.strata else {}
    return strata | {"region": list(study.regions)} if study._has_compartments else {}


def named_states(result: Result) -> dict[str, np.ndarray]:
    if result.study._has_compartments:
        return {name: np.asarray(result[name]) for name in result.study.model.compartments}
    return _named_leaves(result.states, "x")


def _named_leaves(tree: Any, default: str = "") -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or default: np.asarray(a)
        for path, a in leaves
    }


def named_decisions(result: Result) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The decision times, each once, with the values after the last rule that acted then."""
    times = np.asarray(result.decision_times)
    last = np.append(np.diff(times) > 0, True)
    seen = _named_leaves(result.seen)
    taken = {"time", "date", "region", "stratum", "decision_time", *seen}
    decided = _named_leaves(result.decisions).items()
    columns = {
        f"parameters.{name}" if name in taken else name: values for name, values in decided
    } | seen
    return times[last], {name: values[last] for name, values in columns.items()}


def place_table(study: Study, times: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    places = _place_labels(study)
    shape = tuple(len(labels) for labels in places.values())
    table = pd.MultiIndex.from_product([times, *places.values()], names=["time", *places]).to_frame(
        index=False
    )
    data = {}
    for name, values in columns.items():
        own = values.shape[1:]
        if own == shape[len(shape) - len(own) :]:
            padded = values.reshape(len(times), *(1,) * (len(shape) - len(own)), *own)
            data[name] = np.broadcast_to(padded, (len(times), *shape)).ravel()
        else:
            for position in np.ndindex(own):
                entry = values[(slice(None), *position)]
                data[f"{name}[{','.join(map(str, position))}]"] = np.repeat(
                    entry, int(np.prod(shape))
                )
    if study.timeline.date is not None:
        data["date"] = study.timeline._calendar.dates(table["time"])
    return pd.concat([table, pd.DataFrame(data, index=table.index)], axis=1)


def trajectory_table(result: Result) -> pd.DataFrame:
    table = place_table(result.study, np.asarray(result.times), named_states(result))
    if not (travelling := result.in_transit()):
        return table
    aloft = table.drop_duplicates("time").assign(region="in transit", **jax.device_get(travelling))
    return pd.concat([table, aloft]).sort_values("time", kind="stable", ignore_index=True)


def decision_table(result: Result) -> pd.DataFrame:
    return place_table(result.study, *named_decisions(result))


def dataset(result: Result) -> Any:
    import xarray as xr

    places = _place_labels(result.study)
    shape = tuple(len(labels) for labels in places.values())

    def variable(name: str, first: str, values: np.ndarray) -> tuple[list[str], np.ndarray]:
        count = values.ndim - 1
        if values.shape[1:] == shape[len(shape) - count :]:
            return [first, *list(places)[len(shape) - count :]], values
        return [first, *(f"{name}_axis{axis}" for axis in range(count))], values

    decision_times, decisions = named_decisions(result)
    data = {name: variable(name, "time", values) for name, values in named_states(result).items()}
    for name, values in decisions.items():
        data[f"decided_{name}" if name in data else name] = variable(name, "decision_time", values)
    coords: dict[str, Any] = {
        "time": np.asarray(result.times),
        "decision_time": decision_times,
        **places,
    }
    if result.study.timeline.date is not None:
        coords["date"] = ("time", result.study.timeline._calendar.dates(result.times))
    return xr.Dataset(data, coords, attrs={"status": result.status})
