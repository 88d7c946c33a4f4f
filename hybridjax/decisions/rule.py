"""What a rule is: the map G from a moment of the run to a change of parameters."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..arrays import is_traced
from ..errors import InputError, brief
from ..labels.places import Places
from ..labels.reading import Rows, Value
from ..models.views import Parameters
from .switches import AbstractSwitch, Sigmoid


@dataclass(frozen=True)
class Moment:
    """What a rule sees.

    Attributes:
        time: Now.
        index: Which of the rule's decision times this is, from 0.
        count: How many it has.
        x: The state. For a `Model`: `x.S`, `x.N`, `x.prevalence` and so on.
        parameters: The values in force, after the changes of earlier rules in the policy, and without
            any rule's passing `effects`.
        memory: What this rule's `start`, or its last decision, returned.
        bounds: The lower and upper bound of each parameter.
        regions: Their names.
        in_force: The parameters that passing effects change, with those effects.
    """

    time: Array
    index: Array
    count: int
    x: Any
    parameters: Parameters
    memory: Any
    bounds: Mapping[str, tuple[float, float]]
    regions: tuple[str, ...]
    in_force: Mapping[str, Any]
    _field: Any
    _seed: Array
    _stream: int

    @property
    def key(self) -> PRNGKeyArray:
        """A random key that depends only on the study's seed, the rule's name and `index`."""
        return jax.random.fold_in(
            jax.random.fold_in(jax.random.key(self._seed), self._stream), self.index
        )


@dataclass(frozen=True)
class Decision:
    """What a rule returns.

    Attributes:
        parameters: The parameters that it sets; the others keep their values.
        seen: Named measures on which it decided, for the record.
        memory: Arrays to be handed back at its next decision, shaped like those from `start`.
        state: A new state, for a rule that moves people. For a `Model`, the compartments that change.
        margin: How close the call was, from `switch.margin`. A sweep solves a close call again, finer.
        effects: `(factor, shift)` by parameter. Until this rule's next decision the model uses
            `factor * value + shift`, and the value underneath is kept.
    """

    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    seen: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    memory: Any = None
    state: Any = None
    margin: Any = None
    effects: Mapping[str, tuple[Any, Any]] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    """What a rule can be checked against when a study is built."""

    bounds: Mapping[str, tuple[float, float]]
    """The range of each parameter."""
    shapes: Mapping[str, tuple[int, ...]]
    """The shape of each parameter of a `Model`; empty if the study has a plain vector field."""
    regions: tuple[str, ...]
    study: Any
    largest_region: float = 0.0
    """Its initial population, if that is known."""

    def stays_zero(self, parameter: str, rule: "AbstractRule") -> bool:
        """Whether the parameter starts at 0 everywhere, and no rule but this one may change it."""
        value = self.study._starting_parameters()[parameter]
        others = [other._changes() for other in self.study.policy.rules if other is not rule]
        if any(changes is None or parameter in changes for changes in others):
            return False
        return not is_traced(value) and not any(np.any(leaf) for leaf in jax.tree.leaves(value))


class Placed(NamedTuple):
    """A rule's value that may differ from place to place. The study aligns it by its labels."""

    value: "Value | Rows"
    by_stratum: bool = True
    by_time: bool = False
    """Whether it has a first axis before those of the places."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Along the places, for a value without labels."""
        value: Any = self.value
        return np.shape(value)[self.by_time :]

    def among(self, places: Places) -> Places:
        return places if self.by_stratum else places.without_strata()


class Switchable(eqx.Module):
    """Something that holds switches."""

    def switched(self, switch: AbstractSwitch) -> Self:
        """A copy in which every threshold is compared by `switch`."""

        def is_switch(node: Any) -> bool:
            return isinstance(node, AbstractSwitch)

        return jax.tree.map(
            lambda node: switch if is_switch(node) else node, self, is_leaf=is_switch
        )

    def smoothed(self, width: Any = 0.1) -> Self:
        """A copy with sigmoids of this relative width, so that thresholds have gradients."""
        return self.switched(Sigmoid(width))


class AbstractRule(Switchable):
    """Subclass this for a rule with thresholds, memory or randomness. A plain function will do otherwise."""

    _closes_regions: ClassVar[bool] = False
    """Whether it needs the parameters `departures` and `arrivals`."""
    _carries_travel: ClassVar[bool] = False
    """Whether it moves the network's travellers itself, in place of the vector field."""
    _lives_interval: ClassVar[bool] = False
    """Whether its new state is the outcome of the interval just ended, and so is the one to record."""

    # Equinox would flatten the rule at each method call, to make the bound method a pytree.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def __call__(self, moment: Moment) -> Decision:
        """Decide. This is traced by JAX, so use `jnp.where` or a switch in place of `if`."""

    def start(self, moment: Moment) -> Any:
        """The memory with which the rule begins."""
        return None

    def own_times(self) -> Any:
        """The times at which the rule acts, or `None` for the end of each interval of the timeline."""
        return None

    def _replaced(self, **changes: Any) -> "AbstractRule":
        """A copy with other values at its study keys."""
        return dataclasses.replace(self, **changes)

    def _check(self, setting: Setting) -> None:
        """Raise `InputError` if the rule does not suit the study."""

    def _placed(self) -> dict[str, Placed]:
        """The values that may differ from place to place, by their keys."""
        return {}

    def _with_placed(self, values: Mapping[str, Any]) -> "AbstractRule":
        return self._replaced(**values)

    def _changes(self) -> tuple[str, ...] | None:
        """The parameters that it changes; `None` if only running it would tell."""
        return None

    def _concerns(self, setting: Setting) -> Iterator[str]:
        """Reasons why it will not do what its user expects, each as the rest of a sentence about the rule."""
        return iter(())


class FunctionRule(AbstractRule):
    """A function `G(t, x, p)` that returns the parameters to set."""

    function: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = as_pytree(function)

    def __call__(self, moment: Moment) -> Decision:
        changes = self.function(moment.time, moment.x, moment.parameters)
        if not isinstance(changes, Mapping):
            raise InputError(
                f"A decision function must return a dict of parameters; got {brief(changes)}."
            )
        return Decision(changes)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a bare function, so that whatever holds it can be an argument of `jax.jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function
