"""Banos et al. 2015: MetaPop against MicMac, and what topology and containment do to each."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from ..ensembles.ensemble import ensemble
from ..models.classic import SIR
from ..simulation.results.result import Result
from ..simulation.simulate import simulate
from ..simulation.solvers.stochastic import Gillespie
from ..study.study import Study
from ..study_files.load import load
from . import plots
from .claims import Chapter, Finding

_OUR_FLIGHTS = "our flights"
_THIRTY_CITIES = "30 cities"
_OUR_LEVELS = "our levels"
_ONE_CASE = "one case"
_READINGS = {
    _OUR_FLIGHTS: (
        "Planes fly at 800 km an hour and the epidemic lasts 140 real days; neither is printed."
    ),
    _THIRTY_CITIES: "There are 30 cities, not 100.",
    _OUR_LEVELS: (
        "Closures start at a prevalence of 0.0001; under risk culture a tenth of the infected "
        "travel."
    ),
    _ONE_CASE: (
        "Each population starts with one case. The ODE matches if it lies between the replicates' "
        "quartiles."
    ),
}
_CUTOFF = 0.02
_STANDARD_ERRORS = 3
_METHOD = (
    "The paper gives directions, not numbers. We use one cutoff for them all: a mean is lower or "
    "higher if it changes by more than 2%, and unchanged otherwise. A claim is inconclusive if "
    "three standard errors either way would give both verdicts."
)
_SETTINGS: dict[str, dict[str, object]] = {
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

_Direction = Literal["lower", "unchanged", "higher", "far higher"]
_Measures = dict[str, np.ndarray]
"""By name, with a value for each replicate."""


class _Run(NamedTuple):
    model: str
    setting: str

    def __str__(self) -> str:
        return f"{self.model} with {self.setting}"


class _Comparison(NamedTuple):
    """How the paper says that each measure of one run differs from another's, where it says so."""

    run: _Run
    against: _Run
    reading: str
    peak: _Direction | None = None
    peak_time: _Direction | None = None
    duration: _Direction | None = None
    reach_time: _Direction | None = None

    def by_measure(self) -> dict[str, _Direction | None]:
        return {
            "peak_infected": self.peak,
            "peak_time": self.peak_time,
            "duration": self.duration,
            "reach_time": self.reach_time,
        }


_COMPARISONS = [
    _Comparison(
        _Run("MicMac", "a case in each city"),
        against=_Run("MetaPop", "a case in each city"),
        reading=_OUR_FLIGHTS,
        peak="unchanged",
        peak_time="unchanged",
        duration="unchanged",
    ),
    _Comparison(
        _Run("MicMac", "Table 1"),
        against=_Run("MetaPop", "Table 1"),
        reading=_OUR_FLIGHTS,
        peak="lower",
        peak_time="higher",
        duration="higher",
    ),
    _Comparison(
        _Run("MicMac", "twice the territory"),
        against=_Run("MicMac", "Table 1"),
        reading=_OUR_FLIGHTS,
        peak="unchanged",
        peak_time="unchanged",
        duration="unchanged",
    ),
    _Comparison(
        _Run("MicMac", "no contagion on board"),
        against=_Run("MicMac", "Table 1"),
        reading=_OUR_FLIGHTS,
        peak="unchanged",
        peak_time="unchanged",
    ),
    _Comparison(
        _Run("MetaPop", "Table 1"),
        against=_Run("MetaPop", "a ring"),
        reading=_THIRTY_CITIES,
        peak="higher",
        peak_time="lower",
        duration="lower",
    ),
    _Comparison(
        _Run("MicMac", "Table 1"),
        against=_Run("MicMac", "a ring"),
        reading=_THIRTY_CITIES,
        peak="higher",
        peak_time="lower",
        duration="lower",
    ),
    _Comparison(
        _Run("MetaPop", "a small world"),
        against=_Run("MetaPop", "a ring"),
        reading=_THIRTY_CITIES,
        peak="higher",
        peak_time="lower",
        duration="lower",
    ),
    _Comparison(
        _Run("MicMac", "a small world"),
        against=_Run("MicMac", "a ring"),
        reading=_THIRTY_CITIES,
        peak="higher",
        peak_time="lower",
        duration="lower",
    ),
    _Comparison(
        _Run("MetaPop", "quarantine"),
        against=_Run("MetaPop", "Table 1"),
        reading=_OUR_LEVELS,
        peak="unchanged",
    ),
    _Comparison(
        _Run("MicMac", "quarantine"),
        against=_Run("MicMac", "Table 1"),
        reading=_OUR_LEVELS,
        peak="lower",
        reach_time="higher",
    ),
    _Comparison(
        _Run("MetaPop", "avoidance"),
        against=_Run("MetaPop", "Table 1"),
        reading=_OUR_LEVELS,
        peak="unchanged",
        duration="far higher",
    ),
    _Comparison(
        _Run("MicMac", "avoidance"),
        against=_Run("MicMac", "Table 1"),
        reading=_OUR_LEVELS,
        peak="lower",
        reach_time="unchanged",
    ),
    _Comparison(
        _Run("MetaPop", "risk culture"),
        against=_Run("MetaPop", "Table 1"),
        reading=_OUR_LEVELS,
        peak="unchanged",
        peak_time="unchanged",
        duration="unchanged",
    ),
    _Comparison(
        _Run("MicMac", "risk culture"),
        against=_Run("MicMac", "Table 1"),
        reading=_OUR_LEVELS,
        peak="lower",
        duration="higher",
    ),
]


def chapter(replicates: int) -> Chapter:
    found = Chapter(
        "Banos et al. 2015", "Cities joined by flows, or by passengers", _READINGS, _METHOD
    )

    @cache
    def measured(run: _Run) -> _Measures:
        study = load(f"cities-{run.model.lower()}", _SETTINGS[run.setting])
        if run.model == "MicMac":
            return ensemble(study, replicates, progress=False).measures
        return _as_one_replicate(simulate(study, substeps=1))

    _closed_form(found, measured(_Run("MetaPop", "a case in each city")))
    for comparison in _COMPARISONS:
        _compare(found, comparison, measured(comparison.run), measured(comparison.against))

    micmac = {setting: measured(_Run("MicMac", setting)) for setting in _SETTINGS}
    metapop = {
        setting: measured(_Run("MetaPop", setting))
        for setting, keys in _SETTINGS.items()
        if not any(key.startswith("policy.flights.") for key in keys)
    }
    found.show(
        plots.plot_indicators(micmac, metapop, list(_NAMES), ("MicMac", "MetaPop")),
        "Figures 5, 7 and 9 to 14, at one level of each setting: "
        f"{replicates} MicMac replicates, and MetaPop.",
    )
    _small_populations(found)
    return found


def _as_one_replicate(run: Result) -> _Measures:
    return {name: np.array([value]) for name, value in (run.measures() | run.indicators()).items()}


def _closed_form(found: Chapter, measures: _Measures) -> None:
    everyone = 1_200_000
    susceptible = 1_199_970
    r0 = 2.5
    formula = everyone - everyone / r0 * (1 + np.log(r0 * susceptible / everyone))
    ours = measures["peak_infected"].item()
    equal = Finding(f"{ours:,.1f} against {formula:,.1f}", abs(ours / formula - 1) < 1e-5)
    found.check(
        "MetaPop with a case in each city has the peak of SIR's closed form", "Equal", equal
    )


def _compare(found: Chapter, comparison: _Comparison, after: _Measures, before: _Measures) -> None:
    for name, published in comparison.by_measure().items():
        if published is not None:
            claim = f"{comparison.run}, against {comparison.against}: the {_NAMES[name]}"
            finding = _change(after[name], before[name], published)
            found.check(claim, published.capitalize(), {comparison.reading: finding})


def _change(after: np.ndarray, before: np.ndarray, published: _Direction) -> Finding:
    change = after.mean() / before.mean() - 1
    standard_error = np.sqrt(after.var() / len(after) + before.var() / len(before)) / before.mean()
    least, most = change + _STANDARD_ERRORS * standard_error * np.array([-1, 1])
    lower, upper = {
        "lower": (-np.inf, -_CUTOFF),
        "unchanged": (-_CUTOFF, _CUTOFF),
        "higher": (_CUTOFF, np.inf),
        "far higher": (_CUTOFF, np.inf),
    }[published]
    ours = f"{abs(change):.2%} {'higher' if change > 0 else 'lower'}"
    if standard_error:
        ours += f", ± {standard_error:.3%}"
    if lower <= least and most <= upper:
        return Finding(ours, True)
    return Finding(ours, False if most < lower or upper < least else None)


def _small_populations(found: Chapter) -> None:
    gillespie = {}
    ode = {}
    for size in (5, 20, 100, 500, 1000):
        study = Study(SIR, {"S": size - 1, "I": 1}, {"beta": 0.5, "gamma": 0.2}, [0, 100])
        label = f"{size:,} people"
        ode[label] = _as_one_replicate(simulate(study))
        gillespie[label] = ensemble(study, 200, solver=Gillespie(), progress=False).measures
    names = ["peak_infected", "peak_time"]
    for name in names:
        within = []
        for label in ode:
            lower, upper = np.quantile(gillespie[label][name], [0.25, 0.75])
            within.append(lower <= ode[label][name].item() <= upper)
        claim = f"The ODE matches Gillespie's method for 5 to 1,000 people: the {_NAMES[name]}"
        finding = Finding(f"For {sum(within)} of {len(within)} sizes", all(within))
        found.check(claim, "Matches", {_ONE_CASE: finding})
    figure = plots.plot_indicators(gillespie, ode, names, ("Gillespie", "ODE"))
    found.show(figure, "Figure 6: 200 replicates of Gillespie's method, and the ODE.")
