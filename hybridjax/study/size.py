"""Limits on a study's size in all, where each of its parts may be within its own."""

import math
from collections.abc import Sequence

from ..errors import InputError
from ..models.model import Model
from ..models.transfers import Transfer

# Each compartment, term and rule is code to compile. Near these limits that takes minutes.
_MOST_COMPARTMENTS = 1_500
_MOST_TERMS = 6_000
_MOST_RULES = 1_000
_LARGEST_STATE = 50_000_000
_MOST_RATES = 4 * _LARGEST_STATE
"""They are all computed several times in each step. Few models have four to a compartment."""


def check_size(
    model: Model, transfers: Sequence[Transfer], rules: int, shape: tuple[int, ...]
) -> None:
    stages: dict[str | None, int] = dict.fromkeys([None, *model.compartments], 1)
    stages.update(model.stages)
    compartments = sum(stages[name] for name in model.compartments)
    terms = sum(stages[flow.source] for flow in model.flows)
    for transfer in transfers:
        terms += sum(stages[name] for name in transfer._moved(model)) + len(transfer.order)
    places = math.prod(shape)
    sizes = {
        "The number of compartments, with their stages,": (compartments, _MOST_COMPARTMENTS),
        "The number of flows and transfers, once for each stage that they leave,": (
            terms,
            _MOST_TERMS,
        ),
        "The number of rules": (rules, _MOST_RULES),
        "Compartments × strata × regions": (compartments * places, _LARGEST_STATE),
        "Flows and transfers × strata × regions": (terms * places, _MOST_RATES),
        "Rules × strata × regions": (rules * places, _LARGEST_STATE),
    }
    for subject, (size, limit) in sizes.items():
        if size > limit:
            raise InputError(f"{subject} is {size:,}; the limit is {limit:,}.")
