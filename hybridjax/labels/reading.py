"""Dicts, pandas objects and xarray objects, read into one form that keeps their labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..aliases import Numbers, PlaceValue
from ..arrays import distinct_names, numbers
from ..errors import InputError, brief

if TYPE_CHECKING:
    import pandas as pd

LabelKind = Literal["keys", "index", "row numbers"]


class Labelled(eqx.Module):
    """Entries under their labels, until a study says what the labels name."""

    labels: tuple[str, ...] = eqx.field(static=True)
    entries: "Numbers | tuple[Value, ...]"
    """One array if every entry is a single number."""
    kind: LabelKind = eqx.field(static=True)
    """A dict's keys must be the study's names, an index may be others, and row numbers are none."""
    axis: str = eqx.field(static=True, default="")
    """What the index or dimension is called."""


Value: TypeAlias = "Numbers | Labelled"
Rows: TypeAlias = "Numbers | tuple[Value, ...]"
"""A value for each of several times."""


def read_value(name: str, value: PlaceValue, lower: float = 0.0, upper: float = math.inf) -> Value:
    """The value with its labels, if it has any. Its numbers are checked as by `numbers`."""
    if isinstance(value, Labelled):
        return jax.tree.map(lambda leaf: numbers(name, leaf, lower, upper), value)
    if is_xarray(value) and value.ndim in {1, 2}:
        value = value.to_pandas()
    elif is_xarray(value) and value.ndim > 2 and value.coords:
        value = value.to_series()
    if isinstance(value, Mapping):
        labels = distinct_names(name, value)
        entries = [
            read_value(f"{name}.{label}", entry, lower, upper) for label, entry in value.items()
        ]
        return Labelled(labels, _packed(name, entries), "keys")
    if not is_pandas(value):
        return numbers(name, value, lower, upper)

    if value.ndim == 2 and value.columns.nlevels > 1:
        return _by_outer_level(name, value, "columns", lower, upper)
    if value.index.nlevels + value.ndim > 3:
        return _by_outer_level(name, value, "index", lower, upper)
    if value.ndim == 1 and value.index.nlevels == 2:
        value = _unstacked(name, value)
    array = numbers(name, value.to_numpy(), lower, upper)
    if value.ndim == 1:
        return _indexed(name, value.index, array)
    rows = tuple(_indexed(name, value.columns, row) for row in array)
    return _indexed(name, value.index, rows)


def read_rows(name: str, value: PlaceValue, times: Numbers = None) -> Rows:
    """A value for each time, from a list, a table, or a dict of lists by region or stratum."""
    if is_xarray(value) and value.ndim > 1:
        along = "time" if "time" in value.dims else value.dims[0]
        value = list(value.transpose(along, ...))
    elif is_pandas(value):
        value = _by_time(value, times)
    elif isinstance(value, Mapping):
        value = list(_entries_of_lists(name, value))
    if isinstance(value, list | tuple) and (any(map(_has_labels, value)) or _is_ragged(value)):
        return tuple(read_value(name, row, -math.inf) for row in value)
    return numbers(name, value, -math.inf)


def _is_ragged(rows: Sequence[PlaceValue]) -> bool:
    """Whether some rows are single numbers and others are lists."""
    return len({isinstance(row, list | tuple) or np.ndim(row) > 0 for row in rows}) > 1


def _has_labels(value: object) -> bool:
    return isinstance(value, Mapping | Labelled) or is_pandas(value) or is_xarray(value)


# Known by their attributes, since importing either library takes a good part of a second.
def is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


def is_xarray(value: object) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def _packed(name: str, entries: list[Value]) -> "Numbers | tuple[Value, ...]":
    if any(isinstance(entry, Labelled) or np.ndim(entry) for entry in entries):
        return tuple(entries)
    return numbers(name, entries, -math.inf)


def _indexed(name: str, index: "pd.Index", entries: "Numbers | tuple[Value, ...]") -> Labelled:
    axis = str(index.name or "")
    if index.dtype.kind in "iu" and (index.name is None or list(index) == list(range(len(index)))):
        return Labelled(tuple(map(str, index)), entries, "row numbers", axis)
    return Labelled(distinct_names(name, index), entries, "index", axis)


def _by_outer_level(
    name: str, table: PlaceValue, side: Literal["index", "columns"], lower: float, upper: float
) -> Labelled:
    """A table with labels on more than two axes, as the parts under its outermost labels."""
    outer = getattr(table, side).unique(0)
    parts = tuple(
        read_value(f"{name}.{label}", table.xs(label, axis=side, level=0), lower, upper)
        for label in outer
    )
    return _indexed(name, outer, parts)


def _unstacked(name: str, series: "pd.Series") -> "pd.DataFrame":
    distinct_names(name, series.index)
    outer, inner = (series.index.unique(level) for level in (0, 1))
    return series.unstack().reindex(index=outer, columns=inner)


def _by_time(table: PlaceValue, times: Numbers) -> Sequence[PlaceValue]:
    """The rows of a Series or a DataFrame, in the order of `times` if those are its index."""
    if table.ndim == 2 and table.index.dtype.kind == "O":  # regions down the side
        table = table.T
    if (
        isinstance(times, np.ndarray)
        and table.index.dtype.kind in "iuf"
        and sorted(table.index) == times.tolist()
    ):
        table = table.sort_index()
    return table.to_numpy() if table.ndim == 1 else [row for _, row in table.iterrows()]


def _entries_of_lists(name: str, lists: Mapping[str, PlaceValue]) -> Iterator[dict[str, Value]]:
    """`{"a": [1, 2], "b": [3, 4]}` as `{"a": 1, "b": 3}` and then `{"a": 2, "b": 4}`."""
    columns = {label: read_rows(f"{name}.{label}", entry) for label, entry in lists.items()}
    lengths = {
        len(column) if isinstance(column, tuple) or column.ndim else 0
        for column in columns.values()
    }
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"{name} must have a list of the same length under each name; got {brief(lists)}."
        )
    for position in range(lengths.pop()):
        yield {label: column[position] for label, column in columns.items()}
