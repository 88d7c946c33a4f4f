"""Every point that a search has tried."""

from typing import NamedTuple

import numpy as np

from .box import Points
from .goal import Scores


class Trials(NamedTuple):
    """Each array has an entry for each point.

    Attributes:
        widths: Of the sigmoid whose gradient was followed there, or 0.
        smooth_costs: Under that sigmoid, or NaN.
    """

    starts: np.ndarray
    steps: np.ndarray
    points: Points
    widths: np.ndarray
    smooth_costs: np.ndarray
    hard: Scores
