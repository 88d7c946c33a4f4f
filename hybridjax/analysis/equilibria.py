"""Equilibria of any compartment model with its parameters held still, and their stability."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from .frozen import Frozen

_ZERO = 1e-11
"""An eigenvalue this small, beside the largest, belongs to a conserved total or a line of equilibria."""
_MOST_FOLLOWED = 100
"""Following an outbreak takes eigenvalues at every step, which is too slow for more compartments than this."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at rest.

    Attributes:
        state: The living compartments and any others that act on them, each by region.
        eigenvalues: Of the Jacobian there, by falling real part.
    """

    state: dict[str, np.ndarray]
    eigenvalues: np.ndarray
    _stable: bool | None = dataclasses.field(default=None, repr=False)

    @property
    def moving(self) -> np.ndarray:
        """The eigenvalues that are not zero."""
        return self.eigenvalues[np.abs(self.eigenvalues) > _ZERO * np.abs(self.eigenvalues).max()]

    @property
    def stable(self) -> bool:
        """Whether every eigenvalue that is not zero has a negative real part."""
        if self._stable is not None:
            return self._stable
        return bool((np.real(self.moving) < 0).all())

    def hurwitz(self) -> np.ndarray:
        """The Hurwitz determinants of the characteristic polynomial, less its zero roots.

        By the Routh–Hurwitz criterion, the equilibrium is stable exactly if all are positive.
        """
        coefficients, degree = np.atleast_1d(np.poly(self.moving)).real, len(self.moving)
        index = 2 * np.arange(degree) + 1 - np.arange(degree)[:, None]
        matrix = np.where(
            (index >= 0) & (index <= degree), coefficients[index.clip(0, degree)], 0.0
        )
        return np.array([np.linalg.det(matrix[:size, :size]) for size in range(1, degree + 1)])


def eigenvalues_of(jacobian: np.ndarray) -> np.ndarray:
    """By falling real part."""
    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    return eigenvalues[np.argsort(-np.real(eigenvalues))]


def disease_free_state(field: Frozen) -> np.ndarray | None:
    """Where the population settles without the disease; `None` if it never does, or if a host dies out."""
    flat = _settled(field, field.healthy, ~field.is_carrier)
    if flat is None:
        return None
    for home in set(field.transmission.homes.values()):
        hosts = field.among(field.transmission.population(home))
        if flat[hosts].sum() < 1e-9 * field.healthy[hosts].sum():
            return None
    return flat


def _settled(field: Frozen, start: np.ndarray, free: np.ndarray) -> np.ndarray | None:
    """Where the `free` entries come to rest from `start`, or `None`.

    Implicit Euler steps that double in length keep every conserved total, and become Newton's method.
    """
    flat = start.copy()
    if not free.any():
        return flat
    shortest = step = 0.1 / (np.abs(np.diag(field(flat)[1])).max() or 1.0)
    for _ in range(400):
        slope, jacobian = field(flat)
        if not np.isfinite(jacobian[np.ix_(free, free)]).all() or flat.max() > 1e15 * max(
            start.max(), 1.0
        ):
            return None
        # An empty compartment that nothing enters, such as an absent species, stays empty.
        active = free & ((flat > 0) | (np.abs(slope) > 1e-30 * flat.max()))
        if not active.any():
            return flat
        block = jacobian[np.ix_(active, active)]
        step = min(step, _longest_step(block))
        shift = _solved(np.eye(len(block)) / step - block, slope[active])
        if (flat[active] + shift < -1e-9 * flat.max()).any() and step > shortest:
            step /= 4  # it overshot zero
            continue
        flat[active] = np.maximum(flat[active] + shift, 0.0)
        flat[flat < 1e-18 * flat.max()] = 0.0
        if flat.max() < 1e-12 * start.max():
            return np.zeros_like(flat)
        is_last = step > 1e13 * shortest
        if np.abs(shift).max() <= (1e-6 if is_last else 1e-12) * flat.max():
            rounded = np.where(flat < 1e-14 * flat.max(), 0.0, flat)
            if _at_rest(field, rounded, free):
                return rounded
        if is_last:
            return None
        step *= 2
    return None


def _longest_step(jacobian: np.ndarray) -> float:
    """A longer implicit step would turn growth into decay, and lead to an unstable equilibrium."""
    diagonal = np.diag(jacobian)
    rounding = _ZERO * np.abs(diagonal).max()
    # Gershgorin's bound spares most models the eigenvalues.
    if (np.abs(jacobian).sum(axis=0) - np.abs(diagonal) + diagonal).max() <= rounding:
        return np.inf
    growth = np.linalg.eigvals(jacobian).real.max()
    return 0.4 / growth if growth > rounding else np.inf


def _at_rest(field: Frozen, flat: np.ndarray, among: np.ndarray) -> bool:
    slope, jacobian = field(flat)
    traffic = np.abs(jacobian) @ np.abs(flat)
    # Births and deaths that balance leave no mark on the Jacobian, but their difference is rounded all the same.
    rounding = 1e-15 * max(traffic.max(), np.abs(np.diag(jacobian)).max() * flat.max())
    allowed = 1e-9 * traffic + rounding
    return bool((np.abs(slope) <= allowed)[among].all())


def endemic_equilibrium(field: Frozen, disease_free: Equilibrium) -> Equilibrium | None:
    """An equilibrium with carriers, at the same conserved totals; `None` if there seems to be none."""
    rest = field.flat(disease_free.state)
    flat = _endemic_by_newton(field, rest)
    if flat is None and not disease_free.stable and len(rest) <= _MOST_FOLLOWED:
        flat = _endemic_by_invasion(field, rest)
    return None if flat is None else Equilibrium(field.state(flat), eigenvalues_of(field(flat)[1]))


def _endemic_by_newton(field: Frozen, rest: np.ndarray) -> np.ndarray | None:
    """The carriers' equations are divided by their number, which removes the disease-free root."""
    total, carrier = rest.sum() or 1.0, field.is_carrier
    probes = np.random.default_rng(0).uniform(0.5, 1.5, (3, len(carrier))) * total / len(carrier)
    jacobians = np.vstack([field(probe)[1].T for probe in probes])
    conserved = null_space(np.nan_to_num(jacobians), rcond=1e-12).T
    for share in (0.1, 1e-3, 1e-5):
        flat = np.where(
            carrier, share * total / carrier.sum(), np.maximum(rest / 2, share * total / 100)
        )
        for _ in range(80):
            slope, jacobian = field(flat)
            carriers = flat[carrier].sum()
            if not np.isfinite(jacobian).all() or not 1e-12 * total < carriers < 1e30 * total:
                break
            deflated = jacobian - np.outer(slope * carrier, carrier) / carriers
            system = np.vstack([deflated, conserved]) * flat.clip(1e-12 * total)
            residual = np.append(slope, conserved @ (flat - rest))
            size = np.abs(system).max(axis=1)
            size[size < 1e-100 * total] = (
                total  # nothing changes this equation, so there is nothing to scale
            )
            shift = -_solved(system / size[:, None], residual / size) * flat.clip(1e-12 * total)
            flat = np.maximum(flat + shift, 0.1 * flat)
            if (
                np.abs(shift).max() <= 1e-12 * total
                and np.abs(shift[carrier]).max() <= 1e-11 * carriers
            ):
                flat[flat < 1e-11 * carriers] = 0.0
                if _at_rest(field, flat, np.ones_like(carrier)):
                    return flat
    return None


def _endemic_by_invasion(field: Frozen, rest: np.ndarray) -> np.ndarray | None:
    """Follow a few cases until all is at rest. This is slower, but suits compartments of very different sizes."""
    state = field.state(rest.copy())
    for carrier, home in field.transmission.homes.items():
        state[carrier] = 1e-4 * state[home]
        state[home] = state[home] - state[carrier]
    start = field.flat(state)
    flat = _settled(field, start, np.ones_like(field.is_carrier))
    return flat if flat is not None and flat[field.is_carrier].sum() > 1e-9 * rest.sum() else None


def _solved(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(matrix, vector, rcond=1e-14)[0]
