"""After a run: warn of a compartment below zero, or of a peak that the recorded times miss."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..models.views import Parameters
from ..notes import warn
from .problem import Problem
from .result import Result

_CLOSER_LOOK = 2000
"""How many times are recorded to find when a compartment went negative."""
_MOST_NUMBERS = 20_000_000

Rerun = Callable[[np.ndarray | None], Result]
"""The same run, recorded at other times."""


class _Crossing(NamedTuple):
    compartment: str
    place: tuple[int, ...]
    row: int
    """The first recorded time at which it is negative."""


def diagnose(result: Result, rerun: Rerun) -> None:
    if is_negative(result):
        warn(negative_compartment(result, rerun))
    elif misses_peak(result):
        warn(missed_peak(result))


def is_negative(result: Result) -> bool:
    """NumPy settles the usual case, so that a sound run compiles nothing more."""
    return bool(np.asarray(result._extremes)[1] > 1e-9 and _checks(result)[0])


def misses_peak(result: Result) -> bool:
    infected = sum(np.asarray(result[name]) for name in result.study.model.infected)
    recorded = np.reshape(infected, (len(result.times), -1)).sum(axis=1).max()
    return bool(0.99 * np.asarray(result._extremes)[0] > recorded and _checks(result)[1])


@eqx.filter_jit
def _checks(result: Result) -> tuple[Array, Array]:
    return result._is_negative(), result._misses_peak()


def missed_peak(result: Result) -> str:
    recorded, reached = float(np.max(result.total())), float(result._extremes[0])
    return (
        f"The recorded times miss the peak: the infected reach {_people(reached)}, and peak_infected is "
        f"{_people(recorded)}. Record more often, with a smaller timeline.resolution or more `times`."
    )


def negative_compartment(result: Result, rerun: Rerun) -> str:
    """Which compartment goes below zero first, when, and by which flow."""
    study, timeline = result.study, result.study.timeline
    count = min(_CLOSER_LOOK, _MOST_NUMBERS // study._state_size)
    closer = jax.device_get(rerun(np.linspace(timeline.start, timeline.end, max(count, 2))))
    found = _first_crossing(closer)
    if found is None:
        return (
            f"Compartments fall to {_people(-float(result._extremes[1]))}, and do not with shorter steps. "
            "Raise solver.substeps, or lower solver.rtol."
        )
    name, place, row = found
    before, after = closer[name][(row - 1, *place)], closer[name][(row, *place)]
    time = np.interp(0.0, [after, max(before, 0.0)], closer.times[[row, row - 1]])
    labels = [
        names[at]
        for names, at in zip(map(study._places.along, study._places.axes), place, strict=True)
        if names[1:]
    ]
    where = f" in {', '.join(labels)}" if labels else ""
    lowest = np.nanmin(closer[name][(..., *place)])
    return f"{name}{where} becomes negative at time {time:.4g}, and falls to {_people(lowest)}{_cause(closer, found)}"


def _people(count: float) -> str:
    return f"{count:,.0f}" if abs(count) >= 1000 else f"{count:.4g}"


def _first_crossing(result: Result) -> _Crossing | None:
    lowest = min(np.nanmin(people) for people in result.states.values())
    if not _checks(result)[0] or lowest >= 0:
        return None
    crossings = []
    for name in result.study.model.compartments:
        rows, *places = np.nonzero(result[name] < 1e-6 * lowest)
        if len(rows):
            crossings.append(
                _Crossing(name, tuple(int(along[0]) for along in places), int(rows[0]))
            )
    return min(crossings, key=lambda crossing: crossing.row)


def _cause(result: Result, crossing: _Crossing) -> str:
    """The flow that takes most out of the compartment once it is empty."""
    name, place, row = crossing
    problem, time = Problem(result.study), result.times[row]
    state = {other: np.maximum(people[row], 0.0) for other, people in result.states.items()}
    x = problem.field.view(time, jax.tree.map(jax.numpy.asarray, state))
    drains = []
    for moment in result.times[[row, row - 1]]:
        x.t, p = moment, Parameters(problem.parameters | result._in_force(moment))
        for flow in result.study.model.flows:
            rate = np.broadcast_to(flow.rate(x, p), result.study.shape)[place]
            drains.append((rate * ((flow.source == name) - (flow.target == name)), flow))
    drain, flow = max(drains, key=lambda pair: pair[0], default=(0.0, None))
    if flow is None or not drain > 0:
        return ". No flow drains it then, so a rule that moves people takes more than it holds."
    if flow.source != name:
        return f": the flow {flow.name!r} into it has a negative rate."
    return (
        f": the flow {flow.name!r} goes on when it is empty. Make that rate fall with {name}, "
        f"as min(RATE, {name}) does."
    )
