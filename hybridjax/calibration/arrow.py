"""The Gaussian of a linear problem in blocks that share a few unknowns: a block-arrow precision.

This is the QR method for block-angular least squares (Golub & Plemmons 1980).
Each block is solved by itself, and hands on only what it says of the shared unknowns. So the cost
is linear in the blocks. Unknowns are an array with a row for each block: its own, then the shared.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..parallel.threads import in_threads

ByBlock = Float[np.ndarray, "block unknown"]


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A block's covariance is its root times the root's transpose.

    Attributes:
        own: How many unknowns each block has to itself.
    """

    roots: Float[np.ndarray, "block unknown unknown"]
    own: int

    @classmethod
    def of(cls, jacobians: Sequence[np.ndarray], own: int) -> "Gaussian":
        """From the Jacobian of each block's weighted residuals, those of the priors included."""
        triangles = in_threads(triangle, jacobians)
        shared = triangle(np.concatenate([one[own:, own:] for one in triangles]))
        for one in triangles:
            one[own:, own:] = shared
        identity = np.eye(len(triangles[0]))
        roots = in_threads(lambda one: scipy.linalg.solve_triangular(one, identity), triangles)
        return cls(np.array(roots), own)

    def solved(self, gradients: ByBlock) -> ByBlock:
        """The covariance times the sum of these gradients."""
        whitened = (gradients[:, None] @ self.roots)[:, 0]
        whitened[:, self.own :] = whitened[:, self.own :].sum(axis=0)
        return (self.roots @ whitened[..., None])[..., 0]

    def solved_apart(self, gradients: ByBlock) -> ByBlock:
        """Likewise with the shared unknowns held, so that no block has any effect on another."""
        roots = self.roots[..., : self.own]
        return (roots @ (gradients[:, None] @ roots).swapaxes(1, 2))[..., 0]

    def variances(self, block: int, rows: np.ndarray) -> np.ndarray:
        """Of each of these combinations of a block's unknowns."""
        return np.square(rows @ self.roots[block]).sum(axis=-1)

    def log_volume(self) -> float:
        """Half the log determinant of the whole covariance."""
        logs = np.log(np.abs(np.diagonal(self.roots, axis1=1, axis2=2)))
        return logs[:, : self.own].sum() + logs[0, self.own :].sum()


def triangle(rows: np.ndarray) -> np.ndarray:
    """The R of their QR factors, made square. The normal equations would lose too many digits."""
    size = rows.shape[1]
    found = np.linalg.qr(rows, mode="r") if rows.size else np.zeros((0, size))
    return np.pad(found, ((0, size - len(found)), (0, 0)))
