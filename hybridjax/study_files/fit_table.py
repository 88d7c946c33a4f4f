"""The table `[fit]` of a study file: what is observed, and what is free.

The fitting code is imported only for a study that has this table, and data are read only for a fit.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..aliases import NumbersLike, Options
from ..errors import InputError
from ..readers import datasets
from .schema import (
    SERIES_OPTIONS,
    Reader,
    anything,
    dotted,
    flag,
    numeric,
    read,
    table,
    text,
    texts,
    time_or_date,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..calibration.data.observations import Observation
    from ..calibration.free import Free

_MORE_OPTIONS = ("subtract", "by", "differences")
_FREE: dict[str, Reader] = {
    "piecewise": flag,
    "by": text,
    "start": time_or_date,
    "lower": time_or_date,
    "upper": time_or_date,
    "prior_sd": numeric,
    "smooth": lambda key, value: value if isinstance(value, bool) else numeric(key, value),
    "pooled": flag,
    "prior": text,
}


def read_fit(key: str, value: object) -> Options:
    readers: dict[str, Reader] = {
        "observations": _observations,
        "free": _free_values,
        "segments": anything,
        "move_breakpoints": flag,
        "prior": flag,
        "uncertainty": text,
        "optimizer": text,
        "reference": text,
        "breakpoints": time_or_date,
        "window": numeric,
        "starts": numeric,
        "max_steps": numeric,
        "level": numeric,
        "draws": numeric,
    }
    return read(key, value, readers)


def _free_values(key: str, value: object) -> dict[str, "Free"]:
    """One that is set to `false` is left out."""
    entries = dotted(key, value, is_entry=_has_no_tables)
    return {
        name: _free(f"{key}.{name}", entry) for name, entry in entries.items() if entry is not False
    }


def _has_no_tables(entry: Mapping[str, object]) -> bool:
    return not any(isinstance(value, Mapping) for value in entry.values())


def _free(key: str, value: object) -> "Free":
    from ..calibration.free import Free

    return Free() if value is True else Free(**read(key, value, _FREE))


def _observations(key: str, value: object) -> dict[str, "Observation"]:
    """One that is empty, or set to `false`, is left out."""
    entries = table(key, value)
    return {name: _observation(f"{key}.{name}", entry) for name, entry in entries.items() if entry}


def _observation(key: str, value: object) -> "Observation":
    from ..calibration.data.observations import Observation

    readers = SERIES_OPTIONS | {
        "dataset": text,
        "file": text,
        "kind": text,
        "region": text,
        "stratum": text,
        "loss": text,
        "of": texts,
        "reporting": _reporting,
        "subtract": texts,
        "delay": numeric,
        "by": texts,
        "trials": lambda key, value: value if isinstance(value, str) else numeric(key, value),
        "sd": numeric,
        "weekdays": flag,
        "outliers": flag,
        "differences": flag,
        "dated": text,
        "batches": flag,
    }
    given = read(key, value, readers)
    dataset = given.pop("dataset", None)
    file = given.pop("file", None)
    options = {name: given.pop(name) for name in [*SERIES_OPTIONS, *_MORE_OPTIONS] if name in given}
    if dataset is None and file is None:
        raise InputError(f"{key} needs a dataset or a file.")
    public = None if file else datasets.named(str(dataset))

    def load(**changes: Any) -> "pd.Series | pd.DataFrame":
        if public is None:
            return read_observed(file, **options | changes)
        series = read_observed(datasets.fetch(public), **options | changes)
        series.attrs["notes"] += (f"Data: {public.credit}.",)
        return series

    if isinstance(given.get("trials"), str):
        given["trials"] = partial(load, column=[given["trials"]], subtract=None)
    return Observation(load, **given)


def _reporting(key: str, value: object) -> "Free | NumbersLike":
    return _free(key, value) if isinstance(value, Mapping) else numeric(key, value)


def read_observed(
    path: str | Path,
    column: Sequence[str] = (),
    subtract: list[str] | None = None,
    by: str | Sequence[str] | None = None,
    differences: bool = False,
    **options: Any,
) -> "pd.Series | pd.DataFrame":
    """A series, or with `by` one for each region or stratum. NaN marks a missing value.

    The options are those of `read_series`.
    """
    from ..readers.amounts import Reading
    from ..readers.series import Opened
    from ..readers.several import read_several

    def in_columns(columns: list[str]) -> "pd.Series | pd.DataFrame":
        if by is not None:
            return read_several(path, columns, [by] if isinstance(by, str) else by, **options)
        opened = Opened(path, columns, Reading(**options))
        return opened.finished(opened.series(opened.rows, columns))

    found = in_columns(list(column))
    about = found.attrs | {"holds_gaps": differences}
    if subtract:
        found = found - in_columns(subtract)
    if differences:
        columns = found.items() if found.ndim == 2 else [(found.name, found)]
        dates = {name: totals.dropna().index for name, totals in columns}
        about["first_gaps"] = {name: own[1] - own[0] for name, own in dates.items() if len(own) > 1}
        found = (found - found.ffill().shift()).dropna(how="all")
    found.attrs = about
    return found
