"""Closing single regions to travel, as in Banos et al. 2015. Both rules lift when prevalence falls again."""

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
        self._check_by_region(type(self).__name__.lower(), setting)

    def start(self, moment: Moment) -> Any:
        return self._first_memory(moment, moment.x.prevalence)

    def __call__(self, moment: Moment) -> Decision:
        on, prevalence, memory, margin = self._trigger(moment, moment.x.prevalence)
        effects = dict.fromkeys(self._gates, (1 - on, 0.0))
        return Decision(seen={"prevalence": prevalence}, memory=memory, margin=margin, effects=effects)


class Quarantine(AbstractClosure):
    """Nobody enters or leaves a region whose prevalence I/N is above `threshold`."""

    _gates: ClassVar[tuple[str, ...]] = ("departures", "arrivals")


class Avoidance(AbstractClosure):
    """Nobody goes to a region whose prevalence I/N is above `threshold`, but its people may leave."""

    _gates: ClassVar[tuple[str, ...]] = ("arrivals",)
