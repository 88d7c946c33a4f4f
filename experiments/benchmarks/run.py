"""One simulation of scenario 1, and one of Portugal's published schedule."""

from functools import partial
from typing import Any

import numpy as np
from peers.portugal import PUBLISHED
from peers.scenario import ROW

from .entrants import Work, loaded, peer
from .race import race, report


def ours(name: str, jitted: bool = False, **solver: Any) -> Work:
    import jax

    import hybridjax as hj

    study = loaded(name)

    def infected(beta: Any = None) -> Any:
        chosen = study if beta is None else study.set({"parameters.beta": beta})
        return hj.simulate(chosen, **solver)["I"]

    run = partial(jax.jit(infected), study.parameters["beta"]) if jitted else infected

    def work() -> np.ndarray:
        curve = np.asarray(run()).sum(axis=1)
        return (
            curve if name == "portugal" else np.array([curve[-1], curve.max(), np.trapezoid(curve) / (len(curve) - 1)])
        )

    return work


def _first(make: Any) -> Work:
    work = make()
    return lambda: work()[0]


SCENARIO = {
    "hybridjax.simulate, substeps=1, in jax.jit": partial(ours, "scenario-1", True, substeps=1),
    "hybridjax.simulate, substeps=1": partial(ours, "scenario-1", substeps=1),
    "hybridjax.simulate, adaptive": partial(ours, "scenario-1"),
    "Diffrax, Tsit5 at 1e-4": peer("with_diffrax", "run", ROW, 1e-4),
    "SciPy, odeint": peer("with_scipy", "run", ROW),
    "Numba": partial(_first, peer("with_numba", "sweep", ROW[None])),
    "C, one lane of 8": partial(_first, peer("with_c", "sweep", ROW[None])),
}
PORTUGAL = {
    "hybridjax.simulate, substeps=2, in jax.jit": partial(ours, "portugal", True, substeps=2),
    "hybridjax.simulate, substeps=2": partial(ours, "portugal", substeps=2),
    **{
        name: peer(f"portugal.with_{name.lower()}", "curve", PUBLISHED)
        for name in ["Diffrax", "SciPy", "Numba", "summerepi2"]
    },
}
ENTRIES = SCENARIO | {f"{name}, Portugal": entry for name, entry in PORTUGAL.items()}


def main() -> None:
    from peers import with_scipy
    from peers.portugal.with_scipy import curve

    report(race(__name__, list(SCENARIO)), with_scipy.run(ROW, 1e-12))
    report(race(__name__, list(ENTRIES)[len(SCENARIO) :]), curve(PUBLISHED, rtol=1e-12, atol=1e-12))
