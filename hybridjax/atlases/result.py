"""What `atlas` returns, and the questions that it answers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import number
from ..errors import InputError, listing, one_of
from ..simulation.error_control import Level
from ..study.keys import entries_at
from ..study.ordering import as_they_act
from ..study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def ends_table(keys: Iterable[str], lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
    columns = {}
    for key, own_lower, own_upper in zip(keys, lower, upper, strict=True):
        columns |= {f"{key}.lower": own_lower, f"{key}.upper": own_upper}
    return columns


@dataclass(frozen=True, eq=False, repr=False)
class Atlas:
    """What `atlas` returns.

    Attributes:
        cells: A row for each: `KEY.lower` and `KEY.upper`, the measures and outcomes, `feasible` if
            there are constraints, and `error` and `status` as in a sweep. A cell that is thinner
            than the error of its edges is `"inaccurate"`, and is never taken for the best.
        unexplored: The boxes that `max_cells` left. With the cells, they tile the whole.
        edge_error: The solver's largest error in an edge, for each key and in its unit.
    """

    cells: pd.DataFrame
    unexplored: pd.DataFrame
    edge_error: dict[str, float]
    _study: Study
    _ranges: dict[str, tuple[float, float]]
    _goal: str
    _excess: np.ndarray
    _level: Level

    def __repr__(self) -> str:
        cells = f"{len(self.cells):,} cells{'' if self.complete else ', incomplete'}"
        return f"Atlas({cells}, cost={self.cost:.6g}, best={self.best})"

    @property
    def complete(self) -> bool:
        """Whether the cells fill the box. Only then is `best` the global optimum."""
        return self.unexplored.empty

    @property
    def best(self) -> dict[str, float]:
        """The centre of the feasible cell of least cost; of the roomiest, if several tie."""
        return self._centre(self._best_row)

    @property
    def cost(self) -> float:
        """What is minimised, in that cell."""
        return float(self._costs[self._best_row])

    @property
    def feasible(self) -> bool:
        """Whether the constraints hold there. If they hold nowhere, `best` comes nearest."""
        return bool(self._excess[self._best_row] <= 0)

    def roomiest(self, within: float = 0.01) -> dict[str, float]:
        """The centre of the widest feasible cell whose cost is within this share of the least.

        A cell is as wide as its narrowest side, taken as a share of that key's range.
        """
        return self._centre(self._roomiest_row(float(number("within", within))))

    def at(self, values: Mapping[str, float]) -> pd.Series:
        """The row of the cell that holds these thresholds."""
        return self.cells.iloc[self._row_at(values)]

    def leeway(self, values: Mapping[str, float] | None = None) -> dict[str, float]:
        """How far each of these thresholds, or the best, may be off with no decision changed.

        The edge of the box counts as a change.
        """
        values = self.best if values is None else values
        lower, upper = self._ends(self.cells.iloc[[self._row_at(values)]])
        point = np.array([[values[key]] for key in self._ranges], float)
        room = np.minimum(point - lower, upper - point)
        return dict(zip(self._ranges, room.ravel().tolist(), strict=True))

    def pareto(self, first: str | None = None, second: str | None = None) -> pd.DataFrame:
        """The feasible cells that no other beats on both columns, in rising order of the second.

        By default they are `infection` and `restriction` if the study's cost weighs restriction,
        and else `peak_infected` and the time for which the first varied rule is on.
        """
        usual = self._trade_off
        first = one_of("column of the atlas:", first or usual[0], self._measures)
        second = one_of("column of the atlas:", second or usual[1], self._measures)
        roomiest_first = np.argsort(-self._room, kind="stable")
        feasible = self.cells.iloc[roomiest_first[self._excess[roomiest_first] <= 0]]
        return undominated(feasible, first, second)

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `cells`."""
        return self.cells.copy()

    def plot(self, column: str | None = None) -> "Figure":
        """A column, or what is minimised, over the first two keys. Any others are at their best."""
        from .plots import plot_cells

        column = one_of("column of the atlas:", column or self._goal, self._measures)
        lower, upper = self._ends(self.cells)
        best = np.array(list(self.best.values()))[:, None]
        is_shown = ((lower <= best) & (best <= upper))[2:].all(axis=0)
        marks = {"best": self.best, "roomiest within 1%": self.roomiest()}
        return plot_cells(self.cells.loc[is_shown], self._ranges, column, marks)

    @property
    def _measures(self) -> list[str]:
        names = self.cells.columns[2 * len(self._ranges) :]
        return [name for name in names if name not in {"feasible", "error", "status"}]

    @property
    def _trade_off(self) -> tuple[str, str]:
        if "restriction" in self._measures:
            return "infection", "restriction"
        text = f"time_on({next(iter(self._ranges)).split('.')[1]})"
        names = [name for name, own in self._study.outcomes.items() if own == text]
        second = next((name for name in (*names, text) if name in self._measures), self._goal)
        return "peak_infected" if "peak_infected" in self._measures else self._goal, second

    @property
    def _costs(self) -> np.ndarray:
        return np.nan_to_num(self.cells[self._goal].to_numpy(), nan=np.inf, posinf=np.inf)

    @property
    def _room(self) -> np.ndarray:
        return self._widths(self.cells).min(axis=0)

    @property
    def _best_row(self) -> int:
        return self._roomiest_row(1e-12)

    def _roomiest_row(self, within: float) -> int:
        excess = np.where(np.isfinite(self._costs) & ~np.isnan(self._excess), self._excess, np.inf)
        costs = np.where(excess <= excess.min(), self._costs, np.inf)
        is_near = costs <= costs.min() + within * abs(costs.min())
        return int(np.argmax(np.where(is_near, self._room, -1.0)))

    def _ends(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        ends = table.iloc[:, : 2 * len(self._ranges)].to_numpy(float).T
        return ends[::2], ends[1::2]

    def _widths(self, table: pd.DataFrame) -> np.ndarray:
        lower, upper = self._ends(table)
        return (upper - lower) / np.diff(list(self._ranges.values()))

    def _share(self, table: pd.DataFrame) -> np.ndarray:
        """Of the whole box, for each row."""
        return self._widths(table).prod(axis=0)

    def _centre(self, row: int) -> dict[str, float]:
        lower, upper = self._ends(self.cells.iloc[[row]])
        centre = in_order(self._study, dict(zip(self._ranges, (lower + upper) / 2, strict=True)))
        return {key: value.item() for key, value in centre.items()}

    def _row_at(self, values: Mapping[str, float]) -> int:
        if not isinstance(values, Mapping) or set(values) != set(self._ranges):
            raise InputError(
                f"A point of this atlas has a value for each of {listing(self._ranges)}."
            )
        is_inside = np.ones(len(self.cells), bool)
        for (key, ends), lower, upper in zip(
            self._ranges.items(), *self._ends(self.cells), strict=True
        ):
            value = float(number(key, values[key], *ends))
            if self._study.policy[key.split(".")[1]]._sign > 0:
                is_inside &= (lower <= value) & ((value < upper) | (upper == ends[1]))
            else:
                is_inside &= ((lower < value) | (lower == ends[0])) & (value <= upper)
        if not is_inside.any():
            raise InputError("Those thresholds are in a box that the atlas has left unexplored.")
        return int(np.argmax(is_inside))


def undominated(table: pd.DataFrame, first: str, second: str) -> pd.DataFrame:
    """The rows with less of the first than all that have less of the second."""
    # Two sums of the same days may differ by rounding, which must not set them apart.
    pair = table.loc[:, [first, second]].to_numpy(float).T
    firsts, seconds = np.round(
        pair / (np.abs(pair).max(axis=1, keepdims=True, initial=0) + 1e-300), 12
    )
    order = np.lexsort((firsts, seconds))
    lowest_before = np.minimum.accumulate(np.append(np.inf, firsts[order]))[:-1]
    return table.iloc[order[firsts[order] < lowest_before]]


def in_order(study: Study, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """An `off_threshold` past its threshold acts as if it were at it, and only that is valid."""
    ordered = as_they_act(study, values)
    for key in values:
        table, name, field, *_ = key.split(".")
        if field != "off_threshold":
            continue
        rule = study.policy[name]
        limit = np.inf
        is_fixed = own = entries_at(study, key)
        for other in values:
            if other.split(".")[:3] == [table, name, "threshold"]:
                entries = entries_at(study, other)
                is_fixed = is_fixed & ~entries
                if np.any(own & entries):
                    limit = np.minimum(limit, rule._sign * values[other])
        fixed = np.where(is_fixed, rule._sign * rule.threshold, np.inf).min()
        ordered[key] = rule._sign * np.minimum(rule._sign * values[key], np.minimum(limit, fixed))
    return ordered
