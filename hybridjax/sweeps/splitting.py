"""Which keys split a study's runs into histories of decisions, and why the others do not."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import lru_cache

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from ..compiling.fingerprint import users_code
from ..compiling.packing import pack
from ..decisions.switches import AbstractSwitch, Charted, Hard, StraightThrough
from ..decisions.threshold import AbstractThresholdRule
from ..decisions.tiers import Tiers
from ..simulation.simulate import bare, records_after, solve
from ..simulation.solvers.rk4 import RK4
from ..simulation.solvers.stepper import Fixed
from ..study.keys import entries_at
from ..study.study import Study
from .kernels import Kernels, Measure
from .thresholds import Threshold, Thresholds

_FIELDS = ("off_threshold", "threshold")
_MOST_SHARED_KEYS = 6
"""With more, two scenarios seldom have the same history."""


def why_not_split(study: Study, key: str) -> str | None:
    """The rest of a sentence about the key; `None` if whole ranges of it act alike."""
    table, name, field, *_ = [*key.split("."), "", ""]
    rule = dict(study.policy.items()).get(name) if table == "policy" else None
    is_tier = type(rule) is Tiers and field == "thresholds" and key.count(".") > 2
    if not isinstance(rule, AbstractThresholdRule | Tiers) or not (is_tier or field in _FIELDS):
        return "is not the threshold or the off_threshold of a threshold rule, nor one of a tier"
    if rule._crosses:
        return 'belongs to a rule with timing = "crossing", whose outcome moves with every change'
    if type(rule.switch) not in {Hard, StraightThrough}:
        return f"belongs to a rule whose switch is {type(rule.switch).__name__}, and not hard"
    if not is_tier and type(rule).__call__ is not AbstractThresholdRule.__call__:
        return f"belongs to a {type(rule).__name__}, which decides by a __call__ of its own"
    return None


def shared_keys(
    study: Study, keys: Sequence[str], measure: Measure, repeats: bool
) -> tuple[str, ...]:
    """Those of a sweep's keys by which its scenarios share histories."""
    found = tuple(key for key in keys if why_not_split(study, key) is None)
    can_meet = 0 < len(found) <= _MOST_SHARED_KEYS and (repeats or len(found) == len(keys))
    return found if can_meet and not is_read_elsewhere(study, found, measure) else ()


def charted(study: Study, keys: Sequence[str], keeps_last: bool) -> tuple[Study, Thresholds]:
    """The study with those keys' rules recording their comparisons."""
    thresholds = []
    for position, key in enumerate(keys):
        _, name, field, *_ = key.split(".")
        entries = entries_at(study, key)
        for later in keys[position + 1 :]:
            if later.split(".")[1:3] == [name, field]:
                entries = entries & ~entries_at(study, later)
        own = tuple(entries.ravel().tolist())
        sign = study.policy[name]._sign
        thresholds.append(Threshold(key, name, field == "off_threshold", sign, own, entries.shape))
    thresholds.sort(key=lambda one: (study.policy.names.index(one.rule), not one.is_off))
    switch = Charted(keeps_last or records_after(study))
    return _switched(study, keys, switch), Thresholds(tuple(thresholds))


def _switched(study: Study, keys: Sequence[str], switch: AbstractSwitch) -> Study:
    rules = {}
    for name in {key.split(".")[1] for key in keys}:
        rules[name] = copy.copy(study.policy[name])
        object.__setattr__(rules[name], "switch", switch)
    changed = copy.copy(study)
    object.__setattr__(changed, "policy", study.policy.replace(**rules))
    return changed


def is_read_elsewhere(study: Study, keys: tuple[str, ...], measure: Measure) -> bool:
    """Whether the user's code reads those thresholds, as a response in proportion to one would."""
    has_code = users_code((study.policy, study.outcomes.functions, measure))
    if not has_code and not study.outcomes.of_kind("sum"):
        return False
    packing, packed = pack(bare(study))
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in packed)
    return _depends(Kernels(packing, keys, measure, pooled=False, paired=False), shapes)


@lru_cache(maxsize=64)
def _depends(kernels: Kernels, packed: tuple[jax.ShapeDtypeStruct, ...]) -> bool:
    """Whether the measures depend on the keys even if the rules' comparisons ignore them."""

    def measured(column: Array, *packed: Array) -> Array:
        study = kernels.varied(kernels.packing.unpack(list(packed)), column)
        blind = _switched(study, kernels.keys, Charted(keeps_last=True, is_blind=True))
        result = solve(blind, None, Fixed(RK4(), 1))
        seen = result.seen | {"margin": result.seen["margin"] * column.sum()}
        return kernels._measured(dataclasses.replace(result, study=study, seen=seen)).values

    program = jax.make_jaxpr(measured)(np.zeros(len(kernels.keys)), *packed)
    _, are_used = dce_jaxpr(program.jaxpr, True)
    return are_used[0]
