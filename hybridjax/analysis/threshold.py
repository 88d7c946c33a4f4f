"""R0 and the disease-free equilibrium, each checked against the other."""

import numpy as np

from ..config import uses_float64
from ..errors import InputError, listing
from ..notes import warn
from .equilibria import Equilibrium, disease_free_state, eigenvalues_of
from .frozen import Frozen
from .reproduction import imported_flows, spectral_radius, trace_amount

_NOTABLE_SHARE = 0.01
"""Of a population that starts as recovered. Fewer change R0 too little for a warning."""

_DECLARE = (
    "List every flow by which the infected multiply in the model's `infections`, and the "
    "uninfected who can be infected in its `susceptible`."
)


def threshold(field: Frozen) -> tuple[float, Equilibrium | None]:
    """R0, and the equilibrium at which it holds; without one, R0 is for the initial population."""
    rest = disease_free_state(field)
    flat = field.healthy if rest is None else rest
    slope, jacobian = field(flat)
    new, moving = _generations(field, flat)
    _check_disease_stays_away(field, flat, slope, jacobian)
    r0 = float(spectral_radius(new[None], moving[None])[0])
    if np.isnan(r0):
        raise InputError(
            "R0 has no meaning here: the infected multiply without new infections, as in an "
            f"environment where the pathogen grows, or a rate of infection is negative. {_DECLARE}"
        )
    # With no carriers the Jacobian is block triangular: the disease and the demography have
    # eigenvalues apart.
    disease = jacobian[np.ix_(field.is_carrier, field.is_carrier)]
    demography = jacobian[np.ix_(~field.is_carrier, ~field.is_carrier)]
    _check_agreement(r0, new - moving, disease)
    _warn_about_reading(field, r0, flat)
    if rest is None:
        warn(
            "There is no disease-free equilibrium: without the disease, a population grows without "
            "end, dies out or keeps changing. R0 is for the initial population."
        )
        return r0, None
    # What the trace of carriers adds to the Jacobian is no growth.
    is_negligible = np.abs(demography) < 1e-4 * _rounding() * np.abs(np.diag(jacobian)).max()
    own = eigenvalues_of(np.where(is_negligible, 0.0, demography))
    is_settled = bool((np.real(own) <= _rounding() * np.abs(own).max(initial=0.0)).all())
    if not is_settled:
        warn(
            "The disease-free equilibrium is unstable even without the disease: the population "
            "moves away from it. So R0 does not decide its stability. Start from the state in "
            "which the population settles."
        )
    eigenvalues = np.concatenate([eigenvalues_of(disease), own])
    eigenvalues = eigenvalues[np.argsort(-np.real(eigenvalues))]
    # Near 1, R0 still tells which side an eigenvalue is on when rounding has hidden its sign.
    return r0, Equilibrium(
        field.state(rest), eigenvalues, _stable=is_settled and r0 <= 1, _flat=rest
    )


def _rounding() -> float:
    return 1e-11 if uses_float64() else 1e-5


def _generations(field: Frozen, flat: np.ndarray) -> np.ndarray:
    """F and V in the limit of no carriers, from how they change between two traces of them."""
    few = field.generations(flat, trace_amount())
    fewer = field.generations(flat, trace_amount() ** 1.2)
    diverges = (np.abs(fewer) > 1.01 * np.abs(few) + np.sqrt(trace_amount())).any()
    if diverges or not np.isfinite(few + fewer).all():
        raise InputError(
            "R0 is not defined: a rate has no finite slope when no one is infected, as with I^0.5 "
            "or 0/0. Make each rate proportional to the infected when they are few, and give every "
            "population some members."
        )
    # An entry that shrinks with the trace is 0 in the limit.
    return np.where(np.abs(fewer) < 0.5 * np.abs(few), 0.0, fewer)


def _check_disease_stays_away(
    field: Frozen, flat: np.ndarray, slope: np.ndarray, jacobian: np.ndarray
) -> None:
    changing = field.is_carrier & ~(np.abs(slope) <= 1e-4 * _rounding() * max(flat.max(), 1.0))
    if changing.any():
        names = listing(name for name, cells in field.state(changing).items() if cells.any())
        raise InputError(
            f"R0 needs a state without the disease, but {names} changes even when no one is "
            "infected. Make each flow out of it vanish when it is empty, and write imported cases "
            "as a flow of their own."
        )
    if not np.isfinite(jacobian).all():
        raise InputError(
            "A rate has no finite slope at the disease-free state, as with sqrt(R) or 0/0. "
            "Divide by N, which is never 0, and give every population some members."
        )


def _check_agreement(r0: float, expected: np.ndarray, disease: np.ndarray) -> None:
    """Theorem 2 of van den Driessche & Watmough: a few cases multiply exactly if R0 is above 1.

    `disease` is the model's own Jacobian, which knows nothing of which flows are infections.
    """
    eigenvalues = eigenvalues_of(disease)
    growth = np.real(eigenvalues).max()
    noise = _rounding() * np.abs(np.diag(disease)).max()
    is_near_one = abs(r0 - 1) < 100 * _rounding()
    is_opposed = growth < -noise if r0 > 1 else growth > noise
    scale = np.abs(disease).max(axis=0) + np.abs(expected).max(axis=0)
    is_same_system = (np.abs(expected - disease) <= 1e-3 * scale + 100 * _rounding()).all()
    if (is_opposed and not is_near_one) or not is_same_system:
        raise InputError(
            f"The flows taken as new infections give R0 = {r0:.6g}, which does not fit the rate at "
            f"which a few cases grow, {growth:.6g}. {_DECLARE} Write the infected in a rate by "
            "name, not as N less the others."
        )


def _warn_about_reading(field: Frozen, r0: float, flat: np.ndarray) -> None:
    roles = field.transmission
    if roles.imports:
        flows = imported_flows(field.study, roles)
        warn(
            f"R0 and the equilibria leave out the imported cases of {flows}: with them, the "
            "population is never free of the disease."
        )
    if np.isinf(r0):
        warn(
            "R0 is infinite: some of the infectious never recover or die. "
            "Give them a flow out, if they should."
        )
    if field.study._transfers and _has_changed_strata(field, flat):
        warn(
            "R0 is for the population once its transfers between strata have come to rest, as when "
            "a rollout is complete. For the population as it starts, set their rates to 0."
        )
    for population in roles.populations:
        names = tuple(name for name in population if name in roles.recovered)
        stays = np.minimum(flat, field.healthy)[field.among(names)].sum()
        if stays > _NOTABLE_SHARE * flat[field.among(population)].sum():
            warn(
                f"R0 is for the population as it starts, with some already in {listing(names)}. "
                "For R0 in a wholly susceptible population, start them as susceptible."
            )


def _has_changed_strata(field: Frozen, flat: np.ndarray) -> bool:
    count = field.study.shape[0]
    before, after = (
        state.reshape(len(field.names), count, -1).sum(axis=(0, 2))
        for state in (field.healthy, flat)
    )
    return bool(np.abs(after - before).sum() > 2 * _NOTABLE_SHARE * before.sum())
