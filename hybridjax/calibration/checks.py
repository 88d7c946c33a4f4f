"""A fit's checks of itself: its totals, its last weeks and its residuals."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from ..errors import listing
from .constants import FALSE_ALARMS, FAR_LATELY, FAR_TOTAL, OUTLYING, POOR_FIT, SUDDEN
from .data.observations import Series, last_time
from .data.periods import one_case
from .derived_loss import DerivedLoss
from .losses import NegativeBinomialLoss, Values
from .noise import beyond_chance, lag_correlation, rms
from .objective import Objective


def failed_checks(objective: Objective) -> list[str]:
    """A sentence for each. The regions of one observation that fail alike share one."""
    freer = "shorter steps" if objective.prior.walks else "more segments or smooth values"
    found: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for series in (one.shown for one in objective.series if one.values.any()):
        for check, finding in _findings(series, objective.read(series), freer):
            found.setdefault((series.share_name, check), []).append((series.name, finding))
    sentences = []
    for (name, finding), *others in found.values():
        likewise = f" Likewise in {listing((name for name, _ in others), 5)}." if others else ""
        sentences.append(f"{name}: {finding}{likewise}")
    return sentences


def _findings(series: Series, fitted: Values, freer: str) -> Iterator[tuple[str, str]]:
    observed = series.values
    if series.starts is not None and _is_far(series, fitted, slice(None), FAR_TOTAL):
        yield "total", (
            f"the fit has {_shown(fitted.sum())} in all, and the data {_shown(observed.sum())}. "
            "Look for bulk corrections, check what the series counts and the population, "
            f"or try {freer}."
        )  # fmt: skip
    is_recent = series.times > series.times[-1] - max(14 * series.day, 2 * series.period)
    if is_recent.mean() < 0.5 and _is_far(series, fitted, is_recent, FAR_LATELY):
        yield "lately", (
            f"the last weeks average {_shown(fitted[is_recent].mean())} in the fit, and "
            f"{_shown(observed[is_recent].mean())} in the data, so do not run it on from there. "
            f"Leave out rows that are not yet complete, or try {freer}."
        )  # fmt: skip
    if series.is_daily:  # weekday effects are no fault of the model's
        weeks = ((series.times[-1] - series.times) // (7 * series.day)).astype(int)
        fitted, observed = np.bincount(weeks, fitted), np.bincount(weeks, observed)
    error = rms(fitted - observed)
    share = error / np.abs(observed).max()
    if share > POOR_FIT and error**2 > 3 * one_case(series.values) * observed.mean():  # not chance
        yield "residuals", (
            f"the error is {share:.0%} of the peak. The data are noisy, or the model does not suit "
            f"them. Check what the series counts, or try {freer}."
        )  # fmt: skip


def _shown(count: float) -> str:
    return f"{count:,.0f}" if abs(count) >= 100 else f"{count:.3g}"


def _is_far(series: Series, fitted: Values, rows: np.ndarray | slice, share: float) -> bool:
    """By more than that share, and than counts differ by chance or a curve's tail matters."""
    expected, observed = fitted[rows].sum(), series.values[rows].sum()
    larger = max(abs(expected), abs(observed))
    repeats = 1 if series.quantity.flows else len(fitted[rows])  # the same people, day after day
    chance = 4 * np.sqrt(larger * one_case(series.values) * repeats)
    tail = 0.01 * np.abs(series.values).max() * len(fitted[rows]) if series.starts is None else 0.0
    return bool(abs(expected - observed) > share * larger + chance + tail)


def doubts(objective: Objective) -> Iterator[str]:
    """Where the intervals may be too narrow, and the fit can tell."""
    for noise, residuals in zip(objective.noises, objective.residuals, strict=True):
        if np.isfinite(noise.freedom):  # its noise was measured
            continue
        squares = np.minimum(residuals**2, OUTLYING**2)  # a heavy tail is no fault
        if squares.mean() > 2.5 and chdtrc(len(squares), squares.sum()) < FALSE_ALARMS:
            fault = "larger"
        elif isinstance(noise.loss, DerivedLoss) and beyond_chance(
            lag_correlation(np.sign(residuals) * squares**0.5), len(squares)
        ):
            fault = "more correlated"
        else:
            continue
        yield (
            f"{noise.series.name}: the residuals are {fault} than the {noise.loss.name} likelihood "
            "allows, and it is taken at its word, so the intervals may be too narrow."
        )
    if objective.prior.walks and _changes_at_the_end(objective):
        yield (
            "The last two weeks change more suddenly than those before, and the fit may not have "
            "caught up. The latest values and R may lie outside their intervals."
        )


def _changes_at_the_end(objective: Objective) -> bool:
    """By z-tests of each common walk's last two steps, and of the residuals of the last step."""
    prior, end = objective.prior, last_time(objective.series)
    every = objective.layout.every or 0.0
    steps = objective.unknowns[0] @ prior.rows.T
    is_late = (prior.step_times > end - 2.5 * every) & (prior.step_times < end)
    samples = [
        steps[is_late & (prior.group_of == number)] / prior.sizes[number]
        for number, group in enumerate(prior.groups)
        if group.is_step and not group.is_deviation and not prior.own
    ]
    pairs = zip(objective.series, objective.residuals, strict=True)
    samples.append(np.concatenate([own[series.times > end - every] for series, own in pairs]))
    return any(abs(own.sum()) > SUDDEN * len(own) ** 0.5 for own in samples)


def noise_notes(objective: Objective) -> Iterator[str]:
    """For each observation. Its latest outliers are named first, as they matter most."""
    for name in dict.fromkeys(series.share_name for series in objective.series):
        noises = [noise for noise in objective.noises if noise.series.share_name == name]
        first = noises[0]
        if len(noises) == 1 and isinstance(first.loss, NegativeBinomialLoss):
            size = first.loss.size
            if size < 1e5 and len(first.scales) >= 3 and not first.has_outliers:
                yield f"{name}: the variance is mean + mean² / k, with k = {size:.3g}."
        if wide := [noise.scales[0] ** 2 for noise in noises if noise.is_over_dispersed]:
            times_that = f"up to {max(wide):.3g} times that of the {first.loss.name} law"
            yield f"{name}: the variance is {times_that}, and the intervals allow for it."
        if any(noise.has_weekdays for noise in noises):
            yield f"{name}: weekday effects are fitted. Turn them off with weekdays=False."
        times = np.concatenate([noise.series.times[noise.trust < 0.3] for noise in noises])
        if len(times):
            dates = [str(day)[:10] for day in first.series.calendar.dates(np.unique(times)[::-1])]
            yield (
                f"{name}: {len(times)} row(s) are outliers, such as bulk corrections, and count "
                f"for little: {listing(dates, 5)}. With outliers=False they count fully."
            )
