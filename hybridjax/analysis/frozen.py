"""A study's vector field at one time, as a function of one vector."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers
from ..models.infection import Transmission
from ..models.probes import Probe
from ..models.stages import in_first_stages, owners, without_stages, written_out
from ..models.variants import without_imports
from ..optimisers.derivatives import value_and_jacobian
from ..simulation.problem import Problem
from ..study.study import Study
from .reproduction import generation_matrices, sample_at, study_transmission, trace_amount


class Linearisation(NamedTuple):
    slope: np.ndarray
    """The time derivative."""
    jacobian: np.ndarray


def _as_state(problem: Problem, names: tuple[str, ...], flat: Numbers) -> dict[str, Array]:
    shape = problem.initial[names[0]].shape
    people = jnp.reshape(flat, (len(names), *shape))
    return problem.initial | dict(zip(names, people, strict=True))


@eqx.filter_jit
def _linearised(
    study: Study, names: tuple[str, ...], time: Numbers, flat: Numbers
) -> tuple[Array, Array]:
    problem = Problem(study)

    def slope(flat: Array) -> Array:
        change = problem.slope(jnp.asarray(time), _as_state(problem, names, flat), {})
        return jnp.stack([change[name] for name in names]).ravel()

    return value_and_jacobian(slope, flat)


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
    """The living, the carriers, and whatever acts on them.

    A mere tally, as of the dead, is left out, since it never comes to rest.
    """
    model = written_out(study.model)
    names = {*model.living, *carriers}
    if len(names) == len(model.compartments):
        return model.compartments
    samples = [sample_at(study, time, {})]
    probes = [Probe(model, flow, study.shape, None, samples) for flow in model.flows]
    while True:
        acting = set()
        for probe in probes:
            if names & {probe.flow.source, probe.flow.target}:
                acting |= probe.reads
        if acting <= names:
            return tuple(name for name in model.compartments if name in names)
        names |= acting


def _by_whole(study: Study, roles: Transmission) -> Transmission:
    """With the drivers of each import named as the study's own rates know them."""
    owner = owners(study.model)
    imports = [
        (place, tuple(map(owner.__getitem__, drivers)))
        for place, drivers in roles.imports
        if place < len(study.model.flows)  # the rest repeat these for the earlier stages
    ]
    return dataclasses.replace(roles, imports=tuple(imports))


class Frozen:
    """The vector field without imported cases.

    Attributes:
        study: The study without them.
        names: The compartments in the vector, stage by stage, each with all its strata and regions.
        is_carrier: For each entry of the vector.
        healthy: The initial state as it was before the disease came.
    """

    def __init__(self, study: Study, time: float) -> None:
        self.time = np.asarray(float(time))
        self.transmission = roles = study_transmission(study, [float(time)], {})
        self.study = study
        if roles.imports:
            self.study = study.replace(model=without_imports(study.model, _by_whole(study, roles)))
        self.names = _dynamic(study, float(time), roles.carriers)
        self.is_carrier = self.among(roles.carriers)
        initial = in_first_stages(study.model, study.initial)
        people = {name: np.broadcast_to(initial[name], study.shape) for name in self.names}
        for carrier, home in roles.homes.items():
            if home in people:
                people[home] = people[home] + people[carrier]
        self.healthy = np.where(self.is_carrier, 0.0, self.flat(people))

    def among(self, names: tuple[str, ...]) -> np.ndarray:
        """Which entries of the vector belong to these compartments."""
        return np.repeat([name in names for name in self.names], np.prod(self.study.shape))

    def flat(self, state: dict[str, np.ndarray]) -> np.ndarray:
        return np.array([state[name] for name in self.names], float).ravel()

    def stages(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, flat.reshape(-1, *self.study.shape), strict=True))

    def state(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """By whole compartment."""
        return without_stages(self.study.model, self.stages(flat))

    def __call__(self, flat: np.ndarray) -> Linearisation:
        trace = np.where(self.is_carrier & (flat == 0), trace_amount(), 0.0)
        slope, jacobian = _linearised(self.study, self.names, self.time, flat + trace)
        jacobian = np.asarray(jacobian, float)
        # The trace is there for the Jacobian's sake, so its effect on the derivative is taken back.
        slope = np.asarray(slope, float) - np.nan_to_num(jacobian) @ trace
        return Linearisation(slope, jacobian)

    def generations(self, flat: np.ndarray, trace: float) -> np.ndarray:
        """F and V, stacked, with this trace of each carrier."""
        found = _generations(
            self.study, self.transmission, self.names, self.time, flat, np.asarray(trace)
        )
        return np.array(found, float)
