"""Groups within each region, such as ages, that meet through a contact matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arrays import Numbers, distinct_names, is_traced, numbers
from ..errors import InputError, one_of


class Strata(eqx.Module):
    """Splits every compartment into groups.

    Args:
        names: The groups.
        contacts: `[a, b]` is how many contacts one person of group `a` has with group `b`, up to a factor
            that β absorbs. A rate applies it with `x.mixed(x.I / x.N)`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    contacts: Numbers

    def __init__(self, names: Sequence[str], contacts: Any) -> None:
        self.names = distinct_names("strata.names", names)
        self.contacts = numbers("strata.contacts", contacts)
        if self.contacts.shape != (len(self.names),) * 2:
            raise InputError(
                f"strata.contacts has shape {self.contacts.shape}, but there are {len(self.names)} strata."
            )


def by_stratum(name: str, value: Any, strata: Strata | None, one_region: bool) -> Any:
    """Turn a dict by stratum (or a flat list, if there is one region) into axes (stratum, region)."""
    if strata is None:
        return value
    if isinstance(value, Mapping):
        for key in value:
            one_of("stratum", key, strata.names, f"{name}.")
        if missing := [key for key in strata.names if key not in value]:
            raise InputError(f"{name} has no value for the stratum {missing[0]!r}.")
        xp = jnp if is_traced(value) else np
        rows = [xp.atleast_1d(numbers(f"{name}.{key}", value[key], -np.inf)) for key in strata.names]
        if len({row.shape for row in rows} - {(1,)}) > 1:
            raise InputError(f"The strata of {name} have lists of different lengths.")
        return xp.stack(xp.broadcast_arrays(*rows))  # pyright: ignore[reportArgumentType]
    value = numbers(name, value, -np.inf)
    return value[:, None] if one_region and value.shape == (len(strata.names),) else value
