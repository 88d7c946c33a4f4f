"""One run as arrays: its trajectory, its decisions and its measures. All of this can be traced."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...aliases import Changes, PyTree, State
from ...arrays import added
from ...decisions.record import ByDecision, weighted_mean
from ...errors import InputError, one_of
from ...models.model import counter
from ...study.inputs import scale_of
from ...study.study import Study
from ..status import ADVICE, NAMES, Status

INDICATORS = ("peak_time", "duration", "reach_time")

Scalar: TypeAlias = Float[Array, ""]
Curve: TypeAlias = Float[Array, " time"]


class AbstractRun(eqx.Module):
    """The arrays of a `Result`. Its tables and plots are made from this class."""

    study: Study
    times: Curve
    decision_times: Float[Array, " decision"]
    states: State
    decisions: Changes
    seen: dict[str, Array]
    _status: Array
    _extremes: Float[Array, " 2"]
    _readings: dict[str, Array]
    _near_miss: Scalar | None
    """These three are as in `Trace`."""
    _inner: dict[str, Array]
    """The rest of what was solved for: stages, and running totals."""
    _recount: PyTree
    """From the study to `_inner` with every flow's total in it."""

    __getattribute__ = object.__getattribute__  # as for a study

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the solve succeeded. Unlike `status`, it works under `jit`."""
        return self._status == Status.OK

    @property
    def status(self) -> str | np.ndarray:
        """`"ok"`, `"stalled"`, `"not finite"` or `"chattering"`; an array of these after `vmap`."""
        names = np.array(NAMES)[np.asarray(self._status)]
        return names if names.ndim else str(names)

    @property
    def advice(self) -> str:
        """What to do about a failed run."""
        return ADVICE[int(np.max(self._status))]

    def __getitem__(self, compartment: str) -> Float[Array, "time *strata region"]:
        self._need_compartments()
        return self.states[one_of("compartment", compartment, self.study.model.compartments)]

    def total(self, *compartments: str) -> Curve:
        """These compartments, summed over all regions and in transit; the infected by default."""
        self._need_compartments()
        names = compartments or self.study.model.infected
        place_axes = tuple(range(-len(self.study.shape), 0))
        parts = [self[name].sum(place_axes) for name in names]
        travelling = self.in_transit()
        if travelling:
            parts += [travelling[name] for name in names]
        return added(parts)

    def incidence(self, flow: str) -> Float[Array, "time *strata region"]:
        """How many took the flows or transfers of this name since the recorded time before.

        The first row counts from the start of the run. Unless the run has counted the flow for a
        rule or an outcome, it is solved again with counts.
        """
        self._need_compartments()
        self.study._check_countable(flow)
        totals = self._inner if counter(flow) in self._inner else self._recount(self.study)
        return jnp.diff(totals[counter(flow)], axis=-len(self.study.shape) - 1, prepend=0.0)

    def in_transit(self) -> dict[str, Curve]:
        """The people on planes at each recorded time, by compartment; empty if there are none."""
        carriers = [name for name, rule in self.study.policy.items() if rule._carries_travel]
        if not carriers:
            return {}
        # What the rule counts at its next decision has been aboard since its last.
        search = jnp.vectorize(jnp.searchsorted, signature="(d),(t)->(t)")
        following = search(self.decision_times, self.times)
        aboard = {}
        for name in self.study.model.compartments:
            counts = self.seen[f"{carriers[0]}_{name}"]
            aboard[name] = jnp.take_along_axis(counts, following, -1, mode="clip")
        return aboard

    def parameter(self, name: str) -> ByDecision:
        """A parameter's value from each decision time on, whether or not a rule sets it."""
        starting = self.study._starting_parameters()
        if name in self.study.inputs:
            raise InputError(f"{name} is an input. What rules make of it is {scale_of(name)!r}.")
        if one_of("parameter", name, starting) in self.decisions:
            return self.decisions[name]
        shape = self.study._parameter_shapes()[name]
        return jnp.broadcast_to(starting[name], (len(self.decision_times), *shape))

    def measures(self) -> dict[str, Scalar]:
        """`final_infected`, `peak_infected` and `mean_infected` at the recorded times; `cost`.

        Like outcomes, they count from `timeline.today`.
        """
        infected = self._from_today(self.total())
        mean = self._mean(infected)
        return {
            "final_infected": infected[-1],
            "peak_infected": infected.max(),
            "mean_infected": mean,
            "cost": self.study.cost._total(self._cost_terms(mean)),
        }

    def cost_terms(self) -> dict[str, Scalar]:
        """The terms that `Cost` weighs, by the names of its weights."""
        return self._cost_terms(self._mean(self.total()))

    def indicators(self, case: float = 0.5) -> dict[str, Scalar]:
        """The `peak_time`, `duration` and `reach_time` of Banos et al. 2015, from the run's start.

        The epidemic is over when less than one person is infected after the peak. A region is
        reached when it has more than `case` infected. What has not happened by the end counts as
        happening then.
        """
        infected = self._from_today(self.total())
        times = self.times - self.times[0]
        peak_time = _time_of_peak(times, infected)
        shape = (len(times), -1, len(self.study.regions))
        by_region = sum(self[name].reshape(shape).sum(1) for name in self.study.model.infected)
        reached = jnp.where(jnp.asarray(by_region) > case, times[:, None], times[-1]).min(axis=0)
        return {
            "peak_time": peak_time,
            "duration": _time_of_last_case(times, infected, peak_time),
            "reach_time": reached.max(),
        }

    def _initial_population(self) -> Scalar:
        study = self.study
        initial = [
            jnp.broadcast_to(study.initial[name], study.shape) for name in study.model.living
        ]
        return jnp.asarray(sum(people.sum() for people in initial))

    def _cost_terms(self, mean_infected: Scalar) -> dict[str, Scalar]:
        people = self._initial_population()
        return self.study.cost._terms(self, mean_infected / jnp.where(people > 0, people, 1.0))

    def _from_today(self, curve: Curve) -> Curve:
        """With zeros in the past."""
        today = self.study.timeline.today
        return curve if today is None else jnp.where(self.times >= today, curve, 0.0)

    def _mean(self, curve: Curve) -> Scalar:
        """By the trapezoid rule."""
        if len(self.times) == 1:
            return curve[0]
        today = self.study.timeline.today
        times = self.times if today is None else jnp.maximum(self.times, today)
        gaps = jnp.diff(times, prepend=times[:1], append=times[-1:])
        return weighted_mean(curve, gaps[1:] + gaps[:-1])

    def _need_compartments(self) -> None:
        if not self.study._has_compartments:
            raise InputError(
                "This study has a plain vector field and no compartments: read `result.states`."
            )


def _time_of_peak(times: Curve, curve: Curve) -> Scalar:
    """By a parabola through the highest point and its neighbours."""
    top = jnp.argmax(curve)
    before = jnp.maximum(top - 1, 0)
    after = jnp.minimum(top + 1, len(times) - 1)
    left = times[top] - times[before]
    right = times[after] - times[top]
    rise = (curve[top] - curve[before]) * right
    fall = (curve[top] - curve[after]) * left
    return times[top] + (rise * right - fall * left) / (2 * jnp.maximum(rise + fall, 1e-30))


def _time_of_last_case(times: Curve, infected: Curve, peak_time: Scalar) -> Scalar:
    """When the infected first fall below 1 after the peak, by a line between recorded times."""
    is_over = (infected < 1) & (times > peak_time)
    after = jnp.argmax(is_over)
    before = after - 1
    share = (infected[before] - 1) / jnp.maximum(infected[before] - infected[after], 1e-30)
    time = times[before] + jnp.clip(share, 0, 1) * (times[after] - times[before])
    return jnp.where(is_over.any(), time, times[-1])
