"""Silva et al. 2021: Lyapunov functions, waves, Portugal and its six regions, topologies."""

import numpy as np

from ..analysis.analyze import analyze
from ..decisions.schedule import Schedule
from ..models.sairp import SAIRP
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study_files.load import load
from ..topology_search.plots import plot_coupling
from ..topology_search.topology import Topologies, topology
from . import plots
from .cantin2022 import FIXED, has_waves
from .claims import AS_PRINTED, Chapter, Finding, about, agreement
from .portugal import check_fit

_PHI = "φ = 1/12"
_UNIT_WEIGHTS = "edges of weight 1"
_EXAMPLE = "our example"
_READINGS = {
    _PHI: "φ is 1/12, as in the later paper; Figure 7 prints 1.",
    _UNIT_WEIGHTS: "Each edge has the weight ε = 1, which is not printed, at σ = 0.01.",
    _EXAMPLE: "The later paper's five regions, with p switched between 0 and 0.3 every 25 days.",
}
_FIGURE_7 = {
    "timeline.end": 199,
    "parameters.beta": 1.505,
    "parameters.f": 0.09,
    "policy.schedule": {
        "times": [72, 89, 129, 162],  # the paper counts from day 1
        "beta": [0.5, 1.15, 0.96, 1.5],
        "p": [0.65, 0.58, 0.61, 0.58],
        "f": [0.09, 0.18, 0.16, 0.17],
    },
}
_SOUTH = {"Alentejo", "Algarve"}


def chapter(_: int) -> Chapter:
    found = Chapter("Silva et al. 2021", "Stability, waves, and six regions of Portugal", _READINGS)
    _lyapunov_functions(found)
    _waves(found)
    _national_curve(found)
    regions = load("portugal-regions")
    _regional_curves(found, regions)
    _topologies(found, regions)
    return found


def _lyapunov_functions(found: Chapter) -> None:
    random = np.random.default_rng(0)
    runs = 20
    for theorem, name, p in [(3, "L if R0 < 1", 0.95), (4, "V if R0 > 1", 0.25)]:
        study = Study(SAIRP, {"S": 1000, "I": 1}, FIXED | {"p": p, "mu": 0.05}, [0, 200])
        analysis = analyze(study)
        falling = 0
        for _ in range(runs):
            people = 1000 * random.dirichlet(np.ones(5))
            run = simulate(analysis.study.replace(initial=dict(zip("SAIRP", people, strict=True))))
            falling += bool((np.diff(analysis.lyapunov(run.states)) < 1e-6).all())
        claim = f"Theorem {theorem}: the Lyapunov function {name} never rises"
        ours = f"Along {falling} of {runs} runs, at R0 = {analysis.r0:.2f}"
        found.check(claim, "Never", Finding(ours, falling == runs))


def _waves(found: Chapter) -> None:
    study = load("scenario-4", {"timeline.end": 200})
    run = simulate(study.replace(policy=Schedule(np.arange(0, 200, 25), p=[0.0, 0.3] * 4)))
    claim = (
        "Theorem 5: values that take turns on either side of R0 = 1 make waves "
        "(test: three or more)"
    )
    found.check(claim, "Waves", {_EXAMPLE: has_waves(run)})
    found.show(run.plot(), f"Figure 2. {_READINGS[_EXAMPLE]}")


def _national_curve(found: Chapter) -> None:
    national = load("portugal", _FIGURE_7)
    readings = {AS_PRINTED: national.set({"parameters.phi": 1}), _PHI: national}
    curves = {name: np.asarray(simulate(study)["I"])[:, 0] for name, study in readings.items()}
    caption = "Figure 7: the national curve over 200 days, and the data."
    check_fit(found, "Figure 7's curve", curves, caption)


def _regional_curves(found: Chapter, study: Study) -> None:
    apart = simulate(study.replace(network=None), substeps=1)
    peaks = zip(study.regions, np.max(apart["I"], axis=0), strict=True)
    ours = "Peaks by day 200: " + ", ".join(f"{region} {peak:,.0f}" for region, peak in peaks)
    missing = "Active cases by region are neither printed nor in the public data."
    found.lacking("Tables 4 and 5 fit each region's active cases", "A good fit", ours, missing)
    found.show(plots.plot_by_region({"": apart}), f"Figures 4 to 6, the model alone. {missing}")


def _topologies(found: Chapter, study: Study) -> None:
    every = topology(study, progress=False)
    found.sum_of_inputs(
        "The number of topologies", "65,536", agreement("65,536", len(every.values))
    )
    _better_and_worse(found, every)
    _random_topologies(found, study)
    _best_topology(found, every, study.regions)
    _norte_and_centro(found, every)
    _worst_topology(found, every)

    found.show(every.plot(), "Figures 8 and 10: the best and the worst topology, and all of them.")
    curve = every.coupling_curve(np.linspace(1, 10, 10).tolist())
    figure = plot_coupling(curve, every.measure, every.empty)
    found.show(figure, "Figure 9: three topologies as σ goes from 0.01 to 0.1.")


def _better_and_worse(found: Chapter, every: Topologies) -> None:
    change = every.values / every.empty - 1
    better = int(np.sum(change < -1e-9))
    worse = int(np.sum(change > 1e-9))
    claim = "Some topologies have fewer infected than no travel"
    found.check(claim, "Some", {_UNIT_WEIGHTS: Finding(f"{better:,} do", better > 0)})
    finding = Finding(f"{worse:,} against {better:,}", worse > better)
    found.check("More topologies raise infection than lower it", "More", {_UNIT_WEIGHTS: finding})


def _random_topologies(found: Chapter, study: Study) -> None:
    shares = {}
    for weight in (1, 0.1, 0.01):
        weighted = study.set({"network.weights": weight})
        sample = topology(weighted, method="random", samples=1000, progress=False)
        shares[weight] = float(np.mean(sample.values < sample.empty * (1 - 1e-9)))
    ours = ", ".join(f"{share:.0%} at ε = {weight:g}" for weight, share in shares.items())
    claim = "The share of 1,000 random topologies that beat no travel"
    found.check(claim, "About 1 in 3", {_UNIT_WEIGHTS: Finding(ours, about(1 / 3, shares[1]))})


def _best_topology(found: Chapter, every: Topologies, regions: tuple[str, ...]) -> None:
    edges = every.edges()
    arrows = ", ".join(f"{source} → {target}" for source, target in edges)
    cut_off = all((source in _SOUTH) == (target in _SOUTH) for source, target in edges)
    claim = "The best topology cuts Alentejo and Algarve off from the rest"
    found.check(claim, "Cut off", {_UNIT_WEIGHTS: Finding(arrows, cut_off)})

    linked = {region for edge in edges for region in edge}
    others = set(regions) - _SOUTH
    claim = "The best topology connects the other four regions"
    found.check(claim, "Connected", {_UNIT_WEIGHTS: Finding(arrows, others <= linked)})


def _norte_and_centro(found: Chapter, every: Topologies) -> None:
    complete = int(every.rows.sum(axis=1).argmax())
    only_these = np.array([set(edge) == {"Norte", "Centro"} for edge in every.edges(complete)])
    row = (every.rows == only_these).all(axis=1)
    infected = float(every.values[row].item())
    ours = f"{infected:,.0f} against {every.empty:,.0f} mean infected"
    claim = "Travel both ways between Norte and Centro lowers infection"
    found.check(claim, "Lower", {_UNIT_WEIGHTS: Finding(ours, infected < every.empty)})


def _worst_topology(found: Chapter, every: Topologies) -> None:
    edges = every.edges(int(np.nanargmax(every.values)))
    inward = sum(target == "Alentejo" for _, target in edges)
    outward = sum(source == "Alentejo" for source, _ in edges)
    finding = Finding(f"The worst has {inward} edge(s) into it and {outward} out", inward > outward)
    claim = "The worst topologies converge on Alentejo"
    found.check(claim, "Into Alentejo", {_UNIT_WEIGHTS: finding})
