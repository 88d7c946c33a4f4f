"""What passes between a study and its rules before any run: values to align, and facts to check."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ..aliases import PlaceValue
from ..arrays import is_traced
from ..errors import InputError, one_of
from ..labels.places import Places

CheckedStudy: TypeAlias = Any
"""The study that holds the rule. Its class is in a package that imports this one."""


class Placed(NamedTuple):
    """A rule's value that may differ from place to place. The study aligns it by its labels."""

    value: PlaceValue
    by_stratum: bool = True
    by_time: bool = False
    """Whether it has a first axis before those of the places."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Along the places, for a value without labels."""
        shape = np.shape(self.value)
        return shape[1:] if self.by_time else shape

    def among(self, places: Places) -> Places:
        return places if self.by_stratum else places.without_strata()


@dataclass(frozen=True)
class Setting:
    """What a rule can be checked against.

    Attributes:
        bounds: The range of each parameter.
        shapes: The shape of each parameter of a `Model`; empty for a plain vector field.
        largest_region: Its initial population, if that is known.
    """

    bounds: Mapping[str, tuple[float, float]]
    shapes: Mapping[str, tuple[int, ...]]
    regions: tuple[str, ...]
    study: CheckedStudy
    largest_region: float = 0.0

    def check_can_set(self, parameter: str, kind: str, prefix: str = "") -> None:
        if parameter in self.study.inputs:
            raise follows_data(parameter)
        one_of(kind, parameter, self.bounds, prefix)

    def stays_zero(self, parameter: str, rule: object) -> bool:
        """Whether the parameter starts at 0 everywhere, and no rule but this may change it."""
        if parameter in self.study.inputs:
            return False
        value = self.study._starting_parameters()[parameter]
        if is_traced(value) or any(np.any(leaf) for leaf in jax.tree.leaves(value)):
            return False
        others = [other._changes() for other in self.study.policy.rules if other is not rule]
        return not any(changes is None or parameter in changes for changes in others)


def follows_data(name: str) -> InputError:
    return InputError(
        f"{name} is an input, which follows its data, so a rule cannot set it. Scale it while a "
        'rule is on, with update = "scale"; or multiply it by a parameter in the rate.'
    )
