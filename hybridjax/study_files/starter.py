"""A study for a series that comes with none: a bundled model, and first guesses scaled to the data."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import positive
from ..calibration.observations import spacing
from ..errors import InputError, one_of
from .document import Document

_RATES: dict[str, dict[str, float]] = {
    "sairp": {"beta": 0.8, "nu": 0.15, "delta": 0.07},
    "sir": {"beta": 0.15, "gamma": 0.1},
    "seir": {"beta": 0.15, "sigma": 0.25, "gamma": 0.1},
    "sird": {"beta": 0.15, "gamma": 0.1, "mu": 0.001},
    "hospital": {"beta": 0.25},
}
"""Rates by day, typical of COVID-19."""
_SEEDED = {"sairp": ["A", "I"], "sir": ["I"], "seir": ["E", "I"], "sird": ["I"], "hospital": ["Iu"]}
_RECOVERY = {"sairp": "delta", "sir": "gamma", "seir": "gamma", "sird": "gamma"}


def starter_study(
    series: pd.Series, observation: dict[str, Any], population: Any, model: str
) -> Document:
    """`observation` is the study's entry for the series: where it is read from, and its `kind`."""
    model, kind = one_of("model", model.lower(), _RATES), observation["kind"]
    population = float(positive("population", population))
    if len(series) < 4 or not (series > 0).any():
        raise InputError(
            f"{series.name} needs at least 4 values, and one above zero, to be fitted."
        )
    if series.max() > population:
        raise InputError(f"population is {population:g}, but the series reaches {series.max():g}.")
    dated = isinstance(series.index, pd.DatetimeIndex)
    times = np.asarray((series.index - series.index[0]).days if dated else series.index, float)  # pyright: ignore[reportAttributeAccessIssue]
    period = spacing(times)
    lead = period if kind == "daily" else 0.0  # the first count covers the period before it
    timeline: dict[str, Any] = {"start": times[0] - lead, "end": times[-1]}
    if dated:
        timeline = {
            "end": times[-1] + lead,
            "date": (series.index[0] - pd.Timedelta(days=lead)).date(),
        }  # pyright: ignore[reportAttributeAccessIssue, reportOperatorIssue]

    # An outbreak of two weeks, or of decades, needs rates on its own scale.
    pace = float(np.clip(1.0, 60 / np.ptp(times), 1500 / np.ptp(times)))
    parameters = {name: rate * pace for name, rate in _RATES[model].items()}
    free: dict[str, Any] = {"beta": {"piecewise": True}}
    if model == "sairp":
        parameters |= {"p": 0.5, "f": 0.5, "phi": pace / 12, "w": pace / 45}
        free |= {"p": {"piecewise": True}, "f": {"piecewise": True}, "nu": {"prior_sd": 1.0}}
    if model in _RECOVERY:  # counts of new cases say little about how long people stay infected
        free[_RECOVERY[model]] = {"prior_sd": 1.0 if kind == "active" else 0.3}

    values = series.to_numpy()
    early = np.diff(values[:8]) if kind == "cumulative" else values[: 1 if kind == "active" else 7]
    seed = max(
        float(early.mean()) / (1 if kind == "active" else 0.1 * pace * period),
        min(1.0, values.max() / 100),
    )
    seed = min(seed, population / 4)
    initial = {
        "S": max(population - seed - (values[0] if kind == "cumulative" else 0), population / 100)
    }
    initial |= dict.fromkeys(_SEEDED[model], seed)
    free |= {f"initial.{name}": {"upper": population} for name in _SEEDED[model]}
    return {
        "title": f"{series.name}: {model.upper()} fitted to {kind} counts",
        "model": model,
        "timeline": {
            name: value if name == "date" else float(value) for name, value in timeline.items()
        },
        "parameters": parameters,
        "initial": {name: float(people) for name, people in initial.items()},
        "fit": {
            "observations": {str(series.name).replace(".", " "): {"loss": "auto"} | observation},
            "free": free,
        },
    }
