"""How each measure answers to each value of a study."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..aliases import Numbers
from ..arrays import numbers
from ..config import warn_if_float32
from ..decisions.switches import Sigmoid
from ..errors import InputError, reporting_memory
from ..notes import warn
from ..optimisers.derivatives import value_and_jacobian
from ..simulation.discontinuities.jumps_met import wrong_derivatives
from ..simulation.error_control import search_stepper
from ..simulation.results.result import MEASURES
from ..simulation.simulate import (
    bare,
    check_study,
    has_stochastic_solver,
    refuse_noise,
    rerun_of,
    solve,
)
from ..simulation.solvers.stepper import AbstractStepper
from ..study.keys import expanded, shapes_the_run, unambiguous
from ..study.review import review
from ..study.study import Study

_RULE_FIELDS = ("threshold", "off_threshold", "step", "value", "delay", "min_duration")


@reporting_memory()
def sensitivities(
    study: Study, keys: Sequence[str] | None = None, *, width: float = 0.1
) -> pd.DataFrame:
    """A row for each key and measure: the `derivative`, and the `elasticity`.

    The elasticity is per cent for per cent. A value that differs by region is moved in all of them
    at once.

    Args:
        study: A compartment study.
        keys: Study keys; by default, every parameter and every rule's thresholds and steps.
        width: Of the sigmoids that stand in for the hard rules, whose own derivatives are zero.
    """
    check_study(study)
    refuse_noise(study, "A sensitivity")
    if has_stochastic_solver(study):
        raise InputError(
            "A sensitivity follows the ODE, and this study's solver.method is stochastic. Set "
            'solver.method = "tsit5", or `sweep` the value under chance.'
        )
    warn_if_float32()
    asked = _checked_keys(study, keys)
    review(study)
    wrong = wrong_derivatives(study, asked, lambda: rerun_of(study)(None))
    for key, reason in wrong.items():
        if keys is not None or len(wrong) == len(asked):
            raise InputError(reason)
        warn(f"{key} is left out. {reason}")
    keys = tuple(key for key in asked if key not in wrong)
    values = [numbers(key, unambiguous(study, key), -np.inf) for key in keys]
    smooth = bare(study.replace(policy=study.policy._annealed(Sigmoid(width))))
    stepper = search_stepper([study], 1e-4)
    measures, jacobian = jax.device_get(_measures_and_jacobian(smooth, keys, values, stepper))
    rows = []
    for column, (key, value) in enumerate(zip(keys, values, strict=True)):
        for row, name in enumerate(MEASURES):
            by_shift, by_scale = jacobian[row, column].astype(float)
            elasticity = by_scale / measures[row] if measures[row] else np.nan
            rows.append((key, float(value.mean()), name, by_shift, elasticity))
    return pd.DataFrame(rows, columns=["key", "value", "measure", "derivative", "elasticity"])


def _checked_keys(study: Study, keys: Sequence[str] | None) -> tuple[str, ...]:
    if keys is None:
        keys = _usual_keys(study)
    elif isinstance(keys, str):
        keys = [keys]
    keys = tuple(expanded(study, dict.fromkeys(keys)))
    for key in keys:
        if shapes_the_run(key) or key == "seed":
            raise InputError(f"{key} has no derivative here. Sweep it.")
    return keys


def _usual_keys(study: Study) -> list[str]:
    of_rules = [
        f"policy.{name}.{field}"
        for name, rule in study.policy.items()
        for field in _RULE_FIELDS
        if getattr(rule, field, None) is not None
    ]
    return of_rules + [f"parameters.{name}" for name in study.parameters]


@eqx.filter_jit
def _measures_and_jacobian(
    study: Study, keys: tuple[str, ...], values: list[Numbers], stepper: AbstractStepper
) -> tuple[Float[Array, " measure"], Float[Array, "measure key 2"]]:
    """Each value is moved in two ways: by adding to it, and by a share of itself.

    For a value that differs by region, the one derivative does not follow from the other.
    """

    def measured(moves: Float[Array, "key 2"]) -> Float[Array, " measure"]:
        moved = {}
        for key, value, (shift, scale) in zip(keys, values, moves, strict=True):
            moved[key] = value * (1 + scale) + shift
        measures = solve(study.set(moved), None, stepper).measures()
        return jnp.stack([measures[name] for name in MEASURES])

    return value_and_jacobian(measured, jnp.zeros((len(keys), 2)))
