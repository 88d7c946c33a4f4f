"""All that a sweep's results depend on, as digests that are the same in every process.

A function is known by the program that it traces to, so a new name or a comment changes nothing.
A callback is not traced, and is known by its code and by what that reads.

The digests rest on JAX's internals, so a store does not rely on them alone: see `probes.py`.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from .. import __version__
from ..compiling.fingerprint import Fingerprint, users_code
from ..compiling.jaxprs import closed, is_program
from ..simulation.simulate import bare
from .design import Design
from .job import SweepJob

_SCENARIOS_AT_ONCE = 1 << 16


class Identity(dict[str, str]):
    """The digests by name, so that a refusal can say what differs.

    Attributes:
        job: What they describe, with `design`. It can solve stored scenarios again.
        unread: What the digests could not look into. With any, they prove nothing.
    """

    def __init__(self, job: SweepJob, design: Design) -> None:
        super().__init__()
        self.job = job
        self.design = design
        self.unread: set[str] = set()

    def digest(self, *values: object) -> str:
        fingerprint = Fingerprint(special_parts=_program_parts)
        digest = fingerprint.of(values)
        self.unread |= fingerprint.unread
        return "unread" if fingerprint.unread else digest


def identity_of(job: SweepJob, design: Design) -> Identity:
    identity = Identity(job, design)
    if not _tells_programs_apart():
        identity.unread.add(f"the programs of JAX {jax.__version__}")
    digest = identity.digest
    refiner = job.refiner
    program, measures = refiner.kernels.traced(refiner.solver.packed)
    randomness = (int(job.study.seed), jax.config.values.get("jax_threefry_partitionable"))
    randomness += () if job.stepper is None else (job.stepper,)
    other_programs = _at_other_times(identity)
    values = [design.given[key] for key in design.keys]
    measures = (measures, job.kept_times) if job.kept_times else measures
    values += [] if job.draws is None else [job.draws.keys, job.draws.values]
    identity.update(
        study=digest(
            program, refiner.sizes.times, refiner.solver.packed, randomness, other_programs
        ),
        measures=digest(measures),
        design=digest(design.name, design.size, design.keys, values),
        accuracy=repr(tuple(job.accuracy)),
        versions=f"hybridjax {__version__}, jax {jax.__version__}, numpy {np.__version__}",
    )
    return identity


@cache
def _tells_programs_apart() -> bool:
    """Whether an operation, a number and a table each change a digest, deep inside a program."""

    def digest(operation: Callable[..., Array], number: float, entry: float) -> str:
        table = np.array([0.0, entry])
        inner = jax.jit(lambda x: operation(x * number, table))
        program = jax.jit(lambda x: jax.lax.map(inner, x)).trace(np.zeros((1, 2))).jaxpr
        return Fingerprint(special_parts=_program_parts).of(program)

    variants = [(jnp.add, 2, 2), (jnp.subtract, 2, 2), (jnp.add, 3, 2), (jnp.add, 2, 3)]
    return len({digest(*variant) for variant in variants}) == len(variants)


def _at_other_times(identity: Identity) -> object:
    """Keys that move times make other programs, which may use what the study's own does not."""
    job, design = identity.job, identity.design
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
            programs[kernels.packing] = identity.digest(kernels.traced(refiner.solver.packed))
    return study.timeline, list(programs.values())


def _distinct_values(design: Design, keys: tuple[str, ...]) -> np.ndarray:
    """Each combination of these keys' values that some scenario has, a row each."""
    found = []
    for first in range(0, design.size, _SCENARIOS_AT_ONCE):
        columns = design.columns(first, min(first + _SCENARIOS_AT_ONCE, design.size))
        found.append(np.unique(np.column_stack([columns[key] for key in keys]), axis=0))
    return np.unique(np.concatenate(found), axis=0)


def _program_parts(value: object) -> Iterable[object] | None:
    """A jaxpr is read, since its printed form leaves out inner constants and shortens arrays."""
    if is_program(value):
        return _jaxpr_parts(closed(value))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), value.children()  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(value, FunctionType) and value.__module__ == "equinox._errors":
        # `error_if` only raises, and its callback holds the stack of the call that traced it.
        return ()
    return None


def _jaxpr_parts(program: ClosedJaxpr) -> Iterator[object]:
    jaxpr = program.jaxpr
    numbers: dict[Var, int] = {}

    def name_of(atom: Var | Literal) -> object:
        """A literal by its value, and a variable by the order in which it first appears."""
        if isinstance(atom, Literal):
            return _as_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def named(atoms: Iterable[Var | Literal]) -> list[object]:
        return [(str(atom.aval), name_of(atom)) for atom in atoms]

    yield [_as_array(constant) for constant in program.consts]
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
