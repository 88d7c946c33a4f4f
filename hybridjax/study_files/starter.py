"""A study for a series that comes with none: a bundled model, with guesses scaled to the data."""

from typing import cast

import numpy as np
import pandas as pd

from ..aliases import NumbersLike, Options
from ..arrays import positive
from ..errors import InputError, one_of
from ..study.periods import spacing
from .document import Document

STARTERS: dict[str, dict[str, float]] = {
    "sairp": {"beta": 0.8, "nu": 0.15, "delta": 0.07},
    "sir": {"beta": 0.15, "gamma": 0.1},
    "seir": {"beta": 0.15, "sigma": 0.25, "gamma": 0.1},
    "sird": {"beta": 0.15, "gamma": 0.1, "mu": 0.001},
    "hospital": {"beta": 0.25},
}
"""Rates by day, typical of COVID-19."""
_FATALITY = 0.01
_SEEDED = {"sairp": ["A", "I"], "sir": ["I"], "seir": ["E", "I"], "sird": ["I"], "hospital": ["Iu"]}
_RECOVERY = {"sairp": "delta", "sir": "gamma", "seir": "gamma", "sird": "gamma"}


def starter_study(
    series: pd.Series,
    observation: Options,
    population: NumbersLike,
    model: str,
    generation_time: float | None = None,
) -> Document:
    """`observation` is the study's entry for the series: where it is read from, and its `kind`."""
    model = one_of("model", model.lower(), STARTERS)
    kind = observation["kind"]
    population = float(positive("population", population))
    _check_series(series, population)
    times = _times(series)
    period = spacing(times)
    lead = period if kind == "daily" else 0.0  # the first count covers the period before it
    lead += 3 if lead >= 28 and isinstance(series.index, pd.DatetimeIndex) else 0  # months differ
    # An outbreak of two weeks, or of decades, needs rates on its own scale.
    pace = float(np.clip(1.0, 60 / np.ptp(times), 1500 / np.ptp(times)))
    parameters = _parameters(model, pace)
    free = _free(model, kind, population)
    if generation_time is not None:
        parameters |= _rates_for(model, float(positive("generation time", generation_time)))
        del free["gamma"]
    cases_per_infected = 0.1 * pace * period
    if observation.get("of") == ["deaths"]:
        cases_per_infected *= _FATALITY
        free |= {"mu": {"prior_sd": 1.0}} if model == "sird" else {}
    # In a few rows of people who are ill, the error is the model's, and does not grow with them.
    loss = "squared" if kind == "active" and len(series) < 30 else "auto"
    name = str(series.name).replace(".", " ")  # a dot would split its key
    return {
        "title": f"{series.name}: {model.upper()} fitted to {kind} counts",
        "model": model,
        "timeline": _timeline(series, times, lead),
        "parameters": parameters,
        "initial": _initial(model, kind, series.to_numpy(), population, cases_per_infected),
        "fit": {
            "observations": {name: {"loss": loss} | observation},
            "free": free,
        },
    }


def _check_series(series: pd.Series, population: float) -> None:
    if len(series) < 4 or not (series > 0).any():
        raise InputError(
            f"{series.name} needs at least 4 values, and one above zero, to be fitted."
        )
    if series.max() > population:
        raise InputError(f"population is {population:g}, but the series reaches {series.max():g}.")


def _times(series: pd.Series) -> np.ndarray:
    """Dates count in days from the first."""
    if isinstance(series.index, pd.DatetimeIndex):
        elapsed = series.index.to_numpy() - series.index.to_numpy()[0]
        return (elapsed // np.timedelta64(1, "D")).astype(float)
    return np.asarray(series.index, float)


def _timeline(series: pd.Series, times: np.ndarray, lead: float) -> Document:
    """It starts `lead` before the first value."""
    if isinstance(series.index, pd.DatetimeIndex):
        start = cast(pd.Timestamp, series.index[0]) - pd.Timedelta(days=lead)
        return {"end": float(times[-1] + lead), "date": start.date()}
    return {"start": float(times[0] - lead), "end": float(times[-1])}


def _parameters(model: str, pace: float) -> dict[str, float]:
    parameters = {name: rate * pace for name, rate in STARTERS[model].items()}
    if model == "sairp":
        parameters |= {"p": 0.5, "f": 0.5, "phi": pace / 12, "w": pace / 45}
    return parameters


def _rates_for(model: str, generation_time: float) -> dict[str, float]:
    """With R0 at 1.5. In SEIR, half of that time is spent latent."""
    if model not in {"sir", "sird", "seir"}:
        raise InputError("--generation-time goes with --series, or with --model sir, seir or sird.")
    rate = (2 if model == "seir" else 1) / generation_time
    others = {"seir": {"sigma": rate}, "sird": {"mu": _FATALITY * rate}}.get(model, {})
    return {"beta": 1.5 * rate, "gamma": rate - others.get("mu", 0)} | others


def _initial(
    model: str, kind: str, values: np.ndarray, population: float, cases_per_infected: float
) -> dict[str, float]:
    """`cases_per_infected` is a guess at the new cases that each causes between two counts."""
    if kind == "active":
        infected = values[0]
    else:
        new_cases = np.diff(values[:8]) if kind == "cumulative" else values[:7]
        infected = new_cases.mean() / cases_per_infected
    fewest = min(1.0, values.max() / 100)
    infected = min(max(infected, fewest), population / 4)
    past_cases = values[0] if kind == "cumulative" else 0
    susceptible = max(population - infected - past_cases, population / 100)
    return {"S": float(susceptible)} | dict.fromkeys(_SEEDED[model], float(infected))


def _free(model: str, kind: str, population: float) -> Document:
    free: Document = {"beta": {"piecewise": True}}
    if model == "sairp":
        free |= {"p": {"piecewise": True}, "f": {"piecewise": True}, "nu": {"prior_sd": 1.0}}
    if model in _RECOVERY:  # counts of new cases say little about how long people stay infected
        free[_RECOVERY[model]] = {"prior_sd": 1.0 if kind == "active" else 0.3}
    for name in _SEEDED[model]:
        free[f"initial.{name}"] = {"upper": population}
    return free
