"""The runs of a sweep under a stochastic solver. They have no error to control."""

from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, PyTree
from ..simulation.results.inner import status_of
from ..simulation.simulate import solve
from ..simulation.solvers.stepper import AbstractStepper
from ..simulation.status import Status
from .kernels import Kernels, Measures
from .measured import Measured
from .refinement import Refiner
from .solving import Scenarios

_CPU_BATCH = 16


def by_chance(
    refiner: Refiner, stepper: AbstractStepper, values: Scenarios, platform: str
) -> Measured:
    count = values.shape[1]
    size = _CPU_BATCH if platform == "cpu" else refiner.sizes.accelerator_batch(count)
    padded = np.pad(values, ((0, 0), (0, -count % size)), "edge")
    run = partial(_batch, refiner.kernels, refiner.solver.packed, stepper)
    parts = [run(columns) for columns in np.split(padded, padded.shape[1] // size, axis=1)]
    found, status = jax.tree.map(lambda *own: np.concatenate(own, axis=-1)[..., :count], *parts)
    error = np.where(status == Status.OK, 0.0, np.nan)
    return Measured(found.names, found.values, error, status.astype(np.int8))


@eqx.filter_jit
def _batch(
    kernels: Kernels, packed: PyTree, stepper: AbstractStepper, values: Numbers
) -> tuple[Measures, Array]:
    def one_run(column: Array) -> tuple[Measures, Array]:
        result = solve(kernels.varied(kernels.packing.unpack(packed), column), None, stepper)
        return kernels.checked(result), status_of(result)

    return jax.vmap(one_run, -1, -1)(values)
