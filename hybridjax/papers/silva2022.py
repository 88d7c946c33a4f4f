"""Silva 2022: HIV in Cape Verde and on its islands, and the outline of a tuberculosis study."""

from ..analysis.analyze import analyze
from ..analysis.synchrony import synchrony
from ..models.sica import SICA
from ..notes import silenced
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study_files.load import load
from ..topology_search.topology import topology
from .claims import AS_PRINTED, Chapter, Finding

_MASS, _MENDED, _STRONGLY = "mass action", "Santiago mended", "strong coupling"
_READINGS = {
    _MASS: "On the islands, incidence is not divided by the population.",
    _MENDED: "Likewise, and Santiago's S(0) is 100,000 higher, so that its compartments add up.",
    _STRONGLY: "Mass action at the strong coupling, not the weak; the talk does not say which.",
}
_NATIONAL = {"beta": 0.752, "eta_C": 0.015, "eta_A": 1.3, "Lambda": 10724, "mu": 1 / 69.54}
_STRONG = {"network.mobility": {"S": 0.2, "I": 0.3, "C": 0.1, "A": 0.3}}
_SAMPLES = 1400


def chapter(_: int) -> Chapter:
    found = Chapter("Silva 2022", "HIV in Cape Verde, and tuberculosis", _READINGS)
    islands = load("cape-verde")
    national = Study(SICA, {"S": 323_971, "I": 1}, islands.parameters | _NATIONAL, [0, 1])
    found.number("R0 of the national model", "4.0983", analyze(national).r0)
    missing = "The yearly case counts are not printed."
    found.lacking(
        "The national model's error against cumulative cases",
        "0.03% a year",
        "Not computed",
        missing,
    )

    studies = {AS_PRINTED: islands.replace(model=SICA), _MASS: islands}
    alone = {name: analyze(study.replace(network=None)).regions for name, study in studies.items()}
    for group, island, r0 in [
        ("islands 1 to 5", "Sal", "0.914"),
        ("islands 6 to 8", "Maio", "1.371"),
        ("Santiago", "Santiago", "7.312"),
    ]:
        found.number(
            f"R0 of {group}", r0, {name: regions[island].r0 for name, regions in alone.items()}
        )
    found.number(
        "Santiago's compartments add up to its population",
        "394,130",
        sum(islands.initial.values())[-1],
    )  # pyright: ignore[reportIndexIssue]
    found.number(
        "The number of topologies, in units of 10²¹",
        "4.72",
        (2.0 ** len(islands.get("network.weights")) - 1) / 1e21,
    )
    _levels(found, studies | {_MENDED: islands.set({"initial.S.Santiago": 393_084})})
    _tuberculosis(found)
    return found


def _levels(found: Chapter, studies: dict[str, Study]) -> None:
    def level(study: Study) -> float:
        with silenced():  # only the end matters, not the peak that the recorded times miss
            return float(simulate(study).total()[-1])

    apart = {name: level(study.set({"network.weights": 0})) for name, study in studies.items()}
    found.number("The infected after 200 years, with no travel", "9,112.77", apart)
    weak = {name: level(study) for name, study in studies.items()}
    strong = {_STRONGLY: level(studies[_MASS].set(_STRONG))}
    found.number("The same on the complete graph", "9,161.02", weak | strong)
    higher = Finding(f"{weak[_MASS]:,.0f} against {apart[_MASS]:,.0f}", weak[_MASS] > apart[_MASS])
    found.check(
        "The complete graph ends with more infected than no travel", "More", {_MASS: higher}
    )
    for name, changes in {"weak": {}, "strong": _STRONG}.items():
        sample = topology(
            studies[_MASS].set(changes), method="random", samples=_SAMPLES, progress=False
        )
        beats = Finding(
            f"{sample.best:,.0f} against {sample.empty:,.0f}", sample.best < sample.empty
        )
        found.check(
            f"The best of {_SAMPLES:,} random topologies beats no travel, at {name} coupling",
            "Fewer infected",
            {_MASS: beats},
        )
        found.figures.append(
            (
                sample.plot(),
                f"The infected after 200 years on random topologies, at {name} coupling.",
            )
        )


def _tuberculosis(found: Chapter) -> None:
    missing = "The talk gives no equations or values. Ours are illustrative."
    seasonal = load("tuberculosis")
    steady = seasonal.replace(policy=None)
    spreads = [
        float(synchrony(simulate(steady.set({"network.mobility": rate})))["spread"])
        for rate in (0.01, 10)
    ]
    ours = "The spread of prevalence goes from {:.2f} to {:.2f} as mobility goes from 0.01 to 10 a year".format(
        *spreads
    )
    found.lacking("Tuberculosis: stronger coupling synchronises regions", "It does", ours, missing)
    ill = [simulate(study)["I"][-1, 1] for study in (seasonal, steady)]
    ours = (
        "{:,.0f} ill in the low-burden country after 20 years, against {:,.0f} without it".format(
            *ill
        )
    )
    found.lacking("Tuberculosis: the effect of seasonal migration", "No value given", ours, missing)
