"""The compiled solves behind a sweep: a packed study in, one array of measures out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike
from ..compiling.fingerprint import captured
from ..compiling.packing import Packing
from ..errors import InputError, brief
from ..simulation.batch import measure_batch
from ..simulation.results.inner import (
    depth_below_zero,
    misses_peak,
    near_miss,
    status_of,
    with_every,
)
from ..simulation.results.result import Result
from ..simulation.simulate import solve
from ..simulation.solvers.options import SolverOptions, step_limit
from ..simulation.solvers.rk4 import RK4
from ..simulation.solvers.stepper import Fixed
from ..study.study import Study
from .thresholds import Cuts, Thresholds

Measure = Callable[[Result], Mapping[str, NumbersLike]]
Values = Float[Array, "key batch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Measures:
    """What one solve tells of each scenario. Scenarios are on the last axis.

    It is no Equinox module, which would take as long to build and flatten as a batch to solve.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    values: Numbers
    """A row for each name, and then any for the trajectories that are kept."""
    margins: Numbers
    """How close each decision was."""
    depth: Numbers = None
    """How far below zero a compartment went, or 0."""
    misses_peak: Numbers = None
    cuts: Cuts | None = None

    def of(self, scenarios: np.ndarray) -> "Measures":
        return jax.tree.map(lambda leaf: leaf.take(scenarios, axis=-1), self)


@dataclass(frozen=True)
class Kernels:
    """The solves of one kind of study, by `Method`. Equal if they compile to the same program."""

    packing: Packing
    keys: tuple[str, ...]
    measure: Measure
    pooled: bool
    """Whether the measure needs only totals over regions. Storing no more keeps a batch cached."""
    paired: bool
    """As in `Levels`."""
    curves: Callable[[Result], Array] | None = None
    """What else is kept of a run, as one row of numbers. It must be hashable."""
    thresholds: Thresholds | None = None
    """The keys for which each solve tells how far they could move."""
    measure_reads: str = field(init=False)
    """A digest of the variables that the measure reads, so that a change compiles it again."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "measure_reads", captured(self.measure))

    def fixed(
        self, study: Study, values: Values, substeps: Array
    ) -> tuple[Measures, Float[Array, "measure batch"]]:
        """With `substeps` steps a recorded time.

        Returns the measures, and their values from only the times that `check` records.
        """

        def at_both_resolutions(result: Result) -> tuple[Measures, Array]:
            thinned = with_every(2 if self.paired else 1, result)
            return self.checked(result), self._measured(thinned).values

        stepper = Fixed(RK4(), substeps.astype(jnp.int32))
        return measure_batch(study, self.varied, values, stepper, at_both_resolutions, self.pooled)

    def check(self, study: Study, values: Values, substeps: Array) -> Measures:
        """The measures alone, from every other recorded time if those pair up."""
        if self.paired:
            study, substeps = study.replace(timeline=study.timeline._halved()), 2 * substeps
        stepper = Fixed(RK4(), substeps.astype(jnp.int32))
        return measure_batch(
            study, self.varied, values, stepper, self._measured, self.pooled, watches=False
        )

    def explicit(self, study: Study, values: Values, rtol: Array) -> tuple[Measures, Array]:
        return self._adaptive(study, values, diffrax.Tsit5(), rtol)

    def implicit(self, study: Study, values: Values, rtol: Array) -> tuple[Measures, Array]:
        return self._adaptive(study, values, diffrax.Kvaerno5(), rtol)

    def _adaptive(
        self, study: Study, values: Values, solver: diffrax.AbstractSolver, rtol: Array
    ) -> tuple[Measures, Array]:
        """The measures and the status of each scenario."""
        atol = rtol * 1e-4
        stepper = SolverOptions(
            solver, diffrax.ForwardMode(), rtol, atol, step_limit(study)
        ).stepper()

        def one_scenario(column: Array) -> tuple[Measures, Array]:
            result = solve(self.varied(study, column), None, stepper)
            return self.checked(result), status_of(result)

        if values.shape[1] > 1:
            return jax.vmap(one_scenario, -1, -1)(values)
        return jax.tree.map(lambda leaf: leaf[..., None], one_scenario(values[:, 0]))

    def traced(self, packed: list[np.ndarray]) -> tuple[ClosedJaxpr, tuple[str, ...]]:
        """The jaxpr of one scenario, and the measures' names.

        The jaxpr is the same on every device and in every batch.
        """

        def one_scenario(packed: list[Array], column: Array) -> Measures:
            study = self.varied(self.packing.unpack(packed), column)
            return self._measured(solve(study, None, Fixed(RK4(), 1)))

        traced = jax.jit(one_scenario).trace(packed, np.zeros(len(self.keys)))
        return traced.jaxpr, traced.out_info.names

    def varied(self, study: Study, column: Array) -> Study:
        """A lone key takes a longer column whole, as the edges' weights do."""
        if len(self.keys) == 1 and len(column) > 1:
            return study.set({self.keys[0]: column})
        # With no keys the column still has one value, which is there to give the batch its size.
        return study.set(dict(zip(self.keys, column, strict=False)))

    def _measured(self, result: Result) -> Measures:
        found = self.measure(result)
        if not _is_dict_of_numbers(found):
            raise InputError(f"`measure` must return a dict of single numbers; got {brief(found)}.")
        if result.study.outcomes:
            found = {**found, **result.outcomes()}
        values = jnp.stack([jnp.asarray(value, float) for value in found.values()])
        margins = result.seen.get("margin", jnp.ones(1))
        cuts = None
        if self.thresholds is not None:
            cuts, at_fixed_thresholds = self.thresholds.cuts(result)
            margins = jnp.minimum(margins, at_fixed_thresholds)
        if (nearest := near_miss(result)) is not None:
            margins = jnp.append(margins, nearest)
        margins = margins.astype(jnp.float32)
        return Measures(tuple(found), jnp.where(result.ok, values, jnp.nan), margins, cuts=cuts)

    def checked(self, result: Result) -> Measures:
        """The measures, with what the steps between the recorded times showed."""
        found = self._measured(result)
        depth = jnp.zeros(())
        is_missed = jnp.asarray(False)
        if result.study._has_compartments:
            depth = depth_below_zero(result)
            if "peak_infected" in found.names and "peak_infected" not in result.study.outcomes:
                is_missed = misses_peak(result)
        values = found.values
        if self.curves is not None:
            values = jnp.concatenate([values, self.curves(result)])
        return Measures(found.names, values, found.margins, depth, is_missed, found.cuts)


@dataclass(frozen=True)
class Totals:
    """Each compartment's total, at these positions among the recorded times."""

    kept: tuple[int, ...]

    def __call__(self, result: Result) -> Array:
        names = result.study.model.compartments
        return jnp.concatenate([result.total(name)[np.array(self.kept)] for name in names])


def _is_dict_of_numbers(found: object) -> bool:
    if not isinstance(found, Mapping) or not found:
        return False
    return all(jnp.ndim(value) == 0 for value in found.values())
