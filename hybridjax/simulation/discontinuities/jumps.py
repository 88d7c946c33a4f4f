"""What is known of a study's jumps before it runs, and what to say of them."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from ...aliases import PyTree
from ...compiling.fingerprint import captured
from ...notes import warn
from ...study.keys import parameter_of
from ...study.study import Study
from ..loop.rules import problem_of
from ..problem import Problem, Window
from .forcing import Forcing
from .smoothness import described, moving_steps

STATE_JUMP = (
    "A rate jumps when the state passes a level, and a gradient would leave the jump out. Write it "
    'as a When with timing = "crossing", which has a true gradient, or make the rate continuous.'
)

T = TypeVar("T")


def forcing_of(study: Study) -> Forcing:
    return _examined(described, study)


def windows_of(study: Study) -> tuple[Window, ...]:
    return _examined(_windows, study)


def step_parameters(study: Study) -> tuple[str, ...]:
    """Those that move a step of `after`."""
    return _examined(moving_steps, study)


def _windows(problem: Problem) -> tuple[Window, ...]:
    return problem.windows


def _examined(question: Callable[[Problem], T], study: Study) -> T:
    leaves, structure = jax.tree.flatten(study)
    shapes = tuple(
        _Shape(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves
    )
    return _traced(question, structure, shapes, captured(*study._code))


class _Shape(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


@lru_cache(maxsize=192)
def _traced(
    question: Callable[[Problem], T], structure: PyTree, leaves: tuple[object, ...], _captured: str
) -> T:
    """`_captured` only keys the cache: a rate may read a global variable that has changed."""
    shapes = [jax.ShapeDtypeStruct(*leaf) if isinstance(leaf, _Shape) else leaf for leaf in leaves]
    abstract_study = jax.tree.unflatten(structure, shapes)
    return eqx.filter_eval_shape(lambda study: question(problem_of(study)), abstract_study)


def warn_of_jumps(study: Study, keys: Iterable[str]) -> None:
    """For a search in these keys, which runs even though a wrong gradient may mislead it."""
    names = {parameter_of(study, key) for key in keys}
    forcing = forcing_of(study)
    for name in forcing.jump_parameters:
        if name in names:
            warn(time_jump(name))


def time_jump(name: str) -> str:
    return (
        f"A rate compares the time with {name}. Where the rate jumps, the gradient in {name} is "
        f"wrong, as it leaves the jump out. Write the step as after({name}) in text or "
        f"x.after(p.{name}) in Python, or use a Schedule."
    )
