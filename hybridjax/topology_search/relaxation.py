"""Gradient descent over edges that may be partly open, then rounding, then a local search."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..optimisers.adam import Points
from ..study.study import Study
from .gradients import PointValues, descend, scaled_to_one, smoothed_objective
from .links import Links, Row, Rows
from .scorer import WEIGHTS_KEY, Values

_TRAFFIC_PENALTY = 20
_ROUNDING_THRESHOLDS = (0.1, 0.3, 0.5, 0.7, 0.9)
_LOCAL_SEARCHES = 2
"""From this many of the best rounded topologies."""
_MOST_ROUNDS = 200
_MOVES_A_ROUND = 96
_MOVES_AT_ONCE = 24
_MOST_SWAPPED = 40
"""Of the open edges, and of the shut ones."""
_LEAST_GAIN = 1e-5
"""The least relative gain for which a local search goes on."""


class RelaxedSearch:
    """Offers good topologies to `score`, which solves the true network and remembers.

    Attributes:
        gradients_taken: So far.
    """

    def __init__(
        self, study: Study, links: Links, measure: str, score: Callable[[Rows], Values]
    ) -> None:
        assert study.network is not None
        self.gradients_taken = 0
        self._weights = np.asarray(study.network.weights)
        self._objective = smoothed_objective(study, (WEIGHTS_KEY,), measure)
        self._seed = int(study.seed)
        self._links = links
        self._score = score

    def run(self, starts: int) -> None:
        relaxed, _ = descend(self._penalised, self._first_shares(starts), lower=self._links.kept)
        rounded = self._rounded(relaxed)
        for value in sorted(rounded)[:_LOCAL_SEARCHES]:
            self._search_locally(rounded[value], least_gain=_LEAST_GAIN * abs(value))

    def _first_shares(self, starts: int) -> Points:
        """How far each edge is open at each start: not at all in the first, and then more."""
        shares = np.random.default_rng(self._seed).uniform(size=(starts, len(self._weights)))
        ceilings = np.linspace(0, 1, starts)
        return np.maximum(shares * ceilings[:, None], self._links.kept)

    def _measured(self, shares: Points) -> tuple[PointValues, Points]:
        """The measure with each edge open by its share, and its gradient in the shares."""
        self.gradients_taken += len(shares)
        values, gradients = self._objective(shares * self._weights)
        return values, gradients * self._weights

    def _penalised(self, shares: Points) -> tuple[PointValues, Points]:
        """The same, with a quadratic penalty on too little traffic."""
        values, gradients = self._measured(shares)
        traffic = self._links.traffic
        shortfall = np.maximum(self._links.least_traffic - shares @ traffic, 0.0)
        penalty_slope = _TRAFFIC_PENALTY * np.abs(values) * shortfall
        penalty = penalty_slope * shortfall / 2
        return values + penalty, gradients - penalty_slope[:, None] * traffic

    def _rounded(self, relaxed: Points) -> dict[float, Row]:
        """The best allowed rounding of each point, by its measure."""
        _, gradients = self._penalised(relaxed)
        rounded = {}
        for shares, gradient in zip(relaxed, gradients, strict=True):
            # Among edges that are equally shut, those that do least harm are opened first.
            preference = shares - 1e-3 * scaled_to_one(gradient)
            rows = np.array(
                [self._links.repaired(shares > level, preference) for level in _ROUNDING_THRESHOLDS]
            )
            values = self._score(rows)
            rounded[values.min()] = rows[np.argmin(values)]
        return rounded

    def _search_locally(self, row: Row, least_gain: float) -> None:
        for _ in range(_MOST_ROUNDS):
            better = self._better_neighbour(row, least_gain)
            if better is None:
                return
            row = better

    def _better_neighbour(self, row: Row, least_gain: float) -> Row | None:
        """The best in the first batch of neighbours that has one good enough."""
        _, (gradient,) = self._measured(row[None])
        (value,) = self._score(row[None])
        neighbours = _neighbours(self._links, row, gradient)
        for first in range(0, len(neighbours), _MOVES_AT_ONCE):
            batch = neighbours[first : first + _MOVES_AT_ONCE]
            values = self._score(batch)
            if values.min() < value - least_gain:
                return batch[np.argmin(values)]
        return None


def _neighbours(links: Links, row: Row, gradient: Float[np.ndarray, " edge"]) -> Rows:
    """Those allowed that the gradient rates best: flips of several edges, of one, then swaps."""
    change = np.where(row, -gradient, gradient)  # in the measure, if the edge is flipped
    best_first = links.free[np.argsort(change[links.free])]
    edges = best_first[: 4 * _MOVES_A_ROUND]

    helpful = np.count_nonzero(change[edges] < 0)
    several = [edges[:count] for count in (2, 4, 8) if count <= helpful]
    opened = edges[row[edges]][:_MOST_SWAPPED]
    shut = edges[~row[edges]][:_MOST_SWAPPED]
    swaps = [[one, other] for one in opened for other in shut]
    swaps.sort(key=lambda pair: change[pair].sum())

    moves = [*several, *edges, *swaps]
    rows = np.tile(row, (len(moves), 1))
    for neighbour, flipped in zip(rows, moves, strict=True):
        neighbour[flipped] ^= True
    most = min(_MOVES_A_ROUND, 3 * len(edges))
    return rows[links.allowed(rows)][:most]
