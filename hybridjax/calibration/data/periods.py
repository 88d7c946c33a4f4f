"""The stretch of time that each row of new counts covers.

A zero is a zero, and a missing row is missing. But agencies skip days and publish in batches, so
where a series shows such a pattern, a row also holds the days before it that had no report.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..losses import Values, offset_for

_FALSE_ALARMS = 1e-3
"""The level of the test for zeros on fixed weekdays, which four weeks of them pass."""
_MANY = 20
"""Counts that reach 0 by chance, however over-dispersed, also fall below this."""
_ALARMS_AMID_MANY = 1e-2
"""The level for zeros among such counts, and for absent rows, which three weeks of them pass."""
_SURE_T = 5.0
"""Of the test of the rows' sizes. Its residuals overlap, so this is about 3.5 standard errors."""
_LEAST_SLOPE = 1 / 3
"""A batch would have 1, but weekends bring fewer cases. A busy Monday alone gives under 0.3."""
_UNLIKELY = 6.0
"""Minus the log of a chance that is too small to believe: about 1 in 400."""
_STRAY_SHARE = 0.02
"""On a day off, a few offices still report: less than this share of the weeks around."""
_LONGEST_SILENCE = 21
"""In rows. Any more zeros are zeros."""
_WAITING = "the zeros of {} are taken as not yet reported."


class Finding(NamedTuple):
    """What was made of the rows at these times. `text` has a place, `{}`, for their dates."""

    text: str
    times: Values


class Rows(NamedTuple):
    """Each value was counted after its start, and up to its time."""

    times: Values
    values: Values
    starts: Values
    notes: tuple[Finding, ...] = ()

    @property
    def spans(self) -> Values:
        return self.times - self.starts

    def noting(self, text: str, times: Values) -> "Rows":
        return self._replace(notes=(*self.notes, Finding(text, times))) if len(times) else self

    def without(self, is_out: np.ndarray, text: str) -> "Rows":
        kept = Rows(self.times[~is_out], self.values[~is_out], self.starts[~is_out], self.notes)
        return kept.noting(text, self.times[is_out])


def one_case(values: Values) -> float:
    """1, or less for a series of shares or rates."""
    return 1.0 if np.array_equal(values, values.round()) else offset_for(np.abs(values))


def increments(
    times: Values, totals: Values, period: float, keeps_first: bool
) -> tuple[Values, Values, Values]:
    """The times and increments of a running total, and when the first of those began.

    A flow's first total is left out, as it may have been counted since before the study's start.
    So is a total that the next one takes back, or one that dips below both of its neighbours.
    """
    is_kept = np.ones(len(totals), bool)
    for fall in np.flatnonzero(np.diff(totals) < 0):
        if fall and totals[fall + 1] >= totals[fall - 1]:
            is_kept[fall] = False
        elif fall + 2 < len(totals) and totals[fall + 2] >= totals[fall]:
            is_kept[fall + 1] = False
    times, totals = times[is_kept], totals[is_kept]
    if keeps_first:
        return times, np.diff(totals, prepend=0.0), times[:1] - period
    return times[1:], np.diff(totals), times[:1]


def counted_rows(
    times: Values,
    values: Values,
    periods: Values | float,
    is_daily: bool,
    batches: bool | None = None,
    holds_gaps: bool = False,
    opening: Values | None = None,
) -> Rows:
    """Args:
    periods: The length of each row's own period.
    batches: Whether zeros and missing rows are held by the next row, if the user said so.
    holds_gaps: Whether missing rows are, as in the differences of a running total.
    opening: When the first row's count began, if that is known.
    """
    gaps = np.diff(times, prepend=(times - periods)[:1] if opening is None else opening)
    follows_gap = gaps > 1.5 * periods
    own = Rows(times, values, times - np.where(follows_gap, periods, gaps))
    rows = Rows(times, values, times - gaps)
    if follows_gap.any() and not (batches or holds_gaps):
        rows = own if batches is False else _over_gaps(own, rows, follows_gap, is_daily)
    is_silent = (values == 0) | (is_daily & _are_strays(values))
    if batches is False or not is_silent.any():
        return rows
    if batches:
        rows = _joined(rows, is_silent, is_sure=True)
        return rows.without(rows.times > times[~is_silent].max(initial=-np.inf), _WAITING)
    return _over_zeros(rows, is_silent, is_daily)


def _are_strays(values: Values) -> np.ndarray:
    """Whether each is as good as zero beside the highest of the week before, and the week after."""
    padded = np.pad(values, (14, 7), constant_values=(0, np.nan))
    highest = np.lib.stride_tricks.sliding_window_view(padded, 7).max(axis=1)
    earlier, before, after = (highest[start : start + len(values)] for start in (0, 7, 15))
    usual = np.minimum(before, np.where(np.isnan(after), earlier, after))
    return np.abs(values) < _STRAY_SHARE * usual


def _over_gaps(own: Rows, whole: Rows, follows_gap: np.ndarray, is_daily: bool) -> Rows:
    """After a gap, a row holds either its `own` period or the `whole` gap."""
    after = own.times[follows_gap]
    periods = whole.spans / own.spans
    power = _power(own, periods, follows_gap)
    is_absent = np.bincount(_days(own)) == 0 if is_daily else np.zeros(0, bool)
    has_weekdays = is_daily and _cochran(np.arange(len(is_absent)), is_absent) < _ALARMS_AMID_MANY
    if (has_weekdays and power > _LEAST_SLOPE) or _grow_with_their_spans(whole, periods):
        return whole.noting("the rows of {} follow gaps, and by their size hold those too.", after)
    is_large = power > 2 * _LEAST_SLOPE and (len(after) >= 3 or periods.max() > 2.5)
    if has_weekdays or is_large or len(after) >= max(3, len(own.times) / 3):
        return own.noting("the rows of {} follow gaps, which are taken as missing.", after)
    return own


def _power(rows: Rows, periods: Values, follows_gap: np.ndarray) -> float:
    """The median of log size over log periods, of rows after gaps beside the ordinary rows near by.

    It is about 1 if they hold their gaps, and 0 if they do not.
    """
    powers = []
    for row in np.flatnonzero(follows_gap):
        near = slice(max(row - 2, 0), row + 3)
        usual = rows.values[near][~follows_gap[near]]
        if len(usual) and usual.min() > 0 and rows.values[row] > 0:
            powers.append((np.log(rows.values[row]) - np.log(usual).mean()) / np.log(periods[row]))
    return float(np.median(powers)) if powers else 0.0


def _over_zeros(rows: Rows, is_silent: np.ndarray, is_daily: bool) -> Rows:
    """Silent rows are batched if they keep to weekdays, and zeros if the next rows make up."""
    is_zero = rows.values == 0
    is_odd = is_silent & _is_amid_many(rows.values, ~is_silent)
    odd_zeros = rows.times[is_odd & is_zero]
    all_joined = _joined(rows, is_zero, is_sure=True)  # a choice by size would decide the test
    own_spans = rows.spans[np.isin(rows.times, all_joined.times)]
    has_weekdays = is_daily and (
        _cochran(_days(rows), is_silent) < _FALSE_ALARMS
        or _cochran(_days(rows), is_odd) < _ALARMS_AMID_MANY
    )
    if has_weekdays or _grow_with_their_spans(all_joined, all_joined.spans / own_spans):
        is_silent = is_silent if has_weekdays else is_zero
        joined = _joined(rows, is_silent, is_sure=False)
        rows = _without_unfinished(joined, rows.times[~is_silent], rows.spans.min())
    kept = np.intersect1d(odd_zeros, rows.times)
    return rows.noting("the zeros of {} lie among large counts, but are kept.", kept)


def _is_amid_many(values: Values, is_report: np.ndarray) -> np.ndarray:
    """Whether the three reports before each row, and any three after it, are large."""
    reported = np.flatnonzero(is_report & (values > 0))
    sizes = np.pad(values[reported] / one_case(values), 3, constant_values=np.inf)
    least = np.lib.stride_tricks.sliding_window_view(sizes, 6).min(axis=1)
    earlier = np.searchsorted(reported, np.arange(len(values)))
    return (earlier > 0) & (least[earlier] >= _MANY)


def _days(rows: Rows) -> np.ndarray:
    """From each row of a daily series to its last."""
    return np.round((rows.times[-1] - rows.times) / rows.spans.min()).astype(int)


def _cochran(days: np.ndarray, is_zero: np.ndarray) -> float:
    """The p-value of Cochran's Q, that zeros are as likely on each day of a week.

    Weeks without a zero, or with nothing else, do not count. Any law of the counts is allowed.
    """
    weeks, weekdays = np.divmod(days[is_zero], 7)
    by_week = np.bincount(weeks)
    by_weekday = np.bincount(weekdays, minlength=7)[np.unique(days % 7)]
    count = len(by_weekday)
    spread = np.sum(by_week * (count - by_week))
    statistic = count * (count - 1) * np.sum((by_weekday - by_weekday.mean()) ** 2)
    return float(chdtrc(count - 1, statistic / spread)) if spread else 1.0


def _grow_with_their_spans(rows: Rows, periods: Values) -> bool:
    """Whether rows that would hold more `periods` are so much larger, time after time.

    This is a t-test of the slope of log size on log periods. Each is taken less the line through
    its two neighbours, which removes the epidemic's growth.
    """
    is_count = rows.values > 0
    if np.sum(periods[is_count] > 1.5) < 3:
        return False
    times = rows.times[is_count]
    logs = np.log([periods[is_count], rows.values[is_count]])
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    lengths, sizes = logs[:, 1:-1] - (1 - share) * logs[:, :-2] - share * logs[:, 2:]
    differs = np.abs(lengths) > 1e-6
    if differs.sum() < 5:
        return False
    lengths, sizes = lengths[differs], sizes[differs]
    slope = lengths @ sizes / (lengths @ lengths)
    error = np.std(sizes - slope * lengths, ddof=1) / np.linalg.norm(lengths)
    return bool(slope > max(_LEAST_SLOPE, _SURE_T * error))


def _joined(rows: Rows, is_silent: np.ndarray, is_sure: bool) -> Rows:
    """Zeros join the next count, if chance would hardly have put all of it in its last row."""
    times, values, starts, _ = rows
    values, starts = values.copy(), starts.copy()
    is_joined = np.zeros(len(times), bool)
    least = one_case(values)
    # The zeros before a missing row stay as they are.
    opens = np.append(True, ~is_silent[:-1] | ~np.isclose(starts[1:], times[:-1]))
    firsts = np.maximum.accumulate(np.arange(len(times)) * opens)
    for row in np.flatnonzero(~is_silent & ~opens):
        first = firsts[row]
        stretch = (times[row] - starts[first]) / (times[row] - starts[row])
        is_batch = values[row] / least * np.log(stretch) > _UNLIKELY
        if is_sure or (is_batch and row - first <= _LONGEST_SILENCE):
            values[row], starts[row] = values[first : row + 1].sum(), starts[first]
            is_joined[first:row] = True
    text = "the zeros of {} are taken as days with no report, which the next row holds."
    return rows._replace(values=values, starts=starts).without(is_joined, text)


def _without_unfinished(rows: Rows, reported: Values, period: float) -> Rows:
    """Without last zeros that await their batch, and a first batch that began before the data.

    A batch may be late, but not by as much again as the longest recent one took.
    """
    recent = np.flatnonzero(np.isin(rows.times, reported))[-8:]
    silence = rows.times[-1] - rows.times[recent[-1]]
    rate = np.median(rows.values[recent] / rows.spans[recent]) / one_case(rows.values)
    if silence < 2 * rows.spans[recent].max() - period and rate * silence > _UNLIKELY:
        is_waiting = rows.times > rows.times[recent[-1]]
        rows = rows.without(is_waiting, _WAITING)
    a_week_later = np.isclose(rows.times, rows.times[0] + 7 * period)
    is_cut = rows.values[0] > 0 and np.any(rows.spans[a_week_later] > rows.spans[0] + period / 2)
    is_out = is_cut & (rows.times == rows.times[0])
    return rows.without(is_out, "the row of {} is a batch of unknown length, and is left out.")
