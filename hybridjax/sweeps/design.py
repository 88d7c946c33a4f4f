"""Which scenarios a sweep runs. Their values are made on demand, so a design of any size is small."""

import abc
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import interval, numbers, whole
from ..errors import InputError, brief, one_of
from ..study.keys import expanded, shapes_the_run
from ..study.study import Study

MAX_SCENARIOS = 100_000_000
LABEL = "name"
"""A column of a table of scenarios that is carried along, and is no study key."""
_MOST_CELLS_SHOWN = 400
_MOST_POINTS_SHOWN = 4096

Columns = dict[str, np.ndarray]


class Design(abc.ABC):
    """Numbered scenarios. `given` holds the values that each key can take, or their ends."""

    def __init__(self, name: str, given: Columns, size: int) -> None:
        self.name, self.given, self.size = name, given, size
        self.keys = tuple(key for key in given if key != LABEL)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @abc.abstractmethod
    def columns(self, first: int, last: int) -> Columns:
        """The value of each key in the scenarios from `first` up to `last`."""

    def shown(self) -> np.ndarray:
        """The numbers of few enough scenarios to plot."""
        return np.sort(
            np.random.default_rng(0).choice(
                self.size, min(self.size, _MOST_POINTS_SHOWN), replace=False
            )
        )


class Grid(Design):
    """Every combination of the axes' values, with the last key changing fastest."""

    def __init__(self, axes: Columns) -> None:
        super().__init__("grid", axes, math.prod(map(len, axes.values())))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.given.values()))

    def columns(self, first: int, last: int) -> Columns:
        positions = np.unravel_index(np.arange(first, last), self.shape)
        return {
            key: values[at] for (key, values), at in zip(self.given.items(), positions, strict=True)
        }

    def picks(self) -> Columns:
        """Positions to plot: in order along the first two keys that vary, and the middle one of the rest."""
        plotted = [key for key, values in self.given.items() if len(values) > 1][:2]
        return {
            key: np.argsort(values)[:: -(-len(values) // _MOST_CELLS_SHOWN)]
            if key in plotted
            else np.array([len(values) // 2])
            for key, values in self.given.items()
        }

    def shown(self) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(np.ix_(*self.picks().values()), self.shape))


class Rows(Design):
    def __init__(self, columns: Columns) -> None:
        lengths = {key: len(values) for key, values in columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(
                f"A table of scenarios needs columns of one length; got {brief(lengths, 200)}."
            )
        super().__init__("rows", columns, max(lengths.values()))

    def columns(self, first: int, last: int) -> Columns:
        return {key: values[first:last] for key, values in self.given.items()}


class _Sampled(Design):
    @abc.abstractmethod
    def _unit(self, first: int, last: int) -> np.ndarray:
        """Points in the unit cube, a row each."""

    def columns(self, first: int, last: int) -> Columns:
        pairs = zip(self.given.items(), self._unit(first, last).T, strict=True)
        return {
            key: np.minimum(low + (high - low) * unit, high) for (key, (low, high)), unit in pairs
        }


class LatinHypercube(_Sampled):
    """SciPy's would hold every point at once, several times over. This holds four bytes a value."""

    def __init__(self, ranges: Columns, size: int, seed: int) -> None:
        super().__init__("lhs", ranges, size)
        self._seed, self._strata = seed, np.tile(np.arange(size, dtype=np.int32), (len(ranges), 1))
        np.random.default_rng([seed, 0]).permuted(self._strata, axis=1, out=self._strata)

    def _unit(self, first: int, last: int) -> np.ndarray:
        stream = np.random.PCG64([self._seed, 1]).advance(first * len(self.keys))
        within = np.random.Generator(stream).random((last - first, len(self.keys)))
        return (self._strata[:, first:last].T + within) / self.size


class Sobol(_Sampled):
    def __init__(self, ranges: Columns, size: int, seed: int) -> None:
        from scipy.stats import qmc

        super().__init__("sobol", ranges, size)
        self._engine = qmc.Sobol(len(ranges), seed=seed)  # pyright: ignore[reportCallIssue]

    def _unit(self, first: int, last: int) -> np.ndarray:
        if first < self._engine.num_generated:
            self._engine.reset()
        if first > self._engine.num_generated:
            self._engine.fast_forward(first - self._engine.num_generated)
        with warnings.catch_warnings(
            action="ignore", category=UserWarning
        ):  # a part need not be a power of two
            return self._engine.random(last - first)


def checked_design(study: Study, vary: Any, name: Any = None, samples: Any = None) -> Design:
    if hasattr(vary, "itertuples"):
        if vary.columns.has_duplicates:
            raise InputError("The table of scenarios names a column twice.")
        vary, name = {key: vary[key].to_numpy() for key in vary}, name or "rows"
    if not isinstance(vary, Mapping) or not set(vary) - {LABEL}:
        raise InputError(
            "A sweep needs keys to vary: {KEY: values} in Python, or --vary KEY=LO:HI:N."
        )
    name = one_of("design", "grid" if name is None else name, ["grid", "lhs", "sobol", "rows"])
    if (samples is None) == (name in {"lhs", "sobol"}):
        raise InputError(
            "The designs lhs and sobol need a number of samples, and the others take none."
        )
    if LABEL in vary and name != "rows":
        raise InputError(f"Only a table of scenarios can have the column {LABEL!r}.")
    vary = expanded(study, vary)
    if name == "grid":
        design = Grid({key: _values(key, given) for key, given in vary.items()})
    elif name == "rows":
        design = Rows(
            {
                k: np.array(v, object).ravel() if k == LABEL else _values(k, v)
                for k, v in vary.items()
            }
        )
    else:
        if fixed := [key for key in vary if key in {"seed", "timeline.steps"}]:
            raise InputError(
                f"{fixed[0]} is a whole number, so it cannot be sampled. Use a grid, or a table."
            )
        ranges = {key: np.array(interval(key, given)) for key, given in vary.items()}
        size = whole("samples", samples, 1, MAX_SCENARIOS)
        design = (Sobol if name == "sobol" else LatinHypercube)(ranges, size, int(study.seed))
    if design.size > MAX_SCENARIOS:
        raise InputError(
            f"The design has {design.size:,} scenarios; the limit is {MAX_SCENARIOS:,}."
        )
    return design


def corners(study: Study, design: Design) -> list[Study]:
    """The study with its keys at their lowest values, and at their highest. A value that is not valid is refused."""
    # A batched key's valid values form an interval, so its ends settle the matter. A seed is whole too.
    batched = [key for key in design.keys if not shapes_the_run(key)]
    found = [
        study.set({key: end(design.given[key]) for key in batched}) for end in (np.min, np.max)
    ]
    for key in design.keys:
        values = design.given[key]
        if shapes_the_run(key) or key == "seed":
            checked = np.unique(values[values % 1 != 0] if key == "seed" else values)
            each = [study.set({key: value}) for value in checked]
            found += each[:1] + each[-1:]
    return found


def _values(key: str, given: Any) -> np.ndarray:
    """A list of values, or the text `LO:HI:N` for N evenly spaced ones, or `A,B,C`."""
    if isinstance(given, str):
        try:
            parts = [float(part) for part in given.split(":" if ":" in given else ",")]
        except ValueError:
            parts = []
        if not parts or (":" in given and len(parts) != 3):
            raise InputError(
                f"The values of {key} must be LO:HI:N, such as 0.01:0.05:20; got {brief(given)}."
            )
        if ":" in given:
            low, high = numbers(f"The range of {key}", parts[:2], -math.inf)
            return np.linspace(
                low, high, whole(f"N in the range of {key}", parts[2], 1, MAX_SCENARIOS)
            )
        given = parts
    values = np.atleast_1d(numbers(key, given, -math.inf))
    if values.ndim != 1:
        raise InputError(f"The values of {key} must be a flat list; got shape {values.shape}.")
    return values
