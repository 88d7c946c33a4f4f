"""What is minimised, and constraints, as texts that become outcomes of a study."""

import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError, brief
from ..models.expressions import constant
from .outcomes import Outcomes
from .study import Study

_COMPARISON = re.compile(r"(<=?|>=?|≤|≥)")


class Constraint(NamedTuple):
    """`smaller` is at most `larger`. `is_floor` says that the larger was written first."""

    text: str
    smaller: str
    larger: str
    is_floor: bool

    @property
    def size(self) -> float | None:
        """That of the side that is a plain number, or 1 if that is 0."""
        numbers = [number for side in self[1:3] if (number := as_number(side)) is not None]
        return abs(numbers[0]) or 1.0 if numbers else None


def as_number(text: object) -> float | None:
    with contextlib.suppress(InputError):
        return constant("A constraint", str(text))
    return None


def constraints(given: object) -> list[Constraint]:
    """From one text, or a list of them."""
    return list(map(_constraint, given if isinstance(given, list | tuple) else [given]))


def _constraint(text: object) -> Constraint:
    # The arrow in a flow's name is no comparison.
    parts = _COMPARISON.split(text.replace("->", "\0")) if isinstance(text, str) else []
    if len(parts) != 3:
        raise InputError(
            f'A constraint has one <= or >=, as in "peak(U) <= 400"; got {brief(text)}.'
        )
    left, sign, right = (part.replace("\0", "->").strip() for part in parts)
    is_floor = sign[0] not in "<≤"
    smaller, larger = (right, left) if is_floor else (left, right)
    return Constraint(str(text), smaller, larger, is_floor)


def trade_off(between: Sequence[str] | None) -> Sequence[str]:
    """The two texts that a task was given under `pareto`, or none."""
    if between is None:
        return ()
    if isinstance(between, str) or len(set(between)) != 2:
        raise InputError(f"A trade-off is between two different outcomes; got {brief(between)}.")
    return between


def outcome_name(text: object) -> str:
    """One that no user's outcome has."""
    return f"({text})"


def with_texts(study: Study, texts: Sequence[object], keeps_others: bool) -> Study:
    """With an outcome for each text. Unless `keeps_others`, only those that they read stay."""
    for text in texts:
        if not isinstance(text, str):
            raise InputError(
                f'What is minimised must be text, such as "deaths"; got {brief(text)}.'
            )
    added = {outcome_name(text): str(text) for text in texts}
    try:
        outcomes = Outcomes.of(dict(study.outcomes) | added)
        return study.replace(outcomes=outcomes if keeps_others else outcomes.needed_for(added))
    except InputError as error:
        raise InputError(str(error).replace("outcomes.(", "In (", 1)) from None
