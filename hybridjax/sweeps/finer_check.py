"""A solve whose check took shorter steps, at every other recorded time.

The gap is then most of the solve's error, with its sign. That leaves little to spare for a measure
that the check does not see, such as a peak at a time between its own. And it allows a correction.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .accuracy import FLOAT32_ROUNDING, Accuracy, Errors
from .kernels import Measures
from .solving import Runs

_UNSEEN = 2.0
"""The factor on the gap of such a measure. A coarser check allows as much for every measure."""
_CORRECTED = 2 / 3
"""Of the error, after half of the correction: half, and some more for the check's rounding."""


class FinerCheck(NamedTuple):
    accuracy: Accuracy
    error_per_gap: float
    rounding: float
    runs: Runs
    check: Measures

    def error(self, share_left: float = 1.0) -> Errors:
        """`share_left` is of the error of each measure that the check sees."""
        gaps = self._gaps * np.where(self._is_seen, share_left, _UNSEEN)
        solved = dataclasses.replace(self.runs.measures, values=self.check.values - gaps)
        return self.accuracy.error_of(solved, self.check, self.error_per_gap, self.rounding)

    def corrected(self) -> tuple[np.ndarray, Errors]:
        """The values and their errors, with half of Richardson's correction where that is enough.

        The gap may also be the check's own rounding. So the truth lies between the solve and the
        whole correction, and the middle is taken.
        """
        error, less = self.error(), self.error(_CORRECTED)
        is_helped = self.accuracy.is_missed_by(error) & ~self.accuracy.is_missed_by(less)
        values = self.runs.measures.values
        may_be_exact = abs(self._gaps) <= FLOAT32_ROUNDING * abs(values)
        gaps = np.where(is_helped & self._is_seen & ~may_be_exact, self._gaps, 0.0)
        return values + self.error_per_gap / 2 * gaps, np.where(is_helped, less, error)

    @property
    def _gaps(self) -> np.ndarray:
        return self.check.values.astype(float) - self.runs.comparable

    @property
    def _is_seen(self) -> np.ndarray:
        """Whether every other time gives the measure to within the tolerance."""
        whole = self.runs.measures.values[: len(self.runs.comparable)]
        return np.isclose(self.runs.comparable, whole, self.accuracy.rtol, self.accuracy.atol)
