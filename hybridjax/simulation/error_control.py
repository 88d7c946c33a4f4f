"""The cheapest stepper that suits a study, for searches that take thousands of gradients."""

from collections.abc import Sequence

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, Options
from ..decisions.switches import Sigmoid
from ..study.options import options_for
from ..study.study import Study
from .simulate import bare, solve
from .solvers.options import make_stepper
from .solvers.rk4 import RK4
from .solvers.stepper import AbstractStepper, Fixed

_MOST_SUBSTEPS = 16


def search_stepper(
    studies: Sequence[Study], rtol: float = 1e-3, adjoint: diffrax.AbstractAdjoint | None = None
) -> AbstractStepper:
    """The fewest RK4 steps that suit all the studies; or, if one is stiff, its adaptive solver."""
    substeps = 1
    for study in studies:
        # A flipped decision is no sign of a long step.
        smooth = bare(study.replace(policy=study.policy._annealed(Sigmoid())))
        while not _is_enough(smooth, substeps, rtol):
            substeps *= 2
            if substeps > _MOST_SUBSTEPS:
                tolerances: Options = {"rtol": rtol / 100, "atol": 1e-6}
                options = tolerances | options_for(study, "solver")
                return make_stepper(**options | {"substeps": None, "adjoint": adjoint})
    return Fixed(RK4(), substeps)


def _is_enough(study: Study, substeps: int, rtol: float) -> bool:
    """Whether twice as many steps change the infected by less than `rtol` of their peak."""
    coarse = np.asarray(_infected(study, np.asarray(substeps)))
    fine = np.asarray(_infected(study, np.asarray(2 * substeps)))
    with np.errstate(all="ignore"):
        is_close = np.abs(fine - coarse).max() <= rtol * np.abs(fine).max()
    return bool(np.isfinite(fine).all() and is_close)


@eqx.filter_jit
def _infected(study: Study, substeps: Numbers) -> Array:
    return solve(study, None, Fixed(RK4(), substeps)).total()
