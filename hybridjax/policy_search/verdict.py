"""The last word on a point: the hard rule, the study's own solver, and every draw."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ..decisions.switches import AbstractSwitch
from ..notes import silenced
from ..simulation.simulate import bare, simulate
from ..simulation.solvers.options import SolverOptions
from ..study.draws import Draws
from ..study.study import Study
from .chances import share_interval, worst_gaps
from .goal import Goal, Reading, Scores, Weights
from .scores import readings, with_switch

ALL_TOGETHER = "all together"
_BINDS = 1e-3
"""A constraint that is within this share of its limit binds."""


class Verdict(NamedTuple):
    scores: Scores
    readings: Reading


_compiled_readings = eqx.filter_jit(readings)
_compiled_read = eqx.filter_jit(Goal.read)
_compiled_over_draws = eqx.filter_jit(Goal.over_draws)


def verdict(
    study: Study, switch: AbstractSwitch, goal: Goal, draws: Draws | None, weights: Weights
) -> Verdict:
    study = with_switch(study, switch)
    if draws is None:
        with silenced():
            found = jax.device_get(_compiled_read(goal, simulate(study)))
        found = jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], found)
    else:
        stepper = SolverOptions.of(study).stepper_for(study)
        found = _compiled_readings(bare(study), goal, draws, stepper)
    scores, _ = _compiled_over_draws(goal, found, weights)
    return Verdict(jax.tree.map(float, scores), jax.device_get(found))


def constraint_table(
    goal: Goal, chosen: Reading, fresh: Reading | None, fresh_draws: int | None = None
) -> pd.DataFrame:
    """A row for each constraint, and one for all of them if asked. See `Optimum.constraints`."""
    is_floor = [*(limit.is_floor for limit in goal.limits), False]
    apart = replace(goal, joint=False)
    texts, samples = goal.texts, [worst_gaps(apart, one) for one in (chosen, fresh) if one]
    if goal.joint and len(texts) > 1:
        texts = [*texts, ALL_TOGETHER]
        samples = [np.vstack([gaps, gaps.max(axis=0)]) for gaps in samples]
    rows = []
    for number, (text, gaps, *retried) in enumerate(zip(texts, *samples, strict=True)):
        sides = np.full((2, len(gaps)), np.nan)
        if number < len(goal.texts):
            sides = chosen.sides[number][::-1] if is_floor[number] else chosen.sides[number]
        if goal.probability is None:
            (value, limit), gap = sides.mean(axis=1), gaps.mean()
        else:
            deciding = np.argsort(gaps)[goal.needed(len(gaps)) - 1]
            (value, limit), gap = sides[:, deciding], gaps[deciding]
        row = {"constraint": text, "value": value, "limit": limit}
        row |= {"holds": bool(gap <= 0), "binds": bool(gap > -_BINDS)}
        if len(gaps) > 1:
            row["probability"] = np.mean(gaps <= 0)
        for holds in (own <= 0 for own in retried):
            lower, upper = share_interval(holds, fresh_draws)
            row |= {"fresh_probability": holds.mean(), "fresh_lower": lower, "fresh_upper": upper}
        rows.append(row)
    return pd.DataFrame(
        rows, columns=None if rows else ["constraint", "value", "limit", "holds", "binds"]
    )
