"""A study reduced to what the loop needs: a vector field, a start, and what to watch."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..aliases import Changes, Numbers, PyTree, State
from ..arrays import added
from ..decisions.policy import Policy
from ..decisions.pooling import pooled_measure
from ..errors import InputError, brief, one_of
from ..labels.places import Places
from ..models.model import counter
from ..models.stages import in_first_stages, seen_whole
from ..models.views import Parameters
from ..network.field import NetworkField
from ..study.description import ModelOrField
from ..study.inputs import scale_of
from ..study.outcomes import Outcomes, Term
from ..study.study import Study
from .inputs import Line, Series


class Window(NamedTuple):
    """A flow, and how far back a rule or an outcome counts it. Infinity is the start."""

    flow: str
    length: float


Past = dict[Window, Line]
"""For each window, its flow's running total at its far end, as a function of the present time."""


class Problem(eqx.Module):
    """Its methods take `changed`: what rules have set, and perhaps each input's present `Line`.

    For a `Model`, the state holds the compartments stage by stage, the running total of each flow
    that is counted, and each integral that an outcome needs.
    """

    field: ModelOrField
    """A `NetworkField`, or the user's own vector field."""
    initial: State
    given: dict[str, PyTree]
    """The starting parameters, with only the axes along which they differ. A step that reads one
    number runs faster than one that reads a copy of it for each place."""
    inputs: dict[str, Series]
    policy: Policy
    seed: Array
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    """Those in which a model's rates and rules see its parameters and inputs."""
    outcomes: Outcomes = eqx.field(static=True)
    bounds: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    places: Places = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    flows: tuple[str, ...] = eqx.field(static=True)
    """Those that can be counted."""
    counted: tuple[str, ...] = eqx.field(static=True)
    windows: tuple[Window, ...] = eqx.field(static=True)
    reports: tuple[str, ...] = eqx.field(static=True)
    today: float | None = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # as for a study

    def __init__(self, study: Study) -> None:
        initial, parameters = study.initial, study._starting_parameters()
        self.field = study.model
        self.flows = self.counted = self.windows = self.shapes = ()
        if study._has_compartments:
            flowing = not any(rule._carries_travel for rule in study.policy.rules)
            calendar, travel = study.timeline._calendar, study._travel
            self.field = NetworkField(
                study.model, study.network, study.strata, flowing, travel, calendar.days, calendar
            )
            self.flows = () if study._has_agents else study._flow_names
            shapes = study._parameter_shapes()
            initial = {name: jnp.broadcast_to(initial[name], study.shape) for name in initial}
            initial = in_first_stages(study.model, initial)
            self.shapes = (*shapes.items(), *((name, study.shape) for name in study.inputs))
        self.initial = _as_floats(initial)
        self.given = _as_floats(parameters)
        self.inputs = {name: Series(given, study.timeline) for name, given in study.inputs.items()}
        self.policy = study._rules
        self.reports, self.today = tuple(study.reports), study.timeline.today
        self.seed = jnp.asarray(study.seed).astype(jnp.uint32)
        self.outcomes = study.outcomes
        self.bounds = tuple(study._ranges().items())
        self.places = study._places
        self.steps = study.timeline.steps

    def counting(self, flows: tuple[str, ...], windows: tuple[Window, ...]) -> "Problem":
        """With a running total of these flows, and of all that the windows and outcomes need."""
        if not isinstance(self.field, NetworkField):
            return self
        of_outcomes = [term.subject for term in self.outcomes.of_kind("count")]
        counted = dict.fromkeys([*flows, *of_outcomes, *(window.flow for window in windows)])
        totals = {counter(flow): jnp.zeros(self.places.shape) for flow in counted}
        totals |= {term.key: jnp.zeros(()) for term in self.outcomes.of_kind("integral")}
        windows = tuple(window for window in windows if window.length < math.inf)
        new = copy.copy(self)
        vars(new).update(initial=self.initial | totals, counted=tuple(counted), windows=windows)
        return new

    def in_a_batch(self, is_varied: Callable[[PyTree], bool]) -> "Problem":
        """The same problem, in the form that is fastest among others.

        A layer's weight that varies is given by place, so that the layer is summed with no other.
        The runs then still share their contact matrices, and take one product together.
        """
        if not isinstance(self.field, NetworkField):
            return self
        layers = () if self.field.strata is None else self.field.strata.layers
        weights = [scale_of(name) if name in self.inputs else name for name in layers]
        apart = {name: self.given[name] for name in weights if is_varied(self.given[name])}
        new = copy.copy(self)
        vars(new).update(
            field=self.field.in_a_batch(), given=self.given | self._in_their_shapes(apart)
        )
        return new

    def lines(self, t: Array) -> dict[str, Line]:
        return {name: series.line(t) for name, series in self.inputs.items()}

    @property
    def parameters(self) -> dict[str, PyTree]:
        """At the start."""
        return self._in_their_shapes(self.given)

    def values(self, t: Numbers, changed: Changes) -> dict[str, Numbers]:
        """The parameters in force, and the inputs."""
        return self._in_their_shapes(self._compact_values(t, changed))

    def _compact_values(self, t: Numbers, changed: Changes) -> dict[str, Numbers]:
        values = self.given | changed
        for name, series in self.inputs.items():
            line = values[name] if name in changed else series.line(jnp.asarray(t, float))
            values[name] = line.at(t) * values[scale_of(name)]
        return values

    def _in_their_shapes(self, values: dict[str, Numbers]) -> dict[str, Numbers]:
        shapes = [(name, shape) for name, shape in self.shapes if name in values]
        return values | {name: jnp.broadcast_to(values[name], shape) for name, shape in shapes}

    def slope(self, t: Array, x: State, changed: Changes) -> State:
        compact = self._compact_values(t, changed)
        values = self._in_their_shapes(compact)
        if not isinstance(self.field, NetworkField):
            slope = self.field(t, x, Parameters(values))
        else:
            people = self.field.view(t, x, compact)
            slope = self.field.change(people, values)
            for flow in self.counted:
                slope[counter(flow)] = self.field.rate_of(flow, people, values)
        for term in self.outcomes.of_kind("integral"):
            slope[term.key] = self.measured(term, t, x, changed, {})
        if jax.tree.structure(x).num_nodes == 1:
            slope = jnp.asarray(slope)  # a list will do for an array
        if shapes_of(slope) != shapes_of(x):
            raise InputError(
                f"The vector field returns shape {brief(shapes_of(slope))}, "
                f"but initial has shape {brief(shapes_of(x))}."
            )
        return _as_floats(slope)

    def view(self, t: Array, x: State, changed: Changes, past: Past) -> State:
        """The state as rules and outcomes see it: whole compartments, and the flows."""
        if not isinstance(self.field, NetworkField):
            return x
        values = self.values(t, changed)
        people = self.field.view(t, x, values)

        def incidence(flow: str, length: float | None) -> Array:
            one_of("flow", flow, self.flows)
            if length is None:
                return self.field.rate_of(flow, people, values)
            if length == math.inf:
                return x[counter(flow)]
            if (flow, length) not in past:
                raise InputError(
                    f"The count of {flow} over a window is kept only for outcomes, and for what a "
                    "threshold rule watches."
                )
            return x[counter(flow)] - past[Window(flow, length)].at(t)

        whole = copy.copy(seen_whole(self.field.declared, people))
        whole._flows = incidence
        return whole

    def measured(self, term: Term, t: Array, x: State, changed: Changes, past: Past) -> Array:
        """The present value of the measure in an outcome's term."""
        among = self.places.covered_by(term.labels) if term.labels else None
        parameters = Parameters(self.values(t, changed))
        measure = self.outcomes.measures[term.subject]
        return pooled_measure(measure, self.view(t, x, changed, past), parameters, True, among)

    def extremes(self, x: Mapping[str, Array]) -> Float[Array, " 2"]:
        """The total infected, and the total below zero. Zeros for a plain vector field."""
        if not isinstance(self.field, NetworkField):
            return jnp.zeros(2)
        model = self.field.model
        infected = added(x[name] for name in model.infected)
        # This runs at every step of a sweep, where XLA's `minimum` would be slower.
        below_zero = added(jnp.abs(x[name]) - x[name] for name in sorted(model.compartments)) / 2
        return jnp.stack([infected.sum(), below_zero.sum()])


def _as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)
