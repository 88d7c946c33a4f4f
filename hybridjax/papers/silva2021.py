"""Silva et al. 2021: Lyapunov functions, waves, Portugal and its six regions, topologies."""

import numpy as np

from ..analysis.analyze import analyze
from ..decisions.schedule import Schedule
from ..models.sairp import SAIRP
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study_files.load import load
from ..topology_search.plots import plot_coupling
from ..topology_search.topology import topology
from . import plots
from .cantin2022 import FIXED, wavy
from .claims import AS_PRINTED, Chapter, Finding
from .portugal import check_fit

_PHI, _UNIT, _EXAMPLE = "φ = 1/12", "edges of weight 1", "our example"
_READINGS = {
    _PHI: "φ is 1/12, as in the later paper; Figure 7 prints 1.",
    _UNIT: "Each edge has the weight ε = 1, which is not printed, at σ = 0.01.",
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
    _theorems(found)
    national = load("portugal", _FIGURE_7)
    readings = {AS_PRINTED: national.set({"parameters.phi": 1}), _PHI: national}
    curves = {name: np.asarray(simulate(study)["I"])[:, 0] for name, study in readings.items()}
    check_fit(
        found,
        "Figure 7's curve",
        curves,
        "Figure 7: the national curve over 200 days, and the data.",
    )

    regions = load("portugal-regions")
    apart = simulate(regions.replace(network=None), substeps=1)
    peaks = ", ".join(
        f"{n} {peak:,.0f}"
        for n, peak in zip(regions.regions, np.max(apart["I"], axis=0), strict=True)
    )
    missing = "Active cases by region are neither printed nor in the public data."
    found.lacking(
        "Tables 4 and 5 fit each region's active cases",
        "A good fit",
        f"Peaks by day 200: {peaks}",
        missing,
    )
    found.figures.append(
        (plots.plot_by_region({"": apart}), f"Figures 4 to 6, the model alone. {missing}")
    )
    _topologies(found, regions)
    return found


def _theorems(found: Chapter) -> None:
    random = np.random.default_rng(0)
    for theorem, name, p in [(3, "L if R0 < 1", 0.95), (4, "V if R0 > 1", 0.25)]:
        analysis = analyze(
            Study(SAIRP, {"S": 1000, "I": 1}, FIXED | {"p": p, "mu": 0.05}, [0, 200])
        )
        starts = (
            dict(zip("SAIRP", 1000 * random.dirichlet(np.ones(5)), strict=True)) for _ in range(20)
        )
        paths = [
            analysis.lyapunov(simulate(analysis.study.replace(initial=start)).states)
            for start in starts
        ]
        falling = sum(bool((np.diff(path) < 1e-6).all()) for path in paths)
        finding = Finding(
            f"Along {falling} of {len(paths)} runs, at R0 = {analysis.r0:.2f}",
            falling == len(paths),
        )
        found.check(
            f"Theorem {theorem}: the Lyapunov function {name} never rises", "Never", finding
        )
    study = load("scenario-4", {"timeline.end": 200})
    run = simulate(study.replace(policy=Schedule(np.arange(0, 200, 25), p=[0.0, 0.3] * 4)))
    claim = "Theorem 5: values that take turns on either side of R0 = 1 make waves (test: three or more)"
    found.check(claim, "Waves", {_EXAMPLE: wavy(run)})
    found.figures.append((run.plot(), f"Figure 2. {_READINGS[_EXAMPLE]}"))


def _topologies(found: Chapter, study: Study) -> None:
    every = topology(study, progress=False)
    best, worst = every.edges(), every.edges(int(np.nanargmax(every.values)))

    def check(claim: str, published: str, ours: str, holds: object) -> None:
        found.check(claim, published, {_UNIT: Finding(ours, holds)})

    found.number("The number of topologies", "65,536", len(every.values))
    better, worse = (
        int(np.sum(sign * (every.values / every.empty - 1) > 1e-9)) for sign in (-1, 1)
    )
    check(
        "Some topologies have fewer infected than no travel", "Some", f"{better:,} do", better > 0
    )
    check(
        "More topologies raise infection than lower it",
        "More",
        f"{worse:,} against {better:,}",
        worse > better,
    )
    shares = []
    for weight in (1, 0.1, 0.01):
        sample = topology(
            study.set({"network.weights": weight}), method="random", samples=1000, progress=False
        )
        shares.append(f"{np.mean(sample.values < sample.empty * (1 - 1e-9)):.0%} at ε = {weight:g}")
    missing = "The share depends on the edges' weight ε, which is not printed."
    found.lacking(
        "The share of 1,000 random topologies that beat no travel",
        "About 1 in 3",
        ", ".join(shares),
        missing,
    )

    arrows = ", ".join(f"{start} → {end}" for start, end in best)
    crossing = [pair for pair in best if len(_SOUTH.intersection(pair)) == 1]
    check(
        "The best topology cuts Alentejo and Algarve off from the rest",
        "Cut off",
        arrows,
        not crossing,
    )
    joined = set(study.regions) - _SOUTH <= {name for pair in best for name in pair}
    check("The best topology connects the other four regions", "Connected", arrows, joined)
    pair = np.array(
        [
            set(edge) == {"Norte", "Centro"}
            for edge in every.edges(int(every.rows.sum(axis=1).argmax()))
        ]
    )
    value = float(every.values[(every.rows == pair).all(axis=1)][0])
    ours = f"{value:,.0f} against {every.empty:,.0f} mean infected"
    check(
        "Travel both ways between Norte and Centro lowers infection",
        "Lower",
        ours,
        value < every.empty,
    )
    inward, outward = (sum(edge[end] == "Alentejo" for edge in worst) for end in (1, 0))
    ours = f"The worst has {inward} edge(s) into it and {outward} out"
    check("The worst topologies converge on Alentejo", "Into Alentejo", ours, inward > outward)

    found.figures.append(
        (every.plot(), "Figures 8 and 10: the best and the worst topology, and all of them.")
    )
    curve = plot_coupling(
        every.coupling_curve(np.linspace(1, 10, 10).tolist()), every.measure, every.empty
    )
    found.figures.append((curve, "Figure 9: three topologies as σ goes from 0.01 to 0.1."))
