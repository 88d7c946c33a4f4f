"""Futures: each is a draw of the uncertain values, with its own drift, reports and chance."""

from collections.abc import Sequence

import numpy as np

from ..arrays import whole
from ..study.draws import Draws
from ..study.study import Study
from .simulate import has_chance

USUAL_FUTURES = 200
_MOST_FUTURES = 10_000_000


def futures_of(
    study: Study, draws: Draws | None, replicates: object, varied: Sequence[str]
) -> Draws | None:
    """One a draw, unless there are `replicates`. A study with no chance has just its draws."""
    if replicates is None and not has_chance(study, [*varied, *(draws.keys if draws else ())]):
        return draws
    usual = draws.count if draws and draws.keys else USUAL_FUTURES
    return numbered(study, draws, 0, checked_count(usual if replicates is None else replicates))


def checked_count(replicates: object) -> int:
    return whole("replicates", replicates, 1, _MOST_FUTURES)


def numbered(study: Study, draws: Draws | None, first: int, count: int) -> Draws:
    """Future n has the seed `study.seed + n`, as in an ensemble. They take the draws in turn.

    So the same future has the same random numbers in every scenario.
    """
    draws = draws or Draws((), np.zeros((0, 1)))
    seeds = (int(study.seed) + first + np.arange(count)) % 2**32
    values = draws.values[:, np.arange(count) % draws.count]
    return Draws((*draws.keys, "seed"), np.vstack([values, seeds]))
