"""Whether stored results are what the study computes now, by solving some of them again.

This needs no knowledge of JAX, and also sees what a callback reads from a file. The probes are the
scenarios at both ends of each key and of each measure, where a change that touches only some is
likeliest to show, and a stratified sample of the rest.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..parallel.workers import Workers
from .accuracy import Accuracy
from .design import Design
from .job import SweepJob
from .measured import Measured, joined

_FEWEST_RUNS = 64
"""About a batch. It finds, 19 times in 20, a change that touches one scenario in 20."""
_FEWEST_PROBES = 4
"""For a study whose every scenario is many runs, or fills a batch."""
_SCENARIOS_A_PROBE = 200
"""So a large store is checked in half a percent of the time that it took."""
_ROUNDING = 1e-9
"""What another batch or processor may change in float64. An error in float32 includes its own."""


class _Probes(NamedTuple):
    numbers: Int[np.ndarray, " scenario"]
    keys: Float[np.ndarray, "key scenario"]
    stored: Measured


def first_disagreement(
    job: SweepJob, design: Design, parts: Iterable[tuple[int, Measured]], count: int
) -> str | None:
    """In words; `None` if every probe gives what is stored. The parts hold `count` scenarios."""
    probes = _probes(design, parts, _sample(job, count))
    if probes is None:
        return None
    solved = _solved(job, design, probes.keys)
    stored = probes.stored
    if (solved.names, solved.values.shape) != (stored.names, stored.values.shape):
        return "it has other measures"
    rows, columns = np.nonzero(~_agree(stored, solved, job.accuracy))
    if not rows.size:
        return None
    row, column = rows[0], columns[0]
    name = stored.names[row] if row < len(stored.names) else "a point of the trajectory"
    return (
        f"{name} of scenario {probes.numbers[column]:,} is {stored.values[row, column]:.9g} there, "
        f"and {solved.values[row, column]:.9g} now"
    )


def _sample(job: SweepJob, count: int) -> Int[np.ndarray, " probe"]:
    """One position from each of some equal stretches. Even steps could follow a line of a grid."""
    runs = min(_FEWEST_RUNS, 2 * job.sizes._replace(chunk=None).cpu_batch())
    size = max(runs // job.sizes.runs, _FEWEST_PROBES, count // _SCENARIOS_A_PROBE)
    edges = np.linspace(0, count, min(size, count) + 1).round().astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _probes(
    design: Design, parts: Iterable[tuple[int, Measured]], sample: np.ndarray
) -> _Probes | None:
    """Only one part is held at a time. `None` if all are damaged."""
    numbers, keys, stored, is_sampled = [], [], [], []
    passed = 0
    for first, part in parts:
        size = len(part.error)
        columns = design.columns(first, first + size)
        values = np.array([columns[key] for key in design.keys])
        sampled = sample[(passed <= sample) & (sample < passed + size)] - passed
        chosen = np.union1d(sampled, _extremes(values, part))
        numbers.append(first + chosen)
        keys.append(values[:, chosen])
        stored.append(joined([part], chosen))
        is_sampled.append(np.isin(chosen, sampled))
        passed += size
    if not stored:
        return None
    all_numbers, all_keys = np.concatenate(numbers), np.concatenate(keys, axis=1)
    whole = joined(stored, np.arange(len(all_numbers)))
    chosen = np.union1d(np.flatnonzero(np.concatenate(is_sampled)), _extremes(all_keys, whole))
    return _Probes(all_numbers[chosen], all_keys[:, chosen], joined([whole], chosen))


def _extremes(keys: np.ndarray, part: Measured) -> Int[np.ndarray, " position"]:
    """The first and last scenarios, and those with the least and the most of a key or a measure."""
    rows = np.concatenate([keys, part.values[: len(part.names)]])
    least = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
    most = np.where(np.isnan(rows), -np.inf, rows).argmax(axis=1)
    return np.concatenate([[0, rows.shape[1] - 1], least, most])


def _solved(job: SweepJob, design: Design, keys: np.ndarray) -> Measured:
    workers = Workers.local()
    count = keys.shape[1]
    pieces = (
        (first, dict(zip(design.keys, keys[:, first:last], strict=True)))
        for first, last in job.sizes.parts([(0, count)], workers.count)
    )
    found = dict(workers.map(job, pieces))
    return joined([found[first] for first in sorted(found)], np.arange(count))


def _agree(
    stored: Measured, solved: Measured, accuracy: Accuracy
) -> Bool[np.ndarray, "measure scenario"]:
    """Within twice the sum of their estimated errors, since they may have taken other steps."""
    with np.errstate(all="ignore"):
        share = 2 * (stored.error + np.fmin(solved.error, accuracy.rtol)) + _ROUNDING
        sizes = abs(stored.values) + accuracy.atol / accuracy.rtol
        # A trajectory is not held to the tolerance where it is small.
        curves = sizes[len(stored.names) :]
        curves[:] = curves.max(axis=0, initial=0)
        is_close = abs(solved.values - stored.values) <= share * sizes
    have_failed = np.isnan(stored.values) & np.isnan(solved.values)
    return is_close | have_failed | (stored.values == solved.values)
