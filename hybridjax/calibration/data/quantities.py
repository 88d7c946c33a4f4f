"""The quantity of a model that a series measures, and how it is read off a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...aliases import Changes, Numbers, State
from ...decisions.pooling import pooled_measure
from ...errors import InputError, one_of, unknown
from ...models.expressions import RESERVED_WORDS, Expression
from ...models.model import counter
from ...models.views import Parameters
from ...simulation.inputs import Line
from ...simulation.problem import Problem, Window
from ...simulation.results.inner import in_force, solved_states
from ...simulation.results.result import Result
from ...study.study import Study


@dataclass(frozen=True)
class Quantity:
    """Compartments that are added up, the running total of some flows, or an expression.

    Attributes:
        is_whole: Whether the expression is of all regions together.
        share: The key of a reporting share that is fitted.
    """

    compartments: tuple[str, ...] = ()
    flows: tuple[str, ...] = ()
    expression: Expression | None = None
    stratum: str | None = None
    is_whole: bool = False
    share: str | None = None

    @property
    def counted(self) -> tuple[str, ...]:
        """The flows whose running totals it needs."""
        return self.flows + tuple(window.flow for window in self._windows)

    @property
    def _windows(self) -> list[Window]:
        incidences = self.expression.incidences if self.expression else []
        return [Window(flow, length) for flow, length in incidences if length]

    def covered(self, study: Study) -> np.ndarray:
        """1 for each stratum that it covers, in a shape that broadcasts over the regions."""
        covered = np.ones((*study.shape[:-1], 1))
        if self.stratum is None:
            return covered
        return covered * study._places.strata_with(self.stratum)[:, None]

    def along(self, run: Result, free: Mapping[str, Numbers]) -> Float[Array, "time region"]:
        """An expression of all regions is shared out among them, so that any quantity adds up."""
        study, states, covered = run.study, run.states | solved_states(run), self.covered(run.study)
        regions, share = len(study.regions), free.get(self.share or "", 1.0)
        if self.expression is None:
            people = sum(states[name] for name in (*self.compartments, *map(counter, self.flows)))
            return share * jnp.reshape(people * covered, (len(run.times), -1, regions)).sum(axis=1)
        problem = Problem(study)
        among = np.broadcast_to(covered > 0, study.shape) if self.stratum else None

        def measured(t: Array, x: State, changed: Changes, earlier: list[Array]) -> Array:
            assert self.expression is not None
            past = dict(zip(self._windows, map(Line, earlier), strict=True))
            people, values = problem.view(t, x, changed, past), problem.values(t, changed)
            found = pooled_measure(
                self.expression, people, Parameters(values), self.is_whole, among
            )
            return jnp.broadcast_to(found / regions if self.is_whole else found, (regions,))

        earlier = [_earlier(run.times, states[counter(flow)], back) for flow, back in self._windows]
        solved = solved_states(run)
        return share * jax.vmap(measured)(run.times, solved, in_force(run, run.times), earlier)


def _earlier(times: Array, totals: Array, back: float) -> Array:
    """A running total so long before each time."""
    columns = totals.reshape(len(times), -1)
    found = jax.vmap(lambda one: jnp.interp(times - back, times, one), 1, 1)(columns)
    # At the start every window is empty, and a ratio of two would be 0 / 0.
    return found.at[0].add(-1e-9 * columns[1]).reshape(totals.shape)


def quantity_of(study: Study, of: str | Sequence[str] | None, kind: str) -> Quantity:
    model = study.model
    named = [of] if isinstance(of, str) else list(of or ())
    names_compartments = bool(named) and set(named) <= set(model.compartments)
    is_text = len(named) == 1 and not names_compartments and named[0] not in study._flow_names
    if is_text and (named[0] in RESERVED_WORDS or not named[0].replace("->", "").isidentifier()):
        return Quantity(expression=_checked_expression(study, named[0], kind))
    if kind == "active" or (kind == "cumulative" and names_compartments):
        what = "compartment (a flow needs kind daily or cumulative)"
        return Quantity(tuple(one_of(what, n, model.compartments) for n in named or model.infected))
    flows = tuple(one_of("flow", name, study._flow_names) for name in named)
    return Quantity(flows=flows or _new_cases(study))


def _checked_expression(study: Study, text: str, kind: str) -> Expression:
    if kind == "daily":
        raise InputError(
            f'{text!r} is no flow. An expression is read at each date, with the kind "active". '
            'For new counts in one, write incidence(FLOW, DAYS), as in "incidence(cases, 7) / N".'
        )
    expression = Expression(text)
    known = [*study.model.compartments, *study._starting_parameters(), *study.inputs]
    for name in sorted(expression.names.difference(known, RESERVED_WORDS)):
        raise unknown("compartment or parameter", name, known)
    for flow, _ in expression.incidences:
        study._check_countable(flow)
    return expression


def _new_cases(study: Study) -> tuple[str, ...]:
    """The flow named `cases`, or else those into the infected compartments."""
    flows = study.model.flows
    if any(flow.name == "cases" for flow in flows):
        return ("cases",)
    infected = study.model.infected
    entering = [
        flow.name for flow in flows if flow.target in infected and flow.source not in infected
    ]
    if not entering:
        raise InputError(
            "No flow enters the infected compartments: say which flow is observed, with `of`."
        )
    return tuple(dict.fromkeys(entering))
