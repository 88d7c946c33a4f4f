"""The unknowns of a smooth fit, how they make up the study's values, and their priors.

A value's *directions* are its knots in time. Where regions do not interact, one direction moves
that knot in all regions at once, so the derivatives of a hundred regions cost as many runs as those
of one. Each region is then a block. A pooled value is a shared mean plus a deviation in each block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..curves import Curves
from ..free import Unknown
from ..uncertainty import NO_PRIOR
from ..unknowns import Point
from .arrow import ByBlock

FIXED = -1
"""In place of a group, for a row of the prior whose spread is not learnt."""


class Group(NamedTuple):
    """Rows of the prior that share a spread, which is learnt."""

    name: str
    is_step: bool
    is_deviation: bool


class _Part(NamedTuple):
    """Some unknowns, which are added to each of these sets of directions."""

    directions: list[np.ndarray]
    is_own: bool
    prior: np.ndarray
    groups: list[Group | None]
    step_times: np.ndarray
    is_rate: bool = False


@dataclass(frozen=True, eq=False)
class Structure:
    """Attributes:
    centre: The point at which all unknowns are 0.
    directions: How each moves the point's flat coordinates.
    blocks: The block of each flat coordinate, or 0.
    mixing: From a block's unknowns to the amount of each direction.
    own: How many unknowns each block has to itself.
    prior: From a block's unknowns to the prior's rows, before they are divided by their spreads.
    group_of: For each of those rows, its position among `groups`, or `FIXED`.
    step_times: And the time from which it acts if it is a step, or else minus infinity.
    rates: The positions of the shared unknowns that are constants, but no initial values.
    """

    centre: Point
    directions: np.ndarray
    blocks: np.ndarray
    mixing: scipy.sparse.csr_array
    own: int
    prior: np.ndarray
    groups: list[Group]
    group_of: np.ndarray
    step_times: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(
        cls, curves: Curves, breaks: np.ndarray, every: float | None, by_region: bool, prior: bool
    ) -> "Structure":
        """With `every`, the usual time between breaks, all piecewise values walk."""
        centre = curves.centre.on(breaks)
        size = len(centre.flat())
        edges = np.append(curves.start, breaks)
        directions: list[np.ndarray] = []
        blocks = np.zeros(size, int)
        parts = []
        for unknown, positions in curves.unknowns.split(centre.at(np.arange(size))):
            positions = np.reshape(positions, (-1, len(unknown.labels)))
            basis, walk = _basis(unknown, edges, every)
            is_own = by_region and unknown.by_region
            if is_own:
                blocks[positions] = np.arange(len(unknown.labels))
            sets = []
            for columns in [positions] if is_own else positions.T[..., None]:
                sets.append(len(directions) + np.arange(len(basis)))
                for weights in basis:
                    directions.append(np.zeros(size))
                    directions[-1][columns] = weights[:, None]
            sd = float(unknown.prior_sd) / (1.0 if prior else NO_PRIOR**0.5)
            parts += _parts(unknown, sets, is_own, walk, sd)

        parts.sort(key=lambda part: not part.is_own)
        of_rows = [group for part in parts for group in part.groups]
        groups = list(dict.fromkeys(filter(None, of_rows)))
        return cls(
            centre=centre,
            directions=np.array(directions),
            blocks=blocks,
            mixing=_mixing(parts, len(directions)),
            own=sum(len(part.prior) for part in parts if part.is_own),
            prior=np.asarray(scipy.linalg.block_diag(*(part.prior for part in parts))),
            groups=groups,
            group_of=np.array([groups.index(group) if group else FIXED for group in of_rows]),
            step_times=np.concatenate([part.step_times for part in parts]),
            rates=np.flatnonzero([part.is_rate for part in parts for _ in part.groups]),
        )

    def flat(self, unknowns: ByBlock) -> np.ndarray:
        amounts = (self.mixing @ unknowns.T)[:, self.blocks]
        return self.centre.flat() + np.einsum("df,df->f", amounts, self.directions)

    def in_unknowns(self, slopes: np.ndarray) -> np.ndarray:
        """Rows of derivatives along the directions, as derivatives in a block's unknowns."""
        return np.asarray(slopes @ self.mixing)


class _Walk(NamedTuple):
    gaps: np.ndarray
    """Between its knots, in usual steps."""
    times: np.ndarray
    """When each step begins to tell."""


def _basis(
    unknown: Unknown, edges: np.ndarray, every: float | None
) -> tuple[np.ndarray, _Walk | None]:
    """Each knot's weight in each interval. Knots that lie further apart are joined by lines."""
    if not unknown.piecewise:
        return np.ones((1, 1)), None
    if every is None:
        return np.eye(len(edges)), None
    stride = max(round((unknown.step or every) / every), 1)
    at = np.append(np.arange(len(edges) - 1)[::stride], len(edges) - 1)
    basis = np.array([np.interp(edges, edges[at], row) for row in np.eye(len(at))])
    return basis, _Walk(np.diff(edges[at]) / (stride * every), edges[at[:-1] + 1])


def _parts(
    unknown: Unknown, sets: list[np.ndarray], is_own: bool, walk: _Walk | None, sd: float
) -> Iterator[_Part]:
    def part(directions: list[np.ndarray], is_own: bool, is_deviation: bool) -> _Part:
        count = len(directions[0])
        level = Group(unknown.name, False, True) if is_deviation else None
        prior = np.eye(count) / (1.0 if is_deviation else sd)
        if walk is None:
            is_rate = not (is_own or unknown.piecewise or unknown.key.startswith("initial."))
            return _Part(
                directions, is_own, prior, [level] * count, np.full(count, -np.inf), is_rate
            )
        prior[1:] = np.diff(np.eye(count), axis=0) / np.sqrt(walk.gaps)[:, None]
        steps = [Group(unknown.name, True, is_deviation)] * (count - 1)
        return _Part(directions, is_own, prior, [level, *steps], np.append(-np.inf, walk.times))

    for directions in sets:
        yield part([directions], is_own, unknown.pooled)
    if unknown.pooled:
        yield part(sets, is_own=False, is_deviation=False)


def _mixing(parts: list[_Part], count: int) -> scipy.sparse.csr_array:
    identity = scipy.sparse.csc_array(scipy.sparse.eye_array(count))
    columns = [sum(identity[:, directions] for directions in part.directions) for part in parts]
    return scipy.sparse.csr_array(scipy.sparse.hstack(columns))
