"""What the races share: a peer's function, and hybridjax's studies, each imported only in its own process."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

Work = Callable[[], Any]


def peer(module: str, function: str, *arguments: Any) -> Callable[[], Work]:
    return lambda: partial(getattr(import_module(f"peers.{module}"), function), *arguments)


def loaded(name: str, declared: bool = False) -> Any:
    """A bundled study; or, if `declared`, the same with its model written out as a user would."""
    import hybridjax as hj

    hj.configure()
    study = hj.load(name)
    flows = [
        hj.Flow("S", "A", "beta * (1 - p * (1 - u)) * (theta * A + I) / N * S"),
        hj.Flow("A", "I", "nu * A"),
        hj.Flow("I", "R", "delta * I"),
        hj.Flow("S", "P", "phi * p * (1 - u) * S"),
        hj.Flow("P", "S", "w * f * P"),
        hj.Flow(None, "S", "Lambda"),
        *(hj.Flow(name, None, f"mu * {name}") for name in "SAIRP"),
    ]
    return study.replace(model=hj.Model(list("SAIRP"), flows)) if declared else study


def swept(study: Any, axes: dict[str, Any], names: Sequence[str], precision: str = "float64") -> Work:
    """A sweep that gives a row a scenario, with these measures."""
    import hybridjax as hj

    def work() -> np.ndarray:
        grid = hj.sweep(study, axes, precision=precision, progress=False)
        return np.stack([grid[name].ravel() for name in names], axis=1)

    return work
