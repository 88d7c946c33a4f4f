"""summerepi2, which has piecewise parameters but no rule with memory, and so cannot run the scenarios.

Its fixed-step solvers read the next interval's values at the last stage before a jump, so this is its adaptive one.
"""

import jax
import numpy as np
from summer2 import CompartmentalModel
from summer2.functions.time import get_piecewise_function
from summer2.parameters import Parameter

from . import BIRTHS, EDGES, MU, START

_NAMES = [f"{name}{interval}" for interval in range(9) for name in ("beta", "p", "f")]


def _runner() -> object:
    beta, p, f = (
        get_piecewise_function(np.array(EDGES[1:-1], float), [*map(Parameter, _NAMES[n::3])]) for n in range(3)
    )
    model = CompartmentalModel([0, EDGES[-1]], list("SAIRP"), ["A", "I"])
    model.set_initial_population(dict(zip("SAIRP", START.tolist(), strict=True)))
    model.add_infection_frequency_flow("infection", beta * (1.0 - p), "S", "A")
    for source, target, rate in [("A", "I", 0.15), ("I", "R", 1 / 27), ("S", "P", p / 12), ("P", "S", f / 45)]:
        model.add_transition_flow(source + target, rate, source, target)
    model.add_importation_flow("births", BIRTHS, "S", split_imports=False)
    model.add_universal_death_flows("deaths", MU)
    return model.get_runner(dict.fromkeys(_NAMES, 0.5), solver_args={"rtol": 1e-9, "atol": 1e-9})._run_func


_run = _runner()


@jax.jit
def curve(values: jax.Array) -> jax.Array:
    return _run(parameters=dict(zip(_NAMES, values, strict=True)))["outputs"][:, 2]


@jax.jit
def jacobian(values: jax.Array) -> jax.Array:
    """By differences, wide enough for the solver's noise: it has no forward mode."""
    curves = jax.vmap(curve)(values + 1e-5 * np.eye(28, 27, -1))
    return (curves[1:] - curves[0]).T / 1e-5
