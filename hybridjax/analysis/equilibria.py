"""Equilibria of any compartment model with its parameters held still, and their stability."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import null_space

from ..arrays import Numbers
from ..models.infection import transmission
from ..simulation.problem import Problem
from ..simulation.study import Study
from .reproduction import generation_matrices, spectral_radius

_ZERO = 1e-11
"""An eigenvalue this small, beside the largest, belongs to a conserved total or a line of equilibria."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at rest.

    Attributes:
        state: The living compartments, each by region.
        eigenvalues: Of the Jacobian there, by falling real part.
    """

    state: dict[str, np.ndarray]
    eigenvalues: np.ndarray

    @property
    def moving(self) -> np.ndarray:
        """The eigenvalues that are not zero."""
        return self.eigenvalues[np.abs(self.eigenvalues) > _ZERO * np.abs(self.eigenvalues).max()]

    @property
    def stable(self) -> bool:
        """Whether every eigenvalue that is not zero has a negative real part."""
        return bool((np.real(self.moving) < 0).all())

    def hurwitz(self) -> np.ndarray:
        """The Hurwitz determinants of the characteristic polynomial, less its zero roots.

        By the Routh–Hurwitz criterion, the equilibrium is stable exactly if all are positive.
        """
        coefficients, degree = np.atleast_1d(np.poly(self.moving)).real, len(self.moving)
        index = 2 * np.arange(degree) + 1 - np.arange(degree)[:, None]
        matrix = np.where((index >= 0) & (index <= degree), coefficients[index.clip(0, degree)], 0.0)
        return np.array([np.linalg.det(matrix[:size, :size]) for size in range(1, degree + 1)])


def _as_state(problem: Problem, flat: Array) -> dict[str, Array]:
    living = problem.field.model.living
    return problem.initial | dict(
        zip(living, flat.reshape(len(living), *problem.initial[living[0]].shape), strict=True)
    )


@eqx.filter_jit
def _linearised(study: Study, time: Numbers, flat: Numbers) -> tuple[Array, Array]:
    problem = Problem(study)

    def slope(flat: Array) -> tuple[Array, Array]:
        change = problem.slope(time, _as_state(problem, flat), {})
        return (jnp.stack([change[name] for name in study.model.living]).ravel(),) * 2  # pyright: ignore[reportReturnType]

    return jax.jacfwd(slope, has_aux=True)(flat)[::-1]


@eqx.filter_jit
def _generations(study: Study, time: Numbers, flat: Numbers) -> tuple[Array, Array]:
    problem = Problem(study)
    return generation_matrices(problem, time, _as_state(problem, flat), {})


class Frozen:
    """A study's vector field at one time, on the living compartments as one vector."""

    def __init__(self, study: Study, time: float) -> None:
        self.study, self.time, self.living = study, np.asarray(float(time)), study.model.living
        flows, carriers = transmission(study.model, study.shape)
        self.is_carrier = np.repeat([name in carriers for name in self.living], np.prod(study.shape))
        people = np.array([np.broadcast_to(study.initial[name], study.shape) for name in self.living])
        # Before the disease came, its carriers were susceptible.
        infected = [index for index, name in enumerate(self.living) if name in carriers]
        if flows and flows[0].source in self.living:
            people[self.living.index(flows[0].source)] += people[infected].sum(axis=0)
        self.healthy = np.where(self.is_carrier, 0.0, people.ravel())

    def __call__(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, jacobian = _linearised(self.study, self.time, flat)
        return np.asarray(slope, float), np.asarray(jacobian, float)

    def reproduction(self, flat: np.ndarray) -> float:
        return float(spectral_radius(*_generations(self.study, self.time, flat)))

    def described(self, flat: np.ndarray) -> Equilibrium:
        eigenvalues = np.linalg.eigvals(self(flat)[1]).astype(complex)
        state = dict(zip(self.living, flat.reshape(-1, *self.study.shape), strict=True))
        return Equilibrium(state, eigenvalues[np.argsort(-np.real(eigenvalues))])

    def _at_rest(self, flat: np.ndarray) -> bool:
        slope, jacobian = self(flat)
        traffic = np.abs(jacobian) @ np.abs(flat)
        return bool((np.abs(slope) <= 1e-9 * traffic + 1e-15 * traffic.max()).all())

    def disease_free(self) -> np.ndarray | None:
        """Where the population settles without the disease; `None` if it never does, or dies out.

        Implicit Euler steps that double in length keep every conserved total, and become Newton's method.
        """
        flat, free = self.healthy.copy(), ~self.is_carrier
        step = 0.1 / (np.abs(self(flat)[1]).max() or 1.0)
        for _ in range(45):
            slope, jacobian = self(flat)
            if not np.isfinite(jacobian).all():
                return None
            shift = _solved(np.eye(free.sum()) / step - jacobian[np.ix_(free, free)], slope[free])
            flat[free], step = np.maximum(flat[free] + shift, 0.0), 2 * step
            if np.abs(shift).max() <= 1e-13 * flat.max() and self._at_rest(flat):
                break
        flat[flat < 1e-14 * flat.max()] = 0.0
        return flat if flat.sum() > 1e-9 * self.healthy.sum() and self._at_rest(flat) else None

    def endemic(self, disease_free: np.ndarray) -> np.ndarray | None:
        """An equilibrium with carriers, at the same conserved totals; `None` if there seems to be none.

        Newton's method, with the carriers' equations divided by their number, which removes the
        disease-free root.
        """
        total, carrier = disease_free.sum(), self.is_carrier
        probes = np.random.default_rng(0).uniform(0.5, 1.5, (3, len(carrier))) * total / len(carrier)
        conserved = null_space(np.vstack([self(probe)[1].T for probe in probes]), rcond=1e-12).T
        for share in (0.1, 1e-3, 1e-5):
            flat = np.where(carrier, share * total / carrier.sum(), np.maximum(disease_free / 2, share * total / 100))
            for _ in range(80):
                slope, jacobian = self(flat)
                carriers = flat[carrier].sum()
                if not np.isfinite(jacobian).all() or carriers < 1e-12 * total:
                    break
                deflated = jacobian - np.outer(slope * carrier, carrier) / carriers
                system = np.vstack([deflated, conserved]) * flat.clip(1e-12 * total)
                residual = np.append(slope, conserved @ (flat - disease_free))
                size = np.abs(system).max(axis=1).clip(1e-300)
                shift = -_solved(system / size[:, None], residual / size) * flat.clip(1e-12 * total)
                flat = np.maximum(flat + shift, 0.1 * flat)
                if np.abs(shift).max() <= 1e-12 * total and np.abs(shift[carrier]).max() <= 1e-11 * carriers:
                    flat[flat < 1e-11 * carriers] = 0.0
                    if self._at_rest(flat):
                        return flat
        return None


def _solved(matrix: np.ndarray, vector: np.ndarray) -> Any:
    return np.linalg.lstsq(matrix, vector, rcond=1e-14)[0]
