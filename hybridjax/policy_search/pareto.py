"""The trade-off between two outcomes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import NumbersLike
from ..arrays import whole
from ..atlases.result import undominated
from ..config import warn_if_float32
from ..errors import InputError, reporting_memory
from ..parallel.workers import working
from ..simulation.simulate import check_study
from ..study.draws import DrawsLike
from ..study.goals import trade_off
from ..study.study import Study
from .box import Points
from .goal import Scores
from .options import DEFAULTS as DEFAULTS
from .options import SearchOptions
from .sampled import SampledSearch
from .scores import concatenated, ranked
from .search import Search

if TYPE_CHECKING:
    from distributed import Client

_MOST_TESTED = 50


@reporting_memory()
def pareto(
    study: Study,
    vary: Mapping[str, NumbersLike] | None = None,
    *,
    weights: int = 9,
    between: Sequence[str] | None = None,
    draws: DrawsLike = None,
    replicates: int | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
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
        replicates: As for `optimize`, like `workers` and `client`.
    """
    check_study(study)
    warn_if_float32()
    options = SearchOptions.of(study, vary=vary, pareto=between, draws=draws, replicates=replicates)
    terms = trade_off(options.pareto)
    if not terms and not study.cost._weighs_restriction:
        keys = " or ".join(f"cost.{name}" for name in study.cost._restrictions)
        raise InputError(
            f"A trade-off needs restriction to cost something: set {keys}, or name two outcomes."
        )
    search = Search(study, None, terms, options)
    mixtures = whole("weights", weights, 2, 1000)
    if search.is_sampled:
        with working(workers, client) as pool:
            points, scores = _over_futures(search, search.sampled(pool), mixtures)
    elif search.chart is None:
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


def _over_futures(search: Search, sampled: SampledSearch, mixtures: int) -> tuple[Points, Scores]:
    """The front on the search's own futures, scored again on others and with a margin."""
    ones, steps = np.ones(2), search.steps
    with sampled.showing_progress(
        len(search.screened) + mixtures * sampled.most_points(steps), None
    ):
        screened = sampled.searched(search.screened, ones)
        scores = concatenated([one.scores for one in screened])
        ranges = np.array([_range_of(scores.first), _range_of(scores.second)])
        for share in np.linspace(0.03, 0.97, mixtures):
            weights = np.array([share, 1 - share]) / ranges
            costs = weights @ np.array([scores.first, scores.second])
            start = search.screened[ranked(scores._replace(cost=costs))[0]]
            sampled.explored(start[None], weights, 1, steps)
    tried = sampled.trials()
    table = pd.DataFrame({"first": tried.hard.first, "second": tried.hard.second})
    front = undominated(table.loc[tried.hard.excess <= 0].dropna(), "first", "second").index
    points = tried.points[front[:: len(front) // _MOST_TESTED + 1] if len(front) else [0]]
    return points, concatenated([sampled.tested(point, ones).scores for point in points])


def _range_of(term: np.ndarray) -> float:
    """From its lowest to its highest, or 1 if it does not vary."""
    size = float(np.nanmax(term) - np.nanmin(term))
    return size if size > 0 else 1.0
