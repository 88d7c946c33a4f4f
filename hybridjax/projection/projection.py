"""A town informs a region (Doussin, Adam & Georges 2021): calibrate, lift the measures, and hand β back."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..agents.town import TOWN
from ..arrays import whole
from ..ensembles.ensemble import Ensemble, ensemble
from ..errors import ComputationError, InputError
from ..models.hospital import HOSPITAL
from ..simulation.simulate import check_study, simulate
from ..study.options import options_for
from ..study.study import Study
from ..study.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = (0.05, 0.95)
_LEAST_CASES = 30
"""A replicate with fewer infected person-days after the lifting says nothing about β."""


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """What `project` returns.

    Attributes:
        contagion: The town's calibrated parameter.
        rmse: Of the town's mean infected from the region's, scaled, while the measures held.
        town: By `date`: the `target`, and the `mean`, `lower` and `upper` of the town's infected.
        beta_before: The regional β that the town amounts to under the measures, over all replicates.
        beta_after: That after the lifting.
        betas: The same for each replicate that still had cases.
        region: By `date` and `quantity` after the lifting: the `lower`, `central` and `upper` projection, and
            what the `fit` says happened. The band runs from the 5% to the 95% quantile of `betas`.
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

        return plot_projection(self)


def project(
    town: Study, region: Study, *, lifted: int | None = None, replicates: int | None = None
) -> Projection:
    """Calibrate a town to a region while measures hold, and project the region with the β that follows them.

    Args:
        town: A study of the model `TOWN` with a calendar, whose policy lifts the measures.
        region: A fitted study of the model `HOSPITAL` that covers the town's dates, such as `fit.study`.
        lifted: The town's day on which the measures lift; from its file's `[project]` table.
        replicates: Runs of the town for each trial; 30.
    """
    check_study(town)
    check_study(region)
    if (
        getattr(town.model, "compartments", None) != TOWN.compartments
        or getattr(region.model, "flows", None) != HOSPITAL.flows
    ):
        raise InputError(
            'project needs a study of the model "town", and a fitted one of the model "hospital".'
        )
    if town.timeline.date is None or region.timeline.date is None or region.shape != (1,):
        raise InputError("project needs timeline.date in both studies, and one region.")
    if town.timeline._calendar.days != 1 or region.timeline._calendar.days != 1:
        raise InputError("project needs both studies in days.")
    offset = (town.timeline.date - region.timeline.date).days
    options = options_for(town, "project", lifted=lifted, replicates=replicates)
    town = town.replace(timeline=town.timeline.replace(resolution=1))
    days = np.asarray(town.timeline.times)
    last = whole("project.lifted", options.get("lifted"), 2, len(days) - 3)
    count = whole("project.replicates", options.get("replicates", 30), 2, 10_000)
    times = days + offset
    fitted = simulate(region, times=times)
    x = {name: np.asarray(fitted[name])[:, 0] for name in HOSPITAL.compartments}

    residents = sum(float(np.sum(people)) for people in town.initial.values())
    scale = residents / sum(x[name][0] for name in HOSPITAL.living)
    target, susceptible = scale * (x["Iu"] + x["Id"]), scale * x["S"][0]
    ill, showing = (
        round(target[0]),
        round(target[0] * float(np.mean(town.parameters["symptomatic"]))),
    )
    initial = {
        "S": round(susceptible),
        "A": ill - showing,
        "I": showing,
        "R": residents - round(susceptible) - ill,
    }
    town = town.replace(initial=initial)

    lockdown = town.replace(timeline=town.timeline.replace(times=days[: last + 1]))

    def run(contagion: float, study: Study = lockdown) -> Ensemble:
        return ensemble(study.set({"parameters.contagion": contagion}), count, progress=False)

    def error(contagion: float) -> float:
        return float(
            np.sqrt(np.mean((run(contagion).total().mean(axis=0) - target[: last + 1]) ** 2))
        )

    # Every trial uses the same seeds, so the error is nearly smooth, and two ever finer grids will do.
    best = float(np.mean(town.parameters["contagion"]))
    for reach in (3.0, 1.3):
        trials = best * np.geomspace(1 / reach, reach, 7)
        best = float(trials[np.argmin([error(trial) for trial in trials])])
    runs = run(best, town)
    infected, healthy = runs.total(), runs.total("S")

    # Only the undetected transmit in the regional model, so the town's cases count at that share.
    pressure = (x["Iu"][last] / (x["Iu"] + x["Id"])[last] * infected * healthy / residents)[:, :-1]
    new, informative = -np.diff(healthy), infected[:, last:-1].sum(axis=1) >= _LEAST_CASES
    if informative.sum() < 2:
        raise ComputationError(
            "The town's epidemic died out before the measures lifted. Use a larger town."
        )
    betas = new[informative, last:].sum(axis=1) / pressure[informative, last:].sum(axis=1)

    before, after = (
        float(new[:, at].sum() / pressure[:, at].sum()) for at in (slice(last), slice(last, None))
    )

    dates, bounds = town.timeline._calendar.dates(days), np.quantile(infected, _LEVELS, axis=0)
    table = pd.DataFrame(
        {
            "date": dates,
            "target": target,
            "mean": infected.mean(axis=0),
            "lower": bounds[0],
            "upper": bounds[1],
        }
    )
    held = region.parameters | fitted._in_force(times[last])
    later = Study(
        HOSPITAL,
        {name: people[last] for name, people in x.items()},
        held,
        Timeline(times[[last, -1]]),
    )
    paths = [
        simulate(later.set({"parameters.beta": b}), times=times[last:])
        for b in (after, *np.quantile(betas, _LEVELS))
    ]
    parts = []
    for quantity, names in {
        "infected": ("Iu", "Id"),
        "ward": ("H",),
        "intensive care": ("U",),
    }.items():
        curves = dict(
            zip(
                ("lower", "central", "upper"),
                np.sort([path.total(*names) for path in paths], axis=0),
                strict=True,
            )
        )
        happened = sum(x[name][last:] for name in names)
        parts.append(
            pd.DataFrame({"date": dates[last:], "quantity": quantity, **curves, "fit": happened})
        )
    return Projection(
        best, error(best), table, before, after, betas, pd.concat(parts, ignore_index=True), runs
    )
