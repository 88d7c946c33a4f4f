"""MicMac (Banos et al. 2015): the network's travellers as whole passengers on planes."""

import math
from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import is_traced, number, positive, whole
from ..decisions.rule import AbstractRule, Decision, Moment
from ..decisions.setting import Placed, Setting
from ..errors import InputError, one_of
from ..labels.reading import Rows, read_rows
from ..models.leap import leap
from ..models.model import Model
from ..models.reads import parameter_names
from ..network.network import Network
from ..notes import silenced
from ..simulation.simulate import simulate
from ..study.study import Study
from .traffic import People, Routes, Traffic, demand, exponential_step, land
from .urn import hypergeometric

_MOST_CITIES = 2000
_CROWD = 1e7
"""An urn so large that a draw from it is binomial."""


class _Departures(NamedTuple):
    """The state of the loop that sends planes off."""

    rounds: Array | int
    x: People
    traffic: Traffic


class Flights(AbstractRule):
    """Moves the network's travellers by plane at each decision time, in place of continuous flow.

    A plane leaves whenever a city's quota of travellers fills it, for an open neighbour drawn by
    the edges' weights. Its passengers are drawn without replacement from the city's whole people. A
    compartment with less mobility than the highest stays home in proportion, and leaves its seats
    empty. A plane lands at the first decision time after its flight, even in a city that has
    closed. `Result.in_transit` counts the people in the air.

    Args:
        capacity: Seats on a plane.
        territory: The side, in km, of the square in which the cities lie. At 0, travel is
            instantaneous.
        positions: Each city's `(x, y)` in km, in a list or by name; by default, random in that
            square.
        speed: In km an hour.
        day: The length of a real day in the model's time. See `calibrated_day`.
        contagion: On board, the model's flows run as an `"ode"`, are `"stochastic"`, or are
            `"off"`.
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
        territory: NumbersLike = 300.0,
        positions: PlaceValue = None,
        speed: NumbersLike = 800.0,
        day: NumbersLike = 1.0,
        contagion: Literal["ode", "stochastic", "off"] = "ode",
        fleet: int = 8,
    ) -> None:
        self.capacity = whole("policy.flights.capacity", capacity, 1, 500)
        self.territory = number("policy.flights.territory", territory)
        self.positions = None if positions is None else _read_positions(positions)
        self.speed = positive("policy.flights.speed", speed)
        self.day = positive("policy.flights.day", day)
        self.contagion = one_of("policy.flights.contagion", contagion, ["ode", "stochastic", "off"])
        self.fleet = whole("policy.flights.fleet", fleet, 1, 10_000)

    def _placed(self) -> dict[str, Placed]:
        """Positions are aligned as two rows by city: x, and y."""
        if isinstance(self.positions, tuple):
            return {"positions": Placed(self.positions, by_stratum=False, by_time=True)}
        if self.positions is not None and self.positions.shape[1:] == (2,):
            return {"positions": Placed(self.positions.T, by_stratum=False, by_time=True)}
        return {}

    def _with_placed(self, values: Mapping[str, Numbers]) -> AbstractRule:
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
        needed = self._planes_needed(study, study.network)
        if needed > self.fleet:
            raise InputError(
                f"policy.flights.fleet is {self.fleet}, "
                f"and this traffic needs {needed} planes a city."
            )

    def _planes_needed(self, study: Study, network: Network) -> int:
        """For the busiest city, if all of its planes flew the longest distance."""
        step = np.diff(study.timeline.times).max()
        mobility = max(map(float, study._mobility().values()), default=0.0)
        outward = np.bincount(network.sources, network.weights, network.size)
        travellers = outward * mobility * sum(study.initial.values())
        planes_a_step = math.ceil(travellers.max() * step / self.capacity)
        if self.positions is None:
            diagonal = self.territory * 2**0.5
        else:
            diagonal = np.hypot(*np.ptp(self.positions, axis=0))
        steps_in_use = math.ceil(self._duration(diagonal) / step) + 1
        return planes_a_step * steps_in_use

    def _duration(self, distance: Numbers) -> Numbers:
        hours = distance / self.speed
        return hours / 24 * self.day

    def start(self, moment: Moment) -> Traffic:
        cities = len(moment.regions)
        positions = self.positions
        if positions is None:
            key = jax.random.fold_in(moment.key, 3)
            positions = jax.random.uniform(key, (cities, 2)) * self.territory
        planes = (self.fleet, cities)
        return Traffic(
            positions=positions,
            time=moment.time,
            quota=jnp.zeros(cities),
            aboard={name: jnp.zeros(planes) for name in moment.x},
            bound_for=jnp.zeros(planes, jnp.int32),
            lands=jnp.full(planes, jnp.inf),
        )

    def __call__(self, moment: Moment) -> Decision:
        traffic: Traffic = moment.memory
        elapsed = moment.time - traffic.time
        contagion_key, boarding_key = jax.random.split(moment.key)
        aboard = self._after_contagion(moment, traffic.aboard, elapsed, contagion_key)
        seen = {name: people.sum() for name, people in aboard.items()}

        routes, new_travellers, willing = demand(moment, elapsed)
        quota = traffic.quota + new_travellers
        traffic = traffic._replace(time=moment.time, quota=quota, aboard=aboard)
        x, traffic = self._depart(dict(moment.x), traffic, routes, willing, boarding_key)
        x, traffic = land(x, traffic)
        return Decision(seen=seen, memory=traffic, state=x)

    def _after_contagion(
        self, moment: Moment, aboard: People, elapsed: Array, key: PRNGKeyArray
    ) -> People:
        """Each plane is a small closed population, with the parameters of the city that it left."""
        if self.contagion == "off":
            return aboard
        model: Model = moment._field.model
        flows = [flow for flow in model.flows if flow.source and flow.target]
        x = model._view(moment.time, aboard, moment.x._clock)
        if self.contagion == "stochastic":
            return leap(flows, x, moment.parameters, key, elapsed)
        return exponential_step(flows, x, moment.parameters, elapsed)

    def _depart(
        self,
        x: People,
        traffic: Traffic,
        routes: Routes,
        willing: dict[str, Array],
        key: PRNGKeyArray,
    ) -> tuple[People, Traffic]:
        """Send off one plane from every city that has one due, until none has."""
        cities = len(routes)
        cumulative_weight = jnp.cumsum(routes, axis=0)
        total_weight = cumulative_weight[-1]

        def due(traffic: Traffic) -> Bool[Array, " city"]:
            has_plane = jnp.isinf(traffic.lands).any(axis=0)
            return (traffic.quota >= self.capacity) & has_plane & (total_weight > 0)

        def one_round(state: _Departures) -> _Departures:
            rounds, x, traffic = state
            going = due(traffic)
            draws = jax.random.uniform(jax.random.fold_in(key, rounds), (2 * len(willing), cities))
            route_draw, passenger_draws = draws[0], draws[1:]
            first_free = jnp.argmax(jnp.isinf(traffic.lands), axis=0)
            leaving = going & (jnp.arange(self.fleet)[:, None] == first_free)

            x = dict(x)
            aboard = dict(traffic.aboard)
            for name, people in self._passengers(x, going, willing, passenger_draws).items():
                x[name] = x[name] - people
                aboard[name] = jnp.where(leaving, people, aboard[name])
            target = jnp.argmax(cumulative_weight > route_draw * total_weight, axis=0)
            target = target.astype(jnp.int32)
            distance = jnp.linalg.norm(traffic.positions[target] - traffic.positions, axis=1)
            traffic = traffic._replace(
                quota=traffic.quota - jnp.where(going, float(self.capacity), 0.0),
                aboard=aboard,
                bound_for=jnp.where(leaving, target, traffic.bound_for),
                lands=jnp.where(leaving, traffic.time + self._duration(distance), traffic.lands),
            )
            return _Departures(rounds + 1, x, traffic)

        start = _Departures(0, x, traffic)
        end = jax.lax.while_loop(lambda state: due(state.traffic).any(), one_round, start)
        return end.x, end.traffic

    def _passengers(
        self, x: People, going: Array, willing: dict[str, Array], draws: Array
    ) -> People:
        """Who boards one plane in each city that is `going`.

        Each compartment takes one draw for its seats, but for the last, which has those that are
        left. Each takes another for how many of its people turn up.
        """
        last = len(willing) - 1
        seat_draws, boarding_draws = draws[:last], draws[last:]
        whole_people = {name: jnp.floor(jnp.maximum(x[name], 0.0)) for name in willing}
        in_urn = sum(whole_people.values(), jnp.zeros(len(going)))
        seats = jnp.where(going, jnp.minimum(in_urn, self.capacity), 0.0)
        passengers = {}
        for at, (name, people) in enumerate(whole_people.items()):
            if at == last:
                booked = seats
            else:
                booked = hypergeometric(seat_draws[at], people, in_urn, seats, self.capacity)
            in_urn = in_urn - people
            seats = seats - booked
            passengers[name] = self._boarding(boarding_draws[at], booked, willing[name])
        return passengers

    def _boarding(self, uniform: Array, booked: Array, share: Array) -> Array:
        """A binomial draw of those who turn up, which is skipped if they all do."""
        crowd = jnp.full_like(booked, _CROWD)
        return jax.lax.cond(
            share < 1 - 1e-6,
            lambda: hypergeometric(uniform, jnp.round(share * crowd), crowd, booked, self.capacity),
            lambda: booked,
        )


def _read_positions(positions: PlaceValue) -> Rows:
    """An array with a row a city; or, if the cities are named, their x and their y by name."""
    table = positions.to_pandas() if hasattr(positions, "dims") else positions
    has_numbered_rows = hasattr(table, "columns") and table.index.dtype.kind != "O"
    return read_rows("policy.flights.positions", table.to_numpy() if has_numbered_rows else table)


def calibrated_day(study: Study, epidemic_days: float) -> float:
    """The `day` for `Flights` at which the epidemic lasts this many real days.

    The duration is that of one city with the whole population and the mean parameters, until it has
    less than one case.
    """
    initial = {
        name: np.broadcast_to(people, study.shape).sum() for name, people in study.initial.items()
    }
    values = study._values_at(float(study.timeline.start))
    parameters = {name: np.mean(values[name]) for name in parameter_names(study.model, study.shape)}
    span = float(np.ptp(study.timeline.times))
    timeline = study.timeline.replace(steps=1, resolution=span / 2000)
    with silenced():
        one_city = simulate(Study(study.model, initial, parameters, timeline))
        duration = float(one_city.indicators()["duration"])
    if not 0 < duration < np.ptp(timeline.times):
        raise InputError(
            "To calibrate time, the epidemic must rise and end within the timeline. "
            "Raise timeline.end."
        )
    return duration / float(positive("policy.flights.epidemic_days", epidemic_days))
