"""Many variants of a study through the same loop, with the batch on the last axis.

`jax.vmap` puts the batch first, which leaves a handful of regions as the innermost axis: too short
for SIMD. Here the loop carries arrays with the batch last, and only the field and the rules are
mapped, so any model and any rule gets this layout without being written for it.
"""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Float

from ..aliases import PyTree
from ..compiling.batching import map_last
from ..network.exchange import for_a_table
from ..study.study import Study
from .loop.rules import problem_of
from .loop.runner import Batch, Hybrid, Runner
from .loop.scan import Trace, run_loop
from .loop.stops import Cut, plan_stops, rule_groups
from .problem import Problem
from .results.result import Result
from .simulate import Recount, bare, records_after, result_of
from .solvers.stepper import Fixed

Column = Float[Array, " key"]
Halves = tuple[Problem, Problem]
"""A batch of problems: the leaves that vary, with the batch on their last axis, and the rest."""
Vary = Callable[[Study, Column], Study]


class Resumed(eqx.Module):
    """Where runs stood just before today."""

    runs: Hybrid
    cut: Cut = eqx.field(static=True)


def for_batches(study: Study) -> Study:
    """As `bare`, for a study whose values are at hand and that will run in batches."""
    plain = bare(study)
    if study.network is not None:
        object.__setattr__(plain, "network", for_a_table(study.network))
    return plain


def measure_batch(
    study: Study,
    vary: Vary,
    values: Float[Array, "key batch"],
    stepper: Fixed,
    measure: Callable[[Result], PyTree],
    pooled: bool,
    watches: bool = True,
    past: Resumed | None = None,
) -> PyTree:
    """`measure(result)` for the study `vary(study, column)` of each column of `values`.

    `vary` must not move any time. `pooled` is as for `Runner`, and `watches` as for `Batch`. With
    a `past`, the runs go on from there, and their results hold nothing earlier.
    """
    runner = batch_runner(study, vary, values, pooled, watches)
    groups = rule_groups(study._rules)
    stops = plan_stops(study.timeline, groups, record_after=records_after(study))
    stops, first = (stops, None) if past is None else (past.cut.after(stops), past.runs)
    traces = run_loop(runner, stops, groups, stepper, records_after(study), first)

    def measured(column: Column, trace: Trace) -> PyTree:
        return measure(result_of(vary(study, column), stops, trace, Recount(stepper, None)))

    return map_last(measured, values.shape[-1], values, traces)


def batch_runner(
    study: Study, vary: Vary, values: Float[Array, "key batch"], pooled: bool, watches: bool
) -> Runner:
    def split(column: Column) -> Halves:
        def is_varied(leaf: PyTree) -> bool:
            """Whatever depends on the column is a tracer of the column's own kind."""
            return type(leaf) is type(column)

        return eqx.partition(problem_of(vary(study, column)).in_a_batch(is_varied), is_varied)

    problems = eqx.filter_vmap(split, in_axes=eqx.if_array(-1), out_axes=(-1, None))(values)
    example = problem_of(vary(study, values[:, 0]))
    batch = Batch(example, _varied_parameters(problems), values.shape[-1:], watches)
    return Runner(problems, batch, pooled)


def _varied_parameters(problems: Halves) -> list[str] | None:
    varying, _ = problems
    if jax.tree.leaves(varying.field):
        return None
    values = varying.given | varying.inputs
    return [name for name, value in values.items() if jax.tree.leaves(value)]
