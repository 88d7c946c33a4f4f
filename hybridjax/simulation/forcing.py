"""Where a vector field jumps, bends or turns in time, read from the operations on its `t`.

A solver samples the field at a few times in each step, so a brief pulse can pass between them
unseen. But a pulse is built from comparisons and differences such as `t - arrival`, and those
change sign for good as it passes. So the field is traced, and each such value that depends on time
and not on the state is a signal. The loop ends a step wherever a signal changes.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array, Float

from ..aliases import Numbers, State
from ..arrays import is_traced

Slope = Callable[[Array, State, dict[str, Numbers]], State]
Sources = frozenset[object]
"""What a value depends on: `_TIME`, `_STATE`, and parameters by name."""

Atom = Var | Literal

_TIME = object()
_STATE = object()

_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_JUMPS = {"lt", "le", "gt", "ge", "rem"} | _ROUNDINGS
_BENDS = {"abs", "max", "min", "clamp"}
_LINEAR = {"add", "sub", "neg", "broadcast_in_dim", "reshape", "convert_element_type"}
_WAVES = {"sin", "cos"}
_NESTING = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "cond"}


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
"""For an operation on floats: a function of its operands that changes only where it may turn."""


class Forcing(NamedTuple):
    """How a vector field depends on time, and whether it is smooth."""

    reads_time: bool
    has_signals: bool
    has_pulses: bool
    """Whether any signal is more than the turn of a plain wave, such as a season."""
    signal_parameters: frozenset[str]
    """Those on which the signals depend."""
    bends_with_state: bool
    """Whether it has a corner in the state, as `min(doses, S)` has."""
    jumps_with_state: bool
    """Whether it compares the state with something, as `where(I > 100, a, b)` does."""
    holds_arrays: bool
    """Whether it closes over arrays, whose precision is then fixed."""
    jump_parameters: tuple[str, ...]
    """Those compared with the time. A derivative in one of them misses the jump that it moves."""


class _Watched(NamedTuple):
    equation: JaxprEqn
    sources: list[Sources]
    """Of each operand."""
    is_gentle: bool = False
    """Whether it only scales the field."""


@dataclass
class _Findings:
    signals: list[Array] = field(default_factory=list)
    signal_sources: set[object] = field(default_factory=set)
    jump_sources: set[object] = field(default_factory=set)
    on_state: set[str] = field(default_factory=set)
    """The operations that take the state."""
    has_pulses: bool = False
    reads_time: bool = False
    holds_arrays: bool = False


def describe(slope: Slope, t: Array, x: State, parameters: Mapping[str, Numbers]) -> Forcing:
    found = _Findings()
    jax.eval_shape(partial(_examine, slope, found=found), t, x, parameters)
    return Forcing(
        reads_time=found.reads_time,
        has_signals=bool(found.signals),
        has_pulses=found.has_pulses,
        signal_parameters=frozenset(name for name in parameters if name in found.signal_sources),
        bends_with_state=bool(found.on_state & _BENDS),
        jumps_with_state=bool(found.on_state & _JUMPS),
        holds_arrays=found.holds_arrays,
        jump_parameters=tuple(name for name in parameters if name in found.jump_sources),
    )


def signals(
    slope: Slope, t: Array, x: State, parameters: Mapping[str, Numbers]
) -> Float[Array, " signal"]:
    """Numbers that are the same at two times if the field does nothing sudden between them."""
    found = _Findings()
    _examine(slope, t, x, parameters, found)
    flattened = [jnp.ravel(signal).astype(float) for signal in found.signals]
    return jnp.nan_to_num(jnp.concatenate(flattened))


def _examine(
    slope: Slope, t: Array, x: State, parameters: Mapping[str, Numbers], found: _Findings
) -> None:
    arguments = (t, x, dict(parameters))
    marks = [_TIME] + [_STATE] * len(jax.tree.leaves(x))
    marks += [name for name in sorted(parameters) for _ in jax.tree.leaves(parameters[name])]
    traced = jax.make_jaxpr(slope)(*arguments)
    found.holds_arrays = _holds_arrays(traced)
    _walk(traced, jax.tree.leaves(arguments), [frozenset([mark]) for mark in marks], found)


def _holds_arrays(program: ClosedJaxpr) -> bool:
    if any(not is_traced(constant) for constant in program.consts):
        return True
    settings = jax.tree.leaves([dict(equation.params) for equation in program.jaxpr.eqns])
    return any(_holds_arrays(inner) for inner in settings if isinstance(inner, ClosedJaxpr))


def _walk(
    program: ClosedJaxpr, arguments: Sequence[Array], marks: Sequence[Sources], found: _Findings
) -> None:
    """Add the program's signals to `found`. `marks` are the sources of its arguments."""
    watched = _watched(program, marks, found)
    if not watched:
        return

    wanted: list[Atom] = []
    for equation, _, _ in watched:
        wanted += [*equation.invars, *_results(equation)]
    values = iter(_evaluated(program, wanted, arguments))
    for equation, sources, is_gentle in watched:
        operands = [next(values) for _ in equation.invars]
        results = [next(values) for _ in _results(equation)]
        name = equation.primitive.name
        if name in _NESTING:
            skipped = 1 if name == "cond" else 0  # its first operand chooses the branch
            for inner in _inner_programs(equation):
                _walk(inner, operands[skipped:], sources[skipped:], found)
            continue
        new = _signals_of(name, operands, results)
        if new:
            found.signals += new
            found.has_pulses |= not is_gentle
            found.signal_sources.update(*sources)


def _watched(program: ClosedJaxpr, marks: Sequence[Sources], found: _Findings) -> list[_Watched]:
    """The operations that depend on time and not on the state, and the calls that may hold some."""
    sources: dict[Var, Sources] = dict(zip(program.jaxpr.invars, marks, strict=True))

    def sources_of(operand: Atom) -> Sources:
        return sources.get(operand, frozenset()) if isinstance(operand, Var) else frozenset()

    watched = []
    for equation in program.jaxpr.eqns:
        by_operand = [sources_of(operand) for operand in equation.invars]
        together = frozenset().union(*by_operand)
        sources |= dict.fromkeys(equation.outvars, together)
        name = equation.primitive.name
        found.reads_time |= _TIME in together
        if name in _NESTING:
            if equation.params.get("name") == "eased":
                continue  # it compares the state, but its pieces join smoothly
            if _TIME in together or _STATE in together:
                watched.append(_Watched(equation, by_operand))
        elif _STATE in together:
            found.on_state.add(name)
        elif _TIME in together:
            watched.append(_Watched(equation, by_operand))
            if name in _JUMPS:
                found.jump_sources |= together
    gentle = _gentle(program, sources)
    marked = [
        one._replace(is_gentle=not gentle.isdisjoint(one.equation.outvars)) for one in watched
    ]
    # No pulse forms at the zeros of a gentle sum. A wave may still turn many times in one step.
    return [one for one in marked if not one.is_gentle or one.equation.primitive.name in _WAVES]


def _signals_of(operation: str, operands: Sequence[Array], results: Sequence[Array]) -> list[Array]:
    """Its results, if they are whole numbers or truths; or else what `_SIGNALS` has for it."""
    if operation in _ROUNDINGS:
        return list(results)
    discrete = [value for value in results if not jnp.issubdtype(value.dtype, jnp.inexact)]
    if discrete or operation not in _SIGNALS:
        return discrete
    return [_SIGNALS[operation](*operands)]


def _gentle(program: ClosedJaxpr, sources: Mapping[Var, Sources]) -> set[Var]:
    """The sums and waves that only scale the field, as those in `1 + a * cos(t - b)` do."""
    shaping = {variable for variable in program.jaxpr.outvars if isinstance(variable, Var)}
    gentle = set()
    for equation in reversed(program.jaxpr.eqns):
        name = equation.primitive.name
        operands = [operand for operand in equation.invars if isinstance(operand, Var)]
        takes_state = any(_STATE in sources.get(operand, ()) for operand in operands)
        if takes_state and name not in _NESTING:
            continue
        timed = [operand for operand in operands if _TIME in sources.get(operand, ())]
        is_linear = name in _LINEAR or _is_scaling(equation, timed)
        if not (is_linear or name in _WAVES) or shaping.intersection(equation.outvars):
            shaping.update(timed)
        elif name in {"add", "sub", *_WAVES}:
            gentle.update(equation.outvars)
    return gentle


def _is_scaling(equation: JaxprEqn, timed: Sequence[Var]) -> bool:
    """Whether it multiplies or divides its one operand that depends on time by a constant."""
    if len(timed) != 1:
        return False
    name = equation.primitive.name
    return name == "mul" or (name == "div" and timed[0] is equation.invars[0])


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


def _evaluated(program: ClosedJaxpr, wanted: list[Atom], arguments: Sequence[Array]) -> list[Array]:
    """The same program, made to return `wanted`. XLA drops the rest of it."""
    names = program.jaxpr.debug_info._replace(result_paths=("",) * len(wanted))
    changed = ClosedJaxpr(program.jaxpr.replace(outvars=wanted, debug_info=names), program.consts)
    return [jnp.asarray(value) for value in jaxpr_as_fun(changed)(*arguments)]
