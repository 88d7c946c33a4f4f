"""Which scenarios a sweep runs. Their values are made on demand, so a design of any size is small."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import numbers, whole
from ..errors import InputError, brief
from ..simulation.keys import shapes_the_run
from ..simulation.study import Study

MAX_SCENARIOS = 100_000_000


def axis_values(key: str, given: Any) -> np.ndarray:
    """A list of values, or the text `LO:HI:N` for N evenly spaced ones, or `A,B,C`."""
    if isinstance(given, str):
        try:
            parts = [float(part) for part in given.split(":" if ":" in given else ",")]
        except ValueError:
            parts = []
        if not parts or (":" in given and len(parts) != 3):
            raise InputError(f"The values of {key} must be LO:HI:N, such as 0.01:0.05:20; got {brief(given)}.")
        if ":" in given:
            low, high = numbers(f"The range of {key}", parts[:2], -math.inf)
            return np.linspace(low, high, whole(f"N in the range of {key}", parts[2], 1, MAX_SCENARIOS))
        given = parts
    values = np.atleast_1d(numbers(key, given, -math.inf))
    if values.ndim != 1:
        raise InputError(f"The values of {key} must be a flat list; got shape {values.shape}.")
    return values


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes' values. Scenarios are numbered with the last key changing fastest."""

    axes: dict[str, np.ndarray]

    @classmethod
    def checked(cls, study: Study, vary: Any) -> "Grid":
        if not isinstance(vary, Mapping) or not vary:
            raise InputError("A sweep needs keys to vary: {KEY: values} in Python, or --vary KEY=LO:HI:N.")
        grid = cls({key: axis_values(key, given) for key, given in vary.items()})
        if grid.size > MAX_SCENARIOS:
            raise InputError(f"The grid has {grid.size:,} scenarios; the limit is {MAX_SCENARIOS:,}.")
        # A batched key's valid values form an interval, so its ends settle the matter. A seed is whole too.
        for end in (np.min, np.max):
            study.set({key: end(grid.axes[key]) for key in grid.batched_keys})
        for key, values in grid.axes.items():
            if shapes_the_run(key) or key == "seed":
                for value in values if key != "seed" else values[values % 1 != 0]:
                    study.set({key: value})
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def batched_keys(self) -> tuple[str, ...]:
        return tuple(key for key in self.axes if not shapes_the_run(key))

    def columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each key in the numbered scenarios."""
        positions = np.unravel_index(rows, self.shape)
        return {key: values[at] for (key, values), at in zip(self.axes.items(), positions, strict=True)}

    def blocks(self, limit: int) -> Iterator[tuple[dict[str, float], np.ndarray]]:
        """Up to `limit` scenarios at a time that share their times: those keys' values, and the numbers."""
        shared = np.array([shapes_the_run(key) for key in self.axes])
        shape = np.array(self.shape)
        inner = tuple(np.where(shared, 1, shape))
        for corner in np.ndindex(*np.where(shared, shape, 1)):
            fixed = {key: float(self.axes[key][at]) for key, at in zip(self.axes, corner, strict=True)}
            fixed = {key: value for key, value in fixed.items() if shapes_the_run(key)}
            for first in range(0, math.prod(inner), limit):
                offsets = np.unravel_index(np.arange(first, min(first + limit, math.prod(inner))), inner)
                positions = tuple(offset + at for offset, at in zip(offsets, corner, strict=True))
                yield fixed, np.asarray(np.ravel_multi_index(positions, self.shape))
