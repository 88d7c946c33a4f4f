"""How each measure answers to each value of a study."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..arrays import numbers
from ..config import warn_if_float32
from ..errors import InputError, reporting_memory
from ..simulation.jumps import warn_of_jumps
from ..simulation.result import MEASURES
from ..simulation.simulate import bare, check_study, solve
from ..simulation.steppers import AbstractStepper
from ..simulation.steps import search_stepper
from ..study.keys import expanded, shapes_the_run, unambiguous
from ..study.review import review
from ..study.study import Study

_RULE_FIELDS = ("threshold", "off_threshold", "step", "value", "delay", "min_duration")


@eqx.filter_jit
def _jacobian(
    study: Study, keys: tuple[str, ...], values: list[Any], stepper: AbstractStepper
) -> tuple[Array, Array]:
    def measured(moves: Array) -> tuple[Array, Array]:
        moved = {
            key: v * (1 + move[1]) + move[0]
            for key, v, move in zip(keys, values, moves, strict=True)
        }
        found = solve(study.set(moved), None, stepper).measures()
        return (jnp.stack([found[name] for name in MEASURES]),) * 2  # pyright: ignore[reportReturnType]

    return jax.jacfwd(measured, has_aux=True)(jnp.zeros((len(keys), 2)))


@reporting_memory()
def sensitivities(
    study: Study, keys: Sequence[str] | None = None, *, width: float = 0.1
) -> pd.DataFrame:
    """A row for each key and measure: the `derivative`, and the `elasticity` (per cent for per cent).

    A value that differs by region is moved in all of them at once.

    Args:
        study: A compartment study.
        keys: Study keys; by default, every parameter and every rule's thresholds and steps.
        width: Of the sigmoids that stand in for the hard rules, whose own derivatives are zero.
    """
    check_study(study)
    warn_if_float32()
    if keys is None:
        rules = [
            (name, rule, field) for name, rule in study.policy.items() for field in _RULE_FIELDS
        ]
        keys = [
            f"policy.{name}.{field}"
            for name, rule, field in rules
            if getattr(rule, field, None) is not None
        ]
        keys += [f"parameters.{name}" for name in study.parameters]
    keys = tuple(expanded(study, dict.fromkeys([keys] if isinstance(keys, str) else keys)))
    for key in keys:
        if shapes_the_run(key) or key == "seed":
            raise InputError(f"{key} has no derivative here. Sweep it.")
    review(study)
    warn_of_jumps(study, keys)
    values = [numbers(key, unambiguous(study, key), -np.inf) for key in keys]
    smooth = bare(study.replace(policy=study.policy.smoothed(width)))
    jacobian, measures = jax.device_get(
        _jacobian(smooth, keys, values, search_stepper([study], 1e-4))
    )
    rows = [
        (key, float(value.mean()), name, *(jacobian[m, k] / [1.0, measures[m] or np.nan]))
        for k, (key, value) in enumerate(zip(keys, values, strict=True))
        for m, name in enumerate(MEASURES)
    ]
    return pd.DataFrame(rows, columns=["key", "value", "measure", "derivative", "elasticity"])
