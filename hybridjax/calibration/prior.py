"""The one prior: Gaussian rows, in which constant, piecewise, smooth and pooled values are mixed.

    constant or piecewise   θ − centre ~ N(0, prior_sd²)
    smooth                  θ(k) − θ(k − 1) ~ t₄(0, step²), a first-order random walk
    pooled                  θ(place) = mean + deviation, with deviation ~ N(0, spread²)

A value's *directions* are its knots in time. Where regions do not interact, one direction moves a
knot in all regions at once, so a hundred regions cost as many runs as one. Each is then a *block*.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..aliases import Numbers
from ..errors import InputError
from . import constants
from .arrow import ByBlock, Gaussian
from .forward import Forward
from .free import Unknown
from .layout import Layout
from .unknowns import Point, intervals_at

FIXED = -1
"""In place of a group, for a row whose spread is not learnt."""


class Group(NamedTuple):
    """Rows that share a spread, which is learnt."""

    name: str
    is_step: bool
    is_deviation: bool


class _Part(NamedTuple):
    """Some unknowns, which are added to each of these sets of directions."""

    directions: list[np.ndarray]
    is_own: bool
    rows: np.ndarray
    groups: list[Group | None]
    step_times: np.ndarray
    is_rate: bool = False


@dataclass(frozen=True, eq=False)
class Prior:
    """Attributes:
    centre: The point at which all unknowns are 0.
    moving: Whether the breaks are unknowns too. They come last.
    directions: How each moves the point's flat coordinates.
    blocks: The block of each flat coordinate, or 0.
    mixing: From a block's unknowns to the amount of each direction.
    own: How many unknowns each block has to itself. The rest are shared.
    rows: From a block's unknowns to the rows, before those are divided by learnt spreads.
    group_of: For each row, its position among `groups`, or `FIXED`.
    step_times: And the time from which it acts if it is a step, or else minus infinity.
    rates: The positions of the shared unknowns that are constants, but no initial values.
    sizes: The spread of each group.
    tails: For each block and row, its precision as a share of its group's.
    informed: Likewise, how far the data and not the prior settle that row, from 0 to 1.
    strength: What the `FIXED` rows are multiplied by in the cost; 0 turns them off.
    held: The positions of the constants that no step moves, such as a hard threshold.
    """

    centre: Point
    moving: bool
    directions: np.ndarray
    blocks: np.ndarray
    mixing: scipy.sparse.csr_array
    own: int
    rows: np.ndarray
    groups: list[Group]
    group_of: np.ndarray
    step_times: np.ndarray
    rates: np.ndarray
    sizes: np.ndarray
    tails: ByBlock
    informed: ByBlock
    strength: float = 1.0
    held: tuple[int, ...] = ()

    @classmethod
    def of(cls, forward: Forward, layout: Layout, moving: bool = False) -> "Prior":
        centre = forward.centre.on(layout.breaks)
        size = len(centre.flat(moving))
        is_learnt = any(one.pooled for one in forward.unknowns.all) or layout.every is not None
        by_region = is_learnt and forward.keeps_regions_apart(centre)
        _check_size(forward, len(centre.pieces), by_region, is_learnt)
        directions, blocks, parts = [], np.zeros(size, int), []
        for unknown, positions in forward.unknowns.positions(centre):
            basis, walk = _basis(unknown, forward.start, layout)
            is_own = by_region and unknown.by == "region"
            if is_own:
                blocks[positions] = np.arange(len(unknown.labels))
            sets = []
            for columns in [positions] if is_own else positions.T[..., None]:
                sets.append(len(directions) + np.arange(len(basis)))
                own = np.zeros((len(basis), size))
                own[:, columns] = basis[..., None]
                directions += list(own)
            parts += _parts(unknown, sets, is_own, walk)
        parts.sort(key=lambda part: not part.is_own)
        if moving:  # in the posterior, a break lies between its neighbours as if uniformly
            edges, count = forward.edges(centre), len(centre.breaks)
            rows = np.diag(12**0.5 / (edges[2:] - edges[:-2]))
            own, never = len(directions) + np.arange(count), np.full(count, -np.inf)
            parts.append(_Part([own], False, rows, [None] * count, never))
            directions += list(np.eye(size)[size - count :])

        of_rows = [group for part in parts for group in part.groups]
        groups = list(dict.fromkeys(filter(None, of_rows)))
        first_sizes = {True: constants.FIRST_STEP, False: constants.FIRST_DEVIATION}
        ones = np.ones((len(forward.study.regions) if by_region else 1, len(of_rows)))
        return cls(
            centre=centre,
            moving=moving,
            directions=np.array(directions),
            blocks=blocks,
            mixing=_mixing(parts),
            own=sum(len(part.rows) for part in parts if part.is_own),
            rows=np.asarray(scipy.linalg.block_diag(*(part.rows for part in parts))),
            groups=groups,
            group_of=np.array([groups.index(group) if group else FIXED for group in of_rows]),
            step_times=np.concatenate([part.step_times for part in parts]),
            rates=np.flatnonzero([part.is_rate for part in parts for _ in part.groups]),
            sizes=np.array([first_sizes[group.is_step] for group in groups]),
            tails=ones,
            informed=0 * ones,
        )

    @property
    def is_learnt(self) -> bool:
        return bool(self.groups)

    @property
    def walks(self) -> bool:
        return any(group.is_step for group in self.groups)

    def point(self, unknowns: ByBlock) -> Point:
        shift = flat_shift(self.mixing @ unknowns.T, self.directions, self.blocks)
        return self.centre.at(self.centre.flat(self.moving) + shift)

    def unknowns_at(self, point: Point) -> ByBlock:
        """The inverse of `point`. With pooled values, it is one of many."""
        shift = point.flat(self.moving) - self.centre.flat(self.moving)
        if not self.is_learnt:
            return self.in_unknowns(self.directions @ shift)[None]
        found = np.zeros_like(self.tails)
        for block in np.unique(self.blocks[shift != 0]):
            is_own = self.blocks == block
            found[block] = np.linalg.lstsq(self.coordinates(is_own), shift[is_own])[0]
        found[:, self.own :] = found[0, self.own :]
        return found

    def in_unknowns(self, slopes: np.ndarray) -> np.ndarray:
        """Rows of derivatives along the directions, as derivatives in a block's unknowns."""
        return np.asarray(slopes @ self.mixing)

    def coordinates(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These flat coordinates, each as a combination of its block's unknowns."""
        return self.in_unknowns(self.directions[:, chosen].T)

    @property
    def scales(self) -> np.ndarray:
        """Of each unknown: 1, or more under a prior that is wider than the usual one."""
        return np.maximum(1 / np.diag(self.rows) / constants.USUAL_PRIOR_SD, 1.0)

    @property
    def counts(self) -> ByBlock:
        """The shared rows count once, in the first block."""
        counts = np.ones_like(self.tails)
        counts[1:, self.own :] = 0.0
        return counts

    @property
    def spreads(self) -> ByBlock:
        """The standard deviation of each row."""
        return np.append(self.sizes, 1.0)[self.group_of] / np.sqrt(self.tails)

    def weights(self, in_cost: bool) -> ByBlock:
        """Of the rows. The posterior needs some on those that the cost leaves out."""
        strength = self.strength if in_cost else max(self.strength, 1 / constants.WITHOUT_PRIOR)
        weights = self.counts / self.spreads * np.where(self.group_of == FIXED, strength, 1.0)
        weights[:, list(self.held)] = 0.0 if in_cost else 1e6
        if self.moving:
            weights[:, -len(self.centre.breaks) :] = 0.0 if in_cost else 1.0
        return weights

    def loosened(self, start: float, end: float) -> "Prior":
        """With room for large steps between these times."""
        rows = (start <= self.step_times) & (self.step_times < end)
        loose = np.square(np.append(self.sizes, 1.0)[self.group_of] / constants.SUDDEN_STEP)
        return replace(self, tails=np.where(rows, np.minimum(self.tails, loose), self.tails))

    def learnt(self, unknowns: ByBlock, gaussian: Gaussian) -> "Prior":
        """Empirical Bayes, by the update of MacKay 1992: spread² = Σ row² / Σ informed.

        Student's t is a Gaussian with a weight on each step, which EM sets to (ν + 1) / (ν + z²).
        """
        if not self.is_learnt:
            return self
        squares = np.square(unknowns @ self.rows.T)
        variances = np.array([gaussian.variances(at, self.rows) for at in range(len(unknowns))])
        informed = self.counts * np.clip(1 - variances / self.spreads**2, 0, 1)
        sizes, tails, freedom = self.sizes.copy(), self.tails.copy(), constants.STEP_FREEDOM
        for number, group in enumerate(self.groups):
            rows = self.group_of == number
            size = replace(self, informed=informed).spread_of(unknowns, rows)
            # A factor of e in each step would follow any data, so no walk is let go further.
            sizes[number] = min(size, 1.0 if group.is_step else constants.USUAL_PRIOR_SD)
            if group.is_step:
                surprise = (squares + variances)[:, rows] / sizes[number] ** 2
                tails[:, rows] = (freedom + 1) / (freedom + surprise)
        return replace(self, sizes=sizes, tails=tails, informed=informed)

    def spread_of(self, unknowns: ByBlock, rows: np.ndarray) -> float:
        """That which these rows of one group speak for."""
        total = np.sum((self.counts * self.tails * np.square(unknowns @ self.rows.T))[:, rows])
        total += constants.SPREAD_GUESS_ROWS * constants.SPREAD_GUESS**2
        return float(np.sqrt(total / (self.informed[:, rows].sum() + constants.SPREAD_GUESS_ROWS)))

    def notes(self, unit: str | None) -> Iterator[str]:
        for number, (name, is_step, is_deviation) in enumerate(self.groups):
            size = f"about {self.sizes[number]:.0%}"
            gaps = np.diff(np.unique(self.step_times[self.group_of == number]))
            pace = f"every {np.median(gaps):g} {unit or 'days'}" if gaps.size else "a step"
            if not is_step:
                yield f"{name} differs from place to place by {size}."
            elif is_deviation:
                yield f"Each place's {name} strays from the rest by {size} {pace}."
            else:
                yield f"{name} changes by {size} {pace}."


def flat_shift(amounts: Numbers, directions: Numbers, blocks: Numbers) -> Numbers:
    """From the amount of each direction in each block, in NumPy or in JAX."""
    return (amounts[:, blocks] * directions).sum(axis=0)


def _check_size(forward: Forward, intervals: int, by_region: bool, is_learnt: bool) -> None:
    """Regions that do not interact count as one."""
    count = sum(
        (1 if by_region and one.by == "region" else len(one.labels)) * intervals**one.piecewise
        for one in forward.unknowns.all
    )
    if count > (most := 5000 if is_learnt else 2000):
        raise InputError(
            f"The fit has {count:,} free values that act together; the limit is {most:,}. Use "
            "fewer intervals, or smooth values in regions with no travel and a series each."
        )


class _Walk(NamedTuple):
    gaps: np.ndarray
    """Between its knots, in usual steps."""
    times: np.ndarray
    """When each step begins to tell."""


def _basis(unknown: Unknown, start: float, layout: Layout) -> tuple[np.ndarray, _Walk | None]:
    """Each knot's weight in each interval. Knots that lie further apart are joined by lines."""
    if not unknown.piecewise:
        return np.ones((1, 1)), None
    own_breaks = layout.breaks_of(unknown)
    intervals = intervals_at(own_breaks, layout.breaks)
    if layout.every is None or not unknown.smooth:
        return np.eye(len(own_breaks) + 1)[:, intervals], None
    edges = np.append(start, own_breaks)
    stride = max(round((unknown.step or layout.every) / layout.every), 1)
    at = np.append(np.arange(len(edges) - 1)[::stride], len(edges) - 1)
    basis = np.array([np.interp(edges[intervals], edges[at], row) for row in np.eye(len(at))])
    return basis, _Walk(np.diff(edges[at]) / (stride * layout.every), edges[at[:-1] + 1])


def _parts(
    unknown: Unknown, sets: list[np.ndarray], is_own: bool, walk: _Walk | None
) -> Iterator[_Part]:
    name = unknown.name + ", beyond its first guesses," * bool(np.ptp(unknown.centre))

    def part(directions: list[np.ndarray], is_own: bool, is_deviation: bool) -> _Part:
        count = len(directions[0])
        level = Group(name, False, True) if is_deviation else None
        rows = np.eye(count) / (1.0 if is_deviation else unknown.prior_sd)
        if walk is None:
            is_rate = not (is_own or unknown.piecewise or unknown.key.startswith("initial."))
            never = np.full(count, -np.inf)
            return _Part(directions, is_own, rows, [level] * count, never, is_rate)
        rows[1:] = np.diff(np.eye(count), axis=0) / np.sqrt(walk.gaps)[:, None]
        steps = [Group(unknown.name, True, is_deviation)] * (count - 1)
        return _Part(directions, is_own, rows, [level, *steps], np.append(-np.inf, walk.times))

    for directions in sets:
        yield part([directions], is_own, unknown.pooled)
    if unknown.pooled:
        yield part(sets, is_own=False, is_deviation=False)


def _mixing(parts: list[_Part]) -> scipy.sparse.csr_array:
    firsts = np.cumsum([0, *(len(part.rows) for part in parts)])
    pairs = [
        (directions, first + np.arange(len(directions)))
        for first, part in zip(firsts, parts, strict=False)
        for directions in part.directions
    ]
    rows, columns = np.hstack(pairs)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)))
