"""The cheapest stepper that suits a study, for searches that take thousands of gradients."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..study.options import options_for
from ..study.study import Study
from .rk4 import RK4
from .simulate import bare, make_stepper, solve
from .steppers import AbstractStepper, Fixed

_MOST_SUBSTEPS = 16


@eqx.filter_jit
def _infected(study: Study, substeps: Any) -> Array:
    return solve(study, None, Fixed(RK4(), substeps)).total()


def search_stepper(
    studies: Sequence[Study], rtol: float = 1e-3, adjoint: Any = None
) -> AbstractStepper:
    """The fewest RK4 steps that doubling changes by under `rtol`; or the study's adaptive solver, if it is stiff."""
    substeps = 1
    for study in studies:
        smooth = bare(
            study.replace(policy=study.policy.smoothed())
        )  # a flipped decision is no sign of a long step
        while True:
            coarse, fine = (
                np.asarray(_infected(smooth, np.asarray(n))) for n in (substeps, 2 * substeps)
            )
            with np.errstate(all="ignore"):
                if (
                    np.isfinite(fine).all()
                    and np.abs(fine - coarse).max() <= rtol * np.abs(fine).max()
                ):
                    break
            if (substeps := 2 * substeps) > _MOST_SUBSTEPS:
                return make_stepper(
                    **{"rtol": rtol / 100, "atol": 1e-6}
                    | options_for(study, "solver")
                    | {"substeps": None, "adjoint": adjoint}
                )
    return Fixed(RK4(), substeps)
