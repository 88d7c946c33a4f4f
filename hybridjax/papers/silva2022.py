"""Silva 2022: HIV in Cape Verde and on its islands, and the outline of a tuberculosis study."""

from collections.abc import Iterator

import numpy as np

from ..analysis.analyze import analyze
from ..analysis.synchrony import synchrony
from ..models.sica import SICA
from ..notes import silenced
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study_files.load import load
from ..topology_search.topology import topology
from .claims import AS_PRINTED, Chapter, Finding, Findings, agreement, agreements

_MASS_ACTION = "mass action"
_MENDED = "Santiago mended"
_AT_STRONG_COUPLING = "strong coupling"
_READINGS = {
    _MASS_ACTION: "On the islands, incidence is not divided by the population.",
    _MENDED: "Mass action, and Santiago's S(0) is 100,000 higher, so that its compartments add up.",
    _AT_STRONG_COUPLING: (
        "Mass action at the strong coupling, not the weak; the talk does not say which."
    ),
}
_NATIONAL = {"beta": 0.752, "eta_C": 0.015, "eta_A": 1.3, "Lambda": 10724, "mu": 1 / 69.54}
_STRONG_COUPLING = {"network.mobility": {"S": 0.2, "I": 0.3, "C": 0.1, "A": 0.3}}
_SAMPLES = 1400


def chapter(_: int) -> Chapter:
    found = Chapter("Silva 2022", "HIV in Cape Verde, and tuberculosis", _READINGS)
    islands = load("cape-verde")
    _national_model(found, islands)
    populations = np.asarray(sum(islands.initial.values()))
    santiago = agreement("394,130", populations[islands.regions.index("Santiago")])
    found.sum_of_inputs("Santiago's compartments add up to its population", "394,130", santiago)
    topologies = agreement("4.72", (2.0 ** len(islands.get("network.weights")) - 1) / 1e21)
    found.sum_of_inputs("The number of topologies, in units of 10²¹", "4.72", topologies)

    studies = {
        AS_PRINTED: islands.replace(model=SICA),
        _MASS_ACTION: islands,
        _MENDED: islands.set({"initial.S.Santiago": 393_084}),
        _AT_STRONG_COUPLING: islands.set(_STRONG_COUPLING),
    }
    found.check_together("The islands", [*_islands_alone(studies), *_final_levels(studies)])
    _random_topologies(found, islands)
    _tuberculosis(found)
    return found


def _national_model(found: Chapter, islands: Study) -> None:
    national = Study(SICA, {"S": 323_971, "I": 1}, islands.parameters | _NATIONAL, [0, 1])
    found.number("R0 of the national model", "4.0983", analyze(national).r0)
    claim = "The national model's error against cumulative cases"
    found.lacking(claim, "0.03% a year", "Not computed", "The yearly case counts are not printed.")


def _islands_alone(studies: dict[str, Study]) -> Iterator[tuple[str, str, Findings]]:
    alone = {name: analyze(study.replace(network=None)).regions for name, study in studies.items()}
    for group, island, published in [
        ("islands 1 to 5", "Sal", "0.914"),
        ("islands 6 to 8", "Maio", "1.371"),
        ("Santiago", "Santiago", "7.312"),
    ]:
        ours = {name: regions[island].r0 for name, regions in alone.items()}
        yield f"R0 of {group}", published, agreements(published, ours)


def _final_infected(study: Study) -> float:
    with silenced():  # only the end matters, not the peak that the recorded times miss
        return float(simulate(study).total()[-1])


def _final_levels(studies: dict[str, Study]) -> Iterator[tuple[str, str, Findings]]:
    apart = {
        name: _final_infected(study.set({"network.weights": 0})) for name, study in studies.items()
    }
    yield "The infected after 200 years, with no travel", "9,112.77", agreements("9,112.77", apart)
    joined = {name: _final_infected(study) for name, study in studies.items()}
    yield "The same on the complete graph", "9,161.02", agreements("9,161.02", joined)
    higher = {
        name: Finding(f"{joined[name]:,.0f} against {apart[name]:,.0f}", joined[name] > apart[name])
        for name in studies
    }
    yield "The complete graph ends with more infected than no travel", "More", higher


def _random_topologies(found: Chapter, islands: Study) -> None:
    for coupling, changes in {"weak": {}, "strong": _STRONG_COUPLING}.items():
        sample = topology(islands.set(changes), method="random", samples=_SAMPLES, progress=False)
        ours = f"{sample.best:,.0f} against {sample.empty:,.0f}"
        claim = (
            f"The best of {_SAMPLES:,} random topologies beats no travel, at {coupling} coupling"
        )
        beats = Finding(ours, sample.best < sample.empty)
        found.check(claim, "Fewer infected", {_MASS_ACTION: beats})
        caption = f"The infected after 200 years on random topologies, at {coupling} coupling."
        found.show(sample.plot(), caption)


def _tuberculosis(found: Chapter) -> None:
    missing = "The talk gives no equations or values. Ours are illustrative."
    seasonal = load("tuberculosis")
    steady = seasonal.replace(policy=None)

    def spread(mobility: float) -> float:
        run = simulate(steady.set({"network.mobility": mobility}))
        return float(synchrony(run)["spread"])

    ours = (
        f"The spread of prevalence goes from {spread(0.01):.2f} to {spread(10):.2f} "
        "as mobility goes from 0.01 to 10 a year"
    )
    found.lacking("Tuberculosis: stronger coupling synchronises regions", "It does", ours, missing)

    low_burden = 1
    with_migration = simulate(seasonal)["I"][-1, low_burden]
    without_migration = simulate(steady)["I"][-1, low_burden]
    ours = (
        f"{with_migration:,.0f} ill in the low-burden country after 20 years, "
        f"against {without_migration:,.0f} without it"
    )
    found.lacking("Tuberculosis: the effect of seasonal migration", "No value given", ours, missing)
