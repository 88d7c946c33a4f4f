"""How many scenarios go together: in a batch, in a call of a kernel, and in a stored part."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..aliases import PyTree
from ..compiling.programs import Program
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
_NUMBERS_WORTH_A_LOOP = 1200
"""Of one state of a batch. With fewer, starting each loop takes much of the time."""
_NUMBERS_IN_CACHE = 24_000
"""Of one state of a batch. RK4 holds four at once, and they must fit in a core's megabyte."""
_USUAL_CPU_LANES, _MOST_CPU_LANES = 32, 128
"""Four of the widest vectors; and as many as leave a retry of a few scenarios cheap."""
_FEWEST_CPU_LANES = 16
"""LLVM would unroll a loop over fewer, and then not vectorise it."""
_SHARED_LANES, _SHARED_BATCHES = 1024, 4
"""On an accelerator: the runs of a batch that share what they find, and the batches of a call."""
_FEWEST_LANES = 64
_NUMBERS_IN_A_PART = 128_000_000
"""Over all the recorded times, as are the next two."""
_NUMBERS_IN_A_CPU_BATCH = 16_000_000
_NUMBERS_ON_AN_ACCELERATOR = 128_000_000


class Layout(NamedTuple):
    """How a program goes through its scenarios.

    Attributes:
        most_runs: If it skips the scenarios whose history it has already solved, the most runs of
            one call. Otherwise 0.
    """

    batch_size: int
    call_size: int
    on_cpu: bool
    most_runs: int = 0
    has_long_code: bool = False

    def padded(self, columns: np.ndarray) -> np.ndarray:
        """The columns of one call: the first of these, with the last repeated if they are few."""
        return columns.take(np.arange(self.call_size), axis=1, mode="clip")

    def program(self, function: Callable[..., PyTree]) -> Program:
        return Program(function, self.on_cpu and self.batch_size > 1, self.has_long_code)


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
    has_crossings: bool = False
    has_long_code: bool = False
    """Whether a rule draws people at random."""

    @classmethod
    def of(cls, study: Study, chunk: int | None) -> "Sizes":
        times = sum(study.timeline._parts)
        draws_people = study._has_agents or any(rule._samples for rule in study.policy.rules)
        sizes = cls(study._state_size, times, chunk)
        return sizes._replace(has_crossings=study._has_crossings, has_long_code=draws_people)

    def layout(
        self, scenarios: int, platform: str, float64: bool, is_adaptive: bool, skips: bool
    ) -> Layout:
        """On a CPU, a call takes whole batches, enough that Python's share of the time is small."""
        if platform == "cpu":
            size = 1 if is_adaptive else self.cpu_batch(float64)
            most = _LARGEST_SHARED_CALL if self.shares else _LARGEST_CALL
            runs = max(min(most, self.part_size) // size, 1) * size
            call_size = max(self.most_skipped(platform) // size, 1) * size if skips else runs
            return Layout(size, call_size, True, runs if skips else 0, self.has_long_code)
        size = self.accelerator_batch(scenarios)
        if not skips:
            return Layout(size, size, False)
        size = self.chunk or min(size, _SHARED_LANES)
        call_size = min(_by_fours(scenarios), self.most_skipped(platform))
        return Layout(size, max(call_size, size), False, _SHARED_BATCHES * size)

    def cpu_batch(self, float64: bool = True) -> int:
        """It fills SIMD registers and stays cached. A larger one would be emptier in retries."""
        if self.chunk:
            return self.chunk
        in_cache = max(_NUMBERS_IN_CACHE // self.state, _FEWEST_CPU_LANES)
        wanted = min(max(_NUMBERS_WORTH_A_LOOP // self.state, _USUAL_CPU_LANES), _MOST_CPU_LANES)
        if self.shares or self.has_crossings:  # lanes then repeat a history, or wait for each other
            wanted = max(wanted // 2, _USUAL_CPU_LANES)
        most = min(in_cache, wanted, self._fitting(_NUMBERS_IN_A_CPU_BATCH))
        # From JAX 0.12, a wider product of a large model keeps its step from being one function.
        is_widest = most <= _FEWEST_CPU_LANES and jax.__version_info__ >= (0, 12)
        return _power_of_two(most if float64 or is_widest else 2 * most)

    def accelerator_batch(self, scenarios: int) -> int:
        """All that there are, if they fit."""
        if self.chunk:
            return self.chunk
        fitting = self._fitting(_NUMBERS_ON_AN_ACCELERATOR)
        return _power_of_two(min(_by_fours(scenarios), _LARGEST_PART, fitting))

    def skips(self, platform: str) -> bool:
        """Whether a program skips the histories that it has solved. A CPU's batch must be small."""
        return self.shares and (platform != "cpu" or self.cpu_batch() <= _LARGEST_SKIPPING_BATCH)

    def most_skipped(self, platform: str) -> int:
        """The scenarios in one call of such a program."""
        return min(_LARGEST_CALL, self.part_size) if platform == "cpu" else self.part_size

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


def _by_fours(scenarios: int) -> int:
    """Lanes for so many. Each size is compiled, so there are few."""
    lanes = _FEWEST_LANES
    while lanes < scenarios:
        lanes *= 4
    return lanes


def _power_of_two(most: int) -> int:
    """The largest that is at most `most`, or 1."""
    return 1 << max(most.bit_length() - 1, 0)
