"""What a rule is: the map G from a moment of the run to a change of parameters."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..aliases import Memory, Numbers, NumbersLike, PlaceValue, PyTree, State
from ..errors import InputError, brief
from ..models.expressions import Expression
from ..models.views import Parameters
from .setting import Placed, Setting
from .switches import BUNDLED_SWITCHES, AbstractSwitch, Sigmoid

ON = "on"
"""The entry of `Decision.seen` under which a rule records how far it is on, from 0 to 1."""
COMPARED, LEVELS = "compared", "levels_compared"
"""Those of a `Charted` switch: the measure with its sign, and how many thresholds it met.

That is 0 if the comparison decided nothing, 1 for `threshold`, and 2 for `off_threshold` as well.
"""

DecisionFunction = Callable[[Array, State, Parameters], Mapping[str, Numbers]]
"""`G(t, x, p)`, which returns the parameters to set."""


@dataclass(frozen=True)
class Moment:
    """What a rule sees.

    Attributes:
        time: Now.
        index: Which of the rule's decision times this is, from 0.
        count: How many it has.
        x: The state. For a `Model`: `x.S`, `x.N`, `x.prevalence` and so on.
        parameters: The values in force, after the changes of earlier rules in the policy, and
            without any rule's temporary `effects`.
        memory: What this rule's `start`, or its last decision, returned.
        bounds: The lower and upper bound of each parameter.
        regions: Their names.
        in_force: The parameters that temporary effects change, with those effects.
    """

    time: Array
    index: Array
    count: int
    x: State
    parameters: Parameters
    memory: Memory
    bounds: Mapping[str, tuple[float, float]]
    regions: tuple[str, ...]
    in_force: Mapping[str, Array]
    _field: PyTree
    _seed: Array
    _stream: int

    @property
    def key(self) -> PRNGKeyArray:
        """A random key that depends only on the study's seed, the rule's name and `index`."""
        rule_key = jax.random.fold_in(jax.random.key(self._seed), self._stream)
        return jax.random.fold_in(rule_key, self.index)

    def _normal(self, event: Array, shape: tuple[int, ...]) -> Array:
        """They depend on the event's number in place of `index`, and not on the precision."""
        key = dataclasses.replace(self, index=event).key
        return jax.random.normal(key, shape, jnp.float32).astype(float)


@dataclass(frozen=True)
class Decision:
    """What a rule returns.

    Attributes:
        parameters: The parameters that it sets; the others keep their values.
        seen: Named measures on which it decided, for the record. Plots and costs take one named
            `"on"` for how far the rule is on, from 0 to 1.
        memory: Arrays to be handed back at its next decision, shaped like those from `start`.
        state: A new state, for a rule that moves people. For a `Model`, the compartments that
            change.
        margin: How close the call was, from `switch.margin`. A sweep solves a close call again
            with shorter steps.
        effects: Temporary changes, as `(factor, shift)` by parameter. Until this rule's next
            decision the model uses `factor * value + shift`, and `value` itself is kept.
    """

    parameters: Mapping[str, Numbers] = dataclasses.field(default_factory=dict)
    seen: Mapping[str, Numbers] = dataclasses.field(default_factory=dict)
    memory: Memory = None
    state: State = None
    margin: Array | None = None
    effects: Mapping[str, tuple[Numbers, Numbers]] = dataclasses.field(default_factory=dict)


class AbstractSwitchable(eqx.Module):
    """Something that holds switches."""

    def switched(self, switch: AbstractSwitch) -> Self:
        """A copy in which every threshold is compared by `switch`."""
        return self._replacing(AbstractSwitch, switch)

    def smoothed(self, width: NumbersLike = 0.1) -> Self:
        """A copy with sigmoids of this relative width, so that thresholds have gradients."""
        return self.switched(Sigmoid(width))

    def _annealed(self, switch: AbstractSwitch) -> Self:
        """As `switched`, for a search. A user's own switch is part of the model, and stays."""
        return self._replacing(BUNDLED_SWITCHES, switch)

    def _replacing(self, kinds: type | tuple[type, ...], switch: AbstractSwitch) -> Self:
        def is_whole(node: PyTree) -> bool:
            """A rule that switches on crossing stays hard, since it has a gradient as it is."""
            return isinstance(node, kinds) or (isinstance(node, AbstractRule) and node._crosses)

        def replaced(node: PyTree) -> PyTree:
            return switch if isinstance(node, kinds) else node

        return jax.tree.map(replaced, self, is_leaf=is_whole)


class AbstractRule(AbstractSwitchable):
    """Subclass this for a rule with memory or randomness, or one that moves people.

    For a rule with a threshold, `AbstractThresholdRule` does most of the work. Otherwise a plain
    function will do.
    """

    _closes_regions: ClassVar[bool] = False
    """Whether it needs the network's gates."""
    _carries_travel: ClassVar[bool] = False
    """Whether it moves the network's travellers itself, in place of the vector field."""
    _lives_interval: ClassVar[bool] = False
    """Whether its new state is the outcome of the interval just ended, and so is recorded."""
    _confines: ClassVar[bool] = True
    """Whether the time that it is on can count as confinement."""

    _minds_today: ClassVar[bool] = False
    """Whether it knows when to begin. The loop keeps any other idle until the study's today."""

    # Equinox would flatten the rule at each method call, to make the bound method a pytree.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def __call__(self, moment: Moment) -> Decision:
        """Decide. This is traced by JAX, so use `jnp.where` or a switch in place of `if`."""

    def start(self, moment: Moment) -> Memory:
        """The memory with which the rule begins."""
        return None

    def own_times(self) -> Numbers:
        """The times at which it acts, or `None` for the end of each interval of the timeline."""
        return None

    # The rest is what a study asks of its rules. A user's own rule needs none of it.

    @property
    def _crosses(self) -> bool:
        """Whether it acts when its measure crosses a threshold, and at no set times."""
        return False

    @property
    def _samples(self) -> bool:
        """Whether it is known to draw random numbers."""
        return False

    @property
    def _follows_timeline(self) -> bool:
        return self.own_times() is None and not self._crosses

    def _from(self, today: float | None) -> "AbstractRule":
        """With today as its `not_before`, unless it has one."""
        if today is None or not self._minds_today or getattr(self, "not_before", 0) is not None:
            return self
        waiting = copy.copy(self)
        object.__setattr__(waiting, "not_before", jnp.asarray(today, float))
        return waiting

    def _ask(self, moment: Moment) -> None:
        """Ask `moment.x` for each count of a flow that the rule watches, so that it is kept."""

    def _texts(self) -> tuple[Expression, ...]:
        """What it has as text, whose parameters a study may then hold."""
        return ()

    def _replaced(self, /, **changes: PlaceValue) -> "AbstractRule":
        """A copy with other values at its study keys."""
        return dataclasses.replace(self, **changes)

    def _placed(self) -> dict[str, Placed]:
        """The values that may differ from place to place, by their keys."""
        return {}

    def _with_placed(self, values: Mapping[str, Numbers]) -> "AbstractRule":
        """A copy with those values aligned."""
        return self._replaced(**values)

    def _changes(self) -> tuple[str, ...] | None:
        """The parameters that it changes; `None` if only running it would tell."""
        return None

    def _reads(self, parameter: str) -> bool:
        """False only if it is certain that no decision depends on the parameter."""
        return self._changes() is None

    def _check(self, setting: Setting) -> None:
        """Raise `InputError` if the rule does not suit the study."""

    def _concerns(self, setting: Setting) -> Iterator[str]:
        """Why it will not do what its user expects, each as the rest of a sentence about it."""
        return iter(())


class FunctionRule(AbstractRule):
    """A plain function as a rule."""

    function: DecisionFunction

    def __init__(self, function: DecisionFunction) -> None:
        self.function = as_pytree(function)

    def __call__(self, moment: Moment) -> Decision:
        changes = self.function(moment.time, moment.x, moment.parameters)
        if not isinstance(changes, Mapping):
            raise InputError(
                f"A decision function must return a dict of parameters; got {brief(changes)}."
            )
        return Decision(changes)


def as_pytree(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a bare function, so that whatever holds it can be an argument of `jax.jit`."""
    is_bare = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_bare else function
