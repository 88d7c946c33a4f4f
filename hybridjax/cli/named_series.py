"""The flag `--series COLUMN=QUANTITY`, as the observations of a study."""

from argparse import Namespace

import numpy as np
import pandas as pd

from ..aliases import Options
from ..calibration.loading import dated_by_ends
from ..errors import InputError, one_of
from ..readers.amounts import looks_cumulative
from ..readers.headers import says_new, says_total
from ..study_files.fit_table import read_observed
from ..study_files.surveillance import QUANTITIES, Observed, observation_of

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
        data = read_observed(options.file, **entry)
        name = column or quantity
        kind = options.observe or ("daily" if _only_grows(data) and not says_total(name) else None)
        if meaning["kind"] == "daily" and is_running_total(name, data, kind):
            print(f"Reading {name} as a running total. If it is not, say so with --observe daily.")
            entry["differences"] = True
            data = read_observed(options.file, **entry)
        elif (
            not options.observe
            and meaning["kind"] == "daily"
            and is_running_total(name, data, None)
        ):
            print(f"Reading {name} as new counts. If it is a total, add --observe cumulative.")
        if not pd.DataFrame(data).gt(0).to_numpy().any():
            raise InputError(f"{name} has no value above zero to be fitted.")
        key = name.replace(".", " ")  # a dot would split its key
        if key in found:
            raise InputError(f"--series names {name} twice.")
        data = dated_by_ends(data, meaning["kind"], data.attrs)
        found[key] = Observed(quantity, data, {"file": options.file} | entry | meaning)
    return found


def is_running_total(title: object, data: pd.Series | pd.DataFrame, kind: str | None) -> bool:
    """As `--observe` says, or else as the title and the values do."""
    if kind is not None:
        return kind == "cumulative"
    values = pd.DataFrame(data).ffill().sum(axis=1).tolist()
    is_plausible = says_total(title) or (len(values) > _LONG_ENOUGH and not says_new(title))
    return is_plausible and looks_cumulative(values)


def _only_grows(data: pd.Series | pd.DataFrame) -> bool:
    """Whether it rises as a model's new cases do: with no noise, and no sign of levelling off."""
    values = pd.DataFrame(data).ffill().sum(axis=1).to_numpy()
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
