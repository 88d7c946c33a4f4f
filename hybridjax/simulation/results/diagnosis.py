"""After a run: warn of a compartment below zero, or of a peak that the recorded times miss."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...models.model import Flow
from ...models.stages import in_first_stages, seen_whole
from ...models.views import Parameters
from ...notes import warn
from ..problem import Problem
from .inner import depth_below_zero, in_force, misses_peak
from .result import Result

_CLOSER_LOOK = 2000
"""How many times are recorded to find when a compartment went negative."""
_MOST_NUMBERS = 20_000_000

Rerun = Callable[[np.ndarray | None], Result]
"""The same run, recorded at these times or else at its own."""


class _Crossing(NamedTuple):
    compartment: str
    place: tuple[int, ...]
    row: int
    """The first recorded time at which it is negative."""


def diagnose(result: Result, rerun: Rerun) -> None:
    if is_negative(result):
        warn(negative_compartment(result, rerun))
    elif _misses_peak(result):
        peak, _ = np.asarray(result._extremes)
        warn(
            f"The recorded times miss the peak: the infected reach {_people(peak)}, and "
            f"peak_infected is {_people(np.max(result.total()))}. Record more often, with a "
            "smaller timeline.resolution or more `times`."
        )


# In both checks NumPy settles the usual case, so that a sound run compiles nothing more.
def is_negative(result: Result) -> bool:
    _, below_zero = np.asarray(result._extremes)
    return bool(below_zero > 1e-9 and _compiled_depth(result) > 0)


def _misses_peak(result: Result) -> bool:
    peak, _ = np.asarray(result._extremes)
    infected = sum(np.asarray(result[name]) for name in result.study.model.infected)
    recorded = np.reshape(infected, (len(result.times), -1)).sum(axis=1).max()
    return bool(0.99 * peak > recorded and _compiled_misses_peak(result))


_compiled_depth = eqx.filter_jit(depth_below_zero)
_compiled_misses_peak = eqx.filter_jit(misses_peak)


def negative_compartment(result: Result, rerun: Rerun) -> str:
    """Which compartment goes below zero first, when, and by which flow."""
    study = result.study
    count = max(min(_CLOSER_LOOK, _MOST_NUMBERS // study._state_size), 2)
    closer = jax.device_get(rerun(np.linspace(study.timeline.start, study.timeline.end, count)))
    crossing = _first_crossing(closer)
    if crossing is None:
        _, below_zero = np.asarray(result._extremes)
        return (
            f"Compartments fall to {_people(-below_zero)}, and do not with shorter steps. "
            "Raise solver.substeps, or lower solver.rtol."
        )

    name, place, row = crossing
    curve = closer[name][(..., *place)]
    time = np.interp(0.0, [curve[row], max(curve[row - 1], 0.0)], closer.times[[row, row - 1]])
    axes = [study._places.along(axis) for axis in study._places.axes]
    labels = [names[at] for names, at in zip(axes, place, strict=True) if len(names) > 1]
    where = f" in {', '.join(labels)}" if labels else ""
    return (
        f"{name}{where} becomes negative at time {time:.4g}, and falls to "
        f"{_people(np.nanmin(curve))}{_cause(closer, crossing)}"
    )


def _people(count: float) -> str:
    return f"{count:,.0f}" if abs(count) >= 1000 else f"{count:.4g}"


def _first_crossing(result: Result) -> _Crossing | None:
    lowest = min(np.nanmin(people) for people in result.states.values())
    if lowest >= 0 or not is_negative(result):
        return None
    crossings = []
    for name in result.study.model.compartments:
        below = np.argwhere(result[name] < 1e-6 * lowest)  # anything shallower may be rounding
        if len(below):
            row, *place = below[0].tolist()
            crossings.append(_Crossing(name, tuple(place), row))
    return min(crossings, key=lambda crossing: crossing.row)


def _cause(result: Result, crossing: _Crossing) -> str:
    """The rest of the sentence."""
    flow, name = _largest_drain(result, crossing), crossing.compartment
    if flow is None:
        return ". No flow drains it then, so a rule that moves people takes more than it holds."
    if flow.source != name:
        return f": the flow {flow.name!r} into it has a negative rate."
    return (
        f": the flow {flow.name!r} goes on when it is empty. Make that rate fall with {name}, "
        f"as min(RATE, {name}) does."
    )


def _largest_drain(result: Result, crossing: _Crossing) -> Flow | None:
    """The flow that takes most out of the compartment once it is empty, if any does."""
    name, place, row = crossing
    problem = Problem(result.study)
    model = result.study.model
    state = {other: jnp.maximum(people[row], 0.0) for other, people in result.states.items()}
    largest, culprit = 0.0, None
    for time in result.times[[row, row - 1]]:  # the flow may have stopped by the later one
        values = problem.values(time, in_force(result, time))
        x = seen_whole(model, problem.field.view(time, in_first_stages(model, state), values))
        p = Parameters(values)
        for flow in model.flows:
            direction = (flow.source == name) - (flow.target == name)
            drain = direction * np.broadcast_to(flow.rate(x, p), result.study.shape)[place]
            if drain > largest:
                largest, culprit = drain, flow
    return culprit
