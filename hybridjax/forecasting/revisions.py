"""Data as they stood at earlier origins.

A vintage is what a series said on one day. It lists all of its rows, or only those that differ
from the final data. A table of differences has no rows at all for an origin at which none differed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..calibration.data.observations import Data, Series
from ..errors import InputError, brief, listing, one_of
from .hindsight import as_of

_COLUMNS = ["series", "origin", "date", "value"]
_DIGITS = 6
"""Times are rounded to so many decimals, so that equal ones compare as equal."""


class Revisions(NamedTuple):
    """Attributes:
    vintages: For each series, its values by time, under the time of each vintage.
    interval: The time from one origin to the next, or from one vintage to the next if that is more.
    skips_origins: Whether the table is dated by the origins, and so may have left some out.
    """

    vintages: dict[str, dict[float, pd.Series]]
    interval: float = np.inf
    skips_origins: bool = False

    @classmethod
    def of(cls, given: object, data: Data, first: float, stride: float) -> "Revisions":
        """For the origins that are `stride` apart, from `first`."""
        if given is None:
            return cls({})
        table = _checked_table(given, data)
        by_name = {series.name: series for series in data.series}
        vintages = {}
        for name, rows in table.groupby("series"):
            name = one_of("series in the revisions:", name, by_name)
            _check_dates(by_name[name], rows["date"].to_numpy())
            by_origin = rows.set_index("date").groupby("origin")["value"]
            vintages[name] = dict(iter(by_origin))
        times = np.unique(table["origin"])
        interval = max(stride, min(np.diff(times), default=0.0))
        nearest_origins = first + stride * np.round((times - first) / stride)
        return cls(vintages, interval, bool(np.isclose(times, nearest_origins, 0, 1e-5).any()))

    def series_at(self, series: Series, origin: float) -> Series:
        """From its latest vintage, with nothing that is dated after that."""
        issued = self._issued(series, origin)
        if issued is None:
            return as_of(series, origin)
        times, values = series.published
        final = pd.Series(values, times.round(_DIGITS))
        then = self.vintages[series.name][issued]
        merged = pd.concat([final.drop(then.index, errors="ignore"), then]).sort_index()
        merged = merged.loc[final.index[0] : issued].dropna()
        exact = dict(zip(final.index, times, strict=True))
        return series.holding(
            np.array([exact.get(at, at) for at in merged.index]), merged.to_numpy()
        )

    def _issued(self, series: Series, origin: float) -> float | None:
        """The time of the vintage that serves this origin, if any does."""
        earlier = [time for time in self.vintages.get(series.name, ()) if time <= origin + 1e-6]
        if not earlier or (self.skips_origins and self._is_old(max(earlier), origin)):
            return None
        return max(earlier)

    def _is_old(self, issued: float, origin: float) -> bool:
        return origin - issued > self.interval - 1e-5

    def concerns(self, data: Data, origins: np.ndarray) -> Iterator[str]:
        """Wherever the backtest does not see the data just as they stood."""
        found: dict[str, dict[str, list[float]]] = {}
        for series in data.series:
            for origin in origins:
                concern = self._concern(series, origin)
                if concern is not None:
                    found.setdefault(concern, {}).setdefault(series.name, []).append(origin)
        for concern, by_series in found.items():
            times = np.unique(np.concatenate(list(by_series.values())))
            dates = [str(date)[:10] for date in data.calendar.dates(times)]
            yield (
                f"At {len(times)} of {len(origins)} origins ({listing(dates, 3)}), the revisions "
                f"of {listing(list(by_series), 3)} {concern}"
            )

    def _concern(self, series: Series, origin: float) -> str | None:
        issued = self._issued(series, origin)
        if issued is None:
            return (
                "have no vintage, so the final data are used, which may flatter the scores. "
                "If nothing was revised, say so by giving each such origin its latest row."
            )
        if self._is_old(issued, origin):
            return "have only an old vintage, so the forecasts lack the rows that came after it."
        times = series.published[0].round(_DIGITS)
        if np.any((times > self.vintages[series.name][issued].index.max()) & (times <= issued)):
            return (
                "do not list the latest rows, so those come from the final data. List them, with "
                "NaN for any that was not yet out."
            )
        return None


def _checked_table(given: object, data: Data) -> pd.DataFrame:
    """With times on the study's clock."""
    if not isinstance(given, pd.DataFrame) or not set(_COLUMNS) <= set(given.columns):
        raise InputError(
            f"revisions must be a DataFrame with the columns {_COLUMNS}; got {brief(given)}."
        )
    table = pd.DataFrame({name: _column(given, name, data) for name in _COLUMNS})
    if table.duplicated(["series", "origin", "date"]).any():
        raise InputError(
            "revisions has several rows for one series, origin and date. If it covers several "
            "places, keep the rows of one."
        )
    return table


def _column(given: pd.DataFrame, name: str, data: Data) -> np.ndarray:
    cells = np.asarray(given[name])
    if name != "value" and pd.isna(cells).any():
        raise InputError(f"The column {name} of the revisions has an empty cell.")
    if name == "series":
        return cells
    holds_dates = name != "value" and data.calendar.origin is not None
    wrong_kinds = "iuf" if holds_dates else "M"
    wanted = "dates, as the data have" if holds_dates else "numbers"
    error = InputError(f"The column {name} of the revisions must hold {wanted}.")
    if len(cells) and cells.dtype.kind in wrong_kinds:
        raise error
    try:
        found = data.calendar.times(pd.to_datetime(cells)) if holds_dates else cells.astype(float)
    except (TypeError, ValueError):
        raise error from None
    return found if name == "value" else np.round(found, _DIGITS)


def _check_dates(series: Series, dates: np.ndarray) -> None:
    """Rows that fall between the series' own would be added to them, and replace none."""
    times = series.published[0].round(_DIGITS)
    within = dates[(dates >= times[0]) & (dates <= times[-1])]
    if len(within) and not np.isin(within, times).any():
        raise InputError(
            f"No date in the revisions of {series.name} is that of one of its rows. A count is "
            "dated by the last day of its period."
        )
