"""Which scenarios a sweep runs. Values are made on demand, so a design of any size is small."""

import abc
import math
import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..aliases import NumbersLike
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
"""Values by study key, or by the name of a measure."""
UnitPoints = Float[np.ndarray, "scenario key"]
"""Points in the unit cube."""
Vary = NumbersLike
"""The argument `vary`, not yet checked: values by study key, or a DataFrame."""


class Design(abc.ABC):
    """Numbered scenarios. `given` holds the values that each key can take, or their ends."""

    def __init__(self, name: str, given: Columns, size: int) -> None:
        self.name = name
        self.given = given
        self.size = size
        self.keys = tuple(key for key in given if key != LABEL)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @abc.abstractmethod
    def columns(self, first: int, last: int) -> Columns:
        """The value of each key in the scenarios from `first` up to `last`."""

    def shown(self) -> np.ndarray:
        """The numbers of few enough scenarios to plot."""
        count = min(self.size, _MOST_POINTS_SHOWN)
        return np.sort(np.random.default_rng(0).choice(self.size, count, replace=False))


class Grid(Design):
    """Every combination of the axes' values, with the last key changing fastest."""

    def __init__(self, axes: Columns) -> None:
        super().__init__("grid", axes, math.prod(map(len, axes.values())))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.given.values()))

    def columns(self, first: int, last: int) -> Columns:
        positions = np.unravel_index(np.arange(first, last), self.shape)
        return {key: self.given[key][at] for key, at in zip(self.given, positions, strict=True)}

    def picks(self) -> Columns:
        """Positions to plot: sorted along the first two keys that vary, and midway in the rest."""
        varying = [key for key, values in self.given.items() if len(values) > 1]
        picks = {}
        for key, values in self.given.items():
            if key in varying[:2]:
                stride = math.ceil(len(values) / _MOST_CELLS_SHOWN)
                picks[key] = np.argsort(values)[::stride]
            else:
                picks[key] = np.array([len(values) // 2])
        return picks

    def shown(self) -> np.ndarray:
        positions = np.ix_(*self.picks().values())
        return np.asarray(np.ravel_multi_index(positions, self.shape))


class Rows(Design):
    """A table with a row a scenario."""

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
    """Points spread over a range of each key."""

    @abc.abstractmethod
    def _unit_points(self, first: int, last: int) -> UnitPoints: ...

    def columns(self, first: int, last: int) -> Columns:
        columns = {}
        for key, shares in zip(self.given, self._unit_points(first, last).T, strict=True):
            lower, upper = self.given[key]
            # Rounding must not take a value past its end, where it may not be valid.
            columns[key] = np.minimum(lower + (upper - lower) * shares, upper)
        return columns


class LatinHypercube(_Sampled):
    """It holds four bytes a value. SciPy's would hold every point at once, several times over."""

    def __init__(self, ranges: Columns, size: int, seed: int) -> None:
        super().__init__("lhs", ranges, size)
        self._seed = seed
        self._strata = np.tile(np.arange(size, dtype=np.int32), (len(ranges), 1))
        np.random.default_rng([seed, 0]).permuted(self._strata, axis=1, out=self._strata)

    def _unit_points(self, first: int, last: int) -> UnitPoints:
        # Skipping the earlier scenarios' draws makes a point the same in whatever part it falls.
        stream = np.random.PCG64([self._seed, 1]).advance(first * len(self.keys))
        within_stratum = np.random.Generator(stream).random((last - first, len(self.keys)))
        return (self._strata[:, first:last].T + within_stratum) / self.size


class Sobol(_Sampled):
    def __init__(self, ranges: Columns, size: int, seed: int) -> None:
        from scipy.stats import qmc

        super().__init__("sobol", ranges, size)
        self._engine = qmc.Sobol(len(ranges), seed=seed)  # pyright: ignore[reportCallIssue]

    def _unit_points(self, first: int, last: int) -> UnitPoints:
        if first < self._engine.num_generated:
            self._engine.reset()
        if first > self._engine.num_generated:
            self._engine.fast_forward(first - self._engine.num_generated)
        # SciPy warns of a count that is no power of two, which a part need not be.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return self._engine.random(last - first)


def checked_design(study: Study, vary: Vary, name: object, samples: object) -> Design:
    is_table = hasattr(vary, "itertuples")  # asking pandas would import it
    if is_table:
        if vary.columns.has_duplicates:
            raise InputError("The table of scenarios names a column twice.")
        vary = {key: vary[key].to_numpy() for key in vary}
        name = name or "rows"
    if not isinstance(vary, Mapping) or not set(vary) - {LABEL}:
        raise InputError(
            "A sweep needs keys to vary: {KEY: values} in Python, or --vary KEY=LO:HI:N."
        )
    name = one_of("design", "grid" if name is None else name, ["grid", "lhs", "sobol", "rows"])
    is_sampled = name in {"lhs", "sobol"}
    if is_sampled != (samples is not None):
        raise InputError(
            "The designs lhs and sobol need a number of samples, and the others take none."
        )
    if LABEL in vary and name != "rows":
        raise InputError(f"Only a table of scenarios can have the column {LABEL!r}.")
    vary = expanded(study, vary)
    if is_sampled:
        design = _sampled_design(name, vary, samples, int(study.seed))
    else:
        columns = {key: _checked_values(key, given) for key, given in vary.items()}
        design = Grid(columns) if name == "grid" else Rows(columns)
    if design.size > MAX_SCENARIOS:
        raise InputError(
            f"The design has {design.size:,} scenarios; the limit is {MAX_SCENARIOS:,}."
        )
    return design


def _sampled_design(name: str, vary: Mapping[str, object], samples: object, seed: int) -> Design:
    for key in vary:
        if key in {"seed", "timeline.steps"}:
            raise InputError(
                f"{key} is a whole number, so it cannot be sampled. Use a grid, or a table."
            )
    ranges = {key: np.array(interval(key, given)) for key, given in vary.items()}
    size = whole("samples", samples, 1, MAX_SCENARIOS)
    kind = Sobol if name == "sobol" else LatinHypercube
    return kind(ranges, size, seed)


def _checked_values(key: str, given: NumbersLike) -> np.ndarray:
    if key == LABEL:
        return np.array(given, object).ravel()
    if isinstance(given, str):
        return _values_from_text(key, given)
    values = np.atleast_1d(numbers(key, given, -math.inf))
    if values.ndim != 1:
        raise InputError(f"The values of {key} must be a flat list; got shape {values.shape}.")
    return values


def _values_from_text(key: str, text: str) -> np.ndarray:
    """`LO:HI:N` for N evenly spaced values, or `A,B,C`."""
    is_range = ":" in text
    try:
        parts = [float(part) for part in text.split(":" if is_range else ",")]
    except ValueError:
        parts = []
    if not parts or (is_range and len(parts) != 3):
        raise InputError(
            f"The values of {key} must be LO:HI:N, such as 0.01:0.05:20; got {brief(text)}."
        )
    if not is_range:
        return numbers(key, parts, -math.inf)
    *ends, count = parts
    lower, upper = numbers(f"The range of {key}", ends, -math.inf)
    return np.linspace(lower, upper, whole(f"N in the range of {key}", count, 1, MAX_SCENARIOS))


def extreme_studies(study: Study, design: Design) -> list[Study]:
    """The study with its keys at their lowest values, and at their highest.

    A value that is not valid is refused, since the study cannot be set to it.
    """
    # A batched key's valid values form an interval, so its ends settle the matter.
    batched = [key for key in design.keys if not shapes_the_run(key)]
    extremes = [
        study.set({key: np.min(design.given[key]) for key in batched}),
        study.set({key: np.max(design.given[key]) for key in batched}),
    ]
    for key in design.keys:
        values = design.given[key]
        if key == "seed":  # it must be whole too
            in_doubt = values[values % 1 != 0]
        elif shapes_the_run(key):
            in_doubt = values
        else:
            continue
        studies = [study.set({key: value}) for value in np.unique(in_doubt)]
        if studies:
            extremes += [studies[0], studies[-1]]
    return extremes
