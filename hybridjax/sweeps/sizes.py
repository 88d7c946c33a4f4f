"""How many scenarios go together: in a batch, in a call of a kernel, and in a stored part."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..study.study import Study

Range = tuple[int, int]
"""The scenarios from the first up to the last, which is left out."""

_LARGEST_PART = 16_384
_LARGEST_CALL = 2048
_NUMBERS_IN_A_PART = 128_000_000
"""Over all the recorded times, as are the next two."""
_NUMBERS_IN_A_CPU_BATCH = 16_000_000
_NUMBERS_ON_AN_ACCELERATOR = 128_000_000


class Sizes(NamedTuple):
    state: int
    """The numbers in one scenario's state."""
    times: int
    chunk: int | None
    """The user's choice of batch."""
    runs: int = 1
    """For each scenario: one, or one a draw."""

    @classmethod
    def of(cls, study: Study, chunk: int | None) -> "Sizes":
        return cls(study._state_size, sum(study.timeline._parts), chunk)

    def batch_size(self, platform: str, float64: bool = True) -> int:
        """On a CPU it fills SIMD registers and stays cached. An accelerator wants all that fits."""
        if self.chunk:
            return self.chunk
        if platform != "cpu":
            return _power_of_two(min(_LARGEST_PART, self._fitting(_NUMBERS_ON_AN_ACCELERATOR)))
        in_cache = max(3200 // self.state, 32)
        most = min(in_cache, 64, self._fitting(_NUMBERS_IN_A_CPU_BATCH))
        return _power_of_two(most if float64 else 2 * most)

    def call_size(self, batch_size: int) -> int:
        """Whole batches, enough that Python's share of the time is small."""
        batches = min(_LARGEST_CALL, self.part_size) // batch_size
        return max(batches, 1) * batch_size

    @property
    def part_size(self) -> int:
        """What a worker takes at once, and the most that a kill can lose there."""
        fitting = _NUMBERS_IN_A_PART // (max(self.state, 25) * self.times)
        return max(_power_of_two(min(_LARGEST_PART, fitting)), self.batch_size("cpu"))

    def parts(self, ranges: Sequence[Range], workers: int) -> Iterator[Range]:
        """The ranges as parts, which are smaller if some workers would otherwise have none."""
        batch_size = self.batch_size("cpu")
        count = self.runs * sum(last - first for first, last in ranges)
        batches_each = max(math.ceil(count / workers / batch_size), 1)
        size = math.ceil(min(self.part_size, batches_each * batch_size) / self.runs)
        for first, last in ranges:
            for start in range(first, last, size):
                yield start, min(start + size, last)

    def _fitting(self, numbers: int) -> int:
        return numbers // (self.state * self.times)


def _power_of_two(most: int) -> int:
    """The largest that is at most `most`, or 1."""
    return 1 << max(most.bit_length() - 1, 0)
