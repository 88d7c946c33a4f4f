"""How many fixed steps a study needs, for searches that take thousands of gradients."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..errors import ComputationError
from .rk4 import RK4
from .simulate import bare, solve
from .steppers import Fixed
from .study import Study

_MOST_SUBSTEPS = 128


@eqx.filter_jit
def _infected(study: Study, substeps: Array) -> Array:
    return solve(study, None, Fixed(RK4(), substeps)).total()


def enough_substeps(studies: Sequence[Study], rtol: float = 1e-3) -> int:
    """The fewest RK4 steps a recorded time, as a power of two, that doubling changes by under `rtol`."""
    substeps = 1
    for study in studies:
        smooth = bare(study.replace(policy=study.policy.smoothed()))  # a flipped decision is no sign of a long step
        while True:
            coarse, fine = (np.asarray(_infected(smooth, np.asarray(n))) for n in (substeps, 2 * substeps))
            with np.errstate(all="ignore"):
                if np.isfinite(fine).all() and np.abs(fine - coarse).max() <= rtol * np.abs(fine).max():
                    break
            if (substeps := 2 * substeps) > _MOST_SUBSTEPS:
                raise ComputationError(
                    "The model is too stiff for fixed steps somewhere in this range. Narrow the range, or "
                    "lower timeline.resolution."
                )
    return substeps
