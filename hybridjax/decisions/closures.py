"""Closing single regions to travel, as in Banos et al. 2015, until prevalence falls again."""

from collections.abc import Iterator
from typing import ClassVar

from jaxtyping import Array

from ..errors import InputError
from .rule import Decision, Moment
from .setting import Setting
from .threshold import AbstractPrevalenceRule


class AbstractClosure(AbstractPrevalenceRule):
    _closes_regions: ClassVar[bool] = True
    _gates: ClassVar[tuple[str, ...]]

    def respond(self, moment: Moment, on: Array) -> Decision:
        """Shut the region's gates while the rule is on."""
        travel = moment._field.travel
        return Decision(effects={travel.of(gate): (1 - on, 0.0) for gate in self._gates})

    def _changes(self) -> tuple[str, ...]:
        return ()  # the gates are the network's, even if the model has parameters of their names

    def _check(self, setting: Setting) -> None:
        if setting.study.network is None:
            raise InputError(f"{self._key} needs a network.")

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        yield from self._share_concerns()
        if not setting.study._has_travel:
            yield "changes nothing: nobody travels."


class Quarantine(AbstractClosure):
    """Nobody enters or leaves a region whose prevalence I/N is above `threshold`."""

    _gates: ClassVar[tuple[str, ...]] = ("departures", "arrivals")


class Avoidance(AbstractClosure):
    """Nobody goes to a region whose prevalence I/N is above `threshold`. Its people may leave."""

    _gates: ClassVar[tuple[str, ...]] = ("arrivals",)
