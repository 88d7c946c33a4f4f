"""From the observations as they were given to series on the study's clock."""

import datetime
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ..arrays import increasing
from ..errors import InputError, brief, one_of
from ..models.model import counter
from ..notes import Guess, warn_of_guesses
from ..study.calendar import Calendar
from ..study.periods import months_apart, spacing
from ..study.study import Study
from ..study.timeline import as_date
from .dating import dated_by_ends
from .derived_loss import DerivedLoss
from .likelihood import AbstractLikelihood
from .losses import LOSSES, AbstractLoss, SquaredLoss, Values
from .observations import Data, Observation, ObservationsLike, Series, is_auto

MAX_OBSERVATIONS = 50_000
_MOST_NOTES = 20
_BATCHES = (
    "Say whether the next row holds the days without a count, with batches=True or False "
    "(--batches, --no-batches)."
)


def load_data(study: Study, observations: ObservationsLike) -> Data:
    if not study._has_compartments:
        raise InputError("Fitting needs a compartment Model, to know what the data observe.")
    notes: list[str] = []
    hashes: dict[str, str] = {}
    given: list[_Given] = []
    specs = _as_observations(observations)
    tables = [_as_pandas(spec.data() if callable(spec.data) else spec.data) for spec in specs]
    firsts = [
        one.index.to_numpy().min() for one in tables if isinstance(one.index, pd.DatetimeIndex)
    ]
    origin = study.timeline.date or cast("datetime.date | None", min(firsts, default=None))
    for spec, data in zip(specs, tables, strict=True):
        about = data.attrs
        notes += about.get("notes", ())
        hashes |= about.get("sha256", {})
        title = data.name if isinstance(data, pd.Series) else None
        name = spec.name or str(title or "observed")
        if any(other.share_name == name for other in given):
            name += f" {len(given) + 1}"
        guesses: list[str] = []
        table = dated_by_ends(data, spec.kind, spec.dated, guesses, origin)
        notes += [Guess(f"{name}: {guess}") for guess in guesses]
        for own, own_name, values in _by_region(study, spec, name, table, notes):
            given.append(_Given(own, own_name, name, values, table.attrs))

    calendar = _calendar(study, [one.data.dropna() for one in given])
    series = tuple(_on_clock(study, one, calendar, notes) for one in given)
    warn_of_guesses(notes)
    notes = list(map(str, dict.fromkeys(notes)))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such notes on the data."]
    return Data(series, calendar, tuple(notes), hashes)


class _Given(NamedTuple):
    spec: Observation
    name: str
    share_name: str
    data: pd.Series
    about: Mapping[Hashable, object]
    """What the reader says of the data."""


def _by_region(
    study: Study, spec: Observation, name: str, data: pd.Series | pd.DataFrame, notes: list[str]
) -> Iterator[tuple[Observation, str, pd.Series]]:
    if isinstance(data, pd.Series):
        yield spec, name, _checked(data)
        return
    if spec.region is not None or not set(map(str, data.columns)) & set(study.regions):
        raise InputError(
            "Observations take one series, or a DataFrame with a column for each region. "
            "Pick one from any other with hybridjax.read_series."
        )
    for region, column in data.items():
        if (column > 0).any():
            yield replace(spec, region=str(region)), f"{name}[{region}]", _checked(column)
        else:
            left_out = f"{name}[{region}] is never above zero, so it is not fitted or forecast."
            notes.append(Guess(f"{left_out} Take it out of the data, or add it to a neighbour."))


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


def _as_pandas(data: object) -> pd.Series | pd.DataFrame:
    """Floats, with an index of numbers, of periods, or of dates that have no time zone."""
    try:
        if not isinstance(data, pd.Series | pd.DataFrame):
            return pd.Series(np.asarray(data, float))
        table = data.astype(float)
        index = table.index
        if not (isinstance(index, pd.PeriodIndex) or pd.api.types.is_numeric_dtype(index)):
            is_monthly = all(re.fullmatch(r"\d{4}-\d\d", str(label)) for label in index)
            dates = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601")).tz_localize(None)
            table.index = dates.to_period("M") if is_monthly else dates
    except (TypeError, ValueError):
        raise InputError(
            f"Observed data must be numbers, by date or by time; got {brief(data)}."
        ) from None
    return table


def _checked(series: pd.Series) -> pd.Series:
    values = series.dropna().to_numpy()
    if not len(values) or not np.isfinite(values).all():
        raise InputError("An observed series is empty, or holds infinity.")
    if len(values) > MAX_OBSERVATIONS:
        raise InputError(
            f"An observed series has {len(values):,} values; the limit is {MAX_OBSERVATIONS:,}."
        )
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


def _on_clock(study: Study, given: _Given, calendar: Calendar, notes: list[str]) -> Series:
    """It adds to `notes` what became of the values that were given."""
    spec, name, share_name, data, about = given
    is_given = data.notna().to_numpy()
    is_dated = isinstance(data.index, pd.DatetimeIndex)
    clock = np.asarray(calendar.times(data.index) if is_dated else data.index, float)
    times = increasing(f"The times of {name}", clock[is_given])
    values = data.to_numpy()[is_given]
    holds_gaps = bool(about.get("holds_gaps"))

    # Values with NaN between nearly all of them are those of a longer period.
    is_sparse = spacing(times) > 1.5 * spacing(np.unique(clock)) and spec.kind == "daily"
    is_sparse = is_sparse and not about.get("period_days")
    is_spaced = np.ones(len(clock), bool) if is_sparse and spec.batches is False else is_given
    if is_sparse and spec.batches is None and not holds_gaps:
        guess = f"{name}: most rows are empty, and each value is taken to hold those before it."
        notes.append(Guess(f"{guess} {_BATCHES}"))
    next_days = data.index[is_spaced] + pd.Timedelta(days=1) if is_dated else None
    period = spacing(np.unique(clock[is_spaced]))
    months = 0 if next_days is None else months_apart(np.asarray(next_days))
    stated = cast(float, about.get("period_days") or np.inf)
    if spec.kind == "daily" and period * calendar.days > 1.5 * stated:  # most rows are absent
        months = months and round(stated / 30.4)
        period = stated / calendar.days
    quantity = _quantity(study, spec)
    region = None if spec.region is None else study._places.region(str(spec.region))
    series = Series(
        spec=spec,
        name=name,
        share_name=share_name,
        times=times,
        values=values,
        starts=None,
        published=(times, values),
        period=period,
        months=months,
        calendar=calendar,
        holds_gaps=holds_gaps,
        earliest=study.timeline.start,
        compartments=quantity.compartments,
        flows=quantity.flows,
        strata=_strata(study, spec),
        region=None if region is None else study.regions.index(region),
        loss=SquaredLoss(),
    )

    # A day's count runs up to the start of its date. A month that begins with the study is kept.
    counted_from = series.periods_after(times, -1) if spec.kind == "daily" else times
    leeway = series.day if series.months and spec.kind == "daily" else 0.0
    is_usable = counted_from + leeway >= study.timeline.start - 1e-9 * series.period
    if is_usable.sum() < 3 or not (values[is_usable] > 0).any():
        raise InputError(
            f"{name} needs at least 3 values after the study's start, and one above zero."
        )
    series = replace(series, loss=_loss_for(spec.loss, values[is_usable]))
    series = series.holding(times[is_usable], values[is_usable])
    if values[~is_usable].any():
        count = np.sum(~is_usable)
        notes.append(f"{name}: {count} value(s) from before the study's start were left out.")
    notes += _notes_on(series)
    return series


def _notes_on(series: Series) -> Iterator[str]:
    for text, times in series.notes:
        note = f"{series.name}: {text.format(series.named(times))}"
        yield Guess(f"{note} {_BATCHES}") if series.spec.batches is None else note
    negative = np.sum(series.values < 0)
    if negative and series.loss.reads_negatives_as_zero:
        reading = f"the {series.loss.name} loss reads {negative} negative value(s) as zero."
        yield f"{series.name}: {reading}"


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
