"""What happens in a cell: its infected, and when each threshold rule is on."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..decisions.record import rules_on
from ..decisions.threshold import AbstractThresholdRule
from ..decisions.tiers import Tiers
from ..parallel.workers import Workers
from ..simulation.error_control import Solve
from ..simulation.results.result import Result
from ..study.study import Study
from ..sweeps.accuracy import Accuracy
from ..sweeps.refinement import Refiner
from ..sweeps.solving import Scenarios

_MOST_TIMES = 366
_MOST_RULES = 6
_A_PIECE_OF_WORK = 1024


class Stories(NamedTuple):
    """Attributes:
    on: For each rule, the share of the places and of the time between two times that it is on.
    """

    times: Float[np.ndarray, " time"]
    infected: Float[np.ndarray, "cell time"]
    on: dict[str, Float[np.ndarray, "cell interval"]]


@dataclass(frozen=True)
class _Story:
    kept: tuple[int, ...]
    rules: tuple[str, ...]

    def __call__(self, result: Result) -> Array:
        kept = np.array(self.kept)
        times, starts = result.times[kept], result.decision_times
        lengths = jnp.diff(starts, append=result.study.timeline.end)
        overlaps = jnp.diff(jnp.clip(times[:, None] - starts, 0, lengths), axis=0)
        rows = [result.total()[kept]]
        for name in self.rules:
            on = rules_on(result)[name].reshape(len(starts), -1).mean(axis=1)
            rows.append(overlaps @ on / jnp.diff(times))
        return jnp.concatenate(rows)


def stories(study: Study, keys: tuple[str, ...], points: Scenarios, solve: Solve) -> Stories:
    recorded = np.asarray(study.timeline._recorded_times())
    kept = np.linspace(0, len(recorded) - 1, min(len(recorded), _MOST_TIMES)).round().astype(int)
    varied = [key.split(".")[1] for key in keys]
    others = [
        name
        for name, rule in study.policy.items()
        if isinstance(rule, AbstractThresholdRule | Tiers)
    ]
    rules = tuple(dict.fromkeys([*varied, *others]))[:_MOST_RULES]
    story = _Story(tuple(kept.tolist()), rules)
    refiner = Refiner(
        study._without_outcomes(), keys, Result.measures, True, Accuracy(), curves=story
    )

    def solved(values: Scenarios, platform: str) -> np.ndarray:
        found = refiner.solver.solved(values, solve, platform).measures
        return found.values[len(found.names) :]

    pieces = np.array_split(points, -(-points.shape[1] // _A_PIECE_OF_WORK), axis=1)
    found = dict(Workers.local().map(solved, enumerate(pieces)))
    rows = np.concatenate([found[number] for number in sorted(found)], axis=1).T
    on = np.split(rows[:, len(kept) :], len(rules), axis=1)
    return Stories(recorded[kept], rows[:, : len(kept)], dict(zip(rules, on, strict=True)))
