"""How many scenarios go together: in a batch, in a call of a kernel, and in a stored part."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..study.study import Study

_LARGEST_PART = 16_384
_CALL = 2048


class Sizes(NamedTuple):
    state: int
    """The numbers in one scenario's state."""
    times: int
    chunk: int | None
    """The user's choice of batch."""

    @classmethod
    def of(cls, study: Study, chunk: int | None) -> "Sizes":
        return cls(study._state_size, sum(study.timeline._parts), chunk)

    def lanes(self, platform: str, float64: bool = True) -> int:
        """A batch. On a CPU it fills SIMD registers and stays in cache; an accelerator wants all that fits."""
        if platform == "cpu":
            most = min(max(3200 // self.state, 32), 64, self._fitting(16_000_000))
            return self.chunk or _power_of_two(most if float64 else 2 * most)
        return self.chunk or _power_of_two(min(_LARGEST_PART, self._fitting(128_000_000)))

    def room(self, lanes: int) -> int:
        """A call: whole batches, enough that Python's share of the time is small."""
        return max(min(_CALL, self.part) // lanes, 1) * lanes

    @property
    def part(self) -> int:
        """A part: what a worker takes at once, and the most that a kill can lose there."""
        suited = _power_of_two(
            min(_LARGEST_PART, 128_000_000 // (max(self.state, 25) * self.times))
        )
        return max(suited, self.lanes("cpu"))

    def cut(self, ranges: Sequence[tuple[int, int]], workers: int) -> Iterator[tuple[int, int]]:
        """The ranges as parts, which are smaller if some of the workers would otherwise have none."""
        lanes, count = self.lanes("cpu"), sum(last - first for first, last in ranges)
        width = min(self.part, max(math.ceil(count / workers / lanes), 1) * lanes)
        return (
            (at, min(at + width, last))
            for first, last in ranges
            for at in range(first, last, width)
        )

    def _fitting(self, numbers: int) -> int:
        return numbers // (self.state * self.times)


def _power_of_two(most: int) -> int:
    return 1 << max(most.bit_length() - 1, 0)
