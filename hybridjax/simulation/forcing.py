"""Where a vector field jumps, bends or turns in time, read from the operations that it performs on `t`.

A solver samples the field at a few times in each step, so a brief pulse can pass between them unseen. But a pulse
is built from comparisons and differences such as `t - arrival`, and those change sign for good as it passes. So the
field is traced, and each such value that depends on time and not on the state is a signal. The loop ends a step
wherever a signal changes.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun
from jaxtyping import Array, Float

from ..arrays import is_traced

Slope = Callable[[Array, Any, dict[str, Any]], Any]
Sources = frozenset[object]
"""What a value depends on: `_TIME`, `_STATE`, and parameters by name."""

_TIME, _STATE = object(), object()

_STAIRS = {"floor", "ceil", "round", "sign"}
_JUMPS = {"lt", "le", "gt", "ge", "rem"} | _STAIRS
_BENDS = {"abs", "max", "min", "clamp"}
_LINEAR = {"add", "sub", "neg", "broadcast_in_dim", "reshape", "convert_element_type"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}


def _quarter_turns(angle: Array) -> Array:
    return jnp.floor(angle * (2 / math.pi))


_SIGNALS: dict[str, Callable[..., Array]] = {
    "add": lambda a, b: a > -b,
    "abs": lambda a: a > 0,
    "clamp": lambda lower, a, upper: jnp.where(a < lower, -1, jnp.where(a > upper, 1, 0)),
    "rem": lambda a, b: jnp.floor(a / b),
    **dict.fromkeys(["sub", "max", "min"], lambda a, b: a > b),
    **dict.fromkeys(["sin", "cos", "tan"], _quarter_turns),
}
"""For an operation on floats: a function of its operands that is constant while nothing sudden can happen."""


class Forcing(NamedTuple):
    """How a vector field depends on time, and whether it is smooth."""

    reads_time: bool
    has_signals: bool
    signal_parameters: frozenset[str]
    """Those on which the signals depend."""
    bends_with_state: bool
    """Whether it has a corner in the state, as `min(doses, S)` has."""
    jumps_with_state: bool
    """Whether it compares the state with something, as `where(I > 100, a, b)` does."""
    holds_arrays: bool
    """Whether it closes over arrays, whose precision is then fixed."""
    jump_parameters: tuple[str, ...]
    """Those that are compared with the time. A derivative in one of them misses the jump that it moves."""


@dataclass
class _Findings:
    signals: list[Array] = field(default_factory=list)
    signal_sources: set[object] = field(default_factory=set)
    jump_sources: set[object] = field(default_factory=set)
    on_state: set[str] = field(default_factory=set)
    """The operations that take the state."""
    reads_time: bool = False
    holds_arrays: bool = False


def describe(slope: Slope, t: Array, x: Any, parameters: Mapping[str, Any]) -> Forcing:
    found = _Findings()
    jax.eval_shape(
        lambda t, x, parameters: _examine(slope, t, x, parameters, found), t, x, parameters
    )
    return Forcing(
        reads_time=found.reads_time,
        has_signals=bool(found.signals),
        signal_parameters=frozenset(name for name in parameters if name in found.signal_sources),
        bends_with_state=bool(found.on_state & _BENDS),
        jumps_with_state=bool(found.on_state & _JUMPS),
        holds_arrays=found.holds_arrays,
        jump_parameters=tuple(name for name in parameters if name in found.jump_sources),
    )


def signals(
    slope: Slope, t: Array, x: Any, parameters: Mapping[str, Any]
) -> Float[Array, " signal"]:
    """Numbers that stay the same from one time to another if the field does nothing sudden in between."""
    found = _Findings()
    _examine(slope, t, x, parameters, found)
    return jnp.nan_to_num(
        jnp.concatenate([jnp.ravel(signal).astype(float) for signal in found.signals])
    )


def _examine(
    slope: Slope, t: Array, x: Any, parameters: Mapping[str, Any], found: _Findings
) -> None:
    arguments = (t, x, dict(parameters))
    marks = [_TIME] + [_STATE] * len(jax.tree.leaves(x))
    marks += [name for name in sorted(parameters) for _ in jax.tree.leaves(parameters[name])]
    traced = jax.make_jaxpr(slope)(*arguments)
    found.holds_arrays = _holds_arrays(traced)
    _walk(traced, jax.tree.leaves(arguments), [frozenset([mark]) for mark in marks], found)


def _holds_arrays(program: ClosedJaxpr) -> bool:
    inner = (
        value for equation in program.jaxpr.eqns for value in jax.tree.leaves(dict(equation.params))
    )
    programs = [value for value in inner if isinstance(value, ClosedJaxpr)]
    return any(not is_traced(constant) for constant in program.consts) or any(
        map(_holds_arrays, programs)
    )


def _walk(
    program: ClosedJaxpr, arguments: Sequence[Any], marks: Sequence[Sources], found: _Findings
) -> None:
    sources: dict[Var, Sources] = dict(zip(program.jaxpr.invars, marks, strict=True))
    watched = []
    for equation in program.jaxpr.eqns:
        operands = [
            sources.get(v, frozenset()) if isinstance(v, Var) else frozenset()
            for v in equation.invars
        ]
        together = frozenset().union(*operands)
        sources |= dict.fromkeys(equation.outvars, together)
        name = equation.primitive.name
        found.reads_time |= _TIME in together
        if name in _CALLS or name == "cond":
            watched += [(equation, operands)] if together & {_TIME, _STATE} else []
        elif _STATE in together:
            found.on_state.add(name)
        elif _TIME in together:
            watched.append((equation, operands))
            found.jump_sources |= together if name in _JUMPS else set()
    harmless = _harmless_sums(program, sources)
    watched = [
        (equation, operands)
        for equation, operands in watched
        if not harmless.intersection(equation.outvars)
    ]
    if not watched:
        return

    # The same program, made to return what the watched operations take and give. XLA drops the rest of it.
    wanted = [
        variable for equation, _ in watched for variable in (*equation.invars, *_results(equation))
    ]
    values = iter(_evaluated(program, wanted, arguments))
    for equation, operands in watched:
        given = [next(values) for _ in equation.invars]
        results = [next(values) for _ in _results(equation)]
        name = equation.primitive.name
        if name in _CALLS or name == "cond":
            skipped = int(name == "cond")  # its first operand chooses the branch
            for inner in _inner_programs(equation):
                _walk(inner, given[skipped:], operands[skipped:], found)
            continue
        new = [
            value
            for value in results
            if name in _STAIRS or not jnp.issubdtype(value.dtype, jnp.inexact)
        ]
        if not new and name in _SIGNALS:
            new = [_SIGNALS[name](*given)]
        if new:
            found.signals += new
            found.signal_sources.update(*operands)


def _harmless_sums(program: ClosedJaxpr, sources: Mapping[Var, Sources]) -> set[Var]:
    """Sums and differences that only scale the field, as `1 + a * cos(t)` does. No pulse can form round their zeros."""
    shaping = {variable for variable in program.jaxpr.outvars if isinstance(variable, Var)}
    harmless = set()
    for equation in reversed(program.jaxpr.eqns):
        name, operands = equation.primitive.name, [v for v in equation.invars if isinstance(v, Var)]
        timed = [variable for variable in operands if _TIME in sources.get(variable, ())]
        if any(
            _STATE in sources.get(variable, ()) for variable in operands
        ) and name not in _CALLS | {"cond"}:
            continue
        is_scaling = len(timed) == 1 and (
            name == "mul" or (name == "div" and timed[0] is equation.invars[0])
        )
        if not (name in _LINEAR or is_scaling) or shaping.intersection(equation.outvars):
            shaping.update(timed)
        elif name in {"add", "sub"}:
            harmless.update(equation.outvars)
    return harmless


def _results(equation: JaxprEqn) -> list[Var]:
    """Those that are kept, and are plain numbers."""
    return [
        variable
        for variable in equation.outvars
        if type(variable) is Var and not jnp.issubdtype(variable.aval.dtype, jax.dtypes.extended)  # pyright: ignore[reportAttributeAccessIssue]
    ]


def _inner_programs(equation: JaxprEqn) -> Iterator[ClosedJaxpr]:
    for name in ("jaxpr", "call_jaxpr"):
        if name in equation.params:
            yield equation.params[name]
    yield from equation.params.get("branches", ())


def _evaluated(program: ClosedJaxpr, wanted: list[Any], arguments: Sequence[Any]) -> list[Array]:
    names = program.jaxpr.debug_info._replace(result_paths=("",) * len(wanted))
    changed = ClosedJaxpr(program.jaxpr.replace(outvars=wanted, debug_info=names), program.consts)
    return [jnp.asarray(value) for value in jaxpr_as_fun(changed)(*arguments)]
