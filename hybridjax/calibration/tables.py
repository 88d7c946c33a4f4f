"""The tables of a `Fit`, from a point and its intervals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .free import Unknown
from .observations import Data, Series
from .uncertainty import Band
from .unknowns import Point, Unknowns


def curve_table(data: Data, fitted: np.ndarray, band: Band) -> pd.DataFrame:
    times = np.concatenate([series.times for series in data.series])
    names = [series.name for series in data.series]
    lengths = [len(series.times) for series in data.series]
    periods = np.concatenate([series.spans / series.period for series in data.series]).round()
    table = pd.DataFrame(
        {
            "date": data.calendar.dates(times),
            "observed": np.concatenate([series.values for series in data.series]),
            "fitted": fitted,
            "lower": band.lower,
            "upper": band.upper,
            "series": np.repeat(names, lengths),
            "time": times,
        }
    )
    return table.assign(periods=periods) if (periods > 1).any() else table


def reproduction_table(
    data: Data, times: np.ndarray, values: np.ndarray, band: Band, regions: Sequence[str]
) -> pd.DataFrame:
    """If the values have a column for each region, the regions follow one another."""
    count = values.size // len(times)
    table = pd.DataFrame(
        {
            "date": np.tile(data.calendar.dates(times), count),
            "R": values.T.ravel(),
            "lower": np.broadcast_to(band.lower, values.shape).T.ravel(),
            "upper": np.broadcast_to(band.upper, values.shape).T.ravel(),
            "time": np.tile(times, count),
        }
    )
    return table.assign(region=np.repeat(regions, len(times))) if values.ndim > 1 else table


def interval_edges(start: float, breaks: np.ndarray, series: Sequence[Series]) -> np.ndarray:
    """Intervals are half open, so the last ends one period after the last observation."""
    end = max(one.times[-1] + one.period for one in series)
    return np.concatenate([[start], breaks, [end]])


def parameter_table(unknowns: Unknowns, point: Point, edges: np.ndarray) -> pd.DataFrame:
    columns = {"start": edges[:-1], "end": edges[1:]}
    for name, values in _values_by_name(unknowns, point).items():
        heading = f"parameters.{name}" if name in {"start", "end"} else name
        columns[heading] = np.broadcast_to(values, len(edges) - 1)
    return pd.DataFrame(columns)


class _Estimate(NamedTuple):
    """A row of `Fit.estimates`."""

    name: str
    start: float
    end: float
    estimate: float
    lower: float
    upper: float
    identified: bool


def estimate_table(
    unknowns: Unknowns, point: Point, edges: np.ndarray, band: Band, identified: np.ndarray
) -> pd.DataFrame:
    """`band` is in the coordinates of `point.flat`, with the breaks if they were fitted."""
    lower = point.at(band.lower)
    upper = point.at(band.upper)
    lowers = _values_by_name(unknowns, lower)
    uppers = _values_by_name(unknowns, upper)
    flags = {}
    for unknown, part in unknowns.split(point.at(identified)):
        flags |= _by_label(unknown, part)

    rows = []
    for name, values in _values_by_name(unknowns, point).items():
        spans = edges[[0, -1]] if len(values) == 1 else edges
        for interval, value in enumerate(values):
            row = _Estimate(
                name=name,
                start=spans[interval],
                end=spans[interval + 1],
                estimate=value,
                lower=lowers[name][interval],
                upper=uppers[name][interval],
                identified=flags[name][interval],
            )
            rows.append(row)
    has_breaks = len(band.lower) > len(identified)
    if has_breaks:
        rows += _breakpoint_rows(edges, Band(lower.breaks, upper.breaks))
    return pd.DataFrame(rows)


def range_notes(unknowns: Unknowns, point: Point, same: Band) -> list[str]:
    """For each value that can move with no change in the decisions."""
    lowers, uppers = (_values_by_name(unknowns, point.at(end)) for end in same)
    return [
        f"Any {name} from {lowers[name][0]:.6g} to {uppers[name][0]:.6g} gives the same decisions."
        for name in lowers
        if lowers[name][0] < uppers[name][0]
    ]


def _breakpoint_rows(edges: np.ndarray, band: Band) -> Iterator[_Estimate]:
    """A break is identified if its interval is under half the time between its neighbours."""
    for index, (lower, upper) in enumerate(zip(band.lower, band.upper, strict=True)):
        before, time, after = edges[index : index + 3]
        yield _Estimate(
            name="breakpoint",
            start=before,
            end=after,
            estimate=time,
            lower=max(lower, before),
            upper=min(upper, after),
            identified=upper - lower < (after - before) / 2,
        )


def _values_by_name(unknowns: Unknowns, point: Point) -> dict[str, np.ndarray]:
    """Each fitted value, with one entry if it is constant, or one for each interval."""
    columns = {}
    for unknown, part in unknowns.split(point):
        columns |= _by_label(unknown, unknown.value(part))
    return columns


def _by_label(unknown: Unknown, entries: np.ndarray) -> dict[str, np.ndarray]:
    columns = np.reshape(entries, (-1, len(unknown.labels))).T
    names = [f"{unknown.name}[{label}]" if label else unknown.name for label in unknown.labels]
    return dict(zip(names, columns, strict=True))
