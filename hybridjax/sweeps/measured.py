"""The results of some scenarios, as they pass from a worker to a store and to the whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Measured(NamedTuple):
    names: tuple[str, ...]
    values: Float[np.ndarray, "measure scenario"]
    error: Float[np.ndarray, " scenario"]
    """The estimated relative error of the worst measure."""
    status: Int[np.ndarray, " scenario"]

    def by_name(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.values, strict=True))


def joined(parts: Sequence[Measured], order: Int[np.ndarray, " scenario"]) -> Measured:
    """The parts end to end, and then taken in this order."""
    values = np.concatenate([part.values for part in parts], axis=1)
    error = np.concatenate([part.error for part in parts])
    status = np.concatenate([part.status for part in parts])
    return Measured(parts[0].names, values[:, order], error[order], status[order])
