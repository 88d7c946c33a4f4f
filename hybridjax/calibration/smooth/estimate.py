"""The intervals and draws of a smooth fit, from the Gaussian around it."""

import numpy as np
from scipy.special import ndtri

from ...analysis.reproduction import EffectiveReproduction
from ...config import one_blas_thread
from ...errors import listing
from ...parallel.threads import in_threads
from ...study.calendar import Calendar
from ..intervals import Intervals
from ..review import warn_of_idle_values
from ..uncertainty import Band, is_identified, positive_band
from .smoother import Smoother

_DIFFERENCE_STEP = 1e-6
_NEAR = 0.1
"""In standard deviations, how closely a draw must follow its linear curves."""


def fitted_values(smoother: Smoother) -> np.ndarray:
    """The model's own, end to end, without weekday effects."""
    rows = enumerate(smoother.reportings)
    return np.concatenate([smoother.read(smoother.totals, at, one.series) for at, one in rows])


def intervals_of(smoother: Smoother, effective_r: EffectiveReproduction, level: float) -> Intervals:
    structure, posterior = smoother.structure, smoother.linear.posterior
    reach = ndtri((1 + level) / 2)
    pairs = zip(smoother.block_of, smoother.linear.log_slopes, strict=True)
    log_variances = np.concatenate([posterior.variances(block, rows) for block, rows in pairs])

    flat = smoother.flat
    sd = np.zeros(len(flat))
    for block in np.unique(structure.blocks):
        is_own = structure.blocks == block
        rows = structure.in_unknowns(structure.directions[:, is_own].T)
        sd[is_own] = np.sqrt(posterior.variances(block, rows))
    prior_sd = smoother.curves.prior_sd.on(structure.centre.breaks).flat()
    return Intervals(
        curves=positive_band(fitted_values(smoother), reach * np.sqrt(log_variances)),
        reproduction=_reproduction_band(smoother, effective_r, reach),
        coordinates=Band(flat - reach * sd, flat + reach * sd),
        identified=is_identified(sd, prior_sd),
    )


def _reproduction_band(
    smoother: Smoother, effective_r: EffectiveReproduction, reach: float
) -> Band:
    structure, flat = smoother.structure, smoother.flat
    values = effective_r(smoother.tracks.run(flat))
    if np.isnan(values).all():
        return Band(values, values)
    points = flat + _DIFFERENCE_STEP * structure.directions
    moved = in_threads(lambda point: effective_r(smoother.tracks.run(point)), points)
    log_slopes = (np.array(moved) - values) / (values + 1e-300) / _DIFFERENCE_STEP
    by_block = log_slopes.reshape(len(moved), len(values), -1).T
    variances = [
        smoother.linear.posterior.variances(block, structure.in_unknowns(rows))
        for block, rows in enumerate(by_block)
    ]
    return positive_band(values, reach * np.sqrt(variances).T.reshape(values.shape))


@one_blas_thread
def smooth_draws(smoother: Smoother, count: int, seed: int) -> np.ndarray:
    """A row a draw, in the fit's coordinates. Each is bent like a step, to keep to the band."""
    random = np.random.default_rng([seed, 1])
    shifts = [smoother.linear.posterior.drawn(random) for _ in range(count)]
    bent = in_threads(lambda shift: smoother.bent(shift, _NEAR)[0], shifts)
    return np.array([smoother.structure.flat(unknowns) for unknowns in bent])


def review_smooth_values(smoother: Smoother) -> None:
    """Warn of each value that no series depends on."""
    structure = smoother.structure
    is_felt = np.zeros((len(smoother.unknowns), len(structure.directions)), bool)
    for number, (one, block) in enumerate(zip(smoother.reportings, smoother.block_of, strict=True)):
        is_felt[block] |= smoother.read(smoother.slopes, number, one.series).any(axis=0)
    # A pooled value matters in a region with no data too, since it has the others' mean.
    matters = is_felt.any(axis=0) @ (structure.directions != 0)
    warn_of_idle_values(smoother.curves, structure.centre.at(matters))


def outlier_notes(smoother: Smoother, calendar: Calendar) -> list[str]:
    """The latest rows are named first, since they matter most for what comes next."""
    times: dict[str, list[float]] = {}
    for one in smoother.reportings:
        times.setdefault(one.series.share_name, []).extend(one.series.times[one.outliers])
    notes = []
    for name, own in times.items():
        if own:
            dates = [str(date)[:10] for date in calendar.dates(np.unique(own)[::-1])]
            notes.append(
                f"{name}: {len(own)} row(s) are outliers, such as bulk corrections, and count for "
                f'little: {listing(dates, 5)}. Under the loss "negative-binomial" they count fully.'
            )
    return notes
