"""Staged alerts as one rule, as in Austin (Yang et al. 2021, Nature Communications 12: 3767)."""

import math
import re
from collections.abc import Iterator
from functools import reduce
from itertools import accumulate
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..aliases import Numbers, NumbersLike, PlaceValue
from ..arrays import is_date, is_traced, number, numbers
from ..errors import InputError, brief, one_of
from ..labels.reading import read_rows
from ..models.expressions import Expression
from ..models.model import Rate, hashable
from ..models.views import Compartments
from .pooling import pooled_measure
from .rule import COMPARED, LEVELS, ON, AbstractRule, Decision, Moment
from .setting import Placed, Setting
from .switches import AbstractSwitch, Charted, Hard, blend
from .threshold import CHECKS_ORDER

TIER, COST = "tier", "cost"
"""Entries of `Decision.seen`: the tier in force, from 0 for none; and its cost."""

Measures = tuple[tuple[Rate, ...], ...]
"""Alternatives, each of which is some measures that must all pass."""


class Stay(NamedTuple):
    time: Array
    """Of the last decision."""
    reached: list[Array]
    """For each tier, whether it or a higher one is in force."""
    age: Array
    """How long the tier had been in force then."""


class Tiers(AbstractRule):
    """At each decision, the highest threshold that a measure is above sets a factor and a cost.

    Args:
        measure: As for `When`. Text may join several with `and` and `or`, as in
            `"weekly and growth or H"`, where `and` binds first.
        parameter: What the factor multiplies.
        thresholds: One for each tier, in rising order. Each is a number, or differs by region.
            Several measures have a list each.
        values: The factor of each tier. It may differ by region or stratum.
        costs: Of each tier, for each unit of time; 1, 2, 3 and so on by default. The outcome
            `burden(RULE)` is their integral.
        min_duration: The least stay in a tier before a lower one. A higher one may come at once.
        scope: As for `When`, like `not_before` and `switch`.
    """

    measure: Measures = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    thresholds: Numbers
    """A row for each tier of the first measure, then for each of the second, and so on."""
    values: Numbers
    costs: Numbers
    min_duration: Numbers
    scope: str = eqx.field(static=True)
    not_before: Numbers
    switch: AbstractSwitch

    _minds_today: ClassVar[bool] = True
    _sign: ClassVar[int] = 1

    def __init__(
        self,
        measure: str | Rate,
        parameter: str,
        thresholds: PlaceValue,
        values: PlaceValue,
        costs: NumbersLike = None,
        *,
        min_duration: NumbersLike = None,
        scope: Literal["region", "any", "total"] = "region",
        not_before: NumbersLike = None,
        switch: AbstractSwitch | None = None,
    ) -> None:
        self.measure, self.parameter = _measures(measure), parameter
        self.values = _rows("values", values)
        count, lists = len(self.values), sum(map(len, self.measure))
        is_nested = isinstance(thresholds, list | tuple) and len(thresholds) == lists > 1
        if is_nested and all(isinstance(one, list | tuple | np.ndarray) for one in thresholds):
            thresholds = [row for rows in thresholds for row in rows]
        self.thresholds = _rows("thresholds", thresholds)
        self.costs = numbers("policy.tiers.costs", np.arange(count) + 1 if costs is None else costs)
        if len(self.thresholds) != count * lists or self.costs.shape != (count,):
            each = f" for each of its {lists} measures" * (lists > 1)
            raise InputError(
                f"policy.tiers.values has {count} tier(s), so it needs as many costs, and as many "
                f"thresholds{each}; got {self.costs.size} and {len(self.thresholds)}."
            )
        self.min_duration = None
        if min_duration is not None:
            self.min_duration = number("policy.tiers.min_duration", min_duration)
        self.scope = one_of("policy.tiers.scope", scope, ["region", "any", "total"])
        is_read = not_before is None or is_date(not_before)
        key = "policy.tiers.not_before"
        self.not_before = not_before if is_read else number(key, not_before, -math.inf)
        self.switch = switch or Hard()
        if not isinstance(self.switch, AbstractSwitch):
            raise InputError(f"policy.tiers.switch must be a switch; got {brief(switch)}.")
        if CHECKS_ORDER.get():
            self._check_order(self._key)

    def start(self, moment: Moment) -> Stay | None:
        """The memory with which the rule begins."""
        if self.min_duration is None:
            return None
        none = [jnp.zeros_like(one) for one in self._reached(moment, self._watched(moment))]
        return Stay(moment.time, none, none[0])

    def __call__(self, moment: Moment) -> Decision:
        watched = self._watched(moment)
        has_begun = jnp.ones(())
        if self.not_before is not None:
            first = self.not_before - 1e-9 * jnp.abs(self.not_before)
            has_begun = jnp.where(moment.time >= first, 1.0, 0.0)
        reached = [has_begun * one for one in self._reached(moment, watched)]
        stay = None if self.min_duration is None else self._stay(moment, reached)
        reached = reached if stay is None else stay.reached
        shares = [own - higher for own, higher in zip(reached, [*reached[1:], 0.0], strict=True)]
        factor = 1 + sum(share * (self.values[at] - 1) for at, share in enumerate(shares))
        cost = sum(share * self.costs[at] for at, share in enumerate(shares))
        seen = {ON: reached[0], TIER: sum(reached), COST: cost}

        rows = self._by_row(watched)
        margins = [self.switch.margin(own, self.thresholds[at]) for at, own in enumerate(rows)]
        margin = None
        if isinstance(self.switch, Charted):
            counts = self.switch.keeps_last | (moment.index < moment.count - 1)
            seen |= {COMPARED: jnp.stack(rows), LEVELS: jnp.where(counts, has_begun, 0.0)}
            margin = jnp.ones(())
        elif margins[0] is not None:
            margin = jnp.where(has_begun > 0, jnp.array(margins).min(), 1.0)
        effects = {self.parameter: (factor, 0.0)}
        return Decision(seen=seen, memory=stay, margin=margin, effects=effects)

    def _watched(self, moment: Moment) -> list[Array]:
        x, p = moment.x, moment.parameters
        measures = [one for together in self.measure for one in together]
        if not isinstance(x, Compartments):
            return jnp.broadcast_arrays(*(jnp.asarray(one(x, p), float) for one in measures))
        is_total = self.scope == "total"
        return jnp.broadcast_arrays(*(pooled_measure(one, x, p, is_total) for one in measures))

    def _by_row(self, watched: list[Array]) -> list[Array]:
        """The measure that each row of the thresholds is for."""
        return [measure for measure in watched for _ in self.costs]

    def _reached(self, moment: Moment, watched: list[Array]) -> list[Array]:
        rows, count = self._by_row(watched), len(self.costs)
        passes = [self.switch(own, self.thresholds[at]) for at, own in enumerate(rows)]
        if isinstance(self.switch, Charted) and self.switch.is_blind:
            passes = [jnp.full(one.shape, sum(map(jnp.sum, watched))) for one in passes]
        is_one = self.scope == "any" or jnp.ndim(moment.parameters[self.parameter]) == 0
        by_tier = []
        for tier in range(count):
            own = iter(passes[tier::count])
            options = [reduce(jnp.minimum, [next(own) for _ in all_of]) for all_of in self.measure]
            passed = reduce(jnp.maximum, options)
            by_tier.append(passed.max() if is_one else passed)
        return list(accumulate(reversed(by_tier), jnp.maximum))[::-1]

    def _stay(self, moment: Moment, wanted: list[Array]) -> Stay:
        time, before, age = moment.memory
        age = age + (moment.time - time)
        # Rounding must not add a whole interval to a duration that is a multiple of one.
        is_young = self.switch(self.min_duration, age * (1 + 1e-5))
        reached = [blend(old * is_young, 1.0, new) for old, new in zip(before, wanted, strict=True)]
        has_changed = jnp.minimum(jnp.abs(sum(reached) - sum(before)), 1.0)
        return Stay(moment.time, reached, age * (1 - has_changed))

    @property
    def _key(self) -> str:
        return "policy.tiers"

    def _ask(self, moment: Moment) -> None:
        self._watched(moment)

    def _texts(self) -> tuple[Expression, ...]:
        return tuple(one for own in self.measure for one in own if isinstance(one, Expression))

    def _placed(self) -> dict[str, Placed]:
        return {
            "thresholds": Placed(self.thresholds, by_stratum=False, by_time=True),
            "values": Placed(self.values, by_time=True),
        }

    def _changes(self) -> tuple[str, ...]:
        return (self.parameter,)

    def _reads(self, parameter: str) -> bool:
        texts = self._texts()
        has_functions = len(texts) < sum(map(len, self.measure))
        return has_functions or any(parameter in text.names for text in texts)

    def _check_order(self, key: str) -> None:
        if not isinstance(self.thresholds, np.ndarray):  # traced, or still labelled
            return
        by_measure = self.thresholds.reshape(-1, len(self.costs), *self.thresholds.shape[1:])
        if (np.diff(by_measure, axis=1) < 0).any():
            raise InputError(
                f"{key}.thresholds must not fall from one tier to the next; got "
                f"{brief(self.thresholds.tolist())}."
            )

    def _check(self, setting: Setting) -> None:
        name = self.parameter
        if name not in setting.study.inputs:
            setting.check_can_set(name, "parameter in policy.tiers:")
        numbers("policy.tiers.values", self.values)
        if setting.shapes.get(name) == () and np.ndim(self.values) > 1:
            raise InputError(
                f"policy.tiers.values must be one number a tier: {name} is for the whole network."
            )
        if not setting.shapes and self._texts():
            raise InputError(
                "Text as policy.tiers.measure needs a compartment model. Give a function of (x, p)."
            )

    def _concerns(self, setting: Setting) -> Iterator[str]:
        end = setting.study.timeline.end
        if not is_traced(self.values) and np.all(self.values == 1):
            yield "changes nothing: all its values are 1."
        if setting.stays_zero(self.parameter, self):
            yield f"can never act: it multiplies {self.parameter}, which is 0."
        is_known = self.not_before is not None and not is_traced((self.not_before, end))
        if is_known and self.not_before >= end:
            yield f"can never act: it starts at {self.not_before:g}, and the run has ended by then."


def _measures(given: object) -> Measures:
    if isinstance(given, tuple):  # already read
        return given
    if callable(given):
        return ((hashable(given),),)
    if not isinstance(given, str):
        raise InputError(
            f"policy.tiers.measure must be text or a function of (x, p); got {brief(given)}."
        )
    options = [re.split(r"\s+and\s+", option) for option in re.split(r"\s+or\s+", given)]
    if any(text.count("(") != text.count(")") for texts in options for text in texts):
        raise InputError(
            f"policy.tiers.measure takes no brackets round `and` or `or`; got {brief(given)}. "
            "`and` binds first, so write (a or b) and c as: a and c or b and c."
        )
    return tuple(tuple(map(Expression, texts)) for texts in options)


def _rows(name: str, given: PlaceValue) -> Numbers:
    rows: Numbers = read_rows(f"policy.tiers.{name}", given)
    if not isinstance(rows, tuple) and not np.ndim(rows):
        raise InputError(f"policy.tiers.{name} must be a list, with an entry for each tier.")
    return rows
