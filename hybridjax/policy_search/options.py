"""The options of a search, from the study file and the arguments."""

from collections.abc import Sequence
from typing import NamedTuple

from ..aliases import KeyValues, NumbersLike, Options
from ..study.draws import DrawsLike
from ..study.options import options_for
from ..study.study import Study

DEFAULTS: Options = {"starts": 8, "steps": 40}


class SearchOptions(NamedTuple):
    """As `optimize` and `pareto` take them. `None` is one that was not given."""

    vary: KeyValues | None = None
    minimize: str | None = None
    pareto: Sequence[str] | None = None
    subject_to: str | Sequence[str] = ()
    peak_cap: NumbersLike = None
    probability: float | None = None
    joint: bool = False
    draws: DrawsLike = None
    fresh_draws: DrawsLike = None
    replicates: int | None = None
    starts: int | None = None
    steps: int | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, study: Study, **given: object) -> "SearchOptions":
        return cls(**options_for(study, "optimize", **given))
