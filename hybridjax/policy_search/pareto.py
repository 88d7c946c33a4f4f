"""The trade-off between two outcomes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..aliases import NumbersLike
from ..arrays import whole
from ..config import warn_if_float32
from ..errors import InputError, brief, reporting_memory
from ..simulation.simulate import check_study
from ..study.draws import DrawsLike
from ..study.options import options_for
from ..study.study import Study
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
    candidate, under the hard rule, if it keeps to the constraints.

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
    terms = given.get("pareto", ())
    if "pareto" in given and (isinstance(terms, str) or len(set(terms)) != 2):
        raise InputError(f"A trade-off is between two different outcomes; got {brief(terms)}.")
    if not terms and not study.cost._weighs_restriction:
        keys = " or ".join(f"cost.{name}" for name in study.cost._restrictions)
        raise InputError(
            f"A trade-off needs restriction to cost something: set {keys}, or name two outcomes."
        )
    search = Search(study, None, terms, DEFAULTS, given)
    equal_weights = np.ones(2)
    screened = search.screen(equal_weights)
    # Each term is measured against its range, so that the mixtures spread along the whole front.
    ranges = np.array([_range_of(screened.first), _range_of(screened.second)])
    shares = np.linspace(0.03, 0.97, whole("weights", weights, 2, 1000))
    descents = [search.run(np.array([share, 1 - share]) / ranges) for share in shares]
    search.warn_of_idle_keys(equal_weights, descents[0])

    points = np.concatenate([search.screened, *(descent.points for descent in descents)])
    scores = concatenated([screened, *(descent.hard for descent in descents)])
    first, second = terms or ("infection", "restriction")
    columns = {"peak_infected": scores.peak} if "peak_infected" not in terms else {}
    columns = {first: scores.first, second: scores.second} | columns
    table = pd.DataFrame(columns | search.box.columns(points))
    return _undominated(table.loc[scores.excess == 0].dropna(), first, second)


def _range_of(term: np.ndarray) -> float:
    """From its lowest to its highest, or 1 if it does not vary."""
    size = float(np.nanmax(term) - np.nanmin(term))
    return size if size > 0 else 1.0


def _undominated(table: pd.DataFrame, first: str, second: str) -> pd.DataFrame:
    """The rows with less of the first than all that have less of the second."""
    table = table.sort_values([second, first])
    lowest_before = table[first].cummin().shift(fill_value=np.inf)
    return table.loc[table[first] < lowest_before].reset_index(drop=True)
