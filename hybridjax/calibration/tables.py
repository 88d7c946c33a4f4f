"""The tables of a `Fit`, from a point and its intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .free import Point, Unknowns
from .observations import Data, Series

Band = tuple[Any, Any]


def curve_table(data: Data, fitted: np.ndarray, band: Band) -> pd.DataFrame:
    times = np.concatenate([series.times for series in data.series])
    return pd.DataFrame(
        {
            "date": data.calendar.dates(times),
            "observed": np.concatenate([series.values for series in data.series]),
            "fitted": fitted,
            "lower": band[0],
            "upper": band[1],
            "series": np.repeat([s.name for s in data.series], [len(s.times) for s in data.series]),
            "time": times,
        }
    )


def reproduction_table(
    data: Data, times: np.ndarray, values: np.ndarray, band: Band
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "date": data.calendar.dates(times),
            "R": values,
            "lower": band[0],
            "upper": band[1],
            "time": times,
        }
    )


def interval_edges(start: float, breaks: np.ndarray, series: Sequence[Series]) -> np.ndarray:
    """Intervals are half open, so the last ends one period after the last observation."""
    return np.concatenate([[start], breaks, [max(s.times[-1] + s.period for s in series)]])


def _columns(unknowns: Unknowns, point: Point, transform: bool = True) -> dict[str, np.ndarray]:
    """A column for each fitted value, with one entry if it is constant, or one for each interval."""
    columns = {}
    for unknown, part in unknowns.split(point):
        rows = np.reshape(unknown.value(part) if transform else part, (-1, len(unknown.labels)))
        for label, column in zip(unknown.labels, rows.T, strict=True):
            columns[f"{unknown.name}[{label}]" if label else unknown.name] = column
    return columns


def parameter_table(unknowns: Unknowns, point: Point, edges: np.ndarray) -> pd.DataFrame:
    columns = {
        name: np.broadcast_to(column, len(edges) - 1)
        for name, column in _columns(unknowns, point).items()
    }
    columns = {
        f"parameters.{name}" if name in {"start", "end"} else name: column
        for name, column in columns.items()
    }
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:]} | columns)


def estimate_table(
    unknowns: Unknowns, point: Point, edges: np.ndarray, band: Band, identified: np.ndarray
) -> pd.DataFrame:
    """`band` is in the coordinates of `point.flat`, with the breaks if they were fitted."""
    lower, upper = (point.at(bound) for bound in band)
    columns = [_columns(unknowns, source) for source in (point, lower, upper)]
    flags = _columns(unknowns, point.at(identified), transform=False)
    rows = []
    for name, values in columns[0].items():
        spans = edges[[0, -1]] if len(values) == 1 else edges
        rows += zip(
            [name] * len(values),
            spans,
            spans[1:],
            *(c[name] for c in columns),
            flags[name],
            strict=False,
        )
    if len(band[0]) > len(identified):
        for index, (time, low, high) in enumerate(
            zip(point.breaks, lower.breaks, upper.breaks, strict=True)
        ):
            before, after = edges[index], edges[index + 2]
            narrow = high - low < (after - before) / 2
            rows.append(
                ("breakpoint", before, after, time, max(low, before), min(high, after), narrow)
            )
    return pd.DataFrame(
        rows, columns=["name", "start", "end", "estimate", "lower", "upper", "identified"]
    )
