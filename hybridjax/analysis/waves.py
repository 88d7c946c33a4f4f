"""Count and measure the waves of a run. It can be traced, so it serves as a sweep's measure."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..simulation.result import Result


def waves(result: Result, prominence: float = 0.05) -> dict[str, Array]:
    """The number of `waves` in the total infected, their mean `period` and their mean `amplitude`.

    A wave is a rise and then a fall, each by at least `prominence` of the curve's highest value. Its
    amplitude is its height above the higher of the troughs on either side. The period is the mean time
    between peaks, and 0 with fewer than two.
    """
    infected, times = result.total(), result.times
    least = prominence * infected.max()

    def step(state: dict[str, Array], point: Any) -> tuple[dict[str, Array], None]:
        time, value = point
        rising, peak, trough = state["rising"], state["peak"], state["trough"]
        turns_down, turns_up = rising & (value < peak - least), ~rising & (value > trough + least)
        higher = turns_up | (rising & (value > peak))
        finished = turns_up & (state["count"] > 0)
        return {
            "rising": (rising | turns_up) & ~turns_down,
            "peak": jnp.where(higher, value, peak),
            "peak_time": jnp.where(higher, time, state["peak_time"]),
            "trough": jnp.where(
                turns_down, value, jnp.where(rising, trough, jnp.minimum(trough, value))
            ),
            "before": jnp.where(turns_up, trough, state["before"]),
            "count": state["count"] + jnp.where(turns_down, 1.0, 0.0),
            "first": jnp.where(
                turns_down & (state["count"] == 0), state["peak_time"], state["first"]
            ),
            "last": jnp.where(turns_down, state["peak_time"], state["last"]),
            "heights": state["heights"]
            + jnp.where(finished, peak - jnp.maximum(trough, state["before"]), 0.0),
        }, None

    start = dict.fromkeys(
        ["peak_time", "count", "first", "last", "heights"], jnp.zeros((), infected.dtype)
    )
    start |= dict.fromkeys(["peak", "trough", "before"], infected[0]) | {
        "rising": jnp.asarray(False)
    }
    end = jax.lax.scan(step, start, (times, infected))[0]
    count = end["count"]
    unfinished = jnp.where(
        ~end["rising"] & (count > 0), end["peak"] - jnp.maximum(end["trough"], end["before"]), 0.0
    )
    return {
        "waves": count,
        "period": (end["last"] - end["first"]) / jnp.maximum(count - 1, 1.0),
        "amplitude": (end["heights"] + unfinished) / jnp.maximum(count, 1.0),
    }
