"""The learnt part of the prior: how far values step in time, and how far regions lie apart."""

import numpy as np

from .arrow import ByBlock, Posterior
from .structure import Structure

_FIRST_STEP = 0.15
_SUDDEN_STEP = 0.4
_FIRST_DEVIATION = 0.5
_GUESS, _GUESS_COUNTS_AS = 0.05, 0.5
"""What is assumed of a spread where the data say nothing, and as how many rows that counts."""
_FREEDOM = 4.0
"""Of the Student's t that steps follow, so that a lockdown may be sudden and a quiet spell calm."""


class Spreads:
    """Attributes:
    sizes: Of each of the structure's groups.
    tails: For each block and row of the prior, its precision as a share of its group's.
    informed: Likewise, how far the data and not the prior settle that row, from 0 to 1.
    """

    def __init__(self, structure: Structure, blocks: int) -> None:
        self.structure = structure
        self.sizes = np.array(
            [_FIRST_STEP if group.is_step else _FIRST_DEVIATION for group in structure.groups]
        )
        self.tails = np.ones((blocks, len(structure.prior)))
        self.informed = np.zeros_like(self.tails)
        # The shared rows count once, in the first block.
        self.counts = np.ones_like(self.tails)
        self.counts[1:, structure.own :] = 0.0

    @property
    def weights(self) -> ByBlock:
        """Of the prior's rows, in the fit."""
        return self.counts * self.block_weights

    @property
    def block_weights(self) -> ByBlock:
        """The same, with those of the shared rows in every block."""
        return np.sqrt(self.tails) / np.append(self.sizes, 1.0)[self.structure.group_of]

    def loosen(self, start: float, end: float) -> None:
        """Let the steps between these times be large. A calm past must not hide a lockdown."""
        times = self.structure.step_times
        rows = (start <= times) & (times < end)
        loose = np.square(self.sizes[self.structure.group_of[rows]] / _SUDDEN_STEP)
        self.tails[:, rows] = np.minimum(self.tails[:, rows], loose)

    def learn(self, unknowns: ByBlock, posterior: Posterior) -> None:
        """MacKay's update: the rows' sum of squares, over the number that the data settle."""
        structure = self.structure
        squares = np.square(unknowns @ structure.prior.T)
        variances = np.array(
            [posterior.variances(block, structure.prior) for block in range(len(unknowns))]
        )
        self.informed = self.counts * np.clip(1 - variances * self.weights**2, 0, 1)
        for number, group in enumerate(structure.groups):
            rows = structure.group_of == number
            total = np.sum((self.counts * self.tails * squares)[:, rows])
            count = self.informed[:, rows].sum() + _GUESS_COUNTS_AS
            size = np.sqrt((total + _GUESS_COUNTS_AS * _GUESS**2) / count)
            self.sizes[number] = min(size, 1.0 if group.is_step else 3.0)
            if group.is_step:
                surprise = (squares + variances)[:, rows] / self.sizes[number] ** 2
                self.tails[:, rows] = (_FREEDOM + 1) / (_FREEDOM + surprise)

    def notes(self, unit: str | None) -> list[str]:
        """The spreads are on the fit's scale, where 0.1 is about a tenth of a rate."""
        notes = []
        for number, (name, is_step, is_deviation) in enumerate(self.structure.groups):
            size = f"about {self.sizes[number]:.0%}"
            if not is_step:
                notes.append(f"{name} differs from place to place by {size}.")
                continue
            gaps = np.diff(np.unique(self.structure.step_times[self.structure.group_of == number]))
            pace = f"every {np.median(gaps):g} {unit or 'days'}" if gaps.size else "a step"
            if is_deviation:
                notes.append(f"Each place's {name} strays from the rest by {size} {pace}.")
            else:
                notes.append(f"{name} changes by {size} {pace}.")
        return notes
