"""How many scenarios go together: in a batch, in a call of a kernel, and in a stored part."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..study.study import Study

Range = tuple[int, int]
"""The scenarios from the first up to the last, which is left out."""

_LARGEST_PART = 16_384
_SHARED_PARTS = 8
"""A part is so many times as large if its scenarios share histories, for them to share more."""
_LARGEST_CALL = 2048
_LARGEST_SHARED_CALL = 512
"""In runs, each of which returns its cuts."""
_LARGEST_SKIPPING_BATCH = 256
_SMALL_STATE = 200
_FEWEST_LANES = 64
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
    shares: bool = False
    """Whether scenarios share their histories."""
    keeps_curves: bool = False

    @classmethod
    def of(cls, study: Study, chunk: int | None) -> "Sizes":
        return cls(study._state_size, sum(study.timeline._parts), chunk)

    @property
    def is_small(self) -> bool:
        return self.state <= _SMALL_STATE

    def cpu_batch(self, float64: bool = True) -> int:
        """It fills SIMD registers and stays cached. A larger one would be emptier in retries."""
        if self.chunk:
            return self.chunk
        in_cache = max(800 // self.state, 32)
        most = min(in_cache, 64, self._fitting(_NUMBERS_IN_A_CPU_BATCH))
        return _power_of_two(most if float64 else 2 * most)

    def accelerator_batch(self, scenarios: int) -> int:
        """All that there are, if they fit. Each size is compiled, so sizes go by fours."""
        if self.chunk:
            return self.chunk
        lanes = _FEWEST_LANES
        while lanes < scenarios:
            lanes *= 4
        return _power_of_two(min(lanes, _LARGEST_PART, self._fitting(_NUMBERS_ON_AN_ACCELERATOR)))

    def call_size(self, batch_size: int, skips: bool = False) -> int:
        """On a CPU: whole batches, enough that Python's share of the time is small."""
        most = _LARGEST_SHARED_CALL if self.shares and not skips else _LARGEST_CALL
        batches = min(most, self.part_size) // batch_size
        return max(batches, 1) * batch_size

    def skips(self, platform: str) -> bool:
        """Whether a program skips the histories that it has solved, which suits small batches."""
        return self.shares and platform == "cpu" and self.cpu_batch() <= _LARGEST_SKIPPING_BATCH

    @property
    def part_size(self) -> int:
        """What a worker takes at once, and the most that a kill can lose there."""
        fitting = _NUMBERS_IN_A_PART // (max(self.state, 25) * self.times)
        size = max(_power_of_two(min(_LARGEST_PART, fitting)), self.cpu_batch())
        return size * _SHARED_PARTS if self.shares and not self.keeps_curves else size

    def parts(self, ranges: Sequence[Range], workers: int) -> Iterator[Range]:
        """The ranges as parts, which are smaller if some workers would otherwise have none."""
        batch_size = self.cpu_batch()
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
