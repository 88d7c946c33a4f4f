"""Groups within each region, such as ages, that meet through a contact matrix."""

from collections.abc import Sequence

import equinox as eqx

from ..aliases import Numbers, PlaceValue
from ..arrays import distinct_names, numbers
from ..errors import InputError
from ..labels.alignment import square


class Strata(eqx.Module):
    """Splits every compartment into groups.

    Args:
        names: The groups.
        contacts: `[a, b]` is how many contacts one person of group `a` has with group `b`, up to a
            factor that β absorbs. A rate applies it with `x.mixed(x.I / x.N)`. A DataFrame, a
            DataArray or a dict of dicts is matched to `names` by its labels.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    contacts: Numbers

    def __init__(self, names: Sequence[str], contacts: PlaceValue) -> None:
        self.names = distinct_names("strata.names", names)
        matrix, _ = square("strata.contacts", contacts, self.names)
        self.contacts = numbers("strata.contacts", matrix)
        if self.contacts.shape != (len(self.names),) * 2:
            raise InputError(
                f"strata.contacts has shape {self.contacts.shape}, "
                f"but there are {len(self.names)} strata."
            )
