"""How finely a study must be solved. Every task that chooses its own steps does so here.

A level is a solve, and a second one that checks it. The gap between their results gives the error
of the first, by Richardson's argument. A task goes through the levels until that is small enough:
a fit or a search for all its runs at once, and a sweep for each scenario by itself.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Literal, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..decisions.switches import Sigmoid
from ..study.study import Study
from .simulate import bare, solve
from .solvers.options import SolverOptions
from .solvers.rk4 import RK4
from .solvers.stepper import AbstractStepper, Fixed

Found = TypeVar("Found")
Method = Literal["fixed", "check", "explicit", "implicit"]
"""RK4; the same with less recorded, for a check; and Diffrax's Tsit5 and Kvaerno5."""

ADAPTIVE: tuple[Method, ...] = ("explicit", "implicit")
MOST_IN_A_SEARCH = 16
"""A model that needs more steps a recorded time is stiff, and its adaptive solver is quicker."""


class Solve(NamedTuple):
    method: Method
    setting: float
    """The steps a recorded time; or the tolerance, for an adaptive method."""
    float64: bool = True


class Level(NamedTuple):
    solve: Solve
    check: Solve

    @property
    def has_finer_check(self) -> bool:
        return self.solve.method == "fixed" and self.check.setting > self.solve.setting

    def error_per_gap(self, shrinkage: float) -> float:
        """The solve's error as a multiple of the gap, if half the step divides an error by this."""
        if self.solve.method in ADAPTIVE:
            return 1 / 2
        halvings = math.log2(self.solve.setting / self.check.setting)
        return 1 / abs(shrinkage**halvings - 1)


def in_turn(solves: Sequence[Solve]) -> list[Level]:
    """Each checked by the one before."""
    return list(map(Level, solves[1:], solves))


def doublings(first: float, most: float, float64: bool = True) -> list[Level]:
    """From twice `first` steps up to `most`."""
    count = math.floor(math.log2(most / first)) + 1
    return in_turn([Solve("fixed", first * 2**times, float64) for times in range(count)])


def first_enough(
    levels: Iterable[Level],
    solved: Callable[[Solve], Found],
    is_enough: Callable[[Level, Found, Found], bool],
) -> Level | None:
    """`is_enough` takes a level, and what its solve and its check found. None is made twice."""
    solved = cache(solved)
    for level in levels:
        if is_enough(level, solved(level.solve), solved(level.check)):
            return level
    return None


def fewest_substeps(
    solved: Callable[[int], Found],
    agree: Callable[[Found, Found], bool],
    first: int = 1,
    most: int = MOST_IN_A_SEARCH,
) -> int | None:
    """The fewest RK4 steps whose results agree with those of twice as many, which come second."""
    level = first_enough(
        doublings(first, 2 * most),
        lambda solve: solved(int(solve.setting)),
        lambda _, fine, coarse: agree(coarse, fine),
    )
    return None if level is None else int(level.check.setting)


def are_close(coarse: Numbers, fine: Numbers, rtol: float) -> bool:
    """Whether two curves differ by at most `rtol` of the second's peak."""
    with np.errstate(all="ignore"):
        is_close = (np.abs(fine - coarse) <= rtol * np.abs(fine).max(initial=0)).all()
    return bool(is_close and np.isfinite(fine).all())


def search_stepper(
    studies: Sequence[Study], rtol: float = 1e-3, adjoint: diffrax.AbstractAdjoint | None = None
) -> AbstractStepper:
    """For a search that takes thousands of gradients: RK4 that suits the infected of each study."""
    substeps = 1
    for study in studies:
        # A flipped decision is no sign of a long step.
        smooth = bare(study.replace(policy=study.policy._annealed(Sigmoid())))
        agree = partial(are_close, rtol=rtol)
        substeps = fewest_substeps(partial(_infected, smooth), agree, substeps)
        if substeps is None:
            own = SolverOptions.of(study).or_else(rtol=rtol / 100, atol=1e-6)
            return own._replace(substeps=None, adjoint=adjoint).stepper()
    return Fixed(RK4(), substeps)


def _infected(study: Study, substeps: int) -> np.ndarray:
    return np.asarray(_compiled_infected(study, np.asarray(substeps)))


@eqx.filter_jit
def _compiled_infected(study: Study, substeps: Numbers) -> Array:
    return solve(study, None, Fixed(RK4(), substeps)).total()
