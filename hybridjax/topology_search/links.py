"""The edges that a topology may use, and what a planner demands of the choice."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..arrays import flag, number
from ..errors import InputError, brief, one_of
from ..network.network import Network
from ..study.study import Study

Row = Bool[np.ndarray, " edge"]
"""A topology: whether each edge is open."""
Rows = Bool[np.ndarray, "topology edge"]
Edge = tuple[str, str]
"""The regions that it goes from and to."""

_ENUMERATED_AT_ONCE = 131_072


@dataclass(frozen=True, eq=False)
class Links:
    """A topology is a row of booleans, one for each edge of the study's network.

    Attributes:
        kept: The edges that every topology must have.
        connected: Whether everyone must be able to reach everywhere.
        traffic: Each edge's share of the travellers at the start.
        least_traffic: The share that a topology must keep.
    """

    regions: tuple[str, ...]
    sources: np.ndarray
    targets: np.ndarray
    kept: Row
    connected: bool
    traffic: np.ndarray
    least_traffic: float

    @classmethod
    def checked(
        cls, study: Study, keep: Iterable[object], connected: object, min_traffic: object
    ) -> "Links":
        network = study.network
        if network is None or not len(network.sources):
            raise InputError(
                "A topology is a choice among the edges of the study's network, and it has none."
            )
        links = cls(
            regions=study.regions,
            sources=np.asarray(network.sources),
            targets=np.asarray(network.targets),
            kept=_kept_edges(study.regions, network, keep),
            least_traffic=float(number("min_traffic", min_traffic, 0, 1)),
            connected=flag("connected", connected),
            traffic=_traffic_shares(study, network),
        )
        if not links._allows(links.complete):
            raise InputError(
                "No topology meets the constraints: even the whole network is not connected, or "
                "has no traffic."
            )
        return links

    @property
    def free(self) -> np.ndarray:
        """The positions of the edges that may be shut."""
        return np.flatnonzero(~self.kept)

    @property
    def complete(self) -> Row:
        return np.ones(len(self.kept), bool)

    def pairs(self, row: Row) -> list[Edge]:
        ends = zip(self.sources[row], self.targets[row], strict=True)
        return [(self.regions[source], self.regions[target]) for source, target in ends]

    def allowed(self, rows: Rows) -> Bool[np.ndarray, " topology"]:
        has_kept_edges = rows[:, self.kept].all(axis=1)
        has_traffic = rows @ self.traffic >= self.least_traffic - 1e-12
        allowed = has_kept_edges & has_traffic
        return allowed & self._are_connected(rows) if self.connected else allowed

    def _allows(self, row: Row) -> bool:
        return self.allowed(row[None]).item()

    def _are_connected(self, rows: Rows) -> Bool[np.ndarray, " topology"]:
        """Strongly. The topologies are laid side by side as one graph, which takes one search."""
        size = len(self.regions)
        topologies, edges = np.nonzero(rows)
        sources = topologies * size + self.sources[edges]
        targets = topologies * size + self.targets[edges]
        nodes = len(rows) * size
        graph = coo_array((np.ones(len(edges)), (sources, targets)), shape=(nodes, nodes))
        _, components = connected_components(graph, connection="strong")
        components = components.reshape(-1, size)
        return components.min(axis=1) == components.max(axis=1)

    def repaired(self, row: Row, preference: Float[np.ndarray, " edge"]) -> Row:
        """`row` with edges added by preference until it is allowed, less those then not needed."""
        row = row | self.kept
        added = []
        for edge in np.argsort(-preference, kind="stable"):
            if self._allows(row):
                break
            if not row[edge]:
                row[edge] = True
                added.append(edge)
        for edge in reversed(added):
            row[edge] = False
            if not self._allows(row):
                row[edge] = True
        return row

    def every_topology(self) -> Rows:
        """All that are allowed. The bits of a number say which of the free edges are open."""
        free = self.free
        count = 2 ** len(free)
        blocks = []
        for first in range(0, count, _ENUMERATED_AT_ONCE):
            numbers = np.arange(first, min(first + _ENUMERATED_AT_ONCE, count))
            rows = np.tile(self.kept, (len(numbers), 1))
            rows[:, free] = (numbers[:, None] >> np.arange(len(free))) & 1
            blocks.append(rows[self.allowed(rows)])
        return np.concatenate(blocks)

    def random_topologies(self, count: int, seed: int) -> Rows:
        """Each opens a uniform number of the free edges, and is repaired if it is not allowed."""
        random = np.random.default_rng(seed)
        free = self.free
        rows = np.tile(self.kept, (count, 1))
        for row in rows:
            shuffled = random.permutation(free)
            opened = random.integers(1, max(len(free), 1) + 1)
            row[shuffled[:opened]] = True
        for at in np.flatnonzero(~self.allowed(rows)):
            rows[at] = self.repaired(rows[at], preference=random.uniform(size=len(self.kept)))
        return rows


def _kept_edges(regions: tuple[str, ...], network: Network, keep: Iterable[object]) -> Row:
    sources = np.asarray(network.sources)
    targets = np.asarray(network.targets)
    kept = np.zeros(len(sources), bool)
    for pair in keep:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"keep takes pairs [from, to]; got {brief(pair)}.")
        source, target = (one_of("region", str(name), regions) for name in pair)
        is_named = (sources == regions.index(source)) & (targets == regions.index(target))
        if not is_named.any():
            raise InputError(
                f"keep names the edge from {source} to {target}, which the network does not have."
            )
        kept |= is_named
    return kept


def _traffic_shares(study: Study, network: Network) -> Float[np.ndarray, " edge"]:
    mobility = study._mobility()
    travellers = sum(mobility.get(name, 0.0) * people for name, people in study.initial.items())
    by_stratum = np.broadcast_to(travellers, study.shape).reshape(-1, len(study.regions))
    traffic = network.weights * by_stratum.sum(axis=0)[np.asarray(network.sources)]
    return traffic / (traffic.sum() or 1.0)
