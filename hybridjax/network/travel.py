"""The parameters through which rules govern travel.

They sit beside the model's own parameters, so that any rule can change either kind. Only this
package, and the rules that close borders, know what they are called.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..aliases import Numbers
from ..arrays import is_traced

CONFINED = "confined"
GATES = ("departures", "arrivals")

OPTIONAL_PARAMETERS = (CONFINED, *GATES)
"""A study may give these a value even though its model does not read them."""
ALWAYS_THERE = (CONFINED,)
"""A rate may read these even though the study gives them no value."""


@dataclass(frozen=True)
class Travel:
    """Which of these parameters a study has, and their names.

    Attributes:
        taken: The names of the model's own parameters. Where one of them is wanted here too, the
            network's has `network.` before it.
        has_gates: Whether regions can be closed one by one. That costs time, so it is optional.
    """

    taken: frozenset[str] = frozenset()
    has_gates: bool = False

    @classmethod
    def beside(
        cls,
        model_parameters: Collection[str],
        given: Collection[str],
        changed: Collection[str] | None,
        closes_regions: bool,
    ) -> "Travel":
        """The travel parameters of a study.

        Args:
            given: The parameters to which the study gives a value.
            changed: Those that its rules change, or `None` if that is not known.
            closes_regions: Whether a rule needs the gates.
        """
        taken = frozenset(model_parameters)
        # A rate may read `confined` to learn of confinement. It is the model's own only if it
        # has a value that no rule will change.
        if CONFINED not in given or changed is None or CONFINED in changed:
            taken -= {CONFINED}
        gives_gates = any(gate in given and gate not in taken for gate in GATES)
        return cls(taken, closes_regions or gives_gates)

    def of(self, name: str) -> str:
        return f"network.{name}" if name in self.taken else name

    @property
    def confined(self) -> str:
        """One number: the share of all travel that is stopped."""
        return self.of(CONFINED)

    @property
    def departures(self) -> str:
        """By region: a factor on the edges that leave it."""
        return self.of("departures")

    @property
    def arrivals(self) -> str:
        """By region: a factor on the edges that enter it."""
        return self.of("arrivals")

    def mobility(self, compartment: str) -> str:
        """One number: the rate at which the compartment travels."""
        return self.of(f"mobility_{compartment}")

    def starting_values(self, mobility: Mapping[str, Numbers]) -> dict[str, Numbers]:
        """Nothing is closed at first. `mobility` is the network's, by compartment."""
        values = {self.confined: np.zeros(())}
        values |= {self.mobility(name): rate for name, rate in mobility.items()}
        if self.has_gates:
            values |= {self.departures: np.ones(()), self.arrivals: np.ones(())}
        return values

    def whole_network(self, compartments: Sequence[str]) -> set[str]:
        """The parameters that are one number for the whole network."""
        return {self.confined, *map(self.mobility, compartments)}

    def names(self, compartments: Sequence[str]) -> set[str]:
        return {*self.whole_network(compartments), self.departures, self.arrivals}

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Where a parameter has more of a limit than not to be negative."""
        return {self.confined: (0.0, 1.0)}

    def concerns(self, given: Mapping[str, Numbers], read: Collection[str]) -> Iterator[str]:
        """Where a model's parameter may act on travel by accident."""
        value = given.get(CONFINED, 0.0)
        is_shared = self.confined in read
        if is_shared and not is_traced(value) and np.any(value):
            yield (
                "parameters.confined is read by a rate, and also stops that share of all travel "
                "and counts in the cost, since a rule may set it. "
                "If it is the model's own, rename it."
            )
