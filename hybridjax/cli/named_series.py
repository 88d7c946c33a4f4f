"""The flag `--series COLUMN=QUANTITY`, as the observations of a study."""

from argparse import Namespace

import numpy as np
import pandas as pd

from ..aliases import Options
from ..errors import InputError, one_of
from ..notes import warn
from ..readers.amounts import looks_cumulative
from ..readers.headers import says_new, says_total
from ..study.dating import dated_by_ends
from ..study_files.fit_table import read_observed
from ..study_files.surveillance import QUANTITIES, Observed, observation_of
from .listings import counting_options

_LONG_ENOUGH = 30
"""A shorter series may only rise because the epidemic does."""


def named_series(options: Namespace, reading: Options, model: str | None) -> dict[str, Observed]:
    """`model` is the name of a bundled one, or `None` for the user's own."""
    if options.file is None:
        raise InputError("--series names columns of a file: give it with --data FILE.")
    found = {}
    for assignment in options.series:
        column, _, quantity = (part.strip() for part in assignment.rpartition("="))
        quantity = one_of("quantity in --series COLUMN=QUANTITY:", quantity.lower(), QUANTITIES)
        if column and "column" in reading:
            raise InputError("--series names its column itself, so leave --column out.")
        entry: Options = reading | ({"column": [column]} if column else {})
        entry |= {"by": options.by} if options.by else {}
        meaning = observation_of(quantity, model) | ({"loss": options.loss} if options.loss else {})
        meaning |= counting_options(options) if meaning["kind"] == "daily" else {}
        data = read_observed(options.file, **entry).dropna(how="all")
        name = column or quantity
        kind = options.observe or ("daily" if _only_grows(data) and not says_total(name) else None)
        if kind == "cumulative" and len(options.series) > 1 and _often_falls(data):
            kind = "daily"  # the flag is for the other columns
        is_total = meaning["kind"] == "daily" and is_running_total(name, data, kind)
        if meaning["kind"] == "daily" and not options.observe:
            _tell_reading(name, data, is_total)
        if is_total:
            entry["differences"] = True
            data = read_observed(options.file, **entry).dropna(how="all")
        if not pd.DataFrame(data).gt(0).to_numpy().any():
            raise InputError(f"{name} has no value above zero to be fitted.")
        key = name.replace(".", " ")  # a dot would split its key
        if key in found:
            raise InputError(f"--series names {name} twice.")
        data = dated_by_ends(data, meaning["kind"], meaning.get("dated"), [])
        found[key] = Observed(quantity, data, {"file": options.file} | entry | meaning)
    return found


def _tell_reading(name: str, data: pd.Series | pd.DataFrame, is_total: bool) -> None:
    """A column that only rises may be new counts or their total. A title settles it."""
    reading = f"Reading {name} as {'a running total' if is_total else 'new counts'}"
    if is_total and says_total(name):
        print(f"{reading}. If it is not, say so with --observe daily.")
    elif is_total or (not says_new(name) and np.all(np.diff(_summed(data)) >= 0)):
        warn(f"{reading}; it only rises. Say which it is with --observe daily or cumulative.")


def _often_falls(data: pd.Series | pd.DataFrame) -> bool:
    """No running total is corrected in one row of ten."""
    return bool(np.mean(np.diff(_summed(data)) < 0) > 0.1)


def _summed(data: pd.Series | pd.DataFrame) -> np.ndarray:
    return pd.DataFrame(data).ffill().sum(axis=1).to_numpy()


def is_running_total(title: object, data: pd.Series | pd.DataFrame, kind: str | None) -> bool:
    """As `--observe` says, or else as the title and the values do."""
    if kind is not None:
        return kind == "cumulative"
    values = _summed(data).tolist()
    is_plausible = says_total(title) or (len(values) > _LONG_ENOUGH and not says_new(title))
    return is_plausible and looks_cumulative(values)


def _only_grows(data: pd.Series | pd.DataFrame) -> bool:
    """Whether it rises as a model's new cases do: with no noise, and no sign of levelling off."""
    values = _summed(data)
    steps = np.diff(values)
    if len(steps) < 3 or steps[-1] < 0.3 * steps.max() or _adds_up_from_nothing(values):
        return False
    roughness = np.abs(np.diff(steps, 2)).mean()
    return bool(roughness < max(min(3, steps.mean() / 2), steps.mean() / 100))  # 3 is from rounding


def _adds_up_from_nothing(values: np.ndarray) -> bool:
    """Growing counts rise by a steady share. A total that has just begun rises by a falling one."""
    if len(values) <= _LONG_ENOUGH:
        return False
    logs = np.log(np.maximum(values, 0) + 1)
    week = 7
    return bool(logs[week] - logs[0] > 2 * (logs[4 * week] - logs[3 * week]) + 0.3)
