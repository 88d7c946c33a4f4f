"""Rules that a study makes for itself, which act at times that are known before it runs."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from .rule import AbstractRule, Moment

NO_EVENT = -1


class AbstractEvents(AbstractRule):
    """Attributes:
    times: At which it acts, or `None` if those are all decision times. That needs no more stops.
    """

    times: tuple[float, ...] | None = eqx.field(static=True)

    _minds_today: ClassVar[bool] = True

    @property
    def _samples(self) -> bool:
        return True

    def own_times(self) -> Numbers:
        return None if self.times is None else np.array(self.times)


def arranged(
    decisions: np.ndarray, *kinds: np.ndarray
) -> tuple[tuple[float, ...] | None, list[tuple[int, ...]]]:
    """A rule's `times`; and for each kind of event, the number of the one that is due at each."""
    leeway = 1e-9 * (decisions[-1] - decisions[0])

    def snapped(times: np.ndarray) -> np.ndarray:
        nearest = decisions[np.searchsorted(decisions, times - leeway).clip(max=len(decisions) - 1)]
        return np.where(np.abs(nearest - times) <= leeway, nearest, times)

    kinds = tuple(map(snapped, kinds))
    times = np.unique(np.concatenate(kinds))
    times = times[times > decisions[0]]
    is_on_timeline = np.isin(times, decisions).all()
    times = decisions[1:] if is_on_timeline else times
    numbers = []
    for kind in kinds:
        due = dict(zip(kind.tolist(), range(len(kind)), strict=True))
        numbers.append(tuple(due.get(time, NO_EVENT) for time in times.tolist()))
    return None if is_on_timeline else tuple(times.tolist()), numbers


def due_now(numbers: tuple[int, ...], moment: Moment) -> Array:
    return jnp.asarray(np.array(numbers, np.int32))[moment.index]
