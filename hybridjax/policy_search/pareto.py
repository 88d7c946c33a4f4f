"""The trade-off between two outcomes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..aliases import NumbersLike
from ..arrays import whole
from ..atlases.result import undominated
from ..config import warn_if_float32
from ..errors import InputError, reporting_memory
from ..simulation.simulate import check_study
from ..study.draws import DrawsLike
from ..study.goals import trade_off
from ..study.options import options_for
from ..study.study import Study
from .box import Points
from .goal import Scores
from .optimize import DEFAULTS as DEFAULTS
from .scores import concatenated
from .search import Search


@reporting_memory()
def pareto(
    study: Study,
    vary: Mapping[str, NumbersLike] | None = None,
    *,
    weights: int = 9,
    between: Sequence[str] | None = None,
    draws: DrawsLike = None,
) -> pd.DataFrame:
    """The policies that no other beats on both of two outcomes, in rising order of the second.

    The search of `optimize` runs for several mixtures of the two. Every point that it tries is a
    candidate, under the hard rule, if it keeps to the constraints. Where `optimize` would use an
    atlas, the candidates are all its cells but those in doubt: see `Optimum.is_global`.

    Args:
        study: The base scenario. Its `[optimize]` table applies.
        vary: As for `optimize`.
        weights: How many mixtures.
        between: Two texts as for an outcome, which also name the columns. By default they are
            `infection`, the mean infected share, and `restriction`, the rest of the study's cost.
        draws: As for `optimize`. The outcomes are then means.
    """
    check_study(study)
    warn_if_float32()
    given = options_for(study, "optimize", vary=vary, pareto=between, draws=draws)
    terms = trade_off(given)
    if not terms and not study.cost._weighs_restriction:
        keys = " or ".join(f"cost.{name}" for name in study.cost._restrictions)
        raise InputError(
            f"A trade-off needs restriction to cost something: set {keys}, or name two outcomes."
        )
    search = Search(study, None, terms, DEFAULTS, given)
    mixtures = whole("weights", weights, 2, 1000)
    if search.chart is None:
        points, scores = _searched(search, mixtures)
    else:
        cells = search.every_cell(np.ones(2))
        points, scores = cells.points, cells.hard
    first, second = terms or ("infection", "restriction")
    columns = {"peak_infected": scores.peak} if "peak_infected" not in terms else {}
    columns = {first: scores.first, second: scores.second} | columns
    table = pd.DataFrame(columns | search.box.columns(points))
    return undominated(table.loc[scores.excess == 0].dropna(), first, second).reset_index(drop=True)


def _searched(search: Search, mixtures: int) -> tuple[Points, Scores]:
    equal_weights = np.ones(2)
    screened = search.screen(equal_weights)
    # Each term is measured against its range, so that the mixtures spread along the whole front.
    ranges = np.array([_range_of(screened.first), _range_of(screened.second)])
    shares = np.linspace(0.03, 0.97, mixtures)
    descents = [search.run(np.array([share, 1 - share]) / ranges) for share in shares]
    search.warn_of_idle_keys(equal_weights, descents[0])
    points = np.concatenate([search.screened, *(descent.points for descent in descents)])
    return points, concatenated([screened, *(descent.hard for descent in descents)])


def _range_of(term: np.ndarray) -> float:
    """From its lowest to its highest, or 1 if it does not vary."""
    size = float(np.nanmax(term) - np.nanmin(term))
    return size if size > 0 else 1.0
