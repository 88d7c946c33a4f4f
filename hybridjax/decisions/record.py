"""What a finished run records of its decisions."""

from collections.abc import Mapping
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from .rule import ON
from .setting import CheckedStudy

ByDecision = Float[Array, "decision ..."]


class DecidedRun(Protocol):
    @property
    def study(self) -> CheckedStudy: ...

    @property
    def decision_times(self) -> Array: ...

    @property
    def decisions(self) -> Mapping[str, Array]: ...

    @property
    def seen(self) -> Mapping[str, Array]: ...

    def parameter(self, name: str) -> ByDecision: ...


def rules_on(run: DecidedRun) -> dict[str, ByDecision]:
    """How far each rule that records it is on, from each decision time on."""
    keys = {name: f"{name}_{ON}" for name in run.study.policy.names}
    return {name: run.seen[key].astype(float) for name, key in keys.items() if key in run.seen}


def time_mean(run: DecidedRun, values: ByDecision) -> Float[Array, ""]:
    """Over the places, and over the time from today for which each decision holds."""
    timeline, starts = run.study.timeline, run.decision_times
    if timeline.today is not None:
        starts = jnp.maximum(starts, timeline.today)
    lengths = jnp.diff(starts, append=timeline.end)
    return weighted_mean(values.mean(tuple(range(1, values.ndim))), lengths)


def weighted_mean(values: Array, weights: Array) -> Float[Array, ""]:
    # `vmap` takes a dot product along any axis. For a product and a sum it transposes the batch.
    return jnp.dot(weights, values, precision="highest") / weights.sum()
