"""Closing single regions to travel, as in Banos et al. 2015. Both rules lift when prevalence falls again."""

from collections.abc import Iterator
from typing import Any, ClassVar

from ..errors import InputError
from .rule import Decision, Moment, Setting
from .trigger import AbstractPlainThresholdRule


class AbstractClosure(AbstractPlainThresholdRule):
    _closes_regions: ClassVar[bool] = True
    _gates: ClassVar[tuple[str, ...]]

    def _check(self, setting: Setting) -> None:
        if setting.study.network is None:
            raise InputError(f"policy.{type(self).__name__.lower()} needs a network.")

    def _changes(self) -> tuple[str, ...]:
        return ()  # the gates are the network's, even if the model has parameters of their names

    def _concerns(self, setting: Setting) -> Iterator[str]:
        yield from super()._concerns(setting)
        yield from self._share_concerns()
        if not setting.study._has_travel:
            yield "changes nothing: nobody travels."

    def start(self, moment: Moment) -> Any:
        return self._first_memory(moment, moment.x.prevalence)

    def __call__(self, moment: Moment) -> Decision:
        on, prevalence, memory, margin = self._trigger(moment, moment.x.prevalence)
        effects = {moment._field.travel.of(gate): (1 - on, 0.0) for gate in self._gates}
        return Decision(
            seen={"prevalence": prevalence}, memory=memory, margin=margin, effects=effects
        )


class Quarantine(AbstractClosure):
    """Nobody enters or leaves a region whose prevalence I/N is above `threshold`."""

    _gates: ClassVar[tuple[str, ...]] = ("departures", "arrivals")


class Avoidance(AbstractClosure):
    """Nobody goes to a region whose prevalence I/N is above `threshold`, but its people may leave."""

    _gates: ClassVar[tuple[str, ...]] = ("arrivals",)
