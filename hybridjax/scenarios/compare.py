"""Named scenarios, each run on the same draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..aliases import KeyValues, Options
from ..arrays import distinct_names, number
from ..ensembles.ensemble import Ensemble, ensemble
from ..errors import ComputationError, InputError, brief
from ..notes import warn
from ..simulation.futures import USUAL_FUTURES
from ..simulation.results.result import MEASURES
from ..simulation.simulate import check_study
from ..study.draws import Draws, DrawsLike, checked_draws, overlapping
from ..study.options import options_for
from ..study.past import warn_of_changed_past
from ..study.review import why_idle
from ..study.study import Study

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure

DEFAULTS: Options = {"level": 0.9}

ScenariosLike: TypeAlias = Any
"""Changes by name, as study keys or as whole studies; or a table with a row a scenario."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        runs: For each scenario, its runs. Those at one position share a draw and a seed.
        level: The probability of every interval and band.
    """

    runs: dict[str, Ensemble]
    level: float

    def __repr__(self) -> str:
        return f"Comparison({list(self.runs)})"

    def to_pandas(self) -> pd.DataFrame:
        """A row for each `scenario` and `outcome`, with its `mean` from `lower` to `upper`.

        `difference` is the scenario less the first, draw by draw, from `difference_lower` to
        `difference_upper`. `share_lower` is the share of the draws in which it is below the first.
        A study without outcomes is compared by its measures.
        """
        first, *_ = self.runs.values()
        is_ok = self._is_ok()
        rows = []
        for scenario, runs in self.runs.items():
            for outcome in first.study.outcomes or MEASURES:
                values = runs.measures[outcome][is_ok]
                gains = values - first.measures[outcome][is_ok]
                row = (*self._spread(values), *self._spread(gains), np.mean(gains < 0))
                rows.append((scenario, outcome, *row))
        columns = ["scenario", "outcome", "mean", "lower", "upper"]
        columns += ["difference", "difference_lower", "difference_upper", "share_lower"]
        return pd.DataFrame(rows, columns=columns)

    def curves(self, *compartments: str) -> pd.DataFrame:
        """These compartments' total, or the infected's: `median`, `lower` and `upper` by `time`."""
        tables = []
        for scenario, runs in self.runs.items():
            totals = runs.total(*compartments)[self._is_ok()]
            lower, median, upper = np.quantile(totals, [self._tail, 0.5, 1 - self._tail], axis=0)
            table = {"scenario": scenario, "time": runs.times}
            if runs.study.timeline.date is not None:
                table["date"] = runs.study.timeline._calendar.dates(runs.times)
            tables.append(pd.DataFrame(table | {"median": median, "lower": lower, "upper": upper}))
        return pd.concat(tables, ignore_index=True)

    def plot(self, *compartments: str) -> "Figure":
        """Each scenario's curve with its band."""
        from .plots import plot_curves

        first, *_ = self.runs.values()
        label = " + ".join(compartments) or "Infected"
        return plot_curves(self.curves(*compartments), label, first.study.timeline.unit)

    @property
    def _tail(self) -> float:
        return (1 - self.level) / 2

    def _is_ok(self) -> np.ndarray:
        """A draw that failed in any scenario is left out of all, so that the rest stay paired."""
        return np.all([runs.status == "ok" for runs in self.runs.values()], axis=0)

    def _spread(self, values: np.ndarray) -> tuple[float, ...]:
        return values.mean(), *np.quantile(values, [self._tail, 1 - self._tail])


def compare(
    study: Study,
    scenarios: ScenariosLike = None,
    *,
    draws: DrawsLike = None,
    replicates: int | None = None,
    level: float | None = None,
    workers: int | None = None,
    client: "Client | str | None" = None,
) -> Comparison:
    """Run each scenario on the same draws, and take their differences from the first draw by draw.

    An argument that is left out comes from the study file's `[compare]` table.

    Args:
        study: What the scenarios change. Its outcomes are compared, and its `[solver]` applies.
        scenarios: By name, either values by study key or a whole `Study`. Or a DataFrame with a
            column `name` and a column for each key, where NaN keeps the study's value.
        draws: A `Fit`, or a table with a column a study key and a row a joint draw.
        replicates: How many runs of each, for a random study; one a draw by default. With drift
            or noisy reports and no draws, 200.
        level: The probability of the intervals; 0.9.
        workers: As for `sweep`, like `client`.
    """
    check_study(study)
    options = DEFAULTS | options_for(
        study, "compare", scenarios=scenarios, draws=draws, replicates=replicates, level=level
    )
    level = float(number("level", options["level"], 0.01, 0.9999))
    changes = _by_name(options.get("scenarios"))
    drawn = checked_draws(study, options.get("draws")) or Draws((), np.zeros((0, 1)))
    studies = {name: _scenario(study, name, own) for name, own in changes.items()}
    is_noisy = any(one._is_noisy for one in studies.values())
    count = options.get("replicates", USUAL_FUTURES if is_noisy and not drawn.keys else drawn.count)
    runs = {}
    for name, scenario in studies.items():
        change = changes[name]
        if isinstance(change, Study):
            keys = _changed_keys(study, scenario, drawn.keys)
        else:
            keys = list(change)
        _warn_of_idle_keys(study, scenario, name, keys)
        moved = [key for key in keys if _differs(study, scenario, key.removesuffix(".*"))]
        warn_of_changed_past([study, scenario], moved, f"The scenario {name!r}")
        own = drawn.beside(keys, f"The scenario {name!r}", study)
        columns = dict(zip(own.keys, own.values, strict=True))
        plain = scenario._without_options("ensemble")
        runs[name] = ensemble(plain, count, draws=columns or None, workers=workers, client=client)
    comparison = Comparison(runs, level)
    if not comparison._is_ok().any():
        raise ComputationError("No draw could be solved in all of the scenarios.")
    return comparison


def _changed_keys(study: Study, scenario: Study, drawn: Sequence[str]) -> list[str]:
    """The parameters and drawn values in which a scenario that is a whole study differs."""
    keys = [f"parameters.{name}" for name in study.parameters if name in scenario.parameters]
    undrawn = [key for key in keys if not overlapping(study, [key], drawn)]
    return [key for key in [*undrawn, *drawn] if _differs(study, scenario, key)]


def _differs(study: Study, scenario: Study, key: str) -> bool:
    try:
        return bool(np.any(study.get(key) != scenario.get(key)))
    except ValueError:  # one of them lacks the key, or the shapes differ
        return True


def _warn_of_idle_keys(study: Study, scenario: Study, name: str, keys: Sequence[str]) -> None:
    """A key that only repeats the study's own value asks for no change."""
    for key in keys:
        reason = why_idle(scenario, key)
        if reason is not None and _differs(study, scenario, key.removesuffix(".*")):
            warn(f"In the scenario {name!r}, {key} changes nothing: {reason}.")


def _by_name(given: ScenariosLike) -> dict[str, KeyValues | Study]:
    given = given() if callable(given) else given
    is_columns = isinstance(given, Mapping) and all(
        np.ndim(column) == 1 for column in given.values()
    )
    if isinstance(given, pd.DataFrame) or (given and is_columns):
        table = pd.DataFrame(given)
        names = table.pop("name") if "name" in table else np.arange(len(table)) + 1
        rows = [row.dropna().to_dict() for _, row in table.iterrows()]
        return dict(zip(distinct_names("scenarios", names), rows, strict=True))
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            "Name the scenarios: {NAME: {KEY: VALUE}} in Python, or --scenarios FILE with a column "
            "`name` and a column for each study key."
        )
    return {str(name): changes for name, changes in given.items()}


def _scenario(study: Study, name: str, changes: object) -> Study:
    if not isinstance(changes, Study | Mapping):
        raise InputError(
            f"The scenario {name!r} must be values by study key, or a Study; got {brief(changes)}."
        )
    try:
        scenario = changes if isinstance(changes, Study) else study.set(changes)
    except InputError as error:
        raise InputError(f"In the scenario {name!r}: {error}") from None
    if list(scenario.outcomes) != list(study.outcomes):
        raise InputError(f"The scenario {name!r} must have the same outcomes as the study.")
    return scenario
