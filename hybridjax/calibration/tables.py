"""The tables of a `Fit`, from a point and its intervals."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from .data.observations import Data, Series
from .forward import Forward
from .free import Unknown
from .objective import Objective
from .posterior import Band
from .unknowns import intervals_at


def curve_table(shown: Sequence[Series], fitted: Sequence[np.ndarray], band: Band) -> pd.DataFrame:
    times = np.concatenate([series.times for series in shown])
    periods = np.concatenate([series.spans / series.period for series in shown])
    table = pd.DataFrame(
        {
            "date": shown[0].calendar.dates(times),
            "observed": np.concatenate([series.values for series in shown]),
            "fitted": np.concatenate(fitted),
            "lower": band.lower,
            "upper": band.upper,
            "series": [series.name for series in shown for _ in series.times],
            "time": times,
        }
    )
    if any(series.trials is not None for series in shown):
        trials = [np.nan * one.times if one.trials is None else one.trials for one in shown]
        table["trials"] = np.concatenate(trials)
    return table.assign(periods=periods.round(3)) if (periods > 1.5).any() else table


def reproduction_table(
    data: Data, forward: Forward, values: np.ndarray, band: Band
) -> pd.DataFrame:
    """If the values have a column for each region, the regions follow one another."""
    times, regions = forward.grid, forward.study.regions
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
    regular = [one for one in series if len(one.times) > 2]  # a survey or two have no period
    end = max(one.times[-1] + one.period * (one in regular or not regular) for one in series)
    return np.concatenate([[start], breaks, [end]])


def parameter_table(objective: Objective, edges: np.ndarray) -> pd.DataFrame:
    columns, flat = {"start": edges[:-1], "end": edges[1:]}, objective.point.flat()
    for unknown, name, positions in named_positions(objective):
        intervals = intervals_at(objective.layout.breaks_of(unknown), objective.point.breaks)
        heading = f"parameters.{name}" if name in {"start", "end"} else name
        columns[heading] = unknown.value(flat[positions[intervals]])
    return pd.DataFrame(columns)


def estimate_table(
    objective: Objective, edges: np.ndarray, band: Band, identified: np.ndarray
) -> pd.DataFrame:
    """`band` is in the coordinates of `point.flat`, with the breaks if they were fitted."""
    flat, rows = objective.point.flat(), []
    for unknown, name, positions in named_positions(objective):
        spans = np.concatenate([edges[:1], objective.layout.breaks_of(unknown), edges[-1:]])
        values = [unknown.value(end[positions]) for end in (flat, *band)]
        columns = spans[:-1], spans[1:], *values, identified[positions]
        rows += [(name, *row) for row in zip(*columns, strict=True)]
    for index, (lower, upper) in enumerate(np.transpose(band)[len(flat) :]):
        before, time, after = edges[index : index + 3]
        is_identified = upper - lower < (after - before) / 2
        ends = max(lower, before), min(upper, after)
        rows.append(("breakpoint", before, after, time, *ends, is_identified))
    titles = ["name", "start", "end", "estimate", "lower", "upper", "identified"]
    return pd.DataFrame(rows, columns=titles)


def named_positions(objective: Objective) -> Iterator[tuple[Unknown, str, np.ndarray]]:
    """Each fitted value, with its flat position in each of its own intervals."""
    for unknown, positions in objective.forward.unknowns.positions(objective.point):
        firsts = intervals_at(objective.point.breaks, objective.layout.breaks_of(unknown))
        for label, own in zip(unknown.labels, positions[firsts].T, strict=True):
            yield unknown, f"{unknown.name}[{label}]" if label else unknown.name, own


def range_notes(objective: Objective, same: Band) -> Iterator[str]:
    """For each value that can move with no change in the decisions."""
    for unknown, name, positions in named_positions(objective):
        lower, upper = (unknown.value(end[positions[0]]) for end in same)
        if lower < upper:
            yield f"Any {name} from {lower:.6g} to {upper:.6g} gives the same decisions."
