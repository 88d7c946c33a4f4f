"""A town of individuals after Doussin, Adam & Georges 2021, as a rule that lives one day at each decision."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..arrays import is_traced, whole
from ..decisions.rule import AbstractRule, Decision, Moment, Setting
from ..errors import InputError
from ..models.model import Model
from ..models.views import Parameters
from .residents import CHILD, HOME, OFFICE, RESTAURANT, SCHOOL, SHOP, TICKS, Residents, settle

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
"""The counts that `Town` keeps, without and with symptoms, and the parameters that it reads. It has no flows."""


class Visits(NamedTuple):
    """Where each resident is away from home, with axes (visit, resident). A visit not made has no length."""

    place: Array
    start: Array
    end: Array


class Town(AbstractRule):
    """Residents who follow their agendas, in ten-minute steps, and infect those in the same building.

    Use it with the model `TOWN` and daily decisions. Its measures are parameters, so any rule can change them.
    Someone who is infected is infectious from the next midnight.

    Args:
        residents: How many. The initial counts must add up to this.
        layout: The seed of the town itself, which stays the same under every seed of the study.
        weekday: That of time 0, from 0 for Monday.
    """

    _lives_interval: ClassVar[bool] = True

    _people: Residents
    weekday: int = eqx.field(static=True)

    def __init__(self, residents: int = 2143, *, layout: int = 0, weekday: int = 4) -> None:
        self._people = settle(
            whole("policy.town.residents", residents, 20, 2_000_000),
            whole("policy.town.layout", layout, 0),
        )
        self.weekday = whole("policy.town.weekday", weekday, 0, 6)

    def _replaced(self, **changes: Any) -> "Town":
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
                "policy.town lives one day at each decision: timeline.steps must be the number of days."
            )
        if (
            not is_traced(study.initial)
            and abs(setting.largest_region - len(self._people.age)) > 0.5
        ):
            raise InputError(
                f"initial adds up to {setting.largest_region:g}, and the town has {len(self._people.age)} residents."
            )

    def start(self, moment: Moment) -> Any:
        """Days ill so far and in all, and whether symptoms come. The first cases are part of the way through."""
        count, x, p = len(self._people.age), moment.x, moment.parameters
        order, course = jax.random.split(jax.random.fold_in(moment.key, 3))
        rank = jax.random.permutation(order, count).astype(float)
        length, progress, symptoms = jax.random.uniform(course, (3, count))
        length = jnp.round(p.duration * (0.5 + length))
        showing, ill, immune = (
            rank < jnp.round(people) for people in (x.I, x.I + x.A, x.I + x.A + x.R)
        )
        days = jnp.where(ill, jnp.floor(progress * length), jnp.where(immune, length, -1.0))
        days = jnp.where(showing, jnp.minimum(jnp.maximum(days, p.onset), length - 1), days)
        return {
            "days": days,
            "length": length,
            "symptoms": jnp.where(ill, showing, symptoms < p.symptomatic),
        }

    def _agenda(self, p: Parameters, day: Array, isolating: Array, key: PRNGKeyArray) -> Visits:
        """Work or school, then shopping, then an evening with friends. They never overlap."""
        town, (own, shared) = self._people, jax.random.split(key)
        job, compliant = town.kind[town.workplace], town.reluctance < p.compliance
        wish, delay = jax.random.uniform(own, (2, len(town.age)))
        mood, chance = jax.random.uniform(shared, (2, len(town.haunt)))[:, town.circle]
        lot = (
            jnp.arange(len(town.kind), dtype=float) * 0.618034 + 0.3
        ) % 1  # which buildings close first
        closed = {SCHOOL: p.schools_closed, SHOP: p.shops_closed, RESTAURANT: p.restaurants_closed}
        is_open = lot >= sum(
            jnp.where(town.kind == kind, share, 0.0) for kind, share in closed.items()
        )

        weekend = (day + self.weekday) % 7 >= 5
        remote = town.can_work_remotely & (town.reluctance < p.remote_work)
        works = (
            (job != HOME)
            & is_open[town.workplace]
            & ~remote
            & ~(weekend & ((job == OFFICE) | (job == SCHOOL)))
        )
        shops = (town.age != CHILD) & (wish < p.shopping) & is_open[town.shop]
        early = jnp.where(works, job == RESTAURANT, town.shops_early)
        at_shop = jnp.where(early, 57, jnp.where(works, 103, 87)) + jnp.floor(9 * delay).astype(int)
        dines = is_open[town.haunt[town.circle]]
        meets = (
            (mood < p.outings)
            & (town.age != CHILD)
            & (dines | ~compliant)
            & ~(works & (job == RESTAURANT))
        )
        evening = 117 + jnp.floor(7 * chance).astype(int)

        place = jnp.stack(
            [
                town.workplace,
                town.shop,
                jnp.where(dines, town.haunt[town.circle], town.host[town.circle]),
            ]
        )
        start = jnp.stack([town.work_hours[0], at_shop, evening])
        end = jnp.stack([town.work_hours[1], at_shop + 4, evening + 12])
        curfew = jnp.where(compliant, jnp.round(6 * p.curfew).astype(int), TICKS)
        going = jnp.stack([works, shops, meets]) & ~isolating
        return Visits(place, start, jnp.where(going, jnp.clip(curfew, start, end), start))

    def _exposure(self, visits: Visits, infectious: Array, care: Array) -> Array:
        """The ticks that each resident spent with an infectious one, weighted by the building and by precautions.

        It is the sum over all ticks, found from running totals so that its cost goes by visits and not by ticks.
        """
        town, (place, start, end) = self._people, visits
        home = jnp.broadcast_to(town.home, place.shape)
        public = jnp.where(town.kind[place] == HOME, 1.0, care)
        away, shed = jnp.broadcast_to(infectious, place.shape), infectious * public
        changes = jnp.zeros((TICKS + 1, len(town.kind))).at[0, town.home].add(infectious)
        changes = changes.at[
            jnp.stack([start, end, start, end]), jnp.stack([place, place, home, home])
        ].add(jnp.stack([shed, -shed, -away, away]))

        def tick(before: tuple[Array, Array], change: Array) -> Any:
            present, total = before
            return (present + change, total + present + change), total

        totals = jax.lax.scan(
            tick, (jnp.zeros(len(town.kind)), jnp.zeros(len(town.kind))), changes
        )[1]
        at_home = totals[TICKS, town.home] - (totals[end, home] - totals[start, home]).sum(axis=0)
        elsewhere = public * town.intensity[place] * (totals[end, place] - totals[start, place])
        return town.intensity[town.home] * at_home + elsewhere.sum(axis=0)

    def __call__(self, moment: Moment) -> Decision:
        p, (plans, luck) = (
            Parameters({**moment.parameters, **moment.in_force}),
            jax.random.split(moment.key),
        )
        days, length, symptoms = (moment.memory[name] for name in ("days", "length", "symptoms"))
        ill, compliant = (days >= 0) & (days < length), self._people.reluctance < p.compliance
        visits = self._agenda(
            p,
            jnp.round(moment.time - 1).astype(int),
            ill & symptoms & (days >= p.onset) & compliant,
            plans,
        )
        exposure = self._exposure(
            visits, jnp.where(ill, 1.0, 0.0), jnp.where(compliant, 1 - p.precautions, 1.0)
        )
        caught = jax.random.uniform(luck, days.shape) < -jnp.expm1(-p.contagion / 6 * exposure)
        days = jnp.where(ill | ((days < 0) & caught), days + 1, days)
        ill, showing = (days >= 0) & (days < length), symptoms & (days >= p.onset)
        groups = {"S": days < 0, "A": ill & ~showing, "I": ill & showing, "R": days >= length}
        counts = {name: jnp.where(group, 1.0, 0.0).sum() for name, group in groups.items()}
        return Decision(memory=moment.memory | {"days": days}, state=counts)
