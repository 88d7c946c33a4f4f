"""All that a sweep's results depend on, as digests that are the same in every process.

A function is known by the program that it traces to, so a new name or a comment changes nothing. A callback
is not traced, and is known by its code and by what that reads.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .. import __version__
from ..compiling.fingerprint import Fingerprint, users_code
from ..simulation.simulate import bare
from ..study.study import Study
from .design import Design
from .ladder import Ladder

_SCENARIOS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Swept:
    study: Study
    design: Design
    ladder: Ladder
    timed: tuple[str, ...]
    """The keys that move the times at which the solver stops."""


def identity_of(swept: Swept) -> dict[str, str]:
    """The digests by name, so that a refusal can say what differs."""
    study, design, ladder = swept.study, swept.design, swept.ladder
    program, measures = ladder.kernels.traced(ladder.packed)
    settings = (int(study.seed), jax.config.values.get("jax_threefry_partitionable"))
    values = [design.given[key] for key in design.keys]
    return {
        "study": _digest(
            program, ladder.sizes.times, ladder.packed, settings, _at_other_times(swept)
        ),
        "measures": _digest(measures),
        "design": _digest(design.name, design.size, design.keys, values),
        "accuracy": repr(tuple(ladder.accuracy)),
        "versions": f"hybridjax {__version__}, jax {jax.__version__}, numpy {np.__version__}",
    }


def _at_other_times(swept: Swept) -> object:
    """Keys that move times make other programs, which may use what the study's own does not."""
    if not swept.timed:
        return None
    study, kernels = swept.study, swept.ladder.kernels
    if not users_code((study.model, study.policy, kernels.measure)):
        return bare(study)  # it says everything, and needs no trace
    programs = {}
    for times in _distinct_values(swept.design, swept.timed):
        moved = study.set(dict(zip(swept.timed, times, strict=True)))
        ladder = Ladder(moved, kernels.keys, kernels.measure, kernels.pooled, swept.ladder.accuracy)
        if ladder.kernels.packing not in programs:
            programs[ladder.kernels.packing] = _digest(ladder.kernels.traced(ladder.packed))
    return study.timeline, list(programs.values())


def _distinct_values(design: Design, keys: tuple[str, ...]) -> np.ndarray:
    """Each combination of these keys' values that some scenario has, a row each."""
    found = []
    for first in range(0, design.size, _SCENARIOS_AT_ONCE):
        columns = design.columns(first, min(first + _SCENARIOS_AT_ONCE, design.size))
        found.append(np.unique(np.column_stack([columns[key] for key in keys]), axis=0))
    return np.unique(np.concatenate(found), axis=0)


def _digest(*values: object) -> str:
    return _ProgramFingerprint().of(values)


class _ProgramFingerprint(Fingerprint):
    """It also reads jaxprs, whose printed form leaves out inner constants and shortens arrays."""

    def _parts(self, value: object) -> Iterable[object]:
        if isinstance(value, ClosedJaxpr):
            return value.jaxpr, [_as_array(constant) for constant in value.consts]
        if isinstance(value, Jaxpr):
            return _jaxpr_parts(value)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return value.node_data(), value.children()  # pyright: ignore[reportAttributeAccessIssue]
        if isinstance(value, FunctionType) and value.__module__ == "equinox._errors":
            return ()  # `error_if` only raises, and its callback holds the stack of the call that traced it
        return super()._parts(value)


def _jaxpr_parts(jaxpr: Jaxpr) -> Iterator[object]:
    numbers: dict[object, int] = {}

    def named(variables: Iterable) -> list[object]:
        """A literal by its value, and a variable by the order in which it first appears."""
        return [
            (
                str(atom.aval),
                _as_array(atom.val)
                if isinstance(atom, Literal)
                else numbers.setdefault(atom, len(numbers)),
            )
            for atom in variables
        ]

    yield named(jaxpr.constvars), named(jaxpr.invars)
    for equation in jaxpr.eqns:
        yield (
            equation.primitive.name,
            named(equation.invars),
            named(equation.outvars),
            _settings(equation),
        )
    yield named(jaxpr.outvars)


def _settings(equation: JaxprEqn) -> object:
    """Those of an equation's parameters that can change its value."""
    if equation.primitive.name.startswith("debug_"):
        return None
    if equation.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call")):
        # The rest are rules for derivatives. Where a rate takes one, the rule is in the program already.
        return equation.params["call_jaxpr"]
    return sorted(equation.params.items())


def _as_array(constant: object) -> object:
    """JAX wraps constants in types of its own. An array of random keys cannot be converted, and need not be."""
    is_key = isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return constant if is_key else np.asarray(constant)
