"""A warning for a derivative in the time of a jump, which JAX gives as zero for a comparison."""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..aliases import PyTree
from ..arrays import is_traced
from ..compiling.fingerprint import captured
from ..notes import warn
from ..study.keys import parameter_of
from ..study.study import Study
from .control import problem_of
from .forcing import Forcing
from .problem import Window
from .smoothness import described


def forcing_of(study: Study) -> Forcing:
    forcing, _ = _examined(study)
    return forcing


def windows_of(study: Study) -> tuple[Window, ...]:
    _, windows = _examined(study)
    return windows


def _examined(study: Study) -> tuple[Forcing, tuple[Window, ...]]:
    leaves, structure = jax.tree.flatten(study)
    shapes = tuple(
        _Shape(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves
    )
    return _traced(structure, shapes, captured(*study._code))


class _Shape(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


@lru_cache(maxsize=64)
def _traced(
    structure: PyTree, leaves: tuple[object, ...], _captured: str
) -> tuple[Forcing, tuple[Window, ...]]:
    """`_captured` only keys the cache: a rate may read a global variable that has changed."""
    shapes = [jax.ShapeDtypeStruct(*leaf) if isinstance(leaf, _Shape) else leaf for leaf in leaves]
    abstract_study = jax.tree.unflatten(structure, shapes)

    def examine(study: Study) -> tuple[Forcing, tuple[Window, ...]]:
        problem = problem_of(study)
        return described(problem), problem.windows

    return eqx.filter_eval_shape(examine, abstract_study)


def warn_of_jumps(study: Study, keys: Iterable[str]) -> None:
    """For a task that differentiates in these keys."""
    names = {parameter_of(study, key) for key in keys} - {None}
    if not names:
        return
    for name in sorted(forcing_of(study).jump_parameters):
        if name in names:
            _warn(name)


def watched(study: Study) -> Study:
    """The study, which now warns if it is differentiated in such a time."""
    if not is_traced(study.parameters):
        return study
    names = forcing_of(study).jump_parameters
    if not names:
        return study
    marked = {
        name: jax.tree.map(partial(_marked, name), study.parameters[name])
        for name in names
        if name in study.parameters
    }
    return eqx.tree_at(lambda study: study.parameters, study, study.parameters | marked)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(name: str, value: Array) -> Array:
    return value


@_marked.defjvp
def _marked_derivative(
    name: str, values: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    _warn(name)
    return values[0], tangents[0]


def _warn(name: str) -> None:
    warn(
        f"A rate compares the time with {name}. If the rate jumps there, the gradient in {name} is "
        f"wrong, as it leaves the jump out. Write the step as after({name}) in text or "
        f"x.after(p.{name}) in Python, or use a Schedule."
    )
