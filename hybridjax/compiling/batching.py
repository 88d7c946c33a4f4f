"""A `vmap` that keeps the batch on the last axis of every value, and not only at the ends.

JAX's own moves the batch to the front wherever an array is reshaped, broadcast or joined, or meets
one of another shape. XLA then stores those arrays with a handful of regions innermost, which is too
short for SIMD. So the function is traced for one run, and its operations are done again with one
more axis. Those operations have rules here, as have a few that XLA would not vectorise. The rest
are left to `vmap`, one at a time.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from ..aliases import PyTree
from .vectorising import FEW_TERMS, row_by_row, stored, sum_of_leading, wave

_ELEMENTWISE = {
    "add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "and", "or", "xor",
    "lt", "le", "gt", "ge", "eq", "ne", "select_n", "clamp",
}  # fmt: skip
_RESHAPING = {"concatenate", "broadcast_in_dim", "squeeze", "reshape"}
_REDUCTIONS = {
    "reduce_sum": sum_of_leading,
    "reduce_max": partial(row_by_row, jnp.maximum),
    "reduce_min": partial(row_by_row, jnp.minimum),
}


class _Value(NamedTuple):
    array: Array
    is_batched: bool


class Shared(NamedTuple):
    """An argument of `map_last` that all runs have in common. It has no axis for the batch."""

    value: PyTree


def _is_shared(node: PyTree) -> bool:
    return isinstance(node, Shared)


def map_last(
    function: Callable[..., PyTree], size: int, *arguments: PyTree, own_waves: bool = False
) -> PyTree:
    """Every array in the arguments and in the result has a last axis of this size.

    With `own_waves`, a sine or cosine that differs by run may differ from XLA's in its last digit.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array, is_leaf=_is_shared)

    def of_one_run(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            leaf.shape[:-1], leaf.dtype, weak_type=jax.typeof(leaf).weak_type
        )

    def unwrapped(node: PyTree) -> PyTree:
        return node.value if _is_shared(node) else node

    def traced(arrays: PyTree) -> PyTree:
        given = eqx.combine(arrays, rest, is_leaf=_is_shared)
        return function(*jax.tree.map(unwrapped, given, is_leaf=_is_shared))

    program, result = jax.make_jaxpr(traced, return_shape=True)(jax.tree.map(of_one_run, arrays))
    values = [_Value(leaf, True) for leaf in jax.tree.leaves(arrays)]
    found = _evaluated(program, values, size, own_waves)
    return jax.tree.structure(result).unflatten(_batched(value, size) for value in found)


def _evaluated(
    program: ClosedJaxpr, arguments: Sequence[_Value], size: int, own_waves: bool
) -> list[_Value]:
    jaxpr = program.jaxpr
    constants = [_Value(constant, False) for constant in program.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _applied(equation, [read(atom) for atom in equation.invars], size, own_waves)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _applied(
    equation: JaxprEqn, operands: list[_Value], size: int, own_waves: bool
) -> list[_Value]:
    primitive = equation.primitive

    def plain(*arrays: Array) -> list[Array]:
        with equation.ctx.manager:
            found = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
        return found if primitive.multiple_results else [found]

    if not any(operand.is_batched for operand in operands):
        return [_Value(array, False) for array in plain(*(array for array, _ in operands))]
    if primitive.name == "jit":
        return _evaluated(equation.params["jaxpr"], operands, size, own_waves)
    if primitive.name in _ELEMENTWISE:
        # XLA fuses these broadcasts away.
        shape = equation.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
        [found] = plain(*(_filled(operand, shape, size) for operand in operands))
        return [_Value(found, True)]
    if primitive.name in _RESHAPING:
        arrays = [_batched(operand, size) for operand in operands]
        return [_Value(_reshaped(equation, arrays, size), True)]
    first = operands[0].array
    if own_waves and primitive.name in {"sin", "cos"} and first.dtype.name == "float64":
        return [_Value(wave(primitive.name, first), True)]
    if primitive.name in _REDUCTIONS and _is_long_and_leading(first, equation.params["axes"]):
        return [_Value(_REDUCTIONS[primitive.name](first, len(equation.params["axes"])), True)]
    if primitive.name == "dot_general":
        operands = [_Value(stored(one.array), True) if one.is_batched else one for one in operands]
    axes = [-1 if operand.is_batched else None for operand in operands]
    found = jax.vmap(plain, axes, -1)(*(array for array, _ in operands))
    return [_Value(array, True) for array in found]


def _is_long_and_leading(summed: Array, axes: tuple[int, ...]) -> bool:
    terms = math.prod(summed.shape[: len(axes)])
    is_leading = sorted(axes) == list(range(len(axes)))
    return is_leading and terms > FEW_TERMS and summed.size > 0 and summed.dtype.kind == "f"


def _reshaped(equation: JaxprEqn, arrays: list[Array], size: int) -> Array:
    name, settings = equation.primitive.name, equation.params
    if name == "concatenate":
        return jax.lax.concatenate(arrays, settings["dimension"])
    [array] = arrays
    if name == "squeeze":
        return jax.lax.squeeze(array, settings["dimensions"])
    if name == "reshape":
        order = settings["dimensions"] or range(array.ndim - 1)
        return jax.lax.reshape(array, (*settings["new_sizes"], size), (*order, array.ndim - 1))
    shape = settings["shape"]
    axes = (*settings["broadcast_dimensions"], len(shape))
    return jax.lax.broadcast_in_dim(array, (*shape, size), axes)


def _batched(value: _Value, size: int) -> Array:
    return value.array if value.is_batched else _filled(value, jax.typeof(value.array).shape, size)


def _filled(value: _Value, shape: tuple[int, ...], size: int) -> Array:
    """Broadcast to this shape and the batch, from one of as many axes or of none."""
    own = len(jax.typeof(value.array).shape) - value.is_batched
    axes = [*range(own), len(shape)] if value.is_batched else range(own)
    return jax.lax.broadcast_in_dim(value.array, (*shape, size), tuple(axes))
