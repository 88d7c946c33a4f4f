"""Boxes of thresholds, and how one run divides the box that it lies in.

A run's decisions cut pieces off that box, one after another. What is left is its cell. Each piece
holds whole cells, since all its points decide alike up to that cut. So one run in each piece finds
a new cell, and no cell is found twice.

A box has two rows for each key: its least value, and minus its greatest. A point is a box of no
size, and lies in another if none of its rows is lower.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Boxes = Float[np.ndarray, "side box"]
Positions = Int[np.ndarray, " position"]


def as_boxes(lower: np.ndarray, upper: np.ndarray) -> Boxes:
    """From each key's least and greatest values."""
    boxes = np.empty((2 * len(lower), lower.shape[1]))
    boxes[::2] = lower
    boxes[1::2] = -upper
    return boxes


def lies_in(points: Boxes, boxes: Boxes, which: Positions) -> Bool[np.ndarray, " point"]:
    """`which` has a box for each point."""
    found = points[0] >= boxes[0].take(which)
    for own, bounds in zip(points[1:], boxes[1:], strict=True):
        found &= own >= bounds.take(which)
    return found


class Division(NamedTuple):
    """Some boxes, each divided by one run. The last three have an entry for each cut, in order.

    Attributes:
        pieces: What the cut takes off.
        kept: What it leaves.
        parents: The box that it is in.
    """

    cells: Boxes
    pieces: Boxes
    kept: Boxes
    parents: Positions

    @classmethod
    def of(
        cls, boxes: Boxes, points: Boxes, sides: Float[np.ndarray, "side decision box"]
    ) -> "Division":
        # Rounding must not cut off a run's own point.
        sides = np.where(sides > points[:, None], -np.inf, sides)
        bounds = np.maximum.accumulate(np.concatenate([boxes[:, None], sides], axis=1), axis=1)
        parents, decisions, cut = np.nonzero((sides > bounds[:, :-1]).T)
        rows = np.arange(len(boxes))[:, None]
        kept = bounds[rows, decisions + (rows <= cut), parents]
        pieces = bounds[rows, decisions + (rows < cut), parents]
        opposite = cut ^ 1
        pieces[opposite, np.arange(len(cut))] = np.nextafter(
            -sides[cut, decisions, parents], np.inf
        )
        return cls(bounds[:, -1], pieces, kept, parents)

    def pieces_of(self, points: Boxes, boxes: Positions) -> Positions:
        """For points in these boxes but outside their cells. What is kept only shrinks: bisect."""
        ends = np.searchsorted(self.parents, np.arange(self.cells.shape[1] + 1))
        first, last = ends.take(boxes), ends.take(boxes + 1) - 1
        for _ in range(int(np.diff(ends).max() - 1).bit_length()):
            middle = (first + last) >> 1
            is_kept = lies_in(points, self.kept, middle)
            first = np.where(is_kept, middle + 1, first)
            last = np.where(is_kept, last, middle)
        return first
