"""A study's vector field at one time, as a function of one vector."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..models.infection import Transmission
from ..models.model import Model
from ..models.probes import Probe, Sample
from ..models.variants import without_imports
from ..simulation.problem import Problem
from ..study.study import Study
from .reproduction import generation_matrices, study_transmission, trace_amount


def _as_state(problem: Problem, names: tuple[str, ...], flat: Numbers) -> dict[str, Array]:
    shape = problem.initial[names[0]].shape
    return problem.initial | dict(zip(names, jnp.reshape(flat, (len(names), *shape)), strict=True))


@eqx.filter_jit
def _linearised(
    study: Study, names: tuple[str, ...], time: Numbers, flat: Numbers
) -> tuple[Array, Array]:
    problem = Problem(study)

    def slope_twice(flat: Numbers) -> tuple[Array, Array]:
        """Once to be differentiated, and once to be kept."""
        change = problem.slope(jnp.asarray(time), _as_state(problem, names, flat), {})
        slope = jnp.stack([change[name] for name in names]).ravel()
        return slope, slope

    jacobian, slope = jax.jacfwd(slope_twice, has_aux=True)(flat)
    return slope, jacobian


@eqx.filter_jit
def _generations(
    study: Study,
    roles: Transmission,
    names: tuple[str, ...],
    time: Numbers,
    flat: Numbers,
    trace: Numbers,
) -> tuple[Array, Array]:
    problem = Problem(study)
    return generation_matrices(problem, roles, time, _as_state(problem, names, flat), {}, trace)


def _dynamic(study: Study, time: float, carriers: tuple[str, ...]) -> tuple[str, ...]:
    """The living, the carriers, and whatever acts on them. A mere tally, as of the dead, never comes to rest."""
    model: Model = study.model
    names = {*model.living, *carriers}
    if len(names) == len(model.compartments):
        return model.compartments
    shapes = study._parameter_shapes()
    sample = Sample(
        time,
        {
            name: np.broadcast_to(v, shapes[name])
            for name, v in study._starting_parameters().items()
        },
    )
    reads = [Probe(model, flow, study.shape, None, [sample]).reads for flow in model.flows]
    while True:
        acting = [
            read
            for flow, read in zip(model.flows, reads, strict=True)
            if names & {flow.source, flow.target}
        ]
        if names.issuperset(more := frozenset().union(*acting)):
            return tuple(name for name in model.compartments if name in names)
        names |= more


class Frozen:
    """The vector field without imported cases.

    Attributes:
        study: The study without them.
        names: The compartments in the vector, each with all its strata and regions.
        is_carrier: For each entry of the vector.
        healthy: The initial state as it was before the disease came.
    """

    def __init__(self, study: Study, time: float) -> None:
        self.time = np.asarray(float(time))
        self.transmission = roles = study_transmission(study, [float(time)], {})
        self.study = (
            study.replace(model=without_imports(study.model, roles)) if roles.imports else study
        )
        self.names = _dynamic(study, float(time), roles.carriers)
        self.is_carrier = self.among(roles.carriers)
        people = {name: np.broadcast_to(study.initial[name], study.shape) for name in self.names}
        for carrier, home in roles.homes.items():
            if home in people:
                people[home] = people[home] + people[carrier]
        self.healthy = np.where(self.is_carrier, 0.0, self.flat(people))

    def among(self, names: tuple[str, ...]) -> np.ndarray:
        """Which entries of the vector belong to these compartments."""
        return np.repeat([name in names for name in self.names], np.prod(self.study.shape))

    def flat(self, state: dict[str, np.ndarray]) -> np.ndarray:
        return np.array([state[name] for name in self.names], float).ravel()

    def state(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, flat.reshape(-1, *self.study.shape), strict=True))

    def __call__(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time derivative and its Jacobian."""
        trace = np.where(self.is_carrier & (flat == 0), trace_amount(), 0.0)
        found = _linearised(self.study, self.names, self.time, flat + trace)
        slope, jacobian = (np.asarray(part, float) for part in found)
        # The trace is there for the Jacobian's sake, so its effect on the derivative is taken back.
        return slope - np.nan_to_num(jacobian) @ trace, jacobian

    def generations(self, flat: np.ndarray, trace: float) -> np.ndarray:
        """F and V, stacked, with this trace of each carrier."""
        found = _generations(
            self.study, self.transmission, self.names, self.time, flat, np.asarray(trace)
        )
        return np.array(found, float)
