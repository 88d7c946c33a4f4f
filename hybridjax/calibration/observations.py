"""Observed series, and the quantity of a model that each one measures."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import increasing, positive
from ..errors import InputError, brief, one_of
from ..models.model import counter
from ..study.calendar import Calendar
from ..study.study import Study
from ..study.timeline import as_date
from .free import Free
from .losses import LOSSES

KINDS = ("active", "daily", "cumulative")
MAX_OBSERVATIONS = 50_000


@dataclass(frozen=True, eq=False)
class Observation:
    """One observed series.

    Args:
        data: A pandas Series indexed by date or by model time, or plain values for times 0, 1, 2, ...
            NaN marks a missing day. A function that returns either is called when the fit begins.
        of: A compartment, a flow's name, or a list of either to be summed; the infected by default.
        kind: `"active"` for people in compartments. For flows, `"daily"` is the count in the reporting
            period that ends at each time (the series' usual spacing), and `"cumulative"` the running total.
        region: One region; all of them, summed, by default.
        stratum: One stratum, likewise.
        reporting: The share of the quantity that is reported, or `Free(start=...)` to fit it.
        loss: `"squared"`, `"log"`, `"poisson"`, `"negative-binomial"`, or `"auto"`: log where the
            model leaves nothing but proportional noise, and squared otherwise.
        name: For tables and plots.
    """

    data: Any
    of: str | Sequence[str] | None = None
    _: KW_ONLY
    kind: str = "active"
    region: str | None = None
    stratum: str | None = None
    reporting: float | Free = 1.0
    loss: str = "squared"
    name: str | None = None

    def __post_init__(self) -> None:
        one_of("kind of observation", self.kind, KINDS)
        one_of("loss", self.loss, [*LOSSES, "auto"])
        if not isinstance(self.reporting, Free):
            positive("reporting", self.reporting)


@dataclass(frozen=True, eq=False)
class Series:
    """An observation with its data loaded, on the study's clock."""

    spec: Observation
    name: str
    times: np.ndarray
    values: np.ndarray
    period: float
    compartments: tuple[str, ...]
    """Those to sum, which for flows are their counters."""
    flows: tuple[str, ...]
    weights: np.ndarray
    """1 for each region and stratum that the series covers."""

    def until(self, time: float) -> "Series":
        count = np.searchsorted(self.times, time + 1e-9)
        return replace(self, times=self.times[:count], values=self.values[:count])


@dataclass(frozen=True, eq=False)
class Data:
    series: tuple[Series, ...]
    calendar: Calendar
    notes: tuple[str, ...]
    hashes: dict[str, str]

    @property
    def end(self) -> float:
        return max(float(series.times[-1]) for series in self.series)


def load_data(study: Study, observations: Any) -> Data:
    if not study._has_compartments:
        raise InputError("Fitting needs a compartment Model, to know what the data observe.")
    specs = _as_observations(observations)
    loaded = [_as_pandas(spec.data() if callable(spec.data) else spec.data) for spec in specs]
    calendar = study.timeline._calendar
    dated = [data.index[0] for data in loaded if isinstance(data.index, pd.DatetimeIndex)]
    if calendar.origin is None and dated:  # the first date is the study's start
        first = replace(calendar, origin=as_date("The first date", min(dated)))
        calendar = replace(
            calendar, origin=as_date("The date of time 0", first.dates(-study.timeline.start))
        )
    notes = [note for data in loaded for note in data.attrs.get("notes", ())]
    hashes = {
        name: digest for data in loaded for name, digest in data.attrs.get("sha256", {}).items()
    }
    series: list[Series] = []
    for spec, data in zip(specs, loaded, strict=True):
        name = spec.name or str(data.name or "observed")
        name += f" {len(series) + 1}" if name in [other.name for other in series] else ""
        series.append(_on_clock(study, spec, name, data, calendar, notes))
    return Data(tuple(series), calendar, tuple(dict.fromkeys(notes)), hashes)


def _as_observations(given: Any) -> list[Observation]:
    if given is None or (isinstance(given, list | tuple | Mapping) and not given):
        raise InputError(
            "There is nothing to fit: give observations, or a study with [fit.observations]."
        )
    if isinstance(given, Mapping):
        return [replace(_as_observations(spec)[0], name=name) for name, spec in given.items()]
    if isinstance(given, list | tuple) and all(isinstance(spec, Observation) for spec in given):
        return list(given)
    return [given if isinstance(given, Observation) else Observation(given)]


def _as_pandas(data: Any) -> pd.Series:
    if isinstance(data, pd.DataFrame):
        raise InputError(
            "Observations take one series: pick it from a DataFrame with hybridjax.read_series."
        )
    try:
        series = (
            data.astype(float)
            if isinstance(data, pd.Series)
            else pd.Series(np.asarray(data, float))
        )
        if isinstance(series.index, pd.PeriodIndex):
            series.index = series.index.to_timestamp()
        elif not pd.api.types.is_numeric_dtype(series.index):
            series.index = pd.DatetimeIndex(
                pd.to_datetime(series.index, format="ISO8601")
            ).tz_localize(None)
    except (TypeError, ValueError):
        raise InputError(
            f"Observed data must be numbers, by date or by time; got {brief(data)}."
        ) from None
    series = series.dropna().sort_index()
    if series.empty or not np.isfinite(series.to_numpy()).all():
        raise InputError("An observed series is empty, or holds infinity.")
    if len(series) > MAX_OBSERVATIONS:
        raise InputError(
            f"An observed series has {len(series):,} values; the limit is {MAX_OBSERVATIONS:,}."
        )
    return series


def spacing(times: np.ndarray) -> float:
    """The reporting period: the lower quartile of the gaps, which missing rows do not move."""
    return float(np.quantile(np.diff(times), 0.25, method="lower")) if len(times) > 1 else 1.0


def _on_clock(
    study: Study,
    spec: Observation,
    name: str,
    data: pd.Series,
    calendar: Calendar,
    notes: list[str],
) -> Series:
    index = data.index
    times = calendar.times(index) if isinstance(index, pd.DatetimeIndex) else index
    times, values = increasing(f"The times of {name}", np.asarray(times, float)), data.to_numpy()
    period = spacing(times)
    usable = times - (period if spec.kind == "daily" else 0) >= study.timeline.start - 1e-9 * period
    if not usable.all():
        notes.append(
            f"{name}: {np.sum(~usable)} value(s) from before the study's start were left out."
        )
    times, values = times[usable], values[usable]
    if len(times) < 3 or not (values > 0).any():
        raise InputError(
            f"{name} needs at least 3 values after the study's start, and one above zero."
        )
    if (values < 0).any() and spec.loss not in {"squared", "auto"}:
        notes.append(
            f"{name}: the {spec.loss} loss reads {np.sum(values < 0)} negative value(s) as zero."
        )

    model = study.model
    named = [spec.of] if isinstance(spec.of, str) else list(spec.of or ())
    if spec.kind == "active" or (
        spec.kind == "cumulative" and named and set(named) <= set(model.compartments)
    ):
        kind = "compartment (a flow needs kind daily or cumulative)"
        flows, compartments = (
            (),
            tuple(one_of(kind, of, model.compartments) for of in named or model.infected),
        )
    else:
        known = dict.fromkeys(flow.name for flow in model.flows)
        flows = tuple(one_of("flow", of, known) for of in named) or _new_cases(study)
        compartments = tuple(map(counter, flows))
    weights = np.ones(study.shape)
    if spec.region is not None:
        weights *= np.array(study.regions) == study._places.region(str(spec.region))
    if spec.stratum is not None:
        strata = study.strata.names if study.strata else ()
        weights *= np.array(strata)[:, None] == one_of("stratum", spec.stratum, strata)
    return Series(spec, name, times, values, period, compartments, flows, weights)


def _new_cases(study: Study) -> tuple[str, ...]:
    """The flow named `cases`, or else those into the infected compartments."""
    flows, infected = study.model.flows, study.model.infected
    entering = [
        flow.name for flow in flows if flow.target in infected and flow.source not in infected
    ]
    if any(flow.name == "cases" for flow in flows):
        return ("cases",)
    if not entering:
        raise InputError(
            "No flow enters the infected compartments: say which flow is observed, with `of`."
        )
    return tuple(dict.fromkeys(entering))
