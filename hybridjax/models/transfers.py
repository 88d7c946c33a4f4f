"""People moving between strata: ageing, vaccination and waning."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..aliases import Numbers
from ..arrays import added, computed_once, distinct_names, tiny
from ..errors import InputError, brief, one_of, unknown
from ..labels.places import NamedAxes
from .model import Model, Rate, as_rate, listed
from .views import ByPlace, Compartments, Parameters

Grid = Float[Array, "*axes region"]
"""Values by place, with the strata's axes apart."""


class Transfer(eqx.Module):
    """A flow between strata. People keep their compartment, and their labels on the other axes.

    Give `source` and `target`, or `along`. Then give `per_head` or `people`, as text or as a
    function of `(x, p)`, like a flow's rate.

    Args:
        source: The label that they leave, such as `"unvaccinated"`.
        target: The label that they take, on the same axis.
        along: An axis on which each group moves to the next, as in ageing. The last one stays.
        per_head: The rate at which each person moves, such as `"1 / 180"`.
        people: How many move in a unit of time, in each place, such as `"doses"`. It eases off
            over the last two days' worth of people, and stops when nobody is left.
        among: Axes, and perhaps `"region"`, over which `people` is one total. It is shared in
            proportion to those who are left.
        order: Labels of one axis, in the order in which they are served from one total. A list
            inside it is served together. Those left out are never served.
        compartments: Those whose people move; all the living by default.
        name: For counting it like a flow; `"unvaccinated->vaccinated"`, or the axis, unless given.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    along: str | None = eqx.field(static=True)
    per_head: Rate | None = eqx.field(static=True)
    people: Rate | None = eqx.field(static=True)
    among: tuple[str, ...] = eqx.field(static=True)
    order: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # as for a rule

    def __init__(
        self,
        source: str | None = None,
        target: str | None = None,
        *,
        along: str | None = None,
        per_head: Rate | str | None = None,
        people: Rate | str | None = None,
        among: str | Sequence[str] = (),
        order: Sequence[str | Sequence[str]] = (),
        compartments: str | Sequence[str] = (),
        name: str | None = None,
    ) -> None:
        ends = [end for end in (source, target) if end is not None]
        if len(set(ends)) != (2 if along is None else 0):
            raise InputError(
                "A transfer needs two different labels to go from and to, or else an axis to go "
                "`along`."
            )
        self.source, self.target = (None, None) if along else map(str, ends)
        self.along = along
        self.name = name or along or f"{source}->{target}"
        subject = f"transfer {self.name!r}"
        if (per_head is None) == (people is None):
            raise InputError(f"The {subject} needs `per_head` or `people`, but not both.")
        self.per_head = None if per_head is None else as_rate(subject, per_head)
        self.people = None if people is None else as_rate(subject, people)
        self.among = _names(among)
        self.order = tuple(_names(tier) for tier in listed(order))
        if people is None and (self.among or self.order):
            raise InputError(f"In the {subject}, `among` and `order` go with `people`.")
        if self.order:
            distinct_names(f"The order of the {subject}", sum(self.order, ()))
        self.compartments = _names(compartments)

    @property
    def _rate(self) -> Rate:
        return self.per_head or self.people  # pyright: ignore[reportReturnType]

    def _moved(self, model: Model) -> tuple[str, ...]:
        """The compartments that it moves."""
        kind = f"compartment in transfer {self.name!r}:"
        names = [one_of(kind, name, model.compartments) for name in self.compartments]
        return tuple(dict.fromkeys(names)) or model.living


def _names(given: object) -> tuple[str, ...]:
    return tuple(map(str, listed(given)))


class Route(NamedTuple):
    """A transfer with its labels turned into positions.

    Attributes:
        axis: The one on which people move, from the groups `sources` to the groups `targets`.
        shared: The axes over which `people` is one total. The regions' is the last.
        tiers: The groups on `tier_axis` in the order in which they are served.
    """

    transfer: Transfer
    sizes: tuple[int, ...]
    axis: int
    sources: range
    targets: range
    shared: tuple[int, ...]
    tier_axis: int | None
    tiers: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, transfer: Transfer, axes: NamedAxes) -> "Route":
        subject = f"transfer {transfer.name!r}"
        names = [name for name, _ in axes]
        sizes = tuple(len(labels) for _, labels in axes)
        if transfer.along is None:
            axis, (source, target) = _on_one_axis(subject, [transfer.source, transfer.target], axes)
            sources, targets = range(source, source + 1), range(target, target + 1)
        else:
            axis = names.index(one_of(f"axis in {subject}:", transfer.along, names))
            sources, targets = range(sizes[axis] - 1), range(1, sizes[axis])

        names.append("region")
        shared = {
            names.index(one_of(f"axis in {subject}:", name, names)) for name in transfer.among
        }
        tier_axis, tiers = None, ()
        if transfer.order:
            tier_axis, _ = _on_one_axis(subject, sum(transfer.order, ()), axes)
            tiers = tuple(_on_one_axis(subject, tier, axes)[1] for tier in transfer.order)
            if tier_axis == axis:
                raise InputError(f"The order of the {subject} is on the axis along which it moves.")
        shared = tuple(sorted(shared - {tier_axis}))
        return cls(transfer, sizes, axis, sources, targets, shared, tier_axis, tiers)

    def per_head(self, x: Compartments, p: Parameters, model: Model, fastest: float) -> Grid:
        """The rate at which each person in the sources moves. `fastest` is once a day."""
        rate = self.at_sources(jnp.broadcast_to(self.transfer._rate(x, p), x.N.shape))
        if self.transfer.people is None:
            return rate
        waiting = self.at_sources(added(x[name] for name in self.transfer._moved(model)))
        if self.shared:
            waiting = waiting.sum(self.shared, keepdims=True)
        axis = self.tier_axis
        if axis is None:
            served, _ = eased(fastest * waiting, rate)
            return computed_once(fastest * served) if self.shared else fastest * served

        def group(values: Grid, at: int) -> Grid:
            return jax.lax.slice_in_dim(values, at, at + 1, axis=axis)

        left = group(rate, self.tiers[0][0])
        terms = []
        for tier in self.tiers:
            in_tier = added(group(waiting, at) for at in tier)
            served, left = map(computed_once, eased(fastest * in_tier, left))
            terms.append(jnp.where(self._is_among(axis, tier), fastest * served, 0.0))
        return computed_once(added(terms))

    def _is_among(self, axis: int, groups: Sequence[int]) -> Array:
        """For each group along the axis."""
        shape = [size if other == axis else 1 for other, size in enumerate(self.sizes)]
        positions = jax.lax.broadcasted_iota(jnp.int32, (*shape, 1), axis)
        return reduce(jnp.logical_or, (positions == at for at in groups))

    def at_sources(self, values: ByPlace) -> Grid:
        return self._at(values, self.sources)

    def at_targets(self, values: ByPlace) -> Grid:
        return self._at(values, self.targets)

    def _at(self, values: ByPlace, groups: range) -> Grid:
        grid = values.reshape(*self.sizes, -1)
        return jax.lax.slice_in_dim(grid, groups.start, groups.stop, axis=self.axis)

    def leaving(self, moving: Numbers) -> ByPlace:
        """By place: `moving` at the sources, and 0 elsewhere."""
        return self._placed(moving, self.sources)

    def change(self, moving: Numbers) -> ByPlace:
        """By place: the arrivals less the departures."""
        if len(self.sources) != 1:
            return self._placed(moving, self.targets) - self._placed(moving, self.sources)
        # From one group to another, a product with signs is the faster.
        sources, targets = (
            self._is_among(self.axis, groups) for groups in (self.sources, self.targets)
        )
        signs = targets.astype(moving.dtype) - sources.astype(moving.dtype)
        return (signs * moving).reshape(-1, moving.shape[-1])

    def _placed(self, moving: Numbers, groups: range) -> ByPlace:
        widths = [(0, 0)] * moving.ndim
        widths[self.axis] = (groups.start, self.sizes[self.axis] - groups.stop)
        return jnp.pad(moving, widths).reshape(-1, moving.shape[-1])


@jax.jit
def eased(waiting: Array, supply: Array) -> tuple[Array, Array]:
    """The share of those waiting who are served in a day, and what is left of a day's supply.

    All of the supply is used until less than two days' worth of people wait. The share then rises
    to 1. It joins on with two continuous derivatives, so the solver and gradients meet no corner.
    """
    supply = jnp.maximum(supply, 0.0)
    size = jnp.abs(waiting)  # within a long step, a solver may try fewer than nobody
    is_short = size >= 2 * supply
    # One division serves both cases: the smaller of the two over the larger.
    ratio = jnp.where(is_short, 2 * supply, size) / (jnp.where(is_short, size, 2 * supply) + tiny())
    served = jnp.where(is_short, ratio / 2, 1 - ratio**2 + ratio**3 / 2)
    return served, jnp.where(is_short & (waiting > 0), 0.0, supply - served * waiting)


def _on_one_axis(
    subject: str, labels: Sequence[str | None], axes: NamedAxes
) -> tuple[int, tuple[int, ...]]:
    """The axis that has the labels, and their positions on it."""
    places = {
        label: (axis, at) for axis, (_, own) in enumerate(axes) for at, label in enumerate(own)
    }
    for label in labels:
        if label not in places:
            raise unknown(f"label in {subject}:", label, places)
    on_axes, found = zip(*(places[str(label)] for label in labels), strict=True)
    if len(set(on_axes)) > 1:
        raise InputError(f"In the {subject}, {brief(list(labels))} must be labels of one axis.")
    return on_axes[0], found
