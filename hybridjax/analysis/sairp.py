"""What the papers derive by hand for SAIRP. `p` holds one region's parameters, by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import xlogy

from ..models.views import Parameters


def _rates(values: Mapping[str, Any]) -> tuple[Parameters, Any, Any, Any]:
    """The parameters; transmission and protection, given opposition; and the return from protection."""
    p = Parameters(values)
    protected = p.p * (1 - p.u)
    return p, p.beta * (1 - protected), p.phi * protected, p.w * p.f


def reproduction_number(values: Mapping[str, Any]) -> Any:
    """Equation (18) of Cantin, Silva & Banos 2022. It broadcasts, which gives the R0(p, u) surface."""
    p, beta, phi, omega = _rates(values)
    unprotected = (omega + p.mu) / (phi + p.mu + omega)
    return (
        beta
        * (p.theta * (p.delta + p.mu) + p.nu)
        / ((p.delta + p.mu) * (p.nu + p.mu))
        * unprotected
    )


def disease_free(values: Mapping[str, Any]) -> dict[str, Any]:
    """Equation (15)."""
    p, _, phi, omega = _rates(values)
    each = p.Lambda / (p.mu * (phi + p.mu + omega))
    return {"S": each * (omega + p.mu), "A": 0.0, "I": 0.0, "R": 0.0, "P": each * phi}


def endemic(values: Mapping[str, Any]) -> dict[str, Any]:
    """Equation (17), for R0 above 1."""
    p, r0, free = Parameters(values), reproduction_number(values), disease_free(values)
    asymptomatic = p.Lambda * (1 - 1 / r0) / (p.nu + p.mu)
    active = asymptomatic * p.nu / (p.delta + p.mu)
    return {
        "S": free["S"] / r0,
        "A": asymptomatic,
        "I": active,
        "R": active * p.delta / p.mu,
        "P": free["P"] / r0,
    }


def lyapunov(values: Mapping[str, Any], x: Mapping[str, Any]) -> Any:
    """Silva et al. 2021: L of Theorem 3 if R0 < 1, and otherwise V of Theorem 4, with p(1 − u) for p.

    V is proved to fall only where the population is Λ/μ. Both are infinite where S or P is zero.
    """
    p, beta, _, omega = _rates(values)
    r0, people = reproduction_number(values), p.Lambda / p.mu

    def distance(value: Any, rest: Any) -> Any:
        return value - rest - xlogy(rest, value) + xlogy(rest, rest)

    rest = disease_free(values) if r0 < 1 else endemic(values)
    shared = distance(x["S"], rest["S"]) + omega / (omega + p.mu) * distance(x["P"], rest["P"])
    if r0 < 1:
        zeta = beta * rest["S"] / (people * r0 * (p.delta + p.mu))
        # Twice the least χ of the proof, which there assumes θ ≤ 1.
        chi = beta * max(p.theta, 1.0) * rest["S"] * r0 / (people * (1 - r0) * p.mu)
        return (
            shared
            + x["A"]
            + zeta * x["I"]
            + chi * distance(np.sum([x[name] for name in "SAIRP"], axis=0), people)
        )
    weight = beta * rest["S"] * rest["I"] / (people * p.nu * rest["A"])
    return shared + distance(x["A"], rest["A"]) + weight * distance(x["I"], rest["I"])
