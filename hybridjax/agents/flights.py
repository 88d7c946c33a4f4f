"""MicMac (Banos et al. 2015): the network's travellers as whole passengers on planes."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..aliases import Numbers
from ..arrays import is_traced, number, positive, tiny, whole
from ..decisions.rule import AbstractRule, Decision, Moment, Placed, Setting
from ..errors import InputError, one_of
from ..labels.reading import Rows, read_rows
from ..models.leap import leap
from ..models.model import Model
from ..notes import silenced
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study.timeline import Timeline
from .urn import hypergeometric

_MOST_CITIES = 2000
_CROWD = 1e7
"""An urn so large that a draw from it is binomial."""


class Flights(AbstractRule):
    """Moves the network's travellers by plane at each decision time, in place of the continuous flow.

    A plane leaves whenever a city's quota of travellers fills it, for an open neighbour drawn by the edges'
    weights. Its passengers are drawn without replacement from the city's whole people. A compartment with less
    mobility than the highest stays home in proportion, and leaves its seats empty. A plane lands at the first
    decision time after its flight, even in a city that has closed. `Result.in_transit` counts the people in
    the air.

    Args:
        capacity: Seats on a plane.
        territory: The side, in km, of the square in which the cities lie. At 0, travel is instantaneous.
        positions: Each city's `(x, y)` in km, in a list or by name; by default, random in that square.
        speed: In km an hour.
        day: The length of a real day in the model's time. See `calibrated_day`.
        contagion: On board, the model's flows run as an `"ode"`, are `"stochastic"`, or are `"off"`.
        fleet: How many planes a city can have in the air. Too few for the traffic is an error.
    """

    _carries_travel: ClassVar[bool] = True

    capacity: int = eqx.field(static=True)
    territory: Numbers
    positions: Numbers | None
    speed: Numbers
    day: Numbers
    contagion: str = eqx.field(static=True)
    fleet: int = eqx.field(static=True)

    def __init__(
        self,
        capacity: int = 80,
        *,
        territory: Any = 300.0,
        positions: Any = None,
        speed: Any = 800.0,
        day: Any = 1.0,
        contagion: Literal["ode", "stochastic", "off"] = "ode",
        fleet: int = 8,
    ) -> None:
        self.capacity = whole("policy.flights.capacity", capacity, 1, 500)
        self.territory = number("policy.flights.territory", territory)
        self.positions = None if positions is None else _read_positions(positions)
        self.speed, self.day = (
            positive("policy.flights.speed", speed),
            positive("policy.flights.day", day),
        )
        self.contagion = one_of("policy.flights.contagion", contagion, ["ode", "stochastic", "off"])
        self.fleet = whole("policy.flights.fleet", fleet, 1, 10_000)

    def _placed(self) -> dict[str, Placed]:
        """Positions are aligned as two rows by city: x, and y."""
        if isinstance(self.positions, tuple):
            return {"positions": Placed(self.positions, by_stratum=False, by_time=True)}
        if self.positions is not None and self.positions.shape[1:] == (2,):
            return {"positions": Placed(self.positions.T, by_stratum=False, by_time=True)}
        return {}

    def _with_placed(self, values: Mapping[str, Any]) -> AbstractRule:
        return self._replaced(positions=values["positions"].T)

    def _changes(self) -> tuple[str, ...]:
        return ()

    def _check(self, setting: Setting) -> None:
        study = setting.study
        if study.network is None or study.strata is not None or len(study.regions) > _MOST_CITIES:
            raise InputError(
                f"policy.flights needs a network of up to {_MOST_CITIES:,} cities, and no strata."
            )
        if self.positions is not None and self.positions.shape != (len(study.regions), 2):
            raise InputError(
                f"policy.flights.positions must be {len(study.regions)} pairs of (x, y)."
            )
        if is_traced((self, study.network, study.initial, study.timeline)):
            return
        step, network = np.diff(study.timeline.times).max(), study.network
        mobility = max(map(float, study._mobility().values()), default=0.0)
        rate = (
            np.bincount(network.sources, network.weights, network.size)
            * mobility
            * sum(study.initial.values())
        )
        reach = (
            self.territory * 2**0.5
            if self.positions is None
            else np.hypot(*np.ptp(self.positions, axis=0))
        )
        needed = math.ceil(rate.max() * step / self.capacity) * (
            math.ceil(self._duration(reach) / step) + 1
        )
        if needed > self.fleet:
            raise InputError(
                f"policy.flights.fleet is {self.fleet}, and this traffic needs {needed} planes a city."
            )

    def _duration(self, distance: Any) -> Any:
        return distance / self.speed / 24 * self.day

    def start(self, moment: Moment) -> Any:
        cities = len(moment.regions)
        places = jax.random.uniform(jax.random.fold_in(moment.key, 3), (cities, 2)) * self.territory
        return {
            "positions": places if self.positions is None else self.positions,
            "time": moment.time,
            "quota": jnp.zeros(cities),
            "aboard": {name: jnp.zeros((self.fleet, cities)) for name in moment.x},
            "bound_for": jnp.zeros((self.fleet, cities), jnp.int32),
            "lands": jnp.full((self.fleet, cities), jnp.inf),
        }

    def __call__(self, moment: Moment) -> Decision:
        field, memory = moment._field, dict(moment.memory)
        elapsed, (flying, boarding) = moment.time - memory["time"], jax.random.split(moment.key)
        memory["aboard"] = self._in_flight(field.model, moment, memory["aboard"], elapsed, flying)
        seen = {name: people.sum() for name, people in memory["aboard"].items()}

        routes = (
            jnp.zeros((len(moment.regions),) * 2)
            .at[field.network.targets, field.network.sources]
            .add(field.network.weights)
        )
        gates, travel = {**moment.parameters, **moment.in_force}, field.travel
        routes *= jnp.reshape(gates.get(travel.arrivals, 1.0), (-1, 1)) * gates.get(
            travel.departures, 1.0
        )
        rates = {
            name: gates.get(travel.mobility(name), jnp.zeros(())) for name in field.model.living
        }
        highest = jnp.stack(list(rates.values())).max()
        memory["quota"] += (
            routes.sum(axis=0) * highest * (1 - gates[travel.confined]) * moment.x.N * elapsed
        )
        willing = {name: rate / (highest + tiny()) for name, rate in rates.items()}
        x, memory = self._departed(dict(moment.x), memory, routes, willing, moment.time, boarding)

        landing = memory["lands"] <= moment.time
        for name, people in memory["aboard"].items():
            x[name] = x[name].at[memory["bound_for"]].add(jnp.where(landing, people, 0.0))
        memory["aboard"] = {
            name: jnp.where(landing, 0.0, people) for name, people in memory["aboard"].items()
        }
        memory |= {"lands": jnp.where(landing, jnp.inf, memory["lands"]), "time": moment.time}
        return Decision(seen=seen, memory=memory, state=x)

    def _in_flight(
        self, model: Model, moment: Moment, aboard: Any, elapsed: Array, key: PRNGKeyArray
    ) -> Any:
        """Each plane is a small closed population, with the parameters of the city that it left."""
        flows = [flow for flow in model.flows if flow.source and flow.target]
        if self.contagion == "off":
            return aboard
        if self.contagion == "stochastic":
            return leap(flows, model._view(moment.time, aboard), moment.parameters, key, elapsed)
        # One step, in which each compartment decays exponentially at its present rate, stays positive.
        x, moved = model._view(moment.time, aboard), dict(aboard)
        rates = [(flow, flow.rate(x, moment.parameters)) for flow in flows]
        for flow, rate in rates:
            assert flow.source and flow.target
            total = sum(other for same, other in rates if same.source == flow.source) + tiny()
            people = (
                -x[flow.source]
                * jnp.expm1(-total * elapsed / (x[flow.source] + tiny()))
                * rate
                / total
            )
            moved[flow.source], moved[flow.target] = (
                moved[flow.source] - people,
                moved[flow.target] + people,
            )
        return moved

    def _departed(
        self, x: Any, memory: Any, routes: Array, willing: Any, time: Array, key: PRNGKeyArray
    ) -> Any:
        """Send off one plane from every city that has one due, until none has."""
        cities, running = len(routes), jnp.cumsum(routes, axis=0)

        def due(memory: Any) -> Array:
            return (
                (memory["quota"] >= self.capacity)
                & jnp.isinf(memory["lands"]).any(axis=0)
                & (running[-1] > 0)
            )

        def one_round(state: Any) -> Any:
            count, x, memory = state
            going, x, aboard = due(memory), dict(x), dict(memory["aboard"])
            draws = jax.random.uniform(jax.random.fold_in(key, count), (2 * len(willing), cities))
            slot = going & (
                jnp.arange(self.fleet)[:, None] == jnp.argmax(jnp.isinf(memory["lands"]), axis=0)
            )
            stocks = [jnp.floor(jnp.maximum(x[name], 0.0)) for name in willing]
            left = sum(stocks, jnp.zeros(cities))
            seats = jnp.where(going, jnp.minimum(left, self.capacity), 0.0)
            for at, (name, stock) in enumerate(zip(willing, stocks, strict=True)):
                taken = (
                    seats
                    if at == len(stocks) - 1
                    else hypergeometric(draws[at + 1], stock, left, seats, self.capacity)
                )
                left, seats = left - stock, seats - taken
                taken = self._boarding(draws[len(stocks) + at], taken, willing[name])
                x[name], aboard[name] = x[name] - taken, jnp.where(slot, taken, aboard[name])
            target = jnp.argmax(running > draws[0] * running[-1], axis=0).astype(jnp.int32)
            distance = jnp.linalg.norm(memory["positions"][target] - memory["positions"], axis=1)
            changes = {
                "aboard": aboard,
                "quota": memory["quota"] - jnp.where(going, float(self.capacity), 0.0),
                "bound_for": jnp.where(slot, target, memory["bound_for"]),
                "lands": jnp.where(slot, time + self._duration(distance), memory["lands"]),
            }
            return count + 1, x, memory | changes

        return jax.lax.while_loop(lambda state: due(state[2]).any(), one_round, (0, x, memory))[1:]

    def _boarding(self, uniform: Array, booked: Array, share: Array) -> Array:
        crowd = jnp.full_like(booked, _CROWD)
        return jax.lax.cond(
            share < 1 - 1e-6,
            lambda: hypergeometric(uniform, jnp.round(share * crowd), crowd, booked, self.capacity),
            lambda: booked,
        )


def _read_positions(positions: Any) -> Rows:
    """An array with a row a city; or, if the cities are named, their x and their y by name."""
    table: Any = positions.to_pandas() if hasattr(positions, "dims") else positions
    if (
        hasattr(table, "columns") and table.index.dtype.kind != "O"
    ):  # its rows have numbers, not names
        table = table.to_numpy()
    return read_rows("policy.flights.positions", table)


def calibrated_day(study: Study, epidemic_days: float) -> float:
    """The `day` for `Flights` at which the epidemic lasts this many real days.

    The duration is that of one city with the whole population and the mean parameters, until it has less than
    one case.
    """
    initial = {
        name: np.broadcast_to(people, study.shape).sum() for name, people in study.initial.items()
    }
    parameters = {name: np.mean(value) for name, value in study.parameters.items()}
    timeline = Timeline(
        [study.timeline.start, study.timeline.end],
        resolution=float(np.ptp(study.timeline.times)) / 2000,
    )
    with silenced():
        duration = float(
            simulate(Study(study.model, initial, parameters, timeline)).indicators()["duration"]
        )
    if not 0 < duration < np.ptp(timeline.times):
        raise InputError(
            "To calibrate time, the epidemic must rise and end within the timeline. Raise timeline.end."
        )
    return duration / float(positive("policy.flights.epidemic_days", epidemic_days))
