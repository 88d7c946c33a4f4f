"""The programs inside a traced program, read alike in every supported JAX.

In JAX 0.10 a `ClosedJaxpr` holds a `Jaxpr` and its constants. By 0.12 the two are one class, whose
`.jaxpr` is itself. So nothing may tell them apart by their type.
"""

from typing import NamedTuple, TypeGuard

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_CALLS = {
    "jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call",
}  # fmt: skip
"""The operations whose results are those of their one program, for their own operands."""


def is_program(value: object) -> TypeGuard[Jaxpr | ClosedJaxpr]:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def closed(program: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """With no constants, if it holds none. Any that it lacks come before its other arguments."""
    if isinstance(program, ClosedJaxpr):
        return program
    if program.constvars:
        names = program.debug_info._replace(arg_names=None)
        arguments = [*program.constvars, *program.invars]
        program = program.replace(constvars=[], invars=arguments, debug_info=names)
    return ClosedJaxpr(program, ())


def inner_programs(equation: JaxprEqn) -> list[ClosedJaxpr]:
    """Those among its settings, whatever the operation."""
    settings = jax.tree.leaves(dict(equation.params))
    return [closed(setting) for setting in settings if is_program(setting)]


def is_call(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _CALLS and len(inner_programs(equation)) == 1


class Scan(NamedTuple):
    """Which of a scan's operands are which. Their shapes tell, where its settings vary with JAX."""

    body: ClosedJaxpr
    fixed: slice
    carried: slice
    scanned: slice
    carried_results: slice

    @classmethod
    def of(cls, equation: JaxprEqn) -> "Scan":
        [body] = inner_programs(equation)

        def count_unstacked(outside: list, inside: list) -> int:
            pairs = zip(outside, inside, strict=True)
            return sum(outer.aval.ndim == inner.aval.ndim for outer, inner in pairs)

        carried = count_unstacked(list(equation.outvars), list(body.jaxpr.outvars))
        end = count_unstacked(list(equation.invars), list(body.jaxpr.invars))
        start = end - carried
        return cls(body, slice(start), slice(start, end), slice(end, None), slice(carried))
