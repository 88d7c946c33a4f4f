"""The one posterior: the Laplace approximation, with tails for the variances that were estimated.

The estimate's error is H⁻¹ times a sum of independent scores: one from each series, and one from
each part of the prior. If every loss is right, their covariances add up to H. Each has its own
degrees of freedom, and an interval takes Student's t with those of Satterthwaite 1946.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .arrow import ByBlock, triangle
from .constants import IDENTIFIED, SPREAD_GUESS_ROWS, STEP_FREEDOM, USUAL_PRIOR_SD
from .objective import Objective
from .prior import FIXED, Prior
from .sandwich import sandwich


class Band(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class _Score(NamedTuple):
    source: Hashable
    """Scores of one source have the same estimated variance."""
    rows: np.ndarray
    """C, such that CᵀC is its covariance, in coordinates where H is the identity."""
    freedom: float


class Posterior:
    """Attributes:
    findings: Where a series' residuals speak against its loss.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.findings: list[str] = []
        prior, self._roots = objective.prior, objective.gaussian.roots
        self._scores: list[list[_Score]] = [[] for _ in self._roots]
        for number, noise in enumerate(objective.noises):
            block = objective.block_of(noise.series)
            rows, freedom = objective.information[number] @ self._roots[block], noise.freedom
            fitted, residuals = objective.fitted[number], objective.residuals[number]
            if found := sandwich(noise, fitted, residuals, rows):
                rows, freedom, finding = found
                self.findings.append(finding)
            self._scores[block].append(_Score(noise.series, triangle(rows), max(freedom, 1.0)))
        for group in np.unique(prior.group_of):
            is_own = prior.group_of == group
            freedom = np.inf if group == FIXED else _freedom_of(prior, group)
            for block, weights in enumerate(prior.weights(in_cost=False)):
                rows = (prior.rows * weights[:, None])[is_own & (weights > 0)] @ self._roots[block]
                self._scores[block].append(_Score(group, rows, freedom))
        # All that the blocks say of the shared unknowns.
        shared = [np.vstack([one.rows[:, prior.own :] for one in own]) for own in self._scores]
        self._shared = np.array([rows.T @ rows for rows in shared])

    def spread(
        self, block: int, rows: np.ndarray, more: Mapping[Hashable, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sd of each combination of a block's unknowns, and its degrees of freedom.

        `more` is further variance, by the group of the prior whose spread it grows with.
        """
        whitened, scores = rows @ self._roots[block], self._scores[block]
        parts = np.array([np.square(whitened @ one.rows.T).sum(axis=-1) for one in scores])
        for part, one in zip(parts, scores, strict=True):
            part += (more or {}).get(one.source, 0.0)
        variances = parts.sum(axis=0)
        if len(self._shared) > 1:
            shared = whitened[:, self.objective.prior.own :]
            of_others = self._shared.sum(axis=0) - self._shared[block]
            variances += np.maximum(np.sum(shared @ of_others * shared, axis=-1), 0.0)
        doubt = np.array([1 / one.freedom for one in scores]) @ (parts / (variances + 1e-300)) ** 2
        return np.sqrt(variances), 1 / np.maximum(doubt, 1e-9)

    def coordinates(self, level: float) -> tuple[Band, np.ndarray]:
        """The intervals of the flat coordinates, and whether each but the breaks is identified."""
        prior, point = self.objective.prior, self.objective.point
        flat = point.flat(prior.moving)
        sd, freedom = np.zeros((2, len(flat)))
        for block in np.unique(prior.blocks):
            is_own = prior.blocks == block
            sd[is_own], freedom[is_own] = self.spread(block, prior.coordinates(is_own))
        margin = sd * stdtrit(freedom, (1 + level) / 2)
        prior_sd = self.objective.forward.prior_sd.on(point.breaks).flat()
        return Band(flat - margin, flat + margin), is_identified(sd[: len(prior_sd)], prior_sd)

    def shifts(self, count: int, random: np.random.Generator) -> list[ByBlock]:
        """Draws of the step from the fit. Each estimated variance is drawn too, as ν / χ²(ν)."""
        freedoms = {one.source: min(one.freedom, 1e9) for own in self._scores for one in own}
        sizes = {
            key: (nu / random.chisquare(nu, (count, 1))) ** 0.5 for key, nu in freedoms.items()
        }
        whitened = np.zeros((len(self._roots), count, self._roots.shape[1]))
        for block, scores in enumerate(self._scores):
            for source, rows, _ in scores:
                whitened[block] += sizes[source] * random.normal(size=(count, len(rows))) @ rows
        own = self.objective.prior.own
        whitened[..., own:] = whitened[..., own:].sum(axis=0)
        return list(np.swapaxes(whitened @ np.swapaxes(self._roots, 1, 2), 0, 1))


def _freedom_of(prior: Prior, group: int) -> float:
    """That of its learnt spread. A step is itself a t, and the reciprocals of the two add up."""
    informed = prior.informed[:, prior.group_of == group].sum() + SPREAD_GUESS_ROWS
    return max(1 / (1 / informed + prior.groups[group].is_step / STEP_FREEDOM), 2.0)


def is_identified(sd: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
    """A narrow prior asks for no more than a weak one."""
    return sd < IDENTIFIED * np.maximum(prior_sd, USUAL_PRIOR_SD)
