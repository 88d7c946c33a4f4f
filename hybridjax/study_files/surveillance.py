"""A study for series whose meaning is known: cases, deaths, admissions, beds."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ..aliases import Options, PlaceValue
from ..arrays import positive
from ..errors import InputError, listing
from ..models.surveillance import SURVEILLANCE
from ..readers.amounts import Time
from ..study.periods import spacing
from .document import Document


class _Quantity(NamedTuple):
    """Attributes:
    share: The parameter of the surveillance model that ties it to the infections.
    sources: By model, the flow or the compartments that hold it.
    """

    kind: str
    share: str
    sources: dict[str, list[str]]


_ONSETS = {"sir": ["infection"], "sird": ["infection"], "seir": ["cases"], "sairp": ["A->I"]}
QUANTITIES = {
    "cases": _Quantity(
        "daily", "detected", {"surveillance": ["cases"], "hospital": ["cases"]} | _ONSETS
    ),
    "active": _Quantity(
        "active",
        "detected",
        {"surveillance": ["A"], "hospital": ["Id"]} | {name: ["I"] for name in _ONSETS},
    ),
    "admissions": _Quantity(
        "daily", "admitted", {"surveillance": ["admissions"], "hospital": ["admissions"]}
    ),
    "hospital": _Quantity("active", "admitted", {"surveillance": ["H"], "hospital": ["H", "U"]}),
    "icu": _Quantity("active", "critical", {"surveillance": ["U"], "hospital": ["U"]}),
    "deaths": _Quantity(
        "daily", "fatality", {name: ["deaths"] for name in ("surveillance", "sird", "hospital")}
    ),
}
"""The first that is observed sets the size of the epidemic, and the others' shares drift."""
_STAYS = {"active": "active_days", "hospital": "hospital_days", "icu": "icu_days"}
_INFLOWS = {"active": "cases", "hospital": "admissions"}
_LEAD_DAYS = 56.0
"""The model starts so long before the data, for its delays to fill."""
_DRIFT_DAYS = 14.0
_DEFAULTS = dict(SURVEILLANCE.defaults)


class Observed(NamedTuple):
    """One series, or one for each region, with the study file's entry that reads it."""

    quantity: str
    data: pd.Series | pd.DataFrame
    entry: Options


def observation_of(quantity: str, model: str | None) -> Options:
    """What a study file says of a series that counts this, under a bundled model or one's own."""
    kind, _, sources = QUANTITIES[quantity]
    entry = {"kind": kind, "loss": "auto"}
    if model is None:  # new cases and the infected are found in any model, and the rest by name
        return entry if quantity in {"cases", "active"} else entry | {"of": [quantity]}
    if model not in sources:
        raise InputError(f"The model {model} has no {quantity}. These have: {listing(sources)}.")
    return entry | {"of": sources[model]}


def surveillance_study(
    observed: Mapping[str, Observed],
    population: PlaceValue,
    generation_time: float | None,
    is_smooth: bool,
) -> Document:
    """Its guesses come from the first rows alone, so that a backtest learns nothing from them."""
    generation = _DEFAULTS["generation_time"] if generation_time is None else generation_time
    generation = float(positive("generation time", generation))
    quantities = [
        name for name in QUANTITIES if name in {one.quantity for one in observed.values()}
    ]
    leading = next(one for one in observed.values() if one.quantity == quantities[0])
    is_regional = isinstance(leading.data, pd.DataFrame)
    document = {
        "title": f"{listing(observed)}, with {'smooth' if is_smooth else 'piecewise'} transmission",
        "model": "surveillance",
        "timeline": _timeline([one.data for one in observed.values()]),
        "parameters": {"beta": 1.2 * 2 / generation, "generation_time": generation},
        "initial": {"S": population, "I": _first_infected(leading, generation)},
        "fit": {
            "observations": {name: one.entry for name, one in observed.items()},
            "free": _free(quantities, is_smooth, is_regional),
        },
    }
    return document | ({"regions": list(map(str, leading.data.columns))} if is_regional else {})


def _timeline(tables: list[pd.Series | pd.DataFrame]) -> Document:
    starts: list[Time] = [pd.DataFrame(table).gt(0).any(axis=1).idxmax() for table in tables]
    ends: list[Time] = [table.index[-1] for table in tables]
    first, last = min(starts), max(ends)
    if not isinstance(first, pd.Timestamp):
        return {"start": float(first) - _LEAD_DAYS, "end": float(last)}
    start = cast(pd.Timestamp, first - pd.Timedelta(days=_LEAD_DAYS))
    return {"date": start.date(), "end": float((last - start).days)}


def _first_infected(leading: Observed, generation: float) -> PlaceValue:
    """As many as would give the first counts, if there were no growth."""
    kind, share, _ = QUANTITIES[leading.quantity]
    for_each_onset = _DEFAULTS[share] * (_DEFAULTS["admitted"] if share == "critical" else 1)
    index = leading.data.index
    days = (
        (index - index[0]) / pd.Timedelta(days=1) if isinstance(index, pd.DatetimeIndex) else index
    )
    duration = (
        spacing(np.asarray(days, float)) if kind == "daily" else _DEFAULTS[_STAYS[leading.quantity]]
    )
    table = pd.DataFrame(leading.data)
    first_rows = table.loc[table.gt(0).any(axis=1).idxmax() :].head(7)
    counts = np.maximum(first_rows.fillna(0).mean().to_numpy(), 0.1)
    infected = np.round(counts / duration / for_each_onset * generation / 2 / 2, 3)
    if isinstance(leading.data, pd.DataFrame):
        return dict(zip(map(str, table.columns), infected.tolist(), strict=True))
    return float(infected[0])


def _free(quantities: list[str], is_smooth: bool, is_regional: bool) -> Document:
    by_region = {"by": "region"} if is_regional else {}
    pooled = by_region | {"pooled": True} if is_regional else {}
    free: Document = {
        "beta": {"smooth" if is_smooth else "piecewise": True, "prior_sd": 1.0} | pooled,
        "initial.I": {"prior_sd": 5.0} | by_region,
    }
    leading, *others = dict.fromkeys(QUANTITIES[quantity].share for quantity in quantities)
    if leading != "critical":
        free[leading] = {"prior_sd": 0.5}
    for share in others:
        free[share] = ({"smooth": _DRIFT_DAYS} if is_smooth else {}) | {"prior_sd": 2.0} | pooled
    # Alone, a count of beds would choose the shortest stay, which lets it follow every wiggle.
    for quantity, inflow in _INFLOWS.items():
        if {quantity, inflow} <= set(quantities):
            free[_STAYS[quantity]] = {"prior_sd": 0.5}
    return free
