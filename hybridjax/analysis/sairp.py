"""What the papers derive by hand for SAIRP, in one region with births and deaths."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ..aliases import Numbers, NumbersLike
from ..errors import InputError
from ..models.sairp import SAIRP
from ..models.views import Parameters
from ..study.study import Study

Values = Mapping[str, Numbers]
"""One region's parameters, or its people, by name."""


def closed_forms(study: Study) -> dict[str, Numbers] | None:
    values = _values_of(study)
    if values is None:
        return None
    r0 = _reproduction_number(values)
    return {
        "r0": r0,
        "disease_free": _disease_free(values),
        "endemic": _endemic(values) if r0 > 1 else None,
    }


def r0_surface(study: Study, p: NumbersLike, u: NumbersLike) -> np.ndarray:
    grid = {"p": np.reshape(p, (-1, 1)), "u": np.ravel(u)}
    return _reproduction_number(_needed_values_of(study) | grid)


def lyapunov(study: Study, states: Mapping[str, NumbersLike]) -> np.ndarray:
    values = _needed_values_of(study)
    in_the_region = {name: np.asarray(states[name])[..., 0] for name in SAIRP.compartments}
    return _lyapunov(values, in_the_region)


def _values_of(study: Study) -> dict[str, float] | None:
    """The study's parameters, or `None` if the closed forms do not hold for it."""
    if study.model.flows != SAIRP.flows or study.shape != (1,):
        return None
    values = {name: float(np.ravel(value)[0]) for name, value in study.parameters.items()}
    has_births_and_deaths = values["Lambda"] > 0 and values["mu"] > 0
    return values if has_births_and_deaths else None


def _needed_values_of(study: Study) -> dict[str, float]:
    values = _values_of(study)
    if values is None:
        raise InputError(
            "This needs SAIRP in one region, with births and deaths. Try analysis.regions[name]."
        )
    return values


class _Rates(NamedTuple):
    beta: Numbers
    """Transmission, given protection and opposition."""
    phi: Numbers
    """Into protection, given opposition."""
    omega: Numbers
    """Back from protection."""


def _rates(p: Parameters) -> _Rates:
    protected = p.p * (1 - p.u)
    return _Rates(beta=p.beta * (1 - protected), phi=p.phi * protected, omega=p.w * p.f)


def _reproduction_number(values: Values) -> Numbers:
    """Equation (18) of Cantin, Silva & Banos 2022. It broadcasts, to give the R0(p, u) surface."""
    p = Parameters(values)
    beta, phi, omega = _rates(p)
    leaving_a = p.nu + p.mu
    leaving_i = p.delta + p.mu
    unprotected = (omega + p.mu) / (phi + p.mu + omega)
    return beta * (p.theta * leaving_i + p.nu) / (leaving_i * leaving_a) * unprotected


def _disease_free(values: Values) -> dict[str, Numbers]:
    """Equation (15)."""
    p = Parameters(values)
    _, phi, omega = _rates(p)
    each = p.Lambda / (p.mu * (phi + p.mu + omega))
    return {"S": each * (omega + p.mu), "A": 0.0, "I": 0.0, "R": 0.0, "P": each * phi}


def _endemic(values: Values) -> dict[str, Numbers]:
    """Equation (17), for R0 above 1."""
    p = Parameters(values)
    r0 = _reproduction_number(values)
    free = _disease_free(values)
    asymptomatic = p.Lambda * (1 - 1 / r0) / (p.nu + p.mu)
    active = asymptomatic * p.nu / (p.delta + p.mu)
    return {
        "S": free["S"] / r0,
        "A": asymptomatic,
        "I": active,
        "R": active * p.delta / p.mu,
        "P": free["P"] / r0,
    }


def _lyapunov(values: Values, x: Values) -> Numbers:
    """Silva et al. 2021: L of Theorem 3 if R0 < 1, and else V of Theorem 4, with p(1 − u) for p.

    V is proved to fall only where the population is Λ/μ. Both are infinite where S or P is zero.
    """
    p = Parameters(values)
    beta, _, omega = _rates(p)
    r0 = _reproduction_number(values)
    people = p.Lambda / p.mu
    rest = _disease_free(values) if r0 < 1 else _endemic(values)
    shared = _distance(x["S"], rest["S"]) + omega / (omega + p.mu) * _distance(x["P"], rest["P"])
    if r0 < 1:
        zeta = beta * rest["S"] / (people * r0 * (p.delta + p.mu))
        # Twice the least χ of the proof, which there assumes θ ≤ 1.
        chi = beta * max(p.theta, 1.0) * rest["S"] * r0 / (people * (1 - r0) * p.mu)
        total = np.sum(list(x.values()), axis=0)
        return shared + x["A"] + zeta * x["I"] + chi * _distance(total, people)
    weight = beta * rest["S"] * rest["I"] / (people * p.nu * rest["A"])
    return shared + _distance(x["A"], rest["A"]) + weight * _distance(x["I"], rest["I"])


def _distance(value: Numbers, rest: Numbers) -> Numbers:
    """Volterra's function, which is 0 at `rest` and positive elsewhere."""
    return value - rest - xlogy(rest, value) + xlogy(rest, rest)
