"""Who meets whom: contact matrices, applied to the strata's shares of something."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers
from ..arrays import added

_UNROLLED_GROUPS = 6
"""Up to here the product is a written-out sum, which XLA fuses with the rest of a rate."""
_UNROLLED_TERMS = 64
"""The same for a sum over the other axes. Each term is code to compile."""
_LOPSIDED = 0.05
"""Contacts that are further than this from reciprocity are worth a second look."""


class Layer(NamedTuple):
    matrix: Numbers
    weight: Numbers | None

    @property
    def is_by_place(self) -> bool:
        return self.weight is not None and np.ndim(self.weight) > 0


class Mixing(NamedTuple):
    """Contacts along one axis of the strata. Along the others, people mix in proportion.

    Attributes:
        sizes: How many strata the axes before that one make, how many it has, and those after it.
        layers: Without any, everybody meets everybody alike.
    """

    sizes: tuple[int, int, int]
    layers: Sequence[Layer]

    def __call__(
        self, shares: Float[Array, "stratum region"], people: Float[Array, "stratum region"]
    ) -> Float[Array, "stratum region"]:
        shares = jnp.broadcast_to(shares, people.shape)  # prevalence, say, is by region alone
        before, _, after = self.sizes
        if before * after > 1:
            shares = self.by_group(shares * people) / self.by_group(people)
        if not self.layers:
            return jnp.broadcast_to(shares, people.shape)
        layers = _summed(self.layers)
        terms = []
        for (_, weight), met in zip(layers, self._met(layers, shares), strict=True):
            met = self._by_stratum(met)
            terms.append(met if weight is None else weight * met)
        return added(terms)

    def _met(
        self, layers: Sequence[Layer], shares: Float[Array, "group region"]
    ) -> list[Float[Array, "group region"]]:
        """Each layer's matrix times the shares."""
        matrices = [layer.matrix for layer in layers]
        groups = len(shares)
        if groups <= _UNROLLED_GROUPS:
            rows = list(enumerate(shares))
            return [added(matrix[:, at, None] * row for at, row in rows) for matrix in matrices]
        together = jnp.matmul(jnp.concatenate(matrices), shares, precision="highest")
        return [together[first : first + groups] for first in range(0, len(together), groups)]

    def by_group(self, people: Numbers) -> Numbers:
        """Added up over the other axes."""
        before, _, after = self.sizes
        grid = people.reshape(*self.sizes, -1)
        if before * after > _UNROLLED_TERMS:
            return grid.sum(axis=(0, 2))
        return added(grid[first, :, last] for first, last in np.ndindex(before, after))

    def _by_stratum(self, values: Float[Array, "group region"]) -> Float[Array, "stratum region"]:
        before, groups, after = self.sizes
        if before * after == 1:
            return values
        grid = jnp.broadcast_to(values[:, None], (*self.sizes, values.shape[-1]))
        return grid.reshape(before * groups * after, -1)


def _summed(layers: Sequence[Layer]) -> list[Layer]:
    """Those whose weight is the same in every place become one, which takes one product."""
    apart = [layer for layer in layers if layer.is_by_place]
    alike = [layer for layer in layers if not layer.is_by_place]
    if len(alike) < 2:
        return list(layers)
    matrices = (matrix if weight is None else weight * matrix for matrix, weight in alike)
    return [Layer(added(matrices), None), *apart]


def seems_transposed(matrix: np.ndarray, people: np.ndarray) -> bool:
    """Whether only its transpose is reciprocal: a's contacts with b, in all, are b's with a."""
    as_given = _imbalance(people[:, None] * matrix)
    transposed = _imbalance(people[:, None] * matrix.T)
    return as_given > _LOPSIDED and transposed < as_given / 2


def _imbalance(totals: np.ndarray) -> float:
    between = (totals + totals.T).sum() - 2 * np.trace(totals)
    return float(np.abs(totals - totals.T).sum() / between) if between else 0.0
