"""What a run costs: infection, and the two kinds of restriction that rules impose against it."""

from collections.abc import Collection, Iterator, Mapping
from functools import reduce
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..aliases import Numbers, NumbersLike
from ..arrays import added, is_traced, number
from ..models.sairp import PROTECTED, SAIRP
from .paper import Protection
from .record import DecidedRun, rules_on, time_mean

Scalar = Float[Array, ""]


class Cost(eqx.Module):
    """Weights of the three terms of a run's cost, each a mean over time between 0 and about 1.

    Args:
        infection: The infected, as a share of the initial population.
        protection: The parameter `p`, averaged over regions.
        confinement: The share of the time spent confined. In a study where nothing sets
            `confined`, the share of the time and of the regions in which a threshold rule such as
            a lockdown is on. `Protection` and `Opposition` never count.
    """

    infection: Numbers
    protection: Numbers
    confinement: Numbers

    _restrictions: ClassVar[tuple[str, ...]] = ("protection", "confinement")

    __getattribute__ = object.__getattribute__  # as for a rule

    def __init__(
        self,
        infection: NumbersLike = 1.0,
        protection: NumbersLike = 0.0,
        confinement: NumbersLike = 0.0,
    ) -> None:
        self.infection = number("cost.infection", infection)
        self.protection = number("cost.protection", protection)
        self.confinement = number("cost.confinement", confinement)

    def _terms(self, run: DecidedRun, infected_share: Scalar) -> dict[str, Scalar]:
        return {
            "infection": infected_share,
            "protection": self._mean_protection(run),
            "confinement": time_mean(run, confinement_level(run)),
        }

    def _total(self, terms: Mapping[str, Scalar]) -> Scalar:
        return added(getattr(self, name) * term for name, term in terms.items())

    def _restriction(self, terms: Mapping[str, Scalar]) -> Scalar:
        """All of the cost but infection."""
        return self.protection * terms["protection"] + self.confinement * terms["confinement"]

    @property
    def _weighs_restriction(self) -> bool:
        return bool(self.protection or self.confinement)

    @property
    def _weighs_confinement(self) -> bool:
        return is_traced(self) or bool(self.confinement)

    def _reads(self, parameter: str) -> bool:
        return parameter == PROTECTED and (is_traced(self) or bool(self.protection))

    def _concerns(self, parameters: Collection[str]) -> Iterator[str]:
        if not is_traced(self) and self.protection and PROTECTED not in parameters:
            yield "cost.protection is ignored: it weighs the parameter p, and the model has none."

    def _mean_protection(self, run: DecidedRun) -> Scalar:
        study = run.study
        if PROTECTED not in study.parameters:
            return jnp.zeros(())
        mean = time_mean(run, run.parameter(PROTECTED))
        has_rule = any(isinstance(rule, Protection) for rule in study.policy.rules)
        if has_rule or study.model.flows == SAIRP.flows:
            return mean
        # Another model's `p` may be anything. It is protection only if the study weighs it so.
        return jnp.where(self.protection > 0, mean, 0.0)


def confining_rules(run: DecidedRun) -> list[str]:
    """The rules whose time on counts as confinement; none if the study has confinement proper."""
    study = run.study
    confined = study._travel.confined
    if confined in run.decisions or confined in study.parameters:
        return []
    return [name for name in rules_on(run) if study.policy[name]._confines]


def confinement_level(run: DecidedRun) -> Float[Array, "decision ..."]:
    """How far people are confined from each decision time on: one number, or one by region."""
    names = confining_rules(run)
    if not names:
        return run.parameter(run.study._travel.confined)
    on = rules_on(run)
    most_axes = max(on[name].ndim for name in names)
    levels = [_with_axes(on[name], most_axes) for name in names]
    return reduce(jnp.maximum, levels)


def _with_axes(values: Array, count: int) -> Array:
    """With axes of length 1 after that of time, so that its places line up with the others'."""
    return values.reshape(len(values), *(1,) * (count - values.ndim), *values.shape[1:])
