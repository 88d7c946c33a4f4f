"""Groups within each region, such as ages, that meet through contact matrices."""

import math
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import numpy as np

from ..aliases import Numbers, PlaceValue
from ..arrays import distinct_names, numbers
from ..errors import InputError, brief, listing
from ..labels.alignment import square
from ..labels.places import NamedAxes, combinations
from ..labels.reading import Labelled, read_value
from .mixing import Layer, Mixing, seems_transposed
from .transfers import Route, Transfer

_MOST_STRATA = 100_000
_MOST_ROUTES = 100 * _MOST_STRATA
_COLUMNS = {"region", "stratum", "time", "date", "decision_time", "quantile"}
"""Results have columns of these names, so no axis can."""


class Strata(eqx.Module):
    """Splits every compartment into groups.

    Args:
        names: The groups. Or labels by axis, such as `{"age": [...], "vaccine": [...]}`, and then
            each combination is a stratum, with a name like `"65+.vaccinated"`. No two axes share a
            label.
        contacts: `[a, b]` is how many contacts one person of group `a` has with group `b`, up to a
            factor that β absorbs. A rate applies it with `x.mixed(x.I / x.N)`. A DataFrame, a
            DataArray or a dict of dicts is matched to the groups by its labels. With several axes
            it is for the first that it fits, and people mix in proportion along the others. Without
            any contacts they do so along all.
        layers: More such matrices by name, such as home, school and work, which are added up. Each
            is weighted by the parameter of its name, which is 1 unless the study sets it.
        transfers: Flows between the strata.

    Attributes:
        axes: The name and the labels of each axis; empty for a plain list of groups.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    contacts: Numbers
    layers: dict[str, Numbers]
    transfers: tuple[Transfer, ...] = eqx.field(static=True)
    axes: NamedAxes = eqx.field(static=True)
    _sizes: tuple[int, int, int] = eqx.field(static=True)
    """As in `Mixing`."""

    __getattribute__ = object.__getattribute__  # as for a rule

    def __init__(
        self,
        names: Sequence[str] | Mapping[str, Sequence[str]],
        contacts: PlaceValue = None,
        *,
        layers: Mapping[str, PlaceValue] | None = None,
        transfers: Transfer | Sequence[Transfer] = (),
        _sizes: tuple[int, int, int] | None = None,
    ) -> None:
        self.axes = _checked_axes(names) if isinstance(names, Mapping) else ()
        if self.axes:
            names = [".".join(labels) for labels in combinations(self.axes)]
        self.names = distinct_names("strata.names", names)

        if not isinstance(layers, Mapping | None):
            raise InputError(f"strata.layers must be a dict of matrices; got {brief(layers)}.")
        given = {f"strata.layers.{name}": matrix for name, matrix in (layers or {}).items()}
        if contacts is not None:
            given["strata.contacts"] = contacts
        groups, self._sizes = self._meeting(given, _sizes)
        matrices = {key: _matrix(key, matrix, groups) for key, matrix in given.items()}
        self.contacts = matrices.get("strata.contacts")
        self.layers = {name: matrices[f"strata.layers.{name}"] for name in layers or {}}

        self.transfers = (transfers,) if isinstance(transfers, Transfer) else tuple(transfers)
        for transfer in self.transfers:
            if not isinstance(transfer, Transfer):
                raise InputError(f"transfers must hold Transfer objects; got {brief(transfer)}.")
        routes = len(self.transfers) * len(self.names)
        if routes > _MOST_ROUTES:
            raise InputError(f"Transfers × strata is {routes:,}; the limit is {_MOST_ROUTES:,}.")
        self._routes()  # which checks their labels

    def _meeting(
        self, matrices: Mapping[str, PlaceValue], known: tuple[int, int, int] | None
    ) -> tuple[tuple[str, ...], tuple[int, int, int]]:
        """The groups that the matrices are for, and the sizes that `Mixing` takes."""
        count = len(self.names)
        if not matrices:
            return (), (count, 1, 1)
        choices = {}
        before = 1
        for _, labels in self.axes:
            choices[before, len(labels), count // before // len(labels)] = labels
            before *= len(labels)
        choices[1, count, 1] = choices.get((1, count, 1), self.names)
        if known is not None and known in choices:
            return choices[known], known

        values = [read_value(key, matrix, -math.inf) for key, matrix in matrices.items()]
        named = {label for value in values if isinstance(value, Labelled) for label in value.labels}
        first = values[0]
        length = len(first.labels) if isinstance(first, Labelled) else len(np.atleast_1d(first))

        def likeness(sizes: tuple[int, int, int]) -> tuple[int, bool]:
            return len(named.intersection(choices[sizes])), len(choices[sizes]) == length

        best = max(choices, key=likeness)
        return choices[best], best

    def _replaced(self, /, **changes: PlaceValue) -> "Strata":
        """A copy with other values at its study keys."""
        current = {
            "names": dict(self.axes) or self.names,
            "contacts": self.contacts,
            "layers": self.layers,
            "transfers": self.transfers,
        }
        return Strata(**(current | changes), _sizes=self._sizes)

    def _routes(self) -> list[Route]:
        axes = self.axes or (("stratum", self.names),)
        return [Route.of(transfer, axes) for transfer in self.transfers]

    def _mixing(self, parameters: Mapping[str, Numbers] | None = None) -> Mixing:
        """Without `parameters`, every layer has the weight 1."""
        layers = [] if self.contacts is None else [Layer(self.contacts, None)]
        for name in sorted(self.layers):
            layers.append(
                Layer(self.layers[name], None if parameters is None else parameters[name])
            )
        return Mixing(self._sizes, layers)

    def _concerns(self, people: np.ndarray) -> Iterator[str]:
        """`people` is the population by place."""
        by_group = self._mixing().by_group(people).sum(axis=1)
        matrices = {f"layers.{name}": matrix for name, matrix in self.layers.items()}
        for key, matrix in (matrices | {"contacts": self.contacts}).items():
            if matrix is not None and seems_transposed(np.asarray(matrix), by_group):
                yield (
                    f"strata.{key} fits reciprocity only when it is transposed. Row a and column b "
                    "must hold the contacts of one person of group a with group b."
                )


def _checked_axes(given: Mapping[str, Sequence[str]]) -> NamedAxes:
    axes = tuple(
        (name, distinct_names(f"strata.names.{name}", labels))
        for name, labels in zip(distinct_names("strata.names", given), given.values(), strict=True)
    )
    owners: dict[str, str] = {}
    for name, labels in axes:
        if name in _COLUMNS:
            raise InputError(
                f"An axis of the strata cannot be called {name!r}: that name is taken."
            )
        for label in labels:
            if owners.setdefault(label, name) != name:
                raise InputError(
                    f"The axes {owners[label]} and {name} both have the label {label!r}. Values "
                    "and keys go by label, so rename it in one."
                )
    count = math.prod(len(labels) for _, labels in axes)
    if count > _MOST_STRATA:
        raise InputError(f"The axes make {count:,} strata; the limit is {_MOST_STRATA:,}.")
    return axes


def _matrix(key: str, given: PlaceValue, groups: tuple[str, ...]) -> Numbers:
    matrix, _ = square(key, given, groups)
    matrix = numbers(key, matrix)
    if matrix.shape != (len(groups),) * 2:
        raise InputError(
            f"{key} has shape {matrix.shape}, but there are {len(groups)} strata for it: "
            f"{listing(groups, 5)}."
        )
    return matrix
