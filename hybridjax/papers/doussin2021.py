"""Doussin, Adam & Georges 2021: β in Isère from hospital counts, and a town of agents."""

import numpy as np

from ..calibration.fit import fit
from ..calibration.plots import plot_estimates
from ..calibration.result import Fit
from ..ensembles.ensemble import ensemble
from ..projection.projection import project
from ..readers.datasets import DataUnavailable
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study_files.load import load
from . import plots
from .claims import Chapter, Finding, about

_RATES = "our rates"
_TOWN = "our town"
_READINGS = {
    _RATES: "The γ rates, which are not printed, are those of the study isere.",
    _TOWN: "The town's map and values, which are not printed, are those of the study town.",
}
_NO_MAP = "The town's map and its people's agendas are not printed."

# The claims that need the hospitals' data, each with what was published.
_WARDS = (
    "The sliding fit follows wards and intensive care (test: each RMSE under 10% of its peak)",
    "A good fit",
)
_LOCKDOWN = (
    "The first lockdown cuts β (test: by a third, from its first week to 11 May 2020)",
    "A strong fall",
)
_SHARE = ("The share of Isère that has been infected", "About 30%")
_FOLLOWS = (
    "The calibrated town follows the region in lockdown (test: an RMSE under 10% of the peak)",
    "Close",
)
_SETTLES = ("The town's infected after the lockdown", "About 27")


def chapter(_: int) -> Chapter:
    found = Chapter("Doussin, Adam & Georges 2021", "Isère, and a town of agents", _READINGS)
    region = load("isere")
    town = load("town")
    ratio = float(sum(region.initial.values()) / sum(town.initial.values()))
    finding = Finding(f"{ratio:.0f}", about(600, ratio))
    found.sum_of_inputs("The people of Isère for each resident of the town", "About 600", finding)
    _town_alone(found, town)
    try:
        fitted = fit(region)
    except DataUnavailable:
        found.unchecked([_WARDS, _LOCKDOWN, _SHARE, _FOLLOWS, _SETTLES], "france-hospitals")
        return found
    found.data_hashes |= fitted.data_hashes
    _region(found, fitted)
    _projection(found, town, fitted.study)
    return found


def _town_alone(found: Chapter, town: Study) -> None:
    mean_infected = ensemble(town, 120, progress=False).total().mean(axis=1)
    running_mean = np.cumsum(mean_infected) / np.arange(1, len(mean_infected) + 1)
    from_30_runs = running_mean[29:]
    drift = np.abs(from_30_runs / running_mean[-1] - 1).max()
    claim = (
        "The town's average is stable after 30 runs (test: within 10% of that of 120 from then on)"
    )
    found.check(claim, "Stable", {_TOWN: Finding(f"Within {drift:.1%}", drift < 0.1)})
    claim = "The retired are the least infected in lockdown"
    found.lacking(claim, "The least", "Not computed", _NO_MAP)
    caption = "Figure 6: the town's average as runs are added."
    found.show(plots.plot_running_mean(running_mean), caption)


def _region(found: Chapter, fitted: Fit) -> None:
    ward = _rmse_over_peak(fitted, "ward")
    intensive_care = _rmse_over_peak(fitted, "intensive care")
    finding = Finding(f"{ward:.1%} and {intensive_care:.1%}", max(ward, intensive_care) < 0.1)
    found.check(*_WARDS, {_RATES: finding})

    beta = fitted.parameters["beta"].to_numpy()  # by day
    first_week = beta[:7].mean()
    until_11_may = beta[7:54].mean()
    ours = f"From {first_week:.3f} to a mean of {until_11_may:.3f}"
    found.check(*_LOCKDOWN, {_RATES: Finding(ours, until_11_may < first_week * 2 / 3)})

    susceptible = simulate(fitted.study, substeps=2).total("S")
    share = float(1 - susceptible[-1] / susceptible[0])
    found.check(*_SHARE, {_RATES: Finding(f"{share:.1%} by 7 March 2021", about(0.3, share))})

    caption = "Figure 3b: the hospital counts and the sliding fit."
    found.show(fitted.plot(), " ".join([caption, *fitted.notes[:1]]))
    found.show(plot_estimates(fitted), "Figure 3a: the estimated values over time.")


def _rmse_over_peak(fitted: Fit, series: str) -> float:
    rows = fitted.curves[fitted.curves["series"] == series]
    return np.sqrt(np.mean((rows["fitted"] - rows["observed"]) ** 2)) / rows["observed"].max()


def _projection(found: Chapter, town: Study, region: Study) -> None:
    projection = project(town, region)
    share = projection.rmse / projection.town["target"].to_numpy().max()
    finding = Finding(f"RMSE {projection.rmse:.1f} people, {share:.1%}", share < 0.1)
    found.check(*_FOLLOWS, {_TOWN: finding})
    at_the_end = projection.town["mean"].iloc[-1]
    settled = Finding(f"{at_the_end:.1f} on 30 January 2021", about(27, at_the_end))
    found.check(*_SETTLES, {_TOWN: settled})
    found.show(
        projection.plot(),
        "Figures 7 and 8: the town in lockdown and after it, and the region that it projects.",
    )
