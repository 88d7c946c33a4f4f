"""Count and measure the waves of a run. It can be traced, so it serves as a sweep's measure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..simulation.results.result import Result


class _SoFar(NamedTuple):
    """What is known of the curve up to some time."""

    is_rising: Array
    peak: Array
    """The highest value of the latest wave."""
    peak_time: Array
    trough_before: Array
    """The lowest value before that wave."""
    trough: Array
    """The lowest value since the curve last turned down."""
    waves: Array
    first_peak_time: Array
    last_peak_time: Array
    amplitudes: Array
    """Their sum, over the waves that another rise has followed."""

    @property
    def latest_amplitude(self) -> Array:
        return self.peak - jnp.maximum(self.trough, self.trough_before)


def waves(result: Result, prominence: float = 0.05) -> dict[str, Array]:
    """The number of `waves` in the total infected, their mean `period` and their mean `amplitude`.

    A wave is a rise and then a fall, each by at least `prominence` of the curve's highest value.
    Its amplitude is its height above the higher of the troughs on either side. The period is the
    mean time between peaks, and 0 with fewer than two.
    """
    infected = result.total()
    least_change = prominence * infected.max()

    def step(so_far: _SoFar, point: tuple[Array, Array]) -> tuple[_SoFar, None]:
        time, value = point
        return _advanced(so_far, time, value, least_change), None

    zero = jnp.zeros((), infected.dtype)
    start = _SoFar(
        is_rising=jnp.asarray(False),
        peak=infected[0],
        peak_time=zero,
        trough_before=infected[0],
        trough=infected[0],
        waves=zero,
        first_peak_time=zero,
        last_peak_time=zero,
        amplitudes=zero,
    )
    end, _ = jax.lax.scan(step, start, (result.times, infected))
    ends_in_a_fall = ~end.is_rising & (end.waves > 0)
    amplitudes = end.amplitudes + jnp.where(ends_in_a_fall, end.latest_amplitude, 0.0)
    return {
        "waves": end.waves,
        "period": (end.last_peak_time - end.first_peak_time) / jnp.maximum(end.waves - 1, 1.0),
        "amplitude": amplitudes / jnp.maximum(end.waves, 1.0),
    }


def _advanced(so_far: _SoFar, time: Array, value: Array, least_change: Array) -> _SoFar:
    was_rising = so_far.is_rising
    turns_down = was_rising & (value < so_far.peak - least_change)
    turns_up = ~was_rising & (value > so_far.trough + least_change)
    is_new_peak = turns_up | (was_rising & (value > so_far.peak))
    is_first_wave = turns_down & (so_far.waves == 0)
    completes_a_wave = turns_up & (so_far.waves > 0)
    trough = jnp.where(was_rising, so_far.trough, jnp.minimum(so_far.trough, value))
    return _SoFar(
        is_rising=(was_rising | turns_up) & ~turns_down,
        peak=jnp.where(is_new_peak, value, so_far.peak),
        peak_time=jnp.where(is_new_peak, time, so_far.peak_time),
        trough_before=jnp.where(turns_up, so_far.trough, so_far.trough_before),
        trough=jnp.where(turns_down, value, trough),
        waves=so_far.waves + jnp.where(turns_down, 1.0, 0.0),
        first_peak_time=jnp.where(is_first_wave, so_far.peak_time, so_far.first_peak_time),
        last_peak_time=jnp.where(turns_down, so_far.peak_time, so_far.last_peak_time),
        amplitudes=so_far.amplitudes + jnp.where(completes_a_wave, so_far.latest_amplitude, 0.0),
    )
