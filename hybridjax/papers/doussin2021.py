"""Doussin, Adam & Georges 2021: β in Isère from hospital counts, and a town that informs the region."""

import numpy as np

from ..calibration.fit import fit
from ..calibration.plots import plot_estimates
from ..ensembles.ensemble import ensemble
from ..projection.projection import project
from ..readers.datasets import DataUnavailable
from ..simulation.simulate import simulate
from ..study_files.load import load
from . import plots
from .claims import Chapter, Finding

_RATES, _TOWN = "our rates", "our town"
_READINGS = {
    _RATES: "The γ rates, which are not printed, are those of the study isere.",
    _TOWN: "The town's map and values, which are not printed, are those of the study town.",
}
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
    region, town = load("isere"), load("town")
    ratio = float(sum(region.initial.values()) / sum(town.initial.values()))
    found.check(
        "The people of Isère for each resident of the town",
        "About 600",
        Finding(f"{ratio:.0f}", round(ratio, -2) == 600),
    )

    runs = ensemble(town, 120, progress=False).total().mean(axis=1)
    running = np.cumsum(runs) / np.arange(1, len(runs) + 1)
    drift = np.abs(running[29:] / running[-1] - 1).max()
    claim = (
        "The town's average is stable after 30 runs (test: within 10% of that of 120 from then on)"
    )
    found.check(claim, "Stable", {_TOWN: Finding(f"Within {drift:.1%}", drift < 0.1)})
    missing = "The town's map and its people's agendas are not printed."
    found.lacking(
        "The retired are the least infected in lockdown", "The least", "Not computed", missing
    )
    found.figures.append(
        (plots.plot_running_mean(running), "Figure 6: the town's average as runs are added.")
    )
    try:
        fitted = fit(region)
    except DataUnavailable:
        found.unchecked([_WARDS, _LOCKDOWN, _SHARE, _FOLLOWS, _SETTLES], "france-hospitals")
        return found

    found.data_hashes |= fitted.data_hashes
    series = {
        name: fitted.curves[fitted.curves["series"] == name] for name in ("ward", "intensive care")
    }
    errors = [
        np.sqrt(np.mean((s["fitted"] - s["observed"]) ** 2)) / s["observed"].max()
        for s in series.values()
    ]
    found.check(*_WARDS, {_RATES: Finding("{:.1%} and {:.1%}".format(*errors), max(errors) < 0.1)})
    beta = fitted.parameters["beta"].to_numpy()
    first, then = beta[:7].mean(), beta[7:54].mean()
    found.check(
        *_LOCKDOWN,
        {_RATES: Finding(f"From {first:.3f} to a mean of {then:.3f}", then < first * 2 / 3)},
    )
    susceptible = simulate(fitted.study, substeps=2).total("S")
    ours = f"{1 - susceptible[-1] / susceptible[0]:.0%} by 7 March 2021, with our rates"
    found.lacking(*_SHARE, ours, "It follows from the γ rates, which are not printed.")

    projection = project(town, fitted.study)
    share = projection.rmse / projection.town["target"].max()
    found.check(
        *_FOLLOWS, {_TOWN: Finding(f"RMSE {projection.rmse:.1f} people, {share:.1%}", share < 0.1)}
    )
    found.lacking(
        *_SETTLES,
        f"{projection.town['mean'].iloc[-1]:.1f} on 30 January 2021, in our town",
        missing,
    )
    found.figures += [
        (
            fitted.plot(),
            " ".join(["Figure 3b: the hospital counts and the sliding fit.", *fitted.notes[:1]]),
        ),
        (plot_estimates(fitted), "Figure 3a: the estimated values over time."),
        (
            projection.plot(),
            "Figures 7 and 8: the town in lockdown and after it, and the region that it projects.",
        ),
    ]
    return found
