"""Cantin, Silva & Banos 2022: R0, stability, Table 1, and the four scenarios."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np

from ..aliases import Numbers
from ..analysis.analyze import Analysis, analyze
from ..analysis.waves import waves
from ..decisions.when import When
from ..models.sairp import SAIRP
from ..report.words import counted
from ..simulation.results.result import Result
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study_files.load import load
from . import plots
from .claims import AS_PRINTED, Chapter, Finding, Findings
from .portugal import check_fit

FIXED = {"mu": 1 / (81 * 365), "delta": 1 / 30, "f": 0.059, "beta": 1.492, "Lambda": 50}
"""Section 4.2. R0 and stability do not depend on Λ."""
_CORRECTED_P = "p = 0.1"
_ADDED_STEPS = "added steps"
_P_RELAXES = "p relaxes"
_OUR_EXAMPLE = "our example"
_READINGS = {
    _CORRECTED_P: (
        "Regions 1 to 3 start at p = 0.1, which gives Table 3's R0; it prints 0, which p(1 + d1) "
        "never moves."
    ),
    _ADDED_STEPS: (
        "p starts at 0 as printed but rises to p + d1, and the timeline has N + 1 intervals."
    ),
    _P_RELAXES: "As with p = 0.1, and p falls again below the threshold, as in Remark 4.",
    _OUR_EXAMPLE: (
        "Table 3's regions, with p set to 0.3 while prevalence is above 2%, and decisions 25 days "
        "apart."
    ),
}
_PRINTED_P = {"parameters.p": [0, 0, 0, 0.5, 0.5]}
_REGION_4 = 3
_REGION_5 = 4
_AT_THE_END = "the most infected in a region at t = 50"

_Runs = dict[str, Result]
"""One scenario under each reading."""
_Claimed = tuple[str, str, Findings]


def chapter(_: int) -> Chapter:
    found = Chapter(
        "Cantin, Silva & Banos 2022", "The hybrid model, Portugal and four scenarios", _READINGS
    )
    found.number("R0 at p = 0.675, u = 0", "0.4147461", _one_region(p=0.675, u=0).r0)
    found.number("R0 at p = 0.25, u = 0.4", "4.5124381", _one_region(p=0.25, u=0.4).r0)
    _stability(found)
    _table_3(found)
    published = np.asarray(simulate(load("portugal"))["I"])[:, 0]
    caption = "Figure 5: the curve of Tables 1 and 2, and the data."
    check_fit(found, "Table 1", {AS_PRINTED: published}, caption)
    _scenarios(found)
    return found


def _one_region(p: float, u: float) -> Analysis:
    return analyze(Study(SAIRP, {"S": 1000, "I": 1}, FIXED | {"p": p, "u": u}, [0, 10]))


def _stability(found: Chapter) -> None:
    """On a grid of p and u."""
    ps = np.linspace(0.25, 0.675, 15)
    us = np.linspace(0, 0.4, 15)
    cells = [_one_region(p, u) for p in ps for u in us]
    r0 = np.reshape([cell.r0 for cell in cells], (len(ps), len(us)))
    falls_with_p = np.diff(r0, axis=0) < 0
    rises_with_u = np.diff(r0, axis=1) > 0
    steps = [*falls_with_p.flat, *rises_with_u.flat]
    found.check("R0 falls with p and rises with u", "Everywhere", _all(steps, "steps of a grid"))

    gap = max(gap for cell in cells for gap in _gaps_to_closed_forms(cell))
    exact = Finding(f"Within {gap:.0e} of Newton's method", gap < 1e-6)
    found.check("Equations (15) and (17) are the equilibria", "Exact", exact)

    below = [cell.disease_free for cell in cells if cell.r0 < 1]
    stable = [state is not None and state.stable for state in below]
    claim = "Theorem 5: the disease-free equilibrium is stable if R0 < 1"
    found.check(claim, "Stable", _all(stable, "such cells"))

    above = [cell.endemic for cell in cells if cell.r0 > 1]
    stable = [state is not None and bool((state.hurwitz() > 0).all()) for state in above]
    claim = "The endemic equilibrium meets Routh–Hurwitz if R0 > 1"
    found.check(claim, "Stable", _all(stable, "such cells"))

    marked = [cell.endemic is not None and cell.endemic.stable for cell in cells]
    found.show(
        plots.plot_r0(ps, us, r0, np.reshape(marked, r0.shape)),
        "Figures 3 and 4: R0 over p and u. Dots mark the cells with a stable endemic equilibrium.",
    )


def _gaps_to_closed_forms(analysis: Analysis) -> Iterator[float]:
    """Relative, for each compartment of each equilibrium."""
    forms = analysis.closed_forms()
    assert forms is not None
    equilibria = {"disease_free": analysis.disease_free, "endemic": analysis.endemic}
    for kind, equilibrium in equilibria.items():
        if equilibrium is not None:
            for name, exact in forms[kind].items():
                yield abs(equilibrium.state[name].item() - exact) / (abs(exact) + 1)


def _all(truths: Sequence[bool | np.bool_], what: str) -> Finding:
    return Finding(f"{sum(map(bool, truths))} of {len(truths)} {what}", all(truths))


def _table_3(found: Chapter) -> None:
    printed = analyze(load("scenario-1", _PRINTED_P)).regions
    corrected = analyze(load("scenario-1")).regions
    r0 = {AS_PRINTED: printed["1"].r0, _CORRECTED_P: corrected["1"].r0}
    found.number("Table 3: R0 in regions 1 to 3", "1.3269", r0)
    found.number("Table 3: R0 in regions 4 and 5", "0.0375", printed["4"].r0)


def _scenarios(found: Chapter) -> None:
    scenarios = {number: _runs(number) for number in (1, 2, 3, 4)}
    uncontrolled = {
        reading: simulate(run.study.replace(policy=None), substeps=4)
        for reading, run in scenarios[1].items()
    }
    relaxed = scenarios[4][_P_RELAXES]
    slow = load("scenario-4", {"timeline.end": 200, "timeline.steps": 8})
    oscillating = simulate(slow.replace(policy=When("prevalence", 0.02, "p", 0.3, update="set")))

    claim = f"With no decisions the disease persists (test: {_AT_THE_END} is over 1)"
    claims = [(claim, "Persists", _each(uncontrolled, _persists))]
    claims += [*_scenarios_1_to_3(scenarios, uncontrolled), *_scenario_4(scenarios[4])]
    found.check_together("The scenarios", claims)
    claim = "Theorem 3: slow decisions make oscillations (test: three waves or more)"
    found.check(claim, "Waves", {_OUR_EXAMPLE: has_waves(oscillating)})
    claim = "Theorem 4: no compartment is negative, nor the total above ΣΛ / min μ"
    found.check(claim, "0 to 3,002", _bounded([runs[AS_PRINTED] for runs in scenarios.values()]))

    for reading in (_CORRECTED_P, _ADDED_STEPS):
        curves = {"no decisions": uncontrolled[reading]}
        curves |= {f"scenario {number}": runs[reading] for number, runs in scenarios.items()}
        caption = f"Figure 7, under this reading: {_READINGS[reading]}"
        found.show(plots.plot_by_region(curves), caption)
    found.show(relaxed.plot(), f"Scenario 4's waves, under this reading: {_READINGS[_P_RELAXES]}")
    found.show(oscillating.plot(), f"Theorem 3. {_READINGS[_OUR_EXAMPLE]}")


def _runs(number: int) -> _Runs:
    study = load(f"scenario-{number}")
    studies = {
        AS_PRINTED: study.set(_PRINTED_P),
        _CORRECTED_P: study,
        _ADDED_STEPS: load(f"scenario-{number}-added-steps"),
        _P_RELAXES: study.set({"policy.protection.relax": True}),
    }
    return {reading: jax.device_get(simulate(one, substeps=4)) for reading, one in studies.items()}


def _scenarios_1_to_3(scenarios: dict[int, _Runs], uncontrolled: _Runs) -> Iterator[_Claimed]:
    for number in (1, 2):
        claim = f"Scenario {number}: the disease dies out (test: {_AT_THE_END} is under 1)"
        yield claim, "Dies out", _each(scenarios[number], _dies_out)

    published_periods = {1: [(0, 0.8), (4.9, 8.2)], 2: [(4.8, 14.3)]}
    for number, periods in published_periods.items():
        findings = _each(scenarios[number], partial(_is_confined_in, periods))
        yield f"Scenario {number}: the periods of confinement", _spans(periods), findings

    claim = "Scenario 2: slow decisions postpone the fall (test: more mean infected than in 1)"
    yield claim, "Later", _each_pair(scenarios[2], scenarios[1], _has_more_infected)
    claim = "Scenario 3: opposition postpones it further (test: more mean infected than in 2)"
    yield claim, "Later", _each_pair(scenarios[3], scenarios[2], _has_more_infected)
    claim = (
        "Scenario 3: the infection is still under control "
        f"(test: {_AT_THE_END} is under a tenth of that with no decisions)"
    )
    yield claim, "Under control", _each_pair(scenarios[3], uncontrolled, _is_under_control)

    for number in (2, 3):
        claim = (
            f"Scenario {number}: small waves arise in region 4 "
            "(test: I has a new peak there after t = 5)"
        )
        yield claim, "Waves", _each(scenarios[number], _has_late_peaks)


def _scenario_4(runs: _Runs) -> Iterator[_Claimed]:
    claim = f"Scenario 4: the disease persists (test: {_AT_THE_END} is over 1)"
    yield claim, "Persists", _each(runs, _persists)
    claim = "Scenario 4: it still dies out in region 5 (test: under 1 infected at t = 50)"
    yield claim, "Dies out", _each(runs, _dies_out_in_region_5)
    claim = "Scenario 4: the infected oscillate (test: three waves or more, each of 5% of the peak)"
    yield claim, "Waves", _each(runs, has_waves)


def _each(runs: _Runs, test: Callable[[Result], Finding]) -> dict[str, Finding]:
    return {reading: test(run) for reading, run in runs.items()}


def _each_pair(
    runs: _Runs, others: _Runs, test: Callable[[Result, Result], Finding]
) -> dict[str, Finding]:
    return {reading: test(run, others[reading]) for reading, run in runs.items()}


def _most_infected_at_end(run: Result) -> float:
    return float(run["I"][-1].max())


def _persists(run: Result) -> Finding:
    infected = _most_infected_at_end(run)
    return Finding(f"{infected:.3g}", infected > 1)


def _dies_out(run: Result) -> Finding:
    infected = _most_infected_at_end(run)
    return Finding(f"{infected:.3g}", infected < 1)


def _dies_out_in_region_5(run: Result) -> Finding:
    infected = float(run["I"][-1, _REGION_5])
    return Finding(f"{infected:.3g}", infected < 1)


def _is_under_control(run: Result, uncontrolled: Result) -> Finding:
    infected = _most_infected_at_end(run)
    return Finding(f"{infected:.3g}", infected < 0.1 * _most_infected_at_end(uncontrolled))


def _has_more_infected(run: Result, other: Result) -> Finding:
    mean = float(run.measures()["mean_infected"])
    other_mean = float(other.measures()["mean_infected"])
    return Finding(f"{mean:.3g} against {other_mean:.3g}", mean > 1.02 * other_mean)


def _is_confined_in(periods: Sequence[tuple[float, float]], run: Result) -> Finding:
    ours = np.round(run.confinement(), 1)
    agree = ours.shape == np.shape(periods) and np.allclose(ours, periods, atol=0.101)
    return Finding(_spans(ours), agree)


def has_waves(run: Result) -> Finding:
    count = int(waves(run)["waves"])
    return Finding(counted(count, "wave"), count >= 3)


def _has_late_peaks(run: Result) -> Finding:
    late = np.asarray(run.times) > 5
    curve = np.asarray(run["I"])[late, _REGION_4]
    higher_neighbour = np.maximum(curve[:-2], curve[2:])
    count = int(np.sum(curve[1:-1] > higher_neighbour * (1 + 1e-6)))
    return Finding(counted(count, "peak"), count > 0)


def _bounded(runs: list[Result]) -> Finding:
    states = [np.array(list(run.states.values())) for run in runs]  # (compartment, time, region)
    least = min(state.min() for state in states)
    largest_total = max(state.sum(axis=(0, 2)).max() for state in states)
    holds = least >= 0 and largest_total <= 3002 * (1 + 1e-12)
    return Finding(f"From {least:.3g} to {largest_total:,.1f}", holds)


def _spans(periods: Numbers) -> str:
    return ", ".join(f"{start:g} to {end:g}" for start, end in periods) or "none"
