"""Many variants of a study through the same loop, with the batch on the last axis.

`jax.vmap` puts the batch first, which leaves a handful of regions as the innermost axis: too short for
SIMD. Here the loop carries arrays with the batch last, and only the field and the rules are mapped, so
any model and any rule gets this layout without being written for it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..study.study import Study
from .loop import Batch, decision_times, recorded_times, run_loop
from .problem import Problem
from .result import Result
from .simulate import plan, records_after
from .steppers import Fixed


def measure_batch(
    study: Study,
    vary: Callable[[Study, Float[Array, " key"]], Study],
    values: Float[Array, "key batch"],
    stepper: Fixed,
    measure: Callable[[Result], Any],
    pooled: bool,
    watches: bool = True,
) -> Any:
    """`measure(result)` for the study `vary(study, column)` of each column. `vary` must not move any time."""
    size = values.shape[-1]

    def split(column: Array) -> tuple[Any, Any]:
        problem = Problem(vary(study, column))
        # Whatever depends on the column is a tracer of the column's own kind.
        return eqx.partition(problem, lambda leaf: type(leaf) is type(column))

    def apply(method: Callable[..., Any], problem: tuple[Any, Any], *arrays: Any) -> Any:
        # Shared values are broadcast here, inside the loop, where XLA fuses the broadcast away. Left
        # unmapped, they would make vmap move the batch axis to the front.
        varying, shared = problem
        shared = jax.tree.map(lambda leaf: _widened(leaf, size), shared)
        return _map_last(method)(eqx.combine(varying, shared), *arrays)

    problem = eqx.filter_vmap(split, in_axes=eqx.if_array(-1), out_axes=(-1, None))(values)
    stops, groups = plan(study)
    varying = problem[0]
    varied = [name for name, value in varying.parameters.items() if jax.tree.leaves(value)]
    batch = Batch(
        apply,
        Problem(vary(study, values[:, 0])),
        None if jax.tree.leaves(varying.field) else varied,
        watches,
    )
    trace = run_loop(problem, stops, groups, stepper, batch, pooled, records_after(study))
    times = (recorded_times(stops), decision_times(stops))
    return _map_last(lambda column, trace: measure(Result(vary(study, column), *times, *trace)))(
        values, trace
    )


def _widened(leaf: Any, size: int) -> Any:
    return jnp.broadcast_to(leaf[..., None], (*leaf.shape, size)) if eqx.is_array(leaf) else leaf


def _map_last(function: Callable[..., Any]) -> Callable[..., Any]:
    return eqx.filter_vmap(function, in_axes=eqx.if_array(-1), out_axes=eqx.if_array(-1))
