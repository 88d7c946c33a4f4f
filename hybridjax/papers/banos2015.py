"""Banos et al. 2015: MetaPop against MicMac, and what topology and containment do to each."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..ensembles.ensemble import ensemble
from ..models.classic import SIR
from ..simulation.simulate import simulate
from ..simulation.stochastic import Gillespie
from ..study.study import Study
from ..study_files.load import load
from . import plots
from .claims import AS_PRINTED, Chapter, Finding

_CLOCK, _THIRTY, _LEVEL, _SEEDED = "our flights", "30 cities", "our levels", "one case"
_READINGS = {
    _CLOCK: "Planes fly at 800 km an hour and the epidemic lasts 140 real days; neither is printed.",
    _THIRTY: "There are 30 cities, not 100.",
    _LEVEL: "Closures start at a prevalence of 0.0001; under risk culture a tenth of the infected travel.",
    _SEEDED: "Each population starts with one case. The ODE matches if it lies between the replicates' quartiles.",
}
_SLIGHT = 0.02
_METHOD = (
    "The paper gives directions, not numbers. A direction holds if the change exceeds three standard errors, "
    "however slight. Far higher needs 2% too. Unchanged holds unless a change exceeds both."
)
_SETTINGS: dict[str, dict[str, Any]] = {
    "Table 1": {},
    "a case in each city": {"initial.S": 39_999, "initial.I": 1},
    "twice the territory": {"policy.flights.territory": 560},
    "no contagion on board": {"policy.flights.contagion": "off"},
    "a ring": {"network.shape": "regular"},
    "a small world": {"network.shape": "small-world", "network.rewiring": 0.5},
    "quarantine": {
        "policy.quarantine.threshold": 1e-4,
        "timeline.end": 300,
        "timeline.steps": 7200,
    },
    "avoidance": {"policy.avoidance.threshold": 1e-4},
    "risk culture": {"network.mobility.I": 0.012},
}
_NAMES = {
    "peak_infected": "peak",
    "peak_time": "time of the peak",
    "duration": "duration",
    "reach_time": "time to reach every city",
}
_WORDS = {"+": "Higher", "++": "Far higher", "-": "Lower", "=": "Unchanged"}


class _Comparison(NamedTuple):
    changed: tuple[str, str]
    base: tuple[str, str]
    reading: str
    published: str
    """A key of `_WORDS`, or a dot for no claim, for each of `_NAMES`."""


def _against(model: str, setting: str, base: str, reading: str, published: str) -> _Comparison:
    return _Comparison((model, setting), (model, base), reading, published)


_COMPARISONS = [
    _Comparison(
        ("MicMac", "a case in each city"), ("MetaPop", "a case in each city"), _CLOCK, "= = = ."
    ),
    _Comparison(("MicMac", "Table 1"), ("MetaPop", "Table 1"), _CLOCK, "- + + ."),
    _against("MicMac", "twice the territory", "Table 1", _CLOCK, "= = = ."),
    _against("MicMac", "no contagion on board", "Table 1", _CLOCK, "= = . ."),
    *(
        _against(m, s, "a ring", _THIRTY, "+ - - .")
        for s in ("Table 1", "a small world")
        for m in ("MetaPop", "MicMac")
    ),
    _against("MetaPop", "quarantine", "Table 1", _LEVEL, "= . . ."),
    _against("MicMac", "quarantine", "Table 1", _LEVEL, "- . . +"),
    _against("MetaPop", "avoidance", "Table 1", _LEVEL, "= . ++ ."),
    _against("MicMac", "avoidance", "Table 1", _LEVEL, "- . . ="),
    _against("MetaPop", "risk culture", "Table 1", _LEVEL, "= = = ."),
    _against("MicMac", "risk culture", "Table 1", _LEVEL, "- . + ."),
]


def chapter(replicates: int) -> Chapter:
    found = Chapter(
        "Banos et al. 2015", "Cities joined by flows, or by passengers", _READINGS, _METHOD
    )

    @cache
    def measured(model: str, setting: str) -> dict[str, np.ndarray]:
        study = load(f"cities-{model.lower()}", _SETTINGS[setting])
        if model == "MicMac":
            return ensemble(study, replicates, progress=False).measures
        run = simulate(study, substeps=1)
        return {
            name: np.array([value]) for name, value in (run.measures() | run.indicators()).items()
        }

    everyone, susceptible, r0 = 1_200_000, 1_199_970, 2.5
    formula = everyone - everyone / r0 * (1 + np.log(r0 * susceptible / everyone))
    ours = measured("MetaPop", "a case in each city")["peak_infected"][0]
    equal = Finding(f"{ours:,.1f} against {formula:,.1f}", abs(ours / formula - 1) < 1e-5)
    found.check(
        "MetaPop with a case in each city has the peak of SIR's closed form",
        "Equal",
        {AS_PRINTED: equal},
    )

    for changed, base, reading, published in _COMPARISONS:
        for name, sign in zip(_NAMES, published.split(), strict=True):
            if sign != ".":
                claim = (
                    "{} with {}, against {} with {}: the ".format(*changed, *base) + _NAMES[name]
                )
                found.check(
                    claim,
                    _WORDS[sign],
                    {reading: _change(measured(*changed)[name], measured(*base)[name], sign)},
                )
    flown = {setting: measured("MicMac", setting) for setting in _SETTINGS}
    flowed = {
        s: measured("MetaPop", s) for s, keys in _SETTINGS.items() if "flights" not in "".join(keys)
    }
    caption = f"Figures 5, 7 and 9 to 14, at one level of each setting: {replicates} MicMac replicates, and MetaPop."
    found.figures.append(
        (plots.plot_indicators(flown, flowed, list(_NAMES), ("MicMac", "MetaPop")), caption)
    )
    _small_populations(found)
    return found


def _change(after: np.ndarray, before: np.ndarray, published: str) -> Finding:
    change = after.mean() / before.mean() - 1
    error = np.sqrt(after.var() / len(after) + before.var() / len(before)) / before.mean()
    clear, large = abs(change) > 3 * error, abs(change) > _SLIGHT
    holds = {"=": not (clear and large), "-": clear and change < 0, "+": clear and change > 0}
    holds["++"] = holds["+"] and large
    ours = f"{abs(change):.2%} {'higher' if change > 0 else 'lower'}" + (
        f", ± {error:.3%}" if error else ""
    )
    return Finding(ours + (", slight" if published != "=" and not large else ""), holds[published])


def _small_populations(found: Chapter) -> None:
    drawn, solved = {}, {}
    for size in (5, 20, 100, 500, 1000):
        study = Study(SIR, {"S": size - 1, "I": 1}, {"beta": 0.5, "gamma": 0.2}, [0, 100])
        run = simulate(study)
        drawn[f"{size:,} people"] = ensemble(
            study, 200, solver=Gillespie(), progress=False
        ).measures
        solved[f"{size:,} people"] = {
            name: np.array([value]) for name, value in (run.measures() | run.indicators()).items()
        }
    names = ["peak_infected", "peak_time"]
    for name in names:
        quartiles = {size: np.quantile(drawn[size][name], [0.25, 0.75]) for size in drawn}
        within = [low <= solved[size][name][0] <= high for size, (low, high) in quartiles.items()]
        finding = Finding(f"For {sum(within)} of {len(within)} sizes", all(within))
        found.check(
            f"The ODE matches Gillespie's method for 5 to 1,000 people: the {_NAMES[name]}",
            "Matches",
            {_SEEDED: finding},
        )
    caption = "Figure 6: 200 replicates of Gillespie's method, and the ODE."
    found.figures.append(
        (plots.plot_indicators(drawn, solved, names, ("Gillespie", "ODE")), caption)
    )
