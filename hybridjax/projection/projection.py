"""A town informs a region, as in Doussin, Adam & Georges 2021.

The town is calibrated to the region while the measures hold. They are then lifted, and the β that
the town's new cases amount to is handed back to the region.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..agents.town import TOWN
from ..aliases import Options
from ..arrays import whole
from ..ensembles.ensemble import Ensemble, ensemble
from ..errors import ComputationError, InputError
from ..models.hospital import HOSPITAL
from ..notes import silenced
from ..simulation.results.inner import in_force
from ..simulation.results.result import Result
from ..simulation.simulate import check_study, simulate
from ..study.options import options_for
from ..study.study import Study
from ..study.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: Options = {"replicates": 30}

_QUANTILES = (0.05, 0.95)
_QUANTITIES = {"infected": ("Iu", "Id"), "ward": ("H",), "intensive care": ("U",)}
_LEAST_CASES = 30
"""A replicate with fewer infected person-days after the lifting says nothing about β."""

_People = dict[str, np.ndarray]
"""The people in each compartment of the fitted region, on each of the town's days."""


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """What `project` returns.

    Attributes:
        contagion: The town's calibrated parameter.
        rmse: Of the town's mean infected from the region's, scaled, while the measures held.
        town: By `date`: the `target`, and the `mean`, `lower` and `upper` of the town's infected.
        beta_before: The regional β that the town amounts to under the measures, over all
            replicates.
        beta_after: That after the lifting.
        betas: The same for each replicate that still had cases.
        region: By `date` and `quantity` after the lifting: the `lower`, `central` and `upper`
            projection, and what the `fit` says happened. The band runs from the 5% to the 95%
            quantile of `betas`.
        runs: The town's replicates.
    """

    contagion: float
    rmse: float
    town: pd.DataFrame
    beta_before: float
    beta_after: float
    betas: np.ndarray
    region: pd.DataFrame
    runs: Ensemble

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `region`."""
        return self.region.copy()

    def plot(self) -> "Figure":
        """The town against its target, and the region's projection."""
        from .plots import plot_projection

        return plot_projection(self.town, self.region)


def project(
    town: Study, region: Study, *, lifted: int | None = None, replicates: int | None = None
) -> Projection:
    """Calibrate a town to a region under measures, and project the region with the β after them.

    Args:
        town: A study of the model `TOWN` with a calendar, whose policy lifts the measures.
        region: A fitted study of the model `HOSPITAL` that covers the town's dates, such as
            `fit.study`.
        lifted: The town's day on which the measures lift; from its file's `[project]` table.
        replicates: Runs of the town for each trial; 30.
    """
    _check_studies(town, region)
    offset = _days_between(region, town)
    options = DEFAULTS | options_for(town, "project", lifted=lifted, replicates=replicates)
    town = town.replace(timeline=town.timeline.replace(resolution=1))
    days = np.asarray(town.timeline.times)
    lifted = whole("project.lifted", options.get("lifted"), 2, len(days) - 3)
    replicates = whole("project.replicates", options["replicates"], 2, 10_000)

    fitted = simulate(region, times=days + offset)
    people = {name: np.asarray(fitted[name])[:, 0] for name in HOSPITAL.compartments}
    residents = sum(float(np.sum(count)) for count in town.initial.values())
    scale = residents / sum(people[name][0] for name in HOSPITAL.living)
    target = scale * (people["Iu"] + people["Id"])
    town = _started_at(town, residents, susceptible=scale * people["S"][0], infected=target[0])

    contagion, rmse = _calibrated(town, target[: lifted + 1], replicates)
    runs = _runs(town, contagion, replicates)
    undetected = people["Iu"][lifted] / (people["Iu"][lifted] + people["Id"][lifted])
    betas = _regional_betas(runs, residents, undetected, lifted)

    dates = town.timeline._calendar.dates(days)
    later = _region_from(region, fitted, people, days + offset, lifted)
    paths = [
        simulate(later.set({"parameters.beta": beta}), times=days[lifted:] + offset)
        for beta in (betas.after, *np.quantile(betas.by_replicate, _QUANTILES))
    ]
    return Projection(
        contagion=contagion,
        rmse=rmse,
        town=_town_table(dates, target, runs),
        beta_before=betas.before,
        beta_after=betas.after,
        betas=betas.by_replicate,
        region=_region_table(dates, people, paths, lifted),
        runs=runs,
    )


def _check_studies(town: Study, region: Study) -> None:
    check_study(town)
    check_study(region)
    is_town = getattr(town.model, "compartments", None) == TOWN.compartments
    is_hospital = getattr(region.model, "flows", None) == HOSPITAL.flows
    if not (is_town and is_hospital):
        raise InputError(
            'project needs a study of the model "town", and a fitted one of the model "hospital".'
        )
    if town.timeline.date is None or region.timeline.date is None or region.shape != (1,):
        raise InputError("project needs timeline.date in both studies, and one region.")
    if town.timeline._calendar.days != 1 or region.timeline._calendar.days != 1:
        raise InputError("project needs both studies in days.")


def _days_between(first: Study, second: Study) -> int:
    """From time 0 of the one to time 0 of the other."""
    assert first.timeline.date is not None
    assert second.timeline.date is not None
    return (second.timeline.date - first.timeline.date).days


def _started_at(town: Study, residents: float, susceptible: float, infected: float) -> Study:
    """The town with these numbers, rounded to whole people. The rest have recovered."""
    symptomatic = round(infected * float(np.mean(town.parameters["symptomatic"])))
    initial = {
        "S": round(susceptible),
        "A": round(infected) - symptomatic,
        "I": symptomatic,
        "R": residents - round(susceptible) - round(infected),
    }
    return town.replace(initial=initial)


def _runs(town: Study, contagion: float, replicates: int) -> Ensemble:
    return ensemble(town.set({"parameters.contagion": contagion}), replicates, progress=False)


def _calibrated(town: Study, target: np.ndarray, replicates: int) -> tuple[float, float]:
    """The contagion at which the town's mean infected best follow `target`, and the RMSE there."""
    days = np.asarray(town.timeline.times)[: len(target)]
    town = town.replace(timeline=town.timeline.replace(times=days))

    def rmse(contagion: float) -> float:
        with silenced():  # this town ends before the measures lift, which is no fault of the user's
            infected = _runs(town, contagion, replicates).total().mean(axis=0)
        return float(np.sqrt(np.mean((infected - target) ** 2)))

    # Every trial uses the same seeds, so the error is nearly smooth, and two grids will do.
    best = float(np.mean(town.parameters["contagion"]))
    for reach in (3.0, 1.3):
        trials = best * np.geomspace(1 / reach, reach, 7)
        errors = [rmse(trial) for trial in trials]
        best = float(trials[np.argmin(errors)])
    return best, rmse(best)


class _Betas(NamedTuple):
    before: float
    after: float
    by_replicate: np.ndarray
    """After the lifting, for each replicate that still had cases."""


def _regional_betas(runs: Ensemble, residents: float, undetected: float, lifted: int) -> _Betas:
    """The β at which the regional model would give the town's new cases.

    Only the undetected transmit in that model, so the town's cases count at that share.
    """
    infected = runs.total()
    susceptible = runs.total("S")
    new_cases = -np.diff(susceptible)
    cases_per_beta = (undetected * infected * susceptible / residents)[:, :-1]
    has_cases = infected[:, lifted:-1].sum(axis=1) >= _LEAST_CASES
    if has_cases.sum() < 2:
        raise ComputationError(
            "The town's epidemic died out before the measures lifted. Use a larger town."
        )

    def beta_over(days: slice) -> float:
        return float(new_cases[:, days].sum() / cases_per_beta[:, days].sum())

    later_cases = new_cases[has_cases, lifted:].sum(axis=1)
    later_cases_per_beta = cases_per_beta[has_cases, lifted:].sum(axis=1)
    return _Betas(
        before=beta_over(slice(lifted)),
        after=beta_over(slice(lifted, None)),
        by_replicate=later_cases / later_cases_per_beta,
    )


def _region_from(
    region: Study, fitted: Result, people: _People, times: np.ndarray, lifted: int
) -> Study:
    """The region from the lifting on, with its parameters held as they then were."""
    initial = {name: counts[lifted] for name, counts in people.items()}
    parameters = region.parameters | in_force(fitted, times[lifted])
    return Study(HOSPITAL, initial, parameters, Timeline(times[[lifted, -1]]))


def _town_table(dates: np.ndarray, target: np.ndarray, runs: Ensemble) -> pd.DataFrame:
    infected = runs.total()
    lower, upper = np.quantile(infected, _QUANTILES, axis=0)
    mean = infected.mean(axis=0)
    return pd.DataFrame(
        {"date": dates, "target": target, "mean": mean, "lower": lower, "upper": upper}
    )


def _region_table(
    dates: np.ndarray, people: _People, paths: list[Result], lifted: int
) -> pd.DataFrame:
    tables = []
    for quantity, names in _QUANTITIES.items():
        # Sorted on each day, since a higher β may peak sooner and then lie lower.
        lower, central, upper = np.sort([path.total(*names) for path in paths], axis=0)
        columns = {
            "date": dates[lifted:],
            "quantity": quantity,
            "lower": lower,
            "central": central,
            "upper": upper,
            "fit": sum(people[name][lifted:] for name in names),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
