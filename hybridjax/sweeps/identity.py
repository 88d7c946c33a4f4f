"""All that a sweep's results depend on, as digests that are the same in every process.

A function is known by the program that it traces to, so a new name or a comment changes nothing.
A callback is not traced, and is known by its code and by what that reads.
"""

from collections.abc import Iterable, Iterator
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .. import __version__
from ..compiling.fingerprint import Fingerprint, users_code
from ..simulation.simulate import bare
from .design import Design
from .job import SweepJob

_SCENARIOS_AT_ONCE = 1 << 16


def identity_of(job: SweepJob, design: Design) -> dict[str, str]:
    """The digests by name, so that a refusal can say what differs."""
    refiner = job.refiner
    program, measures = refiner.kernels.traced(refiner.packed)
    randomness = (int(job.study.seed), jax.config.values.get("jax_threefry_partitionable"))
    other_programs = _at_other_times(job, design)
    values = [design.given[key] for key in design.keys]
    measures = (measures, job.kept_times) if job.kept_times else measures
    values += [] if job.draws is None else [job.draws.keys, job.draws.values]
    return {
        "study": _digest(program, refiner.sizes.times, refiner.packed, randomness, other_programs),
        "measures": _digest(measures),
        "design": _digest(design.name, design.size, design.keys, values),
        "accuracy": repr(tuple(job.accuracy)),
        "versions": f"hybridjax {__version__}, jax {jax.__version__}, numpy {np.__version__}",
    }


def _at_other_times(job: SweepJob, design: Design) -> object:
    """Keys that move times make other programs, which may use what the study's own does not."""
    if not job.time_keys:
        return None
    study = job.study
    are_drawn = not set(job.time_keys) <= set(design.keys)
    if are_drawn or not users_code((study._code, job.measure)):
        return bare(study)  # it says everything, and needs no trace
    programs = {}
    for times in _distinct_values(design, job.time_keys):
        refiner = job.refiner_at(times)
        kernels = refiner.kernels
        if kernels.packing not in programs:
            programs[kernels.packing] = _digest(kernels.traced(refiner.packed))
    return study.timeline, list(programs.values())


def _distinct_values(design: Design, keys: tuple[str, ...]) -> np.ndarray:
    """Each combination of these keys' values that some scenario has, a row each."""
    found = []
    for first in range(0, design.size, _SCENARIOS_AT_ONCE):
        columns = design.columns(first, min(first + _SCENARIOS_AT_ONCE, design.size))
        found.append(np.unique(np.column_stack([columns[key] for key in keys]), axis=0))
    return np.unique(np.concatenate(found), axis=0)


def _digest(*values: object) -> str:
    return Fingerprint(special_parts=_program_parts).of(values)


def _program_parts(value: object) -> Iterable[object] | None:
    """A jaxpr is read, since its printed form leaves out inner constants and shortens arrays."""
    if isinstance(value, ClosedJaxpr):
        return value.jaxpr, [_as_array(constant) for constant in value.consts]
    if isinstance(value, Jaxpr):
        return _jaxpr_parts(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), value.children()  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(value, FunctionType) and value.__module__ == "equinox._errors":
        # `error_if` only raises, and its callback holds the stack of the call that traced it.
        return ()
    return None


def _jaxpr_parts(jaxpr: Jaxpr) -> Iterator[object]:
    numbers: dict[Var, int] = {}

    def name_of(atom: Var | Literal) -> object:
        """A literal by its value, and a variable by the order in which it first appears."""
        if isinstance(atom, Literal):
            return _as_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def named(atoms: Iterable[Var | Literal]) -> list[object]:
        return [(str(atom.aval), name_of(atom)) for atom in atoms]

    yield named(jaxpr.constvars), named(jaxpr.invars)
    for equation in jaxpr.eqns:
        inputs = named(equation.invars)
        outputs = named(equation.outvars)
        yield equation.primitive.name, inputs, outputs, _settings(equation)
    yield named(jaxpr.outvars)


def _settings(equation: JaxprEqn) -> object:
    """Those of an equation's parameters that can change its value."""
    if equation.primitive.name.startswith("debug_"):
        return None
    if equation.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call")):
        # The rest are rules for derivatives. Where a rate takes one, the rule is in the program
        # already.
        return equation.params["call_jaxpr"]
    return sorted(equation.params.items())


def _as_array(constant: object) -> object:
    """JAX wraps constants in types of its own. Random keys cannot be converted, and need not be."""
    if isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return constant
    return np.asarray(constant)
