"""From the observations as they were given to series on the study's clock."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from ..arrays import increasing
from ..errors import InputError, brief, one_of
from ..models.model import counter
from ..study.calendar import Calendar
from ..study.study import Study
from ..study.timeline import as_date
from .derived_loss import DerivedLoss
from .likelihood import AbstractLikelihood
from .losses import LOSSES, AbstractLoss, SquaredLoss, Values
from .observations import Data, Observation, ObservationsLike, Series, is_auto, spacing

MAX_OBSERVATIONS = 50_000
_MOST_NOTES = 20
_Table = TypeVar("_Table", bound=pd.Series | pd.DataFrame)


def load_data(study: Study, observations: ObservationsLike) -> Data:
    if not study._has_compartments:
        raise InputError("Fitting needs a compartment Model, to know what the data observe.")
    notes: list[str] = []
    hashes: dict[str, str] = {}
    given: list[_Given] = []
    for spec in _as_observations(observations):
        data = spec.data() if callable(spec.data) else spec.data
        about = getattr(data, "attrs", {})
        notes += about.get("notes", ())
        hashes |= about.get("sha256", {})
        title = data.name if isinstance(data, pd.Series) else None
        name = spec.name or str(title or "observed")
        if any(other.share_name == name for other in given):
            name += f" {len(given) + 1}"
        for own, own_name, values in _by_region(study, spec, name, data, notes):
            given.append(_Given(own, own_name, name, dated_by_ends(values, spec.kind, about)))

    calendar = _calendar(study, [one.data for one in given])
    series = tuple(_on_clock(study, one, calendar) for one in given)
    for one, source in zip(series, given, strict=True):
        notes += _notes_on(one, source.data)
    notes = list(dict.fromkeys(notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such notes on the data."]
    return Data(series, calendar, tuple(notes), hashes)


class _Given(NamedTuple):
    spec: Observation
    name: str
    share_name: str
    data: pd.Series


def dated_by_ends(data: _Table, kind: str, about: Mapping[Hashable, object]) -> _Table:
    """The reader dates a week's code by its first day, and a count belongs to its last."""
    if kind == "active" or not about.get("by_week"):
        return data
    return cast(_Table, data.shift(6, freq="D"))


def _by_region(
    study: Study, spec: Observation, name: str, data: object, notes: list[str]
) -> Iterator[tuple[Observation, str, pd.Series]]:
    if not isinstance(data, pd.DataFrame):
        yield spec, name, _as_pandas(data)
        return
    if spec.region is not None or not set(map(str, data.columns)) & set(study.regions):
        raise InputError(
            "Observations take one series, or a DataFrame with a column for each region. "
            "Pick one from any other with hybridjax.read_series."
        )
    for region, column in data.items():
        if (column > 0).any():
            yield replace(spec, region=str(region)), f"{name}[{region}]", _as_pandas(column)
        else:
            notes.append(f"{name}[{region}] is never above zero, and is left out.")


def _loss_for(given: str | AbstractLikelihood, observed: Values) -> AbstractLoss:
    if isinstance(given, AbstractLikelihood):
        return DerivedLoss.checked(given, observed)
    loss = SquaredLoss() if is_auto(given) else LOSSES[given]
    return loss.for_series(observed)


def _as_observations(given: object) -> list[Observation]:
    is_empty = isinstance(given, list | tuple | Mapping) and not given
    if given is None or is_empty:
        raise InputError(
            "There is nothing to fit: give observations, or a study with [fit.observations]."
        )
    if isinstance(given, Mapping):
        return [replace(_as_observations(spec)[0], name=name) for name, spec in given.items()]
    if isinstance(given, list | tuple) and all(isinstance(spec, Observation) for spec in given):
        return list(given)
    return [given if isinstance(given, Observation) else Observation(given)]


def _as_pandas(data: object) -> pd.Series:
    try:
        series = _floats_by_time(data)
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


def _floats_by_time(data: object) -> pd.Series:
    """With an index of numbers, or of dates that have no time zone."""
    if not isinstance(data, pd.Series):
        return pd.Series(np.asarray(data, float))
    series = data.astype(float)
    if isinstance(series.index, pd.PeriodIndex):
        series.index = series.index.to_timestamp()
    elif not pd.api.types.is_numeric_dtype(series.index):
        dates = pd.to_datetime(series.index, format="ISO8601")
        series.index = pd.DatetimeIndex(dates).tz_localize(None)
    return series


def _calendar(study: Study, loaded: Sequence[pd.Series]) -> Calendar:
    """The study's. If that has no dates and the data do, their first is the study's start."""
    calendar = study.timeline._calendar
    first_dates = [data.index[0] for data in loaded if isinstance(data.index, pd.DatetimeIndex)]
    if calendar.origin is not None or not first_dates:
        return calendar
    from_the_start = replace(calendar, origin=as_date("The first date", min(first_dates)))
    origin = as_date("The date of time 0", from_the_start.dates(-study.timeline.start))
    return replace(calendar, origin=origin)


def _on_clock(study: Study, given: _Given, calendar: Calendar) -> Series:
    spec, name, share_name, data = given
    times = calendar.times(data.index) if isinstance(data.index, pd.DatetimeIndex) else data.index
    times = increasing(f"The times of {name}", np.asarray(times, float))
    period = spacing(times)
    counted_from = times - period if spec.kind == "daily" else times
    is_usable = counted_from >= study.timeline.start - 1e-9 * period
    values = data.to_numpy()[is_usable]
    if len(values) < 3 or not (values > 0).any():
        raise InputError(
            f"{name} needs at least 3 values after the study's start, and one above zero."
        )
    quantity = _quantity(study, spec)
    region = None if spec.region is None else study._places.region(str(spec.region))
    return Series(
        spec=spec,
        name=name,
        share_name=share_name,
        times=times,
        values=values,
        starts=None,
        published=(times, values),
        period=period,
        day=1 / calendar.days,
        compartments=quantity.compartments,
        flows=quantity.flows,
        strata=_strata(study, spec),
        region=None if region is None else study.regions.index(region),
        loss=_loss_for(spec.loss, values),
    ).holding(times[is_usable], values)


def _notes_on(series: Series, given: pd.Series) -> list[str]:
    """What became of the values that were given."""
    notes = list(series.notes)
    left_out = len(given) - len(series.published[0])
    if given.iloc[:left_out].any():
        notes.append(f"{left_out} value(s) from before the study's start were left out.")
    negative = np.sum(series.values < 0)
    if negative and series.loss.reads_negatives_as_zero:
        notes.append(f"the {series.loss.name} loss reads {negative} negative value(s) as zero.")
    return [f"{series.name}: {note}" for note in notes]


class _Quantity(NamedTuple):
    compartments: tuple[str, ...]
    flows: tuple[str, ...]


def _quantity(study: Study, spec: Observation) -> _Quantity:
    model = study.model
    named = [spec.of] if isinstance(spec.of, str) else list(spec.of or ())
    names_compartments = bool(named) and set(named) <= set(model.compartments)
    if spec.kind == "active" or (spec.kind == "cumulative" and names_compartments):
        kind = "compartment (a flow needs kind daily or cumulative)"
        compartments = [one_of(kind, name, model.compartments) for name in named or model.infected]
        return _Quantity(tuple(compartments), flows=())
    flows = tuple(one_of("flow", name, study._flow_names) for name in named) or _new_cases(study)
    return _Quantity(tuple(map(counter, flows)), flows)


def _new_cases(study: Study) -> tuple[str, ...]:
    """The flow named `cases`, or else those into the infected compartments."""
    flows = study.model.flows
    if any(flow.name == "cases" for flow in flows):
        return ("cases",)
    infected = study.model.infected
    entering = [
        flow.name for flow in flows if flow.target in infected and flow.source not in infected
    ]
    if not entering:
        raise InputError(
            "No flow enters the infected compartments: say which flow is observed, with `of`."
        )
    return tuple(dict.fromkeys(entering))


def _strata(study: Study, spec: Observation) -> np.ndarray:
    covered = np.ones((*study.shape[:-1], 1))
    if spec.stratum is not None:
        places = study._places
        label = one_of("stratum", spec.stratum, sorted(places.stratum_labels))
        covered *= places.strata_with(label)[:, None]
    return covered
