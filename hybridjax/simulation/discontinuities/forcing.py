"""Where a vector field jumps, bends or turns in time, read from the operations on its `t`.

A solver samples the field at a few times in each step, so a brief pulse can pass between them
unseen. But a pulse is built from comparisons and differences such as `t - arrival`, and those
change sign for good as it passes. So the field is traced, and each such value that depends on time
and not on the state is a signal. The loop ends a step wherever a signal changes.

Calls, branches and scans are followed. Any other operation that hides what it does with the time,
such as a while loop or a host callback, gets a warning.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextvars import Context
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import Array, Float

from ...aliases import Numbers, State
from ...arrays import is_traced
from ...compiling.jaxprs import Scan, inner_programs, is_call
from ...errors import listing
from ...notes import warn

Slope = Callable[[Array, State, dict[str, Numbers]], State]
Sources = frozenset[object]
"""What a value depends on: `_TIME`, `_STATE`, and parameters by name."""

Atom = Var | Literal

_TIME = object()
_STATE = object()

_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_JUMPS = {"lt", "le", "gt", "ge", "rem", "searchsorted"} | _ROUNDINGS
_BENDS = {"abs", "max", "min", "clamp"}
_LINEAR = {"add", "sub", "neg", "broadcast_in_dim", "reshape", "convert_element_type"}
_WAVES = {"sin", "cos"}
_UNKNOWN = "unknown"
"""Stands for the operations of code that was not traced."""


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
    unread: set[str] = field(default_factory=set)
    """The operations that take the time, and may hide a pulse."""
    has_pulses: bool = False
    reads_time: bool = False
    holds_arrays: bool = False


def describe(slope: Slope, t: Array, x: State, parameters: Mapping[str, Numbers]) -> Forcing:
    found = _Findings()
    jax.eval_shape(partial(_examine, slope, found=found), t, x, parameters)
    if found.unread:
        # This trace may serve every later run, so it warns even in a task's silenced trial.
        Context().run(warn, _warning_of(found.unread))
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


def _warning_of(unread: set[str]) -> str:
    return (
        f"A rate passes the time to JAX's {listing(sorted(unread))}, inside which a sudden change "
        "cannot be seen, so a brief pulse may be stepped over. Compute what depends on the time "
        "outside it, give it as an input, or put a recorded time inside each pulse."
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
    inner = (one for equation in program.jaxpr.eqns for one in inner_programs(equation))
    return any(map(_holds_arrays, inner))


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
        if _is_followed(equation):
            _follow(equation, operands, sources, found)
            continue
        new = _signals_of(_name_of(equation), operands, results)
        if new:
            found.signals += new
            found.has_pulses |= not is_gentle
            found.signal_sources.update(*sources)


def _follow(
    equation: JaxprEqn, operands: list[Array], marks: list[Sources], found: _Findings
) -> None:
    """Walk the programs of a call, of each branch, or of each round of a scan."""
    if equation.primitive.name != "scan":
        first = _first_argument(equation)
        for inner in inner_programs(equation):
            _walk(inner, operands[first:], marks[first:], found)
        return

    scan = Scan.of(equation)
    marks = _marks_in_any_round(scan, marks)
    outside = found.signals

    def one_round(carried: list[Array], scanned: list[Array]) -> tuple[list[Array], list[Array]]:
        arguments = [*operands[scan.fixed], *carried, *scanned]
        found.signals = []
        _walk(scan.body, arguments, marks, found)
        return jaxpr_as_fun(scan.body)(*arguments)[scan.carried_results], found.signals

    order = {name: equation.params[name] for name in ("length", "reverse")}
    _, of_rounds = jax.lax.scan(one_round, operands[scan.carried], operands[scan.scanned], **order)
    found.signals = outside + of_rounds


def _name_of(equation: JaxprEqn) -> str:
    """A search of a table counts as one comparison, since its result rises with what is sought."""
    is_search = equation.params.get("name") == "searchsorted"
    return "searchsorted" if is_search else equation.primitive.name


def _is_followed(equation: JaxprEqn) -> bool:
    name = _name_of(equation)
    return name in {"cond", "scan"} or (is_call(equation) and name != "searchsorted")


def _first_argument(equation: JaxprEqn) -> int:
    """The first operand of `cond` chooses the branch, and is not passed to it."""
    return 1 if equation.primitive.name == "cond" else 0


def _sources_in(program: ClosedJaxpr, marks: Sequence[Sources]) -> dict[Var, Sources]:
    """Of each of its variables, given those of its arguments."""
    sources = dict(zip(program.jaxpr.invars, marks, strict=True))
    for equation in program.jaxpr.eqns:
        by_result = _sources_of_results(equation, _looked_up(equation.invars, sources))
        sources.update(zip(equation.outvars, by_result, strict=True))
    return sources


def _looked_up(atoms: Sequence[Atom], sources: Mapping[Var, Sources]) -> list[Sources]:
    none: Sources = frozenset()
    return [sources.get(atom, none) if isinstance(atom, Var) else none for atom in atoms]


def _returned_by(program: ClosedJaxpr, marks: Sequence[Sources]) -> list[Sources]:
    return _looked_up(program.jaxpr.outvars, _sources_in(program, marks))


def _sources_of_results(equation: JaxprEqn, marks: list[Sources]) -> list[Sources]:
    """A call may take both the time and the state, and return something of the time alone."""
    together = frozenset().union(*marks)
    if not (_TIME in together and _STATE in together and _is_followed(equation)):
        return [together] * len(equation.outvars)
    if equation.primitive.name == "scan":
        scan = Scan.of(equation)
        return _returned_by(scan.body, _marks_in_any_round(scan, marks))
    first = _first_argument(equation)
    by_branch = [_returned_by(inner, marks[first:]) for inner in inner_programs(equation)]
    return [frozenset().union(*marks[:first], *one) for one in zip(*by_branch, strict=True)]


def _marks_in_any_round(scan: Scan, marks: list[Sources]) -> list[Sources]:
    """What is carried gathers sources from round to round, up to a fixed point."""
    while True:
        returned = _returned_by(scan.body, marks)[scan.carried_results]
        pairs = zip(marks[scan.carried], returned, strict=True)
        later = [*marks[scan.fixed], *(old | new for old, new in pairs), *marks[scan.scanned]]
        if later == marks:
            return marks
        marks = later


def _hidden_operations(equation: JaxprEqn) -> set[str]:
    """The operations on floats inside one that is not followed, which may be sudden."""
    name = _name_of(equation)
    if name == "searchsorted" or name.startswith("debug_"):
        return set()
    programs = inner_programs(equation)
    if not programs:
        # A callback or a foreign function calls untraced code, and a reference has effects.
        return {_UNKNOWN} if "call" in name or equation.effects else set()
    inside = [inner for program in programs for inner in program.jaxpr.eqns]
    hidden = set().union(*map(_hidden_operations, inside))
    if name.startswith(("scatter", "reduce")):
        return hidden  # its program only says how to combine two numbers
    return hidden | {_name_of(inner) for inner in inside if _may_be_sudden(inner)}


def _may_be_sudden(equation: JaxprEqn) -> bool:
    def has_floats(atoms: Sequence[Atom]) -> bool:
        types = (getattr(atom.aval, "dtype", bool) for atom in atoms)
        return any(jnp.issubdtype(one, jnp.inexact) for one in types)

    is_listed = _name_of(equation) in {*_SIGNALS, *_JUMPS}
    is_discrete = bool(equation.outvars) and not has_floats(equation.outvars)
    return has_floats(equation.invars) and (is_listed or is_discrete)


def _watched(program: ClosedJaxpr, marks: Sequence[Sources], found: _Findings) -> list[_Watched]:
    """The operations that depend on time and not on the state, and the calls that may hold some."""
    sources = _sources_in(program, marks)
    watched = []
    for equation in program.jaxpr.eqns:
        by_operand = _looked_up(equation.invars, sources)
        together = frozenset().union(*by_operand)
        if _TIME not in together and _STATE not in together:
            continue
        name = _name_of(equation)
        found.reads_time |= _TIME in together
        if _is_followed(equation):
            # `eased` compares the state, but its pieces join smoothly.
            if equation.params.get("name") != "eased":
                watched.append(_Watched(equation, by_operand))
            continue
        hidden = _hidden_operations(equation)
        # A loop may also hand the time back beside the state, and it is then taken for the state.
        may_mix = _STATE in together and len(equation.outvars) > 1 and inner_programs(equation)
        if (hidden or may_mix) and any(_TIME in one and _STATE not in one for one in by_operand):
            found.unread.add(name)
        if _STATE in together:
            found.on_state |= {name, *hidden}
        else:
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
        if takes_state and not _is_followed(equation):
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


def _evaluated(program: ClosedJaxpr, wanted: list[Atom], arguments: Sequence[Array]) -> list[Array]:
    """The same program, made to return `wanted`. XLA drops the rest of it."""
    names = program.jaxpr.debug_info._replace(result_paths=("",) * len(wanted))
    changed = ClosedJaxpr(program.jaxpr.replace(outvars=wanted, debug_info=names), program.consts)
    values = jaxpr_as_fun(changed)(*arguments)
    return [value if isinstance(value, jax.Ref) else jnp.asarray(value) for value in values]  # pyright: ignore[reportReturnType]
