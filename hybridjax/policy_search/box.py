"""The ranges that a search may take its values from."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..aliases import ArrayLibrary, Numbers
from ..arrays import interval, is_traced, library_for
from ..errors import InputError
from ..study.keys import expanded, shapes_the_run
from ..study.ordering import ranges_in_order
from ..study.study import Study

Point = Float[np.ndarray, " key"]
"""In the unit cube."""
Points = Float[np.ndarray, "point key"]

_MOST_KEYS = 1000


class Box(eqx.Module):
    """The ranges of the keys, as the unit cube. A range of more than two decades is logarithmic."""

    keys: tuple[str, ...] = eqx.field(static=True)
    lower: np.ndarray
    upper: np.ndarray
    chains: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    """The positions of thresholds that must rise from tier to tier."""

    def _is_logarithmic(self) -> Numbers:
        return (self.lower > 0) & (self.upper > 100 * self.lower)

    def _ratio(self, xp: ArrayLibrary) -> Numbers:
        """Upper over lower. For a linear range it is 2, so that the unused branch stays finite."""
        is_logarithmic = self._is_logarithmic()
        return xp.where(is_logarithmic, self.upper, 2.0) / xp.where(is_logarithmic, self.lower, 1.0)

    def values(self, points: Numbers, xp: ArrayLibrary = np) -> Numbers:
        """The keys' values at one point or at many."""
        logarithmic = self.lower * self._ratio(xp) ** points
        linear = self.lower + (self.upper - self.lower) * points
        values = xp.where(self._is_logarithmic(), logarithmic, linear)
        if not self.chains:
            return values
        columns = list(xp.moveaxis(values, -1, 0))
        for chain in self.chains:
            ordered = xp.sort(xp.stack([columns[at] for at in chain]), axis=0)
            for at, column in zip(chain, ordered, strict=True):
                columns[at] = column
        return xp.stack(columns, axis=-1)

    def in_order(self, point: Point) -> Point:
        """The point with the same values, whose thresholds need no sorting."""
        return self.point(self.values(point)) if self.chains else point

    def applied(self, study: Study, point: Numbers) -> Study:
        """The study at a point. A list whose entries are all searched is set in one go."""
        values = self.values(point, library_for(point))
        if not is_traced(values):
            values = np.clip(values, self.lower, self.upper)
        by_key = dict(zip(self.keys, range(len(self.keys)), strict=True))
        whole_lists = {}
        for parent in dict.fromkeys(key[:-2] for key in self.keys if key.endswith(".0")):
            entries = list(expanded(study, {f"{parent}.*": None}))
            is_flat = np.shape(study.get(parent)) == (len(entries),) and entries[0] == f"{parent}.0"
            if is_flat and by_key.keys() >= set(entries):
                whole_lists[parent] = values[np.array([by_key.pop(key) for key in entries])]
        return study.set(whole_lists | {key: values[at] for key, at in by_key.items()})

    def columns(self, points: Points) -> dict[str, np.ndarray]:
        return dict(zip(self.keys, self.values(points).T, strict=True))

    def named(self, point: Point) -> dict[str, float]:
        values = np.clip(self.values(point), self.lower, self.upper)
        return dict(zip(self.keys, values.tolist(), strict=True))

    def point(self, values: Float[np.ndarray, " key"]) -> Point:
        """The one that is nearest to these values."""
        is_logarithmic = self._is_logarithmic()
        values = np.clip(values, self.lower, self.upper)
        growth = np.where(is_logarithmic, values, 1.0) / np.where(is_logarithmic, self.lower, 1.0)
        logarithmic = np.log(growth) / np.log(self._ratio(np))
        linear = (values - self.lower) / (self.upper - self.lower)
        return np.where(is_logarithmic, logarithmic, linear)


def checked_box(study: Study, vary: object) -> Box:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("Name the keys to search: {KEY: (LO, HI)} in Python, or --vary KEY=LO:HI.")
    ranges = {}
    for key, given in expanded(study, vary).items():
        ranges[key] = interval(key, given)
        if shapes_the_run(key) or key == "seed":
            raise InputError(
                f"{key} cannot be searched, since all the runs of a search share it. Sweep it."
            )
    if len(ranges) > _MOST_KEYS:
        raise InputError(
            f"There are {len(ranges):,} values to search; the limit is {_MOST_KEYS:,}."
        )
    ranges, chains = ranges_in_order(study, ranges)
    lower, upper = np.transpose(list(ranges.values()))
    positions = tuple(tuple(map(list(ranges).index, chain)) for chain in chains)
    return Box(tuple(ranges), lower, upper, positions)
