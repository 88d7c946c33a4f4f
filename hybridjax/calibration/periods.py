"""The stretch of time that each row of new counts covers.

Agencies skip days and publish in batches, so a row may hold more than its own day.
"""

from typing import NamedTuple

import numpy as np

from .losses import Values, offset_for

_UNLIKELY = 6.0
"""Minus the log of a chance that is too small to believe: about 1 in 400."""
_TRICKLE = 0.02


class Rows(NamedTuple):
    """Each value was counted after its start, and up to its time."""

    times: Values
    values: Values
    starts: Values
    notes: tuple[str, ...] = ()

    @property
    def spans(self) -> Values:
        return self.times - self.starts

    def kept(self, rows: np.ndarray | slice, note: str) -> "Rows":
        return Rows(self.times[rows], self.values[rows], self.starts[rows], (*self.notes, note))


def one_case(values: Values) -> float:
    """1, or less for a series of shares or rates."""
    return 1.0 if np.array_equal(values, values.round()) else offset_for(np.abs(values))


def counted_rows(times: Values, values: Values, period: float, is_daily: bool) -> Rows:
    is_report = (values != 0) & ~(is_daily & _is_trickle(values))
    rows = _with_starts(times, values, period)
    waiting = _waiting(rows, is_report)
    if waiting:
        rows = rows.kept(
            slice(-waiting), f"the last {waiting} zero(s) are taken as not yet reported."
        )
    return _without_first_batch(_in_batches(rows, is_report[: len(rows.times)]))


def _is_trickle(values: Values) -> np.ndarray:
    """A few stray cases on a day off are as good as none, between weeks of fifty times as many."""
    padded = np.pad(values, (14, 7), constant_values=(0, np.nan))
    highest = np.lib.stride_tricks.sliding_window_view(padded, 7).max(axis=1)
    earlier, before, after = (highest[start : start + len(values)] for start in (0, 7, 15))
    usual = np.minimum(before, np.where(np.isnan(after), earlier, after))
    return np.abs(values) < _TRICKLE * usual


def _with_starts(times: Values, values: Values, period: float) -> Rows:
    """After a gap, a row holds either the whole gap or its own period. Its size tells which."""
    gaps = np.diff(times)
    gaps = np.append(gaps[:1].min(initial=period), gaps)
    is_long = gaps > 1.5 * period
    if not is_long.any():
        return Rows(times, values, times - gaps)
    if _hold_their_gaps(values, gaps, is_long, period):
        note = f"{is_long.sum()} row(s) follow a gap, and by their size they hold its counts too."
        return Rows(times, values, times - gaps, (note,))
    return Rows(times, values, times - np.where(is_long, period, gaps))


def _hold_their_gaps(values: Values, gaps: Values, is_long: np.ndarray, period: float) -> bool:
    usual = np.where(is_long | (values <= 0), np.nan, values * period / gaps)
    after, before = np.append(usual[1:], np.nan), np.append(np.nan, usual[:-1])
    neighbours = np.where(np.isnan(after), before, after)
    telling = is_long & (values > 0) & ~np.isnan(neighbours)
    if not telling.any():
        return False
    # Near 1 for a row that holds its gap, and near 0 for one that does not.
    powers = np.log(values[telling] / neighbours[telling]) / np.log(gaps[telling] / period)
    # A weekend brings fewer cases than two other days, so many rows that agree need show less.
    is_sure = len(powers) >= 4 and powers.mean() > 3 * powers.std() / len(powers) ** 0.5
    return bool(np.median(powers) > (0.25 if is_sure else 0.6))


def _in_batches(rows: Rows, is_report: np.ndarray) -> Rows:
    """Zeros join the next count, if chance would hardly have put all of it in its last row."""
    times, values, starts, _ = rows
    values, starts = values.copy(), starts.copy()
    is_kept = np.ones(len(times), bool)
    least = one_case(values)
    follows_gap = np.append(True, ~np.isclose(starts[1:], times[:-1]))
    unbroken_since = np.maximum.accumulate(np.arange(len(times)) * follows_gap)
    first = 0
    for row in np.flatnonzero(is_report):
        first = max(first, unbroken_since[row])  # the zeros before a missing row stay as they are
        if first == row:
            first += 1
            continue
        stretch = (times[row] - starts[first]) / (times[row] - starts[row])
        if values[row] / least * np.log(stretch) > _UNLIKELY:
            values[row], starts[row] = values[first : row + 1].sum(), starts[first]
            is_kept[first:row] = False
        first = row + 1
    if is_kept.all():
        return rows
    note = f"{np.sum(~is_kept)} zero(s) are taken as days with no report, which the next row holds."
    return rows._replace(values=values, starts=starts).kept(is_kept, note)


def _without_first_batch(rows: Rows) -> Rows:
    """A series of batches may begin with one, whose start is then unknown."""
    spans, values = rows.spans, rows.values
    if len(spans) < 5 or spans[1:4].min() < 3 * spans[0] or values[1] <= 0:
        return rows
    if values[0] < values[1] * (spans[0] / spans[1]) ** 0.5:
        return rows
    return rows.kept(slice(1, None), "the first row is a batch of unknown length, and is left out.")


def _waiting(rows: Rows, is_report: np.ndarray) -> int:
    """How many zeros at the end await their batch, as the counts were too high to stop dead."""
    reported = np.flatnonzero(is_report)[-5:]
    if len(reported) < 3:
        return 0
    spans = np.diff(rows.times[reported])
    rate = np.median(rows.values[reported[1:]] / spans) / one_case(rows.values)
    silence = min(rows.times[-1] - rows.times[reported[-1]], 2 * spans.max())
    return int(len(rows.times) - reported[-1] - 1) if rate * silence > _UNLIKELY else 0
