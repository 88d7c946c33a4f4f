"""Equilibria of any compartment model with its parameters held still, and their stability."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from .frozen import Frozen

_ZERO = 1e-11
"""Beside the largest eigenvalue. One so small is from a conserved total or line of equilibria."""
_MOST_FOLLOWED = 100
"""Following an outbreak takes eigenvalues at every step, which is too slow in more compartments."""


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
    _flat: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """The state as the vector field takes it, stage by stage."""

    @property
    def moving(self) -> np.ndarray:
        """The eigenvalues that are not zero."""
        return self.eigenvalues[np.abs(self.eigenvalues) > _ZERO * np.abs(self.eigenvalues).max()]

    @property
    def _growth(self) -> float:
        """The largest real part among those, or minus infinity if there are none."""
        return np.real(self.moving).max(initial=-np.inf)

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
        coefficients = np.atleast_1d(np.poly(self.moving)).real
        degree = len(self.moving)
        row, column = np.indices((degree, degree))
        index = 2 * column + 1 - row
        has_coefficient = (index >= 0) & (index <= degree)
        matrix = np.where(has_coefficient, coefficients[index.clip(0, degree)], 0.0)
        return np.array([np.linalg.det(matrix[:size, :size]) for size in range(1, degree + 1)])


def eigenvalues_of(jacobian: np.ndarray) -> np.ndarray:
    """By falling real part."""
    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    return eigenvalues[np.argsort(-np.real(eigenvalues))]


def disease_free_state(field: Frozen) -> np.ndarray | None:
    """Where the population settles without the disease; `None` if never, or if a host dies out."""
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

    Implicit Euler steps that double in length keep every conserved total, and become Newton's
    method.
    """
    flat = start.copy()
    if not free.any():
        return flat
    fastest_rate = np.abs(np.diag(field(flat).jacobian)).max() or 1.0
    shortest = step = 0.1 / fastest_rate
    for _ in range(400):
        slope, jacobian = field(flat)
        has_blown_up = flat.max() > 1e15 * max(start.max(), 1.0)
        if has_blown_up or not np.isfinite(jacobian[np.ix_(free, free)]).all():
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
    # Births and deaths that balance leave no mark on the Jacobian, but their difference is rounded
    # all the same.
    rounding = 1e-15 * max(traffic.max(), np.abs(np.diag(jacobian)).max() * flat.max())
    allowed = 1e-9 * traffic + rounding
    return bool((np.abs(slope) <= allowed)[among].all())


def endemic_equilibrium(field: Frozen, disease_free: Equilibrium) -> Equilibrium | None:
    """One with carriers, at the same conserved totals; `None` if there seems to be none."""
    rest = disease_free._flat
    assert rest is not None
    flat = _endemic_by_newton(field, rest)
    if flat is None and not disease_free.stable and len(rest) <= _MOST_FOLLOWED:
        flat = _endemic_by_invasion(field, rest)
    if flat is None:
        return None
    return Equilibrium(field.state(flat), eigenvalues_of(field(flat).jacobian))


def _endemic_by_newton(field: Frozen, rest: np.ndarray) -> np.ndarray | None:
    """From starts with fewer and fewer carriers."""
    total = rest.sum() or 1.0
    is_carrier = field.is_carrier
    conserved = _conserved_totals(field, total)
    for share in (0.1, 1e-3, 1e-5):
        each_carrier = share * total / is_carrier.sum()
        others = np.maximum(rest / 2, share * total / 100)
        flat = _newton(field, np.where(is_carrier, each_carrier, others), rest, conserved)
        if flat is not None:
            return flat
    return None


def _conserved_totals(field: Frozen, total: float) -> np.ndarray:
    """A row of weights for each conserved total, found from the Jacobian at a few random states."""
    size = len(field.is_carrier)
    states = np.random.default_rng(0).uniform(0.5, 1.5, (3, size)) * total / size
    jacobians = np.vstack([field(state).jacobian.T for state in states])
    return null_space(np.nan_to_num(jacobians), rcond=1e-12).T


def _newton(
    field: Frozen, flat: np.ndarray, rest: np.ndarray, conserved: np.ndarray
) -> np.ndarray | None:
    """The carriers' equations are divided by their number, which removes the disease-free root."""
    total = rest.sum() or 1.0
    is_carrier = field.is_carrier
    for _ in range(80):
        slope, jacobian = field(flat)
        carriers = flat[is_carrier].sum()
        if not np.isfinite(jacobian).all() or not 1e-12 * total < carriers < 1e30 * total:
            return None
        deflated = jacobian - np.outer(slope * is_carrier, is_carrier) / carriers
        residual = np.append(slope, conserved @ (flat - rest))
        # Each unknown is scaled by its own size, and each equation by its largest term.
        unknown_sizes = flat.clip(1e-12 * total)
        system = np.vstack([deflated, conserved]) * unknown_sizes
        equation_sizes = np.abs(system).max(axis=1)
        # Where nothing changes an equation, there is nothing to scale.
        equation_sizes[equation_sizes < 1e-100 * total] = total
        scaled_shift = _solved(system / equation_sizes[:, None], residual / equation_sizes)
        shift = -scaled_shift * unknown_sizes
        flat = np.maximum(flat + shift, 0.1 * flat)
        are_carriers_still = np.abs(shift[is_carrier]).max() <= 1e-11 * carriers
        if are_carriers_still and np.abs(shift).max() <= 1e-12 * total:
            flat[flat < 1e-11 * carriers] = 0.0
            if _at_rest(field, flat, np.ones_like(is_carrier)):
                return flat
    return None


def _endemic_by_invasion(field: Frozen, rest: np.ndarray) -> np.ndarray | None:
    """Follow a few cases until all is at rest.

    This is slower than Newton's method, but suits compartments of very different sizes.
    """
    state = field.stages(rest.copy())
    for carrier, home in field.transmission.homes.items():
        state[carrier] = 1e-4 * state[home]
        state[home] = state[home] - state[carrier]
    start = field.flat(state)
    flat = _settled(field, start, np.ones_like(field.is_carrier))
    return flat if flat is not None and flat[field.is_carrier].sum() > 1e-9 * rest.sum() else None


def _solved(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(matrix, vector, rcond=1e-14)[0]
