"""From the observations as they were given to series on the study's clock."""

import datetime
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ...arrays import increasing
from ...errors import InputError, brief, one_of
from ...notes import Guess, warn_of_guesses
from ...study.calendar import Calendar
from ...study.dating import dated_by_ends
from ...study.periods import months_apart, spacing
from ...study.study import Study
from ...study.timeline import as_date
from ..constants import ASSUMED_ERROR
from ..derived_loss import DerivedLoss
from ..free import REPORTING, Free
from ..likelihood import AbstractLikelihood
from ..losses import LOSSES, AbstractLoss, Values
from .observations import Data, Observation, ObservationsLike, Series
from .quantities import Quantity, quantity_of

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
        data, trials = _with_trials(spec, name, data)
        table = dated_by_ends(data, spec.kind, spec.dated, guesses, origin)
        notes += [Guess(f"{name}: {guess}") for guess in guesses]
        given += _by_place(study, _Given(spec, name, name, table, trials, table.attrs), notes)
    if not given:
        raise InputError("There is nothing to fit: no series is ever above zero.")

    calendar = _calendar(study, [one.data.dropna() for one in given])
    series = tuple(_on_clock(study, one, calendar, notes) for one in given)
    _check_enough(series)
    warn_of_guesses(notes)
    notes = list(map(str, dict.fromkeys(notes)))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such notes on the data."]
    return Data(series, calendar, tuple(notes), hashes)


class _Given(NamedTuple):
    spec: Observation
    name: str
    share_name: str
    data: Any
    """A Series, or at first perhaps a DataFrame."""
    trials: np.ndarray | None
    about: Mapping[Hashable, object]
    """What the reader says of the data."""


def _with_trials(spec: Observation, name: str, data: Any) -> tuple[Any, np.ndarray | None]:
    """The data without rows of no trials, and the trials in the data's shape."""
    given = spec.trials() if callable(spec.trials) else spec.trials
    if given is None:
        return data, None
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            given = _as_pandas(given).reindex(data.index)
        if isinstance(given, pd.DataFrame):
            given = given.reindex(columns=pd.DataFrame(data).columns)
        trials = np.broadcast_to(np.asarray(given, float).T, data.shape[::-1]).T
    except (TypeError, ValueError):
        raise InputError(f"The trials of {name} must be one number, or one for each row.") from None
    counts = data.to_numpy()
    is_wrong = ~np.isnan(counts) & ~((counts >= 0) & (counts <= trials) & np.isfinite(trials))
    if is_wrong.any():
        at = tuple(np.argwhere(is_wrong)[0])
        raise InputError(
            f"{name} has {counts[at]:g} of {trials[at]:g} trials at {str(data.index[at[0]])[:10]}. "
            "Each count must lie between 0 and its trials."
        )
    if np.nanmax(counts, initial=0.0) <= 1 and np.any(counts % 1 > 0):
        raise InputError(f"{name} holds shares. Give the counts: each share times its trials.")
    order = data.index.argsort()  # as the rows will be when they are dated
    return data.where(trials > 0).iloc[order], trials[order]


def _by_place(study: Study, given: _Given, notes: list[str]) -> Iterator[_Given]:
    """A column is headed by a region, a stratum, or one of each."""
    spec, name, _, data, trials, _ = given
    if isinstance(data, pd.Series):
        yield given._replace(data=_checked(data))
        return
    headings = [tuple(map(str, np.atleast_1d(np.array(one, object)))) for one in data.columns]
    strata = study._places.stratum_labels
    axes = [
        "region" if set(labels) & set(study.regions) else "stratum" if set(labels) & strata else ""
        for labels in zip(*headings, strict=True)
    ]
    if not axes or len(set(axes)) < len(axes) or any(not a or getattr(spec, a) for a in axes):
        raise InputError(
            "Observations take one series, or a DataFrame with a column for each region, each "
            "stratum, or each pair of them. Pick one from any other with hybridjax.read_series."
        )
    for position, heading in enumerate(headings):
        column, own_name = data.iloc[:, position], f"{name}[{', '.join(heading)}]"
        if column.notna().any() and (column.any() or spec.loss not in ("squared", "log")):
            own = replace(spec, **dict(zip(axes, heading, strict=True)))
            own_trials = None if trials is None else trials[:, position]
            yield given._replace(spec=own, name=own_name, data=_checked(column), trials=own_trials)
        else:
            left_out = f"{own_name} is never above zero, so it is not fitted or forecast."
            notes.append(Guess(f'{left_out} Zeros count under a loss for counts, such as "auto".'))


def _likelihood(given: str | AbstractLikelihood, observed: Values) -> AbstractLoss | None:
    if isinstance(given, AbstractLikelihood):
        return DerivedLoss.checked(given, observed)
    return LOSSES.get(given)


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
    if np.isscalar(data):
        raise InputError(f"Give {brief(data)} its time or date, as pd.Series([value], [time]).")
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
    spec, name, share_name, data, trials, about = given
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
    elif len(times) == 1 and np.isfinite(stated):
        period = stated / calendar.days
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
        quantity=_quantity(study, given),
        region=None if region is None else study.regions.index(region),
        likelihood=None,
        by_increments=spec.kind == "cumulative" and _is_running_total(name, values, notes),
        denominators=None if trials is None else dict(zip(times, trials[is_given], strict=True)),
        first_gap=_first_gap(about, data.name, calendar),
    )

    # A day's count runs up to the start of its date. A month that begins with the study is kept.
    counted_from = series.periods_after(times, -1) if spec.kind == "daily" else times
    leeway = series.day if series.months and spec.kind == "daily" else 0.0
    is_usable = counted_from + leeway >= study.timeline.start - 1e-9 * series.period
    series = series.holding(times[is_usable], values[is_usable])
    if not len(series.times):
        needed = "two totals" if series.by_increments else "a value"
        raise InputError(f"{name} needs {needed} after the study's start.")
    if spec.weekdays and not series.is_daily:
        raise InputError(f"weekdays needs three weeks of daily counts, which {name} does not have.")
    series = replace(series, likelihood=_likelihood(spec.loss, series.values))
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
    if _cannot_measure_noise(series):
        yield Guess(
            f"{series.name} has too few values to show its noise, so an error of "
            f'{ASSUMED_ERROR:.0%} is assumed. State it with `sd`, or use the loss "poisson" or '
            '"binomial".'
        )


def _cannot_measure_noise(series: Series) -> bool:
    is_open = series.spec.loss in ("auto", "squared", "log", "negative-binomial")
    return is_open and series.spec.sd is None and len(series.times) < 3


def _check_enough(series: Sequence[Series]) -> None:
    if all(map(_cannot_measure_noise, series)) and len(series[0].published[0]) < 3:
        raise InputError(
            f"{series[0].name} needs at least 3 values after the study's start, to show its noise. "
            'With fewer, give `sd`, or use the loss "poisson" or "binomial".'
        )
    for one in series:
        is_scaled = one.loss.has_scale and one.spec.sd is None
        if not one.values.any() and (is_scaled or not any(s.values.any() for s in series)):
            raise InputError(f"{one.name} needs a value above zero after the study's start.")


def _is_running_total(name: str, values: Values, notes: list[str]) -> bool:
    """No total of counts is corrected downwards in one row of ten."""
    falls = int(np.sum(np.diff(values) < 0))
    if falls <= max(0.1 * len(values), 2):
        return True
    notes.append(
        Guess(
            f"{name} falls in {falls} of {len(values)} rows, so each total is fitted as a separate "
            'measurement. To fit its increments, give them with the kind "daily".'
        )
    )
    return False


def _first_gap(about: Mapping[Hashable, Any], column: Hashable, calendar: Calendar) -> float | None:
    gap = about.get("first_gaps", {}).get(column)
    return gap.total_seconds() / 86_400 / calendar.days if isinstance(gap, pd.Timedelta) else gap


def _quantity(study: Study, given: _Given) -> Quantity:
    spec = given.spec
    quantity = quantity_of(study, spec.of, spec.kind)
    is_share = quantity.expression or isinstance(spec.reporting, Free) or spec.reporting != 1
    if given.trials is not None and not is_share and np.max(sum(study.initial.values())) > 1.5:
        raise InputError(f'{given.name} is binomial, so `of` must be a share, such as "R / N".')
    if spec.stratum is not None:
        one_of("stratum", spec.stratum, sorted(study._places.stratum_labels))
    return replace(
        quantity,
        stratum=spec.stratum,
        is_whole=bool(quantity.expression) and spec.region is None,
        share=REPORTING + given.share_name if isinstance(spec.reporting, Free) else None,
    )
