"""Data as they stood at earlier origins."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..calibration.observations import Data, Series
from ..errors import InputError, brief, one_of

_COLUMNS = ["series", "origin", "date", "value"]


class Revisions(NamedTuple):
    """For each series: the values by time that differed from the last, at each origin."""

    tables: dict[str, dict[float, pd.Series]]

    @classmethod
    def of(cls, given: object, data: Data) -> "Revisions":
        if given is None:
            return cls({})
        if not isinstance(given, pd.DataFrame) or not set(_COLUMNS) <= set(given.columns):
            raise InputError(
                f"revisions must be a DataFrame with the columns {_COLUMNS}; got {brief(given)}."
            )
        if given.empty:
            return cls({})
        table = given.assign(
            origin=_times(data, given["origin"]), date=_times(data, given["date"])
        ).set_index("date")
        tables: dict[str, dict[float, pd.Series]] = {}
        for name, rows in table.groupby("series"):
            name = one_of("series in the revisions:", name, [one.name for one in data.series])
            by_origin = rows["value"].astype(float).groupby(rows["origin"].round(6).to_numpy())
            tables[name] = dict(iter(by_origin))  # pyright: ignore[reportArgumentType]
        return cls(tables)

    def series_at(self, series: Series, origin: float) -> Series:
        then = self.tables.get(series.name, {}).get(round(origin, 6))
        if then is None:
            return series.as_of(origin)
        times, values = series.published
        last = pd.Series(values, times)
        merged = pd.concat([last.drop(then.index, errors="ignore"), then]).sort_index()
        merged = merged.loc[times[0] : origin + 1e-9].dropna()
        return series.holding(merged.index.to_numpy(), merged.to_numpy())


def _times(data: Data, column: pd.Series | pd.DataFrame) -> np.ndarray:
    if data.calendar.origin is None:
        return np.asarray(column, float)
    return data.calendar.times(pd.to_datetime(np.asarray(column)))
