"""The parameters through which rules govern travel, kept apart from a model's own of the same names."""

from dataclasses import dataclass

CONFINED = "confined"
GATES = ("departures", "arrivals")


@dataclass(frozen=True)
class TravelNames:
    """Each has its usual name, or `network.` before that if the model has a parameter of its own by that name."""

    taken: frozenset[str] = frozenset()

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
