"""The tolerance of a sweep, and a scenario's error as estimated from two solves of it.

The gap between the two sets of measures estimates their global error. The gap between the two
margins of each decision does the same for those, since both solves may fall on the wrong side of
a threshold.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .kernels import Measures

Errors = Float[np.ndarray, " scenario"]

FLOAT32_ROUNDING = 2e-6
"""What a few hundred steps gather. The gap between two solves cannot be trusted to show it."""


class Accuracy(NamedTuple):
    rtol: float = 1e-4
    atol: float = 1e-9
    float64: bool = True
    """For the first solve. Those that follow it are in float64 if JAX is."""

    def is_missed_by(self, error: Errors) -> Bool[np.ndarray, " scenario"]:
        """An error of NaN misses it too."""
        return ~(error <= self.rtol)

    def error_of(
        self, fine: Measures, coarse: Measures, error_per_gap: float, rounding: float = 0.0
    ) -> Errors:
        """The relative error of the worst measure of `fine`.

        It is infinite if a decision is closer than its own error, or if it is still in doubt
        whether a compartment goes below zero.
        """
        better, worse = (found.values[: len(fine.names)] for found in (fine, coarse))
        with np.errstate(all="ignore"):
            gaps = abs(better - worse) / (abs(better) + self.atol / self.rtol)
            margin_errors = abs(fine.margins - coarse.margins) * error_per_gap + rounding
            has_close_call = (fine.margins < margin_errors).any(axis=0)
            # A compartment that the steps alone take below zero rises as they shorten.
            coarse_depth = 0.0 if coarse.depth is None else coarse.depth
            is_depth_settled = abs(fine.depth - coarse_depth) < 0.1 * fine.depth
            is_sign_in_doubt = (fine.depth > 0) & ~is_depth_settled
        error = gaps.max(axis=0).astype(float) * error_per_gap + rounding
        return np.where(has_close_call | is_sign_in_doubt, np.inf, error)
