"""Derivatives of a run that JAX would get wrong raise an error, and do not return a number.

The guards here change no value. Each acts only when JAX differentiates through it.
"""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ...aliases import Numbers, PyTree
from ...arrays import is_traced
from ...errors import InputError
from ...study.inputs import scale_of
from ...study.study import Study
from ..results.result import Result
from ..solvers.stepper import AbstractDeterministic, AbstractStepper
from .jumps import STATE_JUMP, forcing_of, step_parameters, time_jump
from .jumps_met import meets_state_jump, meets_time_jump

Solve = Callable[[Study, Numbers, AbstractStepper], Result]
Path = Sequence[object]
"""To a leaf of a study, as the names of attributes and the keys of dicts."""

_SECOND = "A second derivative {} would be wrong. Take finite differences of the gradient."


def guarded(solve: Solve, study: Study, times: Numbers, stepper: AbstractStepper) -> Result:
    """The run, with a guard on each derivative that is known to be wrong."""
    if not is_traced((study, times)):
        return solve(study, times, stepper)
    result = solve(_with_guards(solve, study, stepper), times, stepper)
    if study._has_crossings:
        guard = partial(_first_order, _SECOND.format('through a rule with timing = "crossing"'))
        return _mapped(guard, lambda path: path[0] != "study", result)
    peaks = {term.key for term in study.outcomes.of_kind("peak")}
    guard = partial(_first_order, _SECOND.format("of a peak"))
    return _mapped(guard, lambda path: path[0] == "_readings" and path[1] in peaks, result)


def _with_guards(solve: Solve, study: Study, stepper: AbstractStepper) -> Study:
    moves_state = partial(_moves_state, study)
    if not isinstance(stepper, AbstractDeterministic):
        return _mapped(_of_stochastic_run, moves_state, study)

    # A comparison need not make a jump, and the run need not reach it. Only a run can tell.
    arrays, rest = eqx.partition((study, stepper), eqx.is_array)

    def refusing(message: str, meets: Callable[[Result], Array], chosen: Callable) -> Study:
        def is_wrong(arrays: PyTree) -> Array:
            plain, stepper = eqx.combine(arrays, rest)
            return meets(solve(plain, None, stepper))

        leaves, others = eqx.partition(study, _mask(chosen, study))
        leaves = _refused_if(message, is_wrong, leaves, jax.lax.stop_gradient(arrays))
        return eqx.combine(leaves, others)

    forcing = forcing_of(study)
    if forcing.jumps_with_state:
        study = refusing(STATE_JUMP, meets_state_jump, moves_state)
    for name in set(forcing.jump_parameters).difference(study.inputs):
        study = refusing(time_jump(name), partial(meets_time_jump, name), partial(_holds, name))
    for name in step_parameters(study) if forcing.has_pulses else ():
        guard = partial(_first_order, _SECOND.format(f"in {name}, the time of a step,"))
        study = _mapped(guard, partial(_holds, name), study)
    return study


def _moves_state(study: Study, path: Path) -> bool:
    """False for what only prices a run: the cost, and parameters that only outcomes read."""
    if path[0] != "parameters" or not study._has_compartments:
        return path[0] != "cost"
    name = str(path[1])
    is_read = name in study._read or name in study._travel.names(study.model.living)
    return is_read or any(rule._reads(name) for rule in study.policy.rules)


def _holds(name: str, path: Path) -> bool:
    """Whether the leaf is a value of the parameter: the study's, a schedule's or an input's."""
    if path[0] == "inputs":
        return scale_of(str(path[1])) == name
    return tuple(path[:2]) == ("parameters", name) or tuple(path[-2:]) == ("values", name)


def _mask(chosen: Callable[[Path], bool], tree: PyTree) -> PyTree:
    """True at each chosen leaf that could be differentiated."""

    def is_chosen(keys: Sequence[object], leaf: PyTree) -> bool:
        path = [getattr(key, "name", getattr(key, "key", None)) for key in keys]
        return is_traced(leaf) and eqx.is_inexact_array(leaf) and chosen(path)

    return jax.tree_util.tree_map_with_path(is_chosen, tree)


def _mapped(
    guard: Callable[[Array], Array], chosen: Callable[[Path], bool], tree: PyTree
) -> PyTree:
    leaves, others = eqx.partition(tree, _mask(chosen, tree))
    return eqx.combine(jax.tree.map(guard, leaves), others)


@jax.custom_jvp
def _of_stochastic_run(value: Array) -> Array:
    return value


@_of_stochastic_run.defjvp
def _refuse_stochastic(values: PyTree, tangents: PyTree) -> PyTree:
    raise InputError(
        "A stochastic run has no derivative: its events are whole people. Differentiate the ODE, "
        "or compare ensembles with the same seeds."
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refused_if(message: str, is_wrong: Callable, leaves: PyTree, operands: PyTree) -> PyTree:
    return leaves


@_refused_if.defjvp
def _refuse_if(message: str, is_wrong: Callable, values: PyTree, tangents: PyTree) -> PyTree:
    leaves, operands = values
    must_refuse = is_wrong(jax.lax.stop_gradient(operands))
    if not is_traced(must_refuse) and must_refuse:
        raise InputError(message)
    one = eqx.error_if(jnp.ones(()), must_refuse, message)  # under `jit`, it raises as it runs
    return leaves, jax.tree.map(lambda tangent: one.astype(tangent.dtype) * tangent, tangents[0])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_order(message: str, value: Array) -> Array:
    return value


@_first_order.defjvp
def _with_marked_tangent(message: str, values: PyTree, tangents: PyTree) -> PyTree:
    return values[0], _marked.bind(tangents[0], values[0], message=message)


# The identity on a tangent, which refuses to be differentiated in the value beside it. Reverse
# mode never reaches the tangent of an unused result, so a peak does not spoil the Hessian of
# another outcome. A nested `custom_jvp` would raise for both.
_marked = Primitive("first_order_only")


def _marked_jvp(values: PyTree, tangents: PyTree, *, message: str) -> PyTree:
    if not isinstance(tangents[1], ad.Zero):
        raise InputError(message)
    tangent = _marked.bind(tangents[0], values[1], message=message)
    return _marked.bind(*values, message=message), tangent


def _marked_transpose(cotangent: PyTree, _: PyTree, value: Array, *, message: str) -> PyTree:
    is_unused = isinstance(cotangent, ad.Zero)
    return [cotangent if is_unused else _marked.bind(cotangent, value, message=message), None]


def _marked_batch(values: PyTree, axes: PyTree, *, message: str) -> PyTree:
    return _marked.bind(*values, message=message), axes[0]


_marked.def_impl(lambda tangent, _, message: tangent)
_marked.def_abstract_eval(lambda tangent, _, message: tangent)
mlir.register_lowering(_marked, lambda context, tangent, _, message: [tangent])
ad.primitive_jvps[_marked] = _marked_jvp
ad.primitive_transposes[_marked] = _marked_transpose
batching.primitive_batchers[_marked] = _marked_batch
