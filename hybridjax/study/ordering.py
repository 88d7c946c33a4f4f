"""The thresholds of tiers must stay in rising order while a task varies them."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..decisions.tiers import Tiers
from ..errors import InputError
from .keys import entries_at
from .study import Study

Ends = dict[str, tuple[float, float]]


class _Ladder(NamedTuple):
    """The thresholds of one measure in one region. Each has its key if it is varied."""

    keys: list[str | None]
    values: np.ndarray


def _ladders(study: Study, keys: Iterable[str]) -> Iterator[_Ladder]:
    keys = list(keys)
    for name, rule in study.policy.items():
        own = [key for key in keys if key.split(".")[:3] == ["policy", name, "thresholds"]]
        if not isinstance(rule, Tiers) or not own:
            continue
        rows = len(rule.thresholds)
        values = np.broadcast_to(rule.thresholds.reshape(rows, -1), (rows, len(study.regions) or 1))
        owners = np.full(values.shape, None)
        for key in own:
            is_set = entries_at(study, key)
            if not is_set.ndim:
                raise InputError(f"{key} is a list. Vary each of its entries, as with {key}.*")
            owners[np.broadcast_to(is_set.reshape(rows, -1), values.shape)] = key
        tiers = len(rule.costs)
        pairs = zip(owners.T.reshape(-1, tiers), values.T.reshape(-1, tiers), strict=True)
        yield from (_Ladder(list(own), fixed) for own, fixed in pairs)


def ranges_in_order(study: Study, ranges: Ends) -> tuple[Ends, list[tuple[str, ...]]]:
    """The ranges without what no order allows; and each chain of keys that must rise."""
    ranges, chains = dict(ranges), {}
    for keys, values in _ladders(study, ranges):
        ends = [ranges[key] if key else (own, own) for key, own in zip(keys, values, strict=True)]
        lower, upper = np.transpose(ends)
        lower, upper = np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]
        for key, low, high in zip(keys, lower.tolist(), upper.tolist(), strict=True):
            if key and low >= high:
                raise InputError(
                    f"The range of {key} leaves no room for the thresholds to rise from tier to "
                    "tier. Move it, or vary the other tiers too."
                )
            ranges |= {key: (low, high)} if key else {}
        chains[tuple(filter(None, keys))] = None
    found = [chain for chain in chains if len(chain) > 1]
    for first, second in combinations(found, 2):
        for key in set(first) & set(second):
            raise InputError(f"{key} is for all regions, so vary the other tiers likewise.")
    return ranges, found


def as_they_act(study: Study, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A threshold above that of a higher tier acts as if it were at it, and only that is valid."""
    ordered = dict(values)
    for keys, fixed in _ladders(study, values):
        limit = np.inf
        for key, own in zip(keys[::-1], fixed[::-1], strict=True):
            limit = np.minimum(limit, ordered[key] if key else own)
            ordered |= {key: limit} if key else {}
    return ordered
