"""The results of some scenarios, as they pass from a worker to a store and to the whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..simulation.status import Status

INTERVAL_ENDS = ("_lower", "_upper")
_SEVERITY = np.argsort(
    [
        Status.OK, Status.PEAK_MISSED, Status.NEGATIVE, Status.INACCURATE,
        Status.NOT_FINITE, Status.STALLED, Status.CHATTERING,
    ]
)  # fmt: skip
"""By status."""


class Measured(NamedTuple):
    names: tuple[str, ...]
    values: Float[np.ndarray, "measure scenario"]
    """A row for each name, and then any for the trajectories that are kept."""
    error: Float[np.ndarray, " scenario"]
    """The estimated relative error of the worst measure."""
    status: Int[np.ndarray, " scenario"]

    def by_name(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.values, strict=False))

    @property
    def trajectories(self) -> Float[np.ndarray, "point scenario"]:
        return self.values[len(self.names) :]

    def over_draws(self, count: int) -> "Measured":
        """Each run of `count` scenarios as one: its means, and each measure's 90% interval."""
        values = self.values.reshape(len(self.values), -1, count)
        named = len(self.names)
        means = values.mean(axis=2)
        lower, upper = np.quantile(values[:named], [0.05, 0.95], axis=2)
        names = [f"{name}{end}" for end in ("", *INTERVAL_ENDS) for name in self.names]
        status = self.status.reshape(-1, count)
        worst = _SEVERITY[status].argmax(axis=1)
        return Measured(
            names=tuple(names),
            values=np.concatenate([means[:named], lower, upper, means[named:]]),
            error=self.error.reshape(-1, count).max(axis=1),
            status=status[np.arange(len(status)), worst],
        )


def joined(parts: Sequence[Measured], order: Int[np.ndarray, " scenario"]) -> Measured:
    """The parts end to end, and then taken in this order."""
    values = np.concatenate([part.values for part in parts], axis=1)
    error = np.concatenate([part.error for part in parts])
    status = np.concatenate([part.status for part in parts])
    return Measured(parts[0].names, values[:, order], error[order], status[order])
