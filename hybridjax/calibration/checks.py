"""A fit's checks of itself: its totals, its last weeks and its residuals."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import listing
from .losses import Values
from .noise import rms
from .observations import Series
from .periods import one_case

_FAR_TOTAL = 0.15
_FAR_LATELY = 0.35
_POOR_FIT = 0.15
_RECENT_DAYS = 14


def failed_checks(all_series: Sequence[Series], fitted: Values, is_smooth: bool) -> list[str]:
    """A sentence for each. The regions of one observation that fail alike share one."""
    ends = np.cumsum([len(series.times) for series in all_series])
    found: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for series, own in zip(all_series, np.split(fitted, ends[:-1]), strict=True):
        for check, finding in _findings(series, own, is_smooth):
            found.setdefault((series.share_name, check), []).append((series.name, finding))
    sentences = []
    for (name, finding), *others in found.values():
        likewise = f" Likewise in {listing((name for name, _ in others), 5)}." if others else ""
        sentences.append(f"{name}: {finding}{likewise}")
    return sentences


def _findings(series: Series, fitted: Values, is_smooth: bool) -> Iterator[tuple[str, str]]:
    observed = series.values
    freer = "shorter steps" if is_smooth else "more segments or smooth values"
    if series.starts is not None and _is_far(series, fitted, slice(None), _FAR_TOTAL):
        yield "total", (
            f"the fit has {_shown(fitted.sum())} in all, and the data {_shown(observed.sum())}. "
            "Look for bulk corrections, check what the series counts and the population, "
            f"or try {freer}."
        )  # fmt: skip
    is_recent = series.times > series.times[-1] - max(_RECENT_DAYS * series.day, 2 * series.period)
    if is_recent.mean() < 0.5 and _is_far(series, fitted, is_recent, _FAR_LATELY):
        yield "lately", (
            f"the last weeks average {_shown(fitted[is_recent].mean())} in the fit, and "
            f"{_shown(observed[is_recent].mean())} in the data, so do not run it on from there. "
            f"Leave out rows that are not yet complete, or try {freer}."
        )  # fmt: skip
    if series.has_weekdays:  # their effects are no fault of the model's
        weeks = ((series.times[-1] - series.times) // (7 * series.day)).astype(int)
        fitted, observed = np.bincount(weeks, fitted), np.bincount(weeks, observed)
    error = rms(fitted - observed)
    share = error / observed.max()
    if (
        share > _POOR_FIT and error**2 > 3 * one_case(series.values) * observed.mean()
    ):  # beyond chance
        yield "residuals", (
            f"the error is {share:.0%} of the peak. The data are noisy, or the model does not suit "
            f"them. Check what the series counts, or try {freer}."
        )  # fmt: skip


def _shown(count: float) -> str:
    return f"{count:,.0f}" if abs(count) >= 100 else f"{count:.3g}"


def _is_far(series: Series, fitted: Values, rows: np.ndarray | slice, share: float) -> bool:
    """By more than that share, and than counts differ by chance or a curve's tail matters."""
    expected, observed = fitted[rows].sum(), series.values[rows].sum()
    larger = max(expected, observed)
    chance = 4 * np.sqrt(
        larger * one_case(series.values) * (1 if series.flows else len(fitted[rows]))
    )
    tail = 0.01 * series.values.max() * len(fitted[rows]) if series.starts is None else 0.0
    return bool(abs(expected - observed) > share * larger + chance + tail)
