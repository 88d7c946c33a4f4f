"""The edges that a topology may use, and what a planner demands of the choice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..arrays import flag, number
from ..errors import InputError, brief, one_of
from ..study.study import Study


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
    kept: np.ndarray
    connected: bool
    traffic: np.ndarray
    least_traffic: float

    @classmethod
    def checked(
        cls, study: Study, keep: Any = (), connected: bool = False, min_traffic: float = 0.0
    ) -> "Links":
        network = study.network
        if network is None or not len(network.sources):
            raise InputError(
                "A topology is a choice among the edges of the study's network, and it has none."
            )
        sources, targets, kept = (
            np.asarray(network.sources),
            np.asarray(network.targets),
            np.zeros(len(network.sources), bool),
        )
        for pair in keep:
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise InputError(f"keep takes pairs [from, to]; got {brief(pair)}.")
            start, end = (
                study.regions.index(one_of("region", str(name), study.regions)) for name in pair
            )
            if not (edge := (sources == start) & (targets == end)).any():
                raise InputError(
                    f"keep names the edge from {pair[0]} to {pair[1]}, which the network does not have."
                )
            kept |= edge
        rates = study._mobility()
        mobile = sum(rates.get(name, 0.0) * people for name, people in study.initial.items())
        traffic = (
            network.weights
            * np.broadcast_to(mobile, study.shape)
            .reshape(-1, len(study.regions))
            .sum(axis=0)[sources]
        )
        least = float(number("min_traffic", min_traffic, 0, 1))
        links = cls(
            study.regions,
            sources,
            targets,
            kept,
            flag("connected", connected),
            traffic / (traffic.sum() or 1.0),
            least,
        )
        if not links.allowed(np.ones((1, len(kept)), bool))[0]:
            raise InputError(
                "No topology meets the constraints: even the whole network is not connected, or has no traffic."
            )
        return links

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(~self.kept)

    def allowed(self, rows: np.ndarray) -> np.ndarray:
        fine = rows[:, self.kept].all(axis=1) & (rows @ self.traffic >= self.least_traffic - 1e-12)
        return fine & (self._parts(rows) == 1) if self.connected else fine

    def _parts(self, rows: np.ndarray) -> np.ndarray:
        """The number of strongly connected components of each topology, all as one graph."""
        size, (row, edge) = len(self.regions), np.nonzero(rows)
        ends = (row * size + self.sources[edge], row * size + self.targets[edge])
        graph = coo_array((np.ones(len(row)), ends), shape=(len(rows) * size,) * 2)
        labels = np.sort(
            connected_components(graph, connection="strong")[1].reshape(-1, size), axis=1
        )
        return 1 + (np.diff(labels, axis=1) > 0).sum(axis=1)

    def repaired(self, row: np.ndarray, preference: np.ndarray) -> np.ndarray:
        """`row` with edges added in order of preference until it is allowed, less those then not needed."""
        row, added = row | self.kept, []
        for edge in np.argsort(-preference, kind="stable"):
            if self.allowed(row[None])[0]:
                break
            if not row[edge]:
                row[edge] = True
                added.append(edge)
        for edge in reversed(added):
            row[edge] = False
            row[edge] = not self.allowed(row[None])[0]
        return row

    def pairs(self, row: np.ndarray) -> list[tuple[str, str]]:
        return [
            (self.regions[a], self.regions[b])
            for a, b in zip(self.sources[row], self.targets[row], strict=True)
        ]
