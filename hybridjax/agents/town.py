"""A town of individuals after Doussin, Adam & Georges 2021.

It is a rule that simulates one day at each decision.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..aliases import Numbers
from ..arrays import is_traced, whole
from ..decisions.rule import AbstractRule, Decision, Moment
from ..decisions.setting import Setting
from ..errors import InputError
from ..models.model import Model
from ..models.views import Parameters
from .exposure import Visits, exposure
from .residents import (
    CHILD,
    HOME,
    OFFICE,
    RESTAURANT,
    SCHOOL,
    SHOP,
    TICKS,
    TICKS_AN_HOUR,
    Residents,
    settle,
    tick_at,
)

_SHARES = {
    "symptomatic": 0.5,
    "compliance": 0.8,
    "precautions": 0.5,
    "shopping": 0.4,
    "outings": 0.2,
    "remote_work": 0.0,
    "schools_closed": 0.0,
    "shops_closed": 0.0,
    "restaurants_closed": 0.0,
}

TOWN = Model(
    ["S", "A", "I", "R"],
    [],
    infected=["A", "I"],
    defaults={"contagion": 0.02, "duration": 8, "onset": 2, "curfew": 24} | _SHARES,
    bounds=dict.fromkeys(_SHARES, (0, 1)) | {"curfew": (0, 24), "duration": (2, 365)},
)
"""The counts that `Town` keeps, without and with symptoms, and the parameters that it reads.

It has no flows.
"""

_GOLDEN_RATIO = 0.618034
"""Its multiples, modulo 1, are spread evenly over any run of buildings."""


class _Plan(NamedTuple):
    """One visit for each resident, before curfew and isolation."""

    going: Bool[Array, " resident"]
    place: Numbers
    start: Numbers
    end: Numbers


class _Illness(NamedTuple):
    """The rule's memory."""

    days: Float[Array, " resident"]
    """Days ill so far, or -1 for the susceptible."""
    length: Float[Array, " resident"]
    """Days ill in all."""
    symptoms: Bool[Array, " resident"]
    """Whether symptoms come."""

    def ill(self) -> Bool[Array, " resident"]:
        return (self.days >= 0) & (self.days < self.length)

    def showing(self, onset: Array) -> Bool[Array, " resident"]:
        return self.ill() & self.symptoms & (self.days >= onset)


class Town(AbstractRule):
    """Residents who follow agendas, in ten-minute steps, and infect those in the same building.

    Use it with the model `TOWN` and daily decisions. Its measures are parameters, so any rule can
    change them. Someone who is infected is infectious from the next midnight.

    Args:
        residents: How many. The initial counts must add up to this.
        layout: The seed of the town itself, which stays the same under every seed of the study.
        weekday: That of time 0, from 0 for Monday.
    """

    _lives_interval: ClassVar[bool] = True

    _people: Residents
    weekday: int = eqx.field(static=True)

    def __init__(self, residents: int = 2143, *, layout: int = 0, weekday: int = 4) -> None:
        residents = whole("policy.town.residents", residents, 20, 2_000_000)
        self._people = settle(residents, whole("policy.town.layout", layout, 0))
        self.weekday = whole("policy.town.weekday", weekday, 0, 6)

    def _replaced(self, **changes: object) -> "Town":
        raise InputError(
            f"policy.town.{next(iter(changes))} cannot be changed in place: build another Town."
        )

    def _check(self, setting: Setting) -> None:
        study = setting.study
        if not eqx.tree_equal(study.model, TOWN) or study.shape != (1,):
            raise InputError('policy.town needs the model "town", in one region.')
        daily = is_traced(study.timeline) or np.allclose(np.diff(study.timeline.times), 1)
        if not daily:
            raise InputError(
                "policy.town lives one day at each decision: "
                "timeline.steps must be the number of days."
            )
        residents = len(self._people.age)
        if not is_traced(study.initial) and abs(setting.largest_region - residents) > 0.5:
            raise InputError(
                f"initial adds up to {setting.largest_region:g}, "
                f"and the town has {residents} residents."
            )

    def start(self, moment: Moment) -> _Illness:
        """The first cases are part of the way through their illness."""
        count = len(self._people.age)
        x = moment.x
        p = moment.parameters
        order_key, course_key = jax.random.split(jax.random.fold_in(moment.key, 3))
        # In a random order, the residents are I, then A, then R, and the rest S.
        rank = jax.random.permutation(order_key, count).astype(float)
        showing = rank < jnp.round(x.I)
        ill = rank < jnp.round(x.I + x.A)
        ever_ill = rank < jnp.round(x.I + x.A + x.R)

        length_draw, progress, symptom_draw = jax.random.uniform(course_key, (3, count))
        length = jnp.round(p.duration * (0.5 + length_draw))
        days = jnp.where(ever_ill, length, -1.0)
        days = jnp.where(ill, jnp.floor(progress * length), days)
        past_onset = jnp.minimum(jnp.maximum(days, p.onset), length - 1)
        days = jnp.where(showing, past_onset, days)
        symptoms = jnp.where(ill, showing, symptom_draw < p.symptomatic)
        return _Illness(days, length, symptoms)

    def __call__(self, moment: Moment) -> Decision:
        p = Parameters({**moment.parameters, **moment.in_force})
        agenda_key, infection_key = jax.random.split(moment.key)
        before: _Illness = moment.memory
        compliant = self._compliant(p)
        day = jnp.round(moment.time - 1).astype(int)  # the one that has just ended
        visits = self._agenda(p, day, before.showing(p.onset) & compliant, agenda_key)

        infectious = jnp.where(before.ill(), 1.0, 0.0)
        care = jnp.where(compliant, 1 - p.precautions, 1.0)
        exposed = exposure(self._people, visits, infectious, care)
        risk = -jnp.expm1(-p.contagion / TICKS_AN_HOUR * exposed)
        caught = (before.days < 0) & (jax.random.uniform(infection_key, risk.shape) < risk)
        after = before._replace(days=jnp.where(before.ill() | caught, before.days + 1, before.days))

        showing = after.showing(p.onset)
        groups = {
            "S": after.days < 0,
            "A": after.ill() & ~showing,
            "I": showing,
            "R": after.days >= after.length,
        }
        counts = {name: jnp.where(group, 1.0, 0.0).sum() for name, group in groups.items()}
        return Decision(memory=after, state=counts)

    def _compliant(self, p: Parameters) -> Bool[Array, " resident"]:
        return self._people.reluctance < p.compliance

    def _job(self) -> Numbers:
        """The kind of building in which each resident works or studies."""
        return self._people.kind[self._people.workplace]

    def _agenda(self, p: Parameters, day: Array, isolating: Array, key: PRNGKeyArray) -> Visits:
        """Work or school, then shopping, then an evening with friends. They never overlap."""
        shopping_key, evening_key = jax.random.split(key)
        is_open = self._open_buildings(p)
        work = self._work(p, is_open, day)
        shopping = self._shopping(p, is_open, work.going, shopping_key)
        evening = self._evening(p, is_open, work.going, evening_key)

        plans = [work, shopping, evening]
        going = jnp.stack([plan.going for plan in plans]) & ~isolating
        place = jnp.stack([plan.place for plan in plans])
        start = jnp.stack([plan.start for plan in plans])
        end = jnp.stack([plan.end for plan in plans])
        curfew = jnp.round(TICKS_AN_HOUR * p.curfew).astype(int)
        home_by = jnp.where(self._compliant(p), curfew, TICKS)
        end = jnp.clip(home_by, start, end)
        return Visits(place, start, jnp.where(going, end, start))

    def _open_buildings(self, p: Parameters) -> Bool[Array, " building"]:
        """Those of each kind close in a fixed order, as its closed share rises."""
        kind = self._people.kind
        closes_at = (jnp.arange(len(kind), dtype=float) * _GOLDEN_RATIO + 0.3) % 1
        shares = {SCHOOL: p.schools_closed, SHOP: p.shops_closed, RESTAURANT: p.restaurants_closed}
        closed_share = sum(jnp.where(kind == each, share, 0.0) for each, share in shares.items())
        return closes_at >= closed_share

    def _work(self, p: Parameters, is_open: Array, day: Array) -> _Plan:
        town = self._people
        job = self._job()
        weekend = (day + self.weekday) % 7 >= 5
        day_off = weekend & ((job == OFFICE) | (job == SCHOOL))
        remote = town.can_work_remotely & (town.reluctance < p.remote_work)
        going = (job != HOME) & is_open[town.workplace] & ~remote & ~day_off
        start, end = town.work_hours
        return _Plan(going, town.workplace, start, end)

    def _shopping(self, p: Parameters, is_open: Array, works: Array, key: PRNGKeyArray) -> _Plan:
        """Forty minutes, outside working hours."""
        town = self._people
        wish, delay = jax.random.uniform(key, (2, len(town.age)))
        going = (town.age != CHILD) & (wish < p.shopping) & is_open[town.shop]
        in_morning = jnp.where(works, self._job() == RESTAURANT, town.shops_early)
        afternoon = jnp.where(works, tick_at(17, 10), tick_at(14, 30))
        earliest = jnp.where(in_morning, tick_at(9, 30), afternoon)
        start = earliest + jnp.floor(9 * delay).astype(int)
        return _Plan(going, town.shop, start, start + 4)

    def _evening(self, p: Parameters, is_open: Array, works: Array, key: PRNGKeyArray) -> _Plan:
        """Two hours at a restaurant. If it is closed, those who do not comply meet at a home."""
        town = self._people
        by_circle = jax.random.uniform(key, (2, len(town.restaurant)))
        wish, delay = by_circle[:, town.circle]
        restaurant = town.restaurant[town.circle]
        can_dine = is_open[restaurant]
        willing = (wish < p.outings) & (town.age != CHILD) & (can_dine | ~self._compliant(p))
        on_shift = works & (self._job() == RESTAURANT)
        place = jnp.where(can_dine, restaurant, town.host[town.circle])
        start = tick_at(19, 30) + jnp.floor(7 * delay).astype(int)
        return _Plan(willing & ~on_shift, place, start, start + 2 * TICKS_AN_HOUR)
