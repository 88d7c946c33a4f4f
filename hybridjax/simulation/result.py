"""One run: its trajectory, its decisions and its measures."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..arrays import is_traced
from ..errors import InputError, one_of
from ..study.study import Study
from .status import ADVICE, NAMES, Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

MEASURES = ("final_infected", "peak_infected", "mean_infected", "cost")
INDICATORS = ("peak_time", "duration", "reach_time")
_NEGLIGIBLE = {"float64": 1e-10, "float32": 1e-6}
"""As a share of the population."""


class Result(eqx.Module):
    """What `simulate` returns.

    Attributes:
        study: What was run.
        times: The recorded times.
        decision_times: The start, then each time at which a rule acted.
        states: The state at each recorded time, before any decision taken then. For a `Model`, a dict of
            arrays with axes (time, region).
        decisions: For each parameter that a rule sets, its value from each decision time on.
        seen: The measures that rules decided on, by `<rule>_<measure>`, at each decision time. And
            `margin`, the least relative change of any of them that would have flipped a decision.
    """

    study: Study
    times: Float[Array, " time"]
    decision_times: Float[Array, " decision"]
    states: Any
    decisions: dict[str, Any]
    seen: dict[str, Any]
    _status: Array
    _extremes: Float[Array, " 2"]

    __getattribute__ = object.__getattribute__  # as for `Study`

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the solve succeeded. Unlike `status`, it works under `jit`."""
        return self._status == Status.OK

    @property
    def status(self) -> Any:
        """`"ok"`, `"stalled"` or `"not finite"`; an array of these after `vmap`."""
        names = np.array(NAMES)[np.asarray(self._status)]
        return names if names.ndim else str(names)

    @property
    def advice(self) -> str:
        """What to do about a failed run."""
        return ADVICE[int(np.max(self._status))]

    def __getitem__(self, compartment: str) -> Float[Array, "time *strata region"]:
        self._need_compartments()
        return self.states[one_of("compartment", compartment, self.study.model.compartments)]

    def total(self, *compartments: str) -> Float[Array, " time"]:
        """The sum of these compartments over all regions and in transit; the infected, if none is named."""
        self._need_compartments()
        axes = tuple(range(-len(self.study.shape), 0))
        names, travelling = compartments or self.study.model.infected, self.in_transit()
        first, *rest = [self[name].sum(axes) for name in names] + [
            travelling[name] for name in names if travelling
        ]
        return sum(rest, first)

    def in_transit(self) -> dict[str, Float[Array, " time"]]:
        """The people on planes at each recorded time, by compartment; empty if no rule carries any."""
        carrier = next(
            (name for name, rule in self.study.policy.items() if rule._carries_travel), None
        )
        if carrier is None:
            return {}
        # What the rule counts at its next decision has been aboard since its last.
        following = jnp.vectorize(jnp.searchsorted, signature="(d),(t)->(t)")(
            self.decision_times, self.times
        )
        counts = {name: self.seen[f"{carrier}_{name}"] for name in self.study.model.compartments}
        return {
            name: jnp.take_along_axis(count, following, -1, mode="clip")
            for name, count in counts.items()
        }

    def parameter(self, name: str) -> Float[Array, "decision ..."]:
        """A parameter's value from each decision time on, whether or not a rule sets it."""
        starting = self.study._starting_parameters()
        if one_of("parameter", name, starting) in self.decisions:
            return self.decisions[name]
        return jnp.broadcast_to(
            starting[name], (len(self.decision_times), *self.study._parameter_shapes()[name])
        )

    def _in_force(self, times: Any) -> dict[str, Any]:
        """What rules have set by each of these times, decisions taken then included."""
        rows = jnp.searchsorted(self.decision_times, times, side="right", method="compare_all") - 1
        return {name: values[rows] for name, values in self.decisions.items()}

    def measures(self) -> dict[str, Float[Array, ""]]:
        """`final_infected`, `peak_infected` and `mean_infected` over the recorded times, and `cost`."""
        infected = self.total()
        mean = self._mean(infected)
        cost = sum(
            getattr(self.study.cost, name) * term for name, term in self._cost_terms(mean).items()
        )
        return dict(zip(MEASURES, (infected[-1], infected.max(), mean, cost), strict=True))  # pyright: ignore[reportReturnType]

    def indicators(self, case: float = 0.5) -> dict[str, Float[Array, ""]]:
        """The `peak_time`, `duration` and `reach_time` of Banos et al. 2015, from the start of the run.

        The epidemic is over when less than one person is infected after the peak. A region is reached when it
        has more than `case` infected. What has not happened by the end counts as happening then.
        """
        infected, times = self.total(), self.times - self.times[0]
        peak_time = _summit(times, infected)
        over = (infected < 1) & (times > peak_time)
        after = jnp.argmax(over)
        share = (infected[after - 1] - 1) / jnp.maximum(
            infected[after - 1] - infected[after], 1e-30
        )
        end = times[after - 1] + jnp.clip(share, 0, 1) * (times[after] - times[after - 1])
        cases = sum(
            self[name].reshape(len(times), -1, len(self.study.regions)).sum(1)
            for name in self.study.model.infected
        )
        reached = jnp.where(jnp.asarray(cases) > case, times[:, None], times[-1]).min(axis=0)
        return {
            "peak_time": peak_time,
            "duration": jnp.where(over.any(), end, times[-1]),
            "reach_time": reached.max(),
        }

    def _is_negative(self) -> Bool[Array, ""]:
        """Whether a compartment was below zero at any step, by more than the solver's error can explain."""
        return (
            self._extremes[1]
            > _NEGLIGIBLE[self.times.dtype.name] * self._initial_population() + 1e-9
        )

    def _misses_peak(self) -> Bool[Array, ""]:
        """Whether the infected were over 1% higher at some step than at any recorded time."""
        return 0.99 * self._extremes[0] > self.total().max() + 1e-9

    def _initial_population(self) -> Float[Array, ""]:
        study = self.study
        return jnp.asarray(
            sum(
                jnp.broadcast_to(study.initial[name], study.shape).sum()
                for name in study.model.living
            )
        )

    def cost_terms(self) -> dict[str, Float[Array, ""]]:
        """The terms that `Cost` weighs: `infection`, `protection` and `confinement`."""
        return self._cost_terms(self._mean(self.total()))

    def _cost_terms(self, mean_infected: Array) -> dict[str, Float[Array, ""]]:
        study, people = self.study, self._initial_population()
        return {
            "infection": mean_infected / jnp.where(people > 0, people, 1.0),
            "protection": self._time_mean("p") if "p" in study.parameters else jnp.zeros(()),
            "confinement": self._time_mean(study._travel.confined),
        }

    def _mean(self, curve: Float[Array, " time"]) -> Float[Array, ""]:
        if len(self.times) == 1:
            return curve[0]
        gaps = jnp.diff(self.times, prepend=self.times[:1], append=self.times[-1:])
        return _weighted_mean(curve, gaps[1:] + gaps[:-1])

    def _time_mean(self, name: str) -> Float[Array, ""]:
        values = self.parameter(name)
        lengths = jnp.diff(self.decision_times, append=self.study.timeline.end)
        return _weighted_mean(values.mean(tuple(range(1, values.ndim))), lengths)

    def confinement(self) -> list[tuple[float, float]]:
        """The `(start, end)` of each period of confinement. Under a sigmoid, more than half counts."""
        self._need_one_run()
        edges = np.append(self.decision_times, self.study.timeline.end)
        level = np.asarray(
            self.decisions.get(self.study._travel.confined, np.zeros(len(edges) - 1))
        )
        periods: list[tuple[float, float]] = []
        for start, end, row in zip(edges[:-1].tolist(), edges[1:].tolist(), level, strict=True):
            if end > start and row > 0.5:
                joins = bool(periods) and periods[-1][1] == start
                periods.append((periods.pop()[0] if joins else start, end))
        return periods

    def to_pandas(self) -> "pd.DataFrame":
        """The trajectory: a row for each time and region, and a column for each compartment."""
        from .tables import trajectory_table

        self._need_one_run()
        return trajectory_table(self)

    def decisions_to_pandas(self) -> "pd.DataFrame":
        """A row for each decision time and region: the parameters from then on, and what the rules saw."""
        from .tables import decision_table

        self._need_one_run()
        return decision_table(self)

    def to_xarray(self) -> "xr.Dataset":
        """The trajectory along `time` and the decisions along `decision_time`."""
        from .tables import dataset

        self._need_one_run()
        return dataset(self)

    def plot(self) -> "Figure":
        """The infected by region with confinement shaded, above the parameters that rules changed."""
        from .plots import plot_run

        self._need_one_run()
        return plot_run(self)

    def _need_compartments(self) -> None:
        if not self.study._has_compartments:
            raise InputError(
                "This study has a plain vector field and no compartments: read `result.states`."
            )

    def _need_one_run(self) -> None:
        if is_traced(self) or jnp.ndim(self.times) != 1:
            raise InputError(
                "Tables and plots need one finished run. Call this outside jit and grad, and pick a run "
                "from a batch with jax.tree.map(lambda leaf: leaf[i], result)."
            )


def _weighted_mean(values: Array, weights: Array) -> Array:
    """By a dot product, which `vmap` takes along any axis. For a product and a sum it would transpose the batch."""
    return jnp.dot(weights, values, precision="highest") / weights.sum()


def _summit(times: Array, curve: Array) -> Array:
    """When the curve is highest, by a parabola through the highest point and its neighbours."""
    top = jnp.argmax(curve)
    before, after = jnp.maximum(top - 1, 0), jnp.minimum(top + 1, len(times) - 1)
    left, right = times[top] - times[before], times[after] - times[top]
    rise, fall = (curve[top] - curve[before]) * right, (curve[top] - curve[after]) * left
    return times[top] + (rise * right - fall * left) / (2 * jnp.maximum(rise + fall, 1e-30))
