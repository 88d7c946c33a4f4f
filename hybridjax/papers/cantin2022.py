"""Cantin, Silva & Banos 2022: R0, stability, Table 1, and the four scenarios."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..analysis.analyze import analyze
from ..analysis.waves import waves
from ..decisions.when import When
from ..models.sairp import SAIRP
from ..simulation.result import Result
from ..simulation.simulate import simulate
from ..study.study import Study
from ..study_files.load import load
from . import plots
from .claims import AS_PRINTED, Chapter, Finding
from .portugal import check_fit

FIXED = {"mu": 1 / (81 * 365), "delta": 1 / 30, "f": 0.059, "beta": 1.492, "Lambda": 50}
"""Section 4.2. R0 and stability do not depend on Λ."""
_MENDED, _ADDED, _RELAXED, _SLOW = "p = 0.1", "added steps", "p relaxes", "our example"
_READINGS = {
    _MENDED: "Regions 1 to 3 start at p = 0.1, which gives Table 3's R0; it prints 0, which p(1 + d1) never moves.",
    _ADDED: "p starts at 0 as printed but rises to p + d1, and the timeline has N + 1 intervals.",
    _RELAXED: "As with p = 0.1, and p falls again below the threshold, as in Remark 4.",
    _SLOW: "Table 3's regions, with p set to 0.3 while prevalence is above 2%, and decisions 25 days apart.",
}
_PRINTED_P = {"parameters.p": [0, 0, 0, 0.5, 0.5]}


def chapter(_: int) -> Chapter:
    found = Chapter(
        "Cantin, Silva & Banos 2022", "The hybrid model, Portugal and four scenarios", _READINGS
    )
    _one_region(found)
    published = np.asarray(simulate(load("portugal"))["I"])[:, 0]
    check_fit(
        found,
        "Table 1",
        {AS_PRINTED: published},
        "Figure 5: the curve of Tables 1 and 2, and the data.",
    )
    _scenarios(found)
    return found


def _one_region(found: Chapter) -> None:
    def at(p: float, u: float) -> Any:
        return analyze(Study(SAIRP, {"S": 1000, "I": 1}, FIXED | {"p": p, "u": u}, [0, 10]))

    found.number("R0 at p = 0.675, u = 0", "0.4147461", at(0.675, 0).r0)
    found.number("R0 at p = 0.25, u = 0.4", "4.5124381", at(0.25, 0.4).r0)
    ps, us = np.linspace(0.25, 0.675, 15), np.linspace(0, 0.4, 15)
    cells = [at(p, u) for p in ps for u in us]
    r0 = np.reshape([cell.r0 for cell in cells], (len(ps), len(us)))
    steps = np.concatenate([np.diff(r0, axis=0) < 0, np.diff(r0, axis=1) > 0], axis=None)
    found.check("R0 falls with p and rises with u", "Everywhere", _all(steps, "steps of a grid"))
    gaps = [
        abs(state.state[name].item() - value) / (abs(value) + 1)
        for cell in cells
        for kind in ("disease_free", "endemic")
        if (state := getattr(cell, kind))
        for name, value in cell.closed_forms()[kind].items()
    ]
    exact = Finding(f"Within {max(gaps):.0e} of Newton's method", max(gaps) < 1e-6)
    found.check("Equations (15) and (17) are the equilibria", "Exact", exact)
    stable = [cell.disease_free.stable for cell in cells if cell.r0 < 1]
    found.check(
        "Theorem 5: the disease-free equilibrium is stable if R0 < 1",
        "Stable",
        _all(stable, "such cells"),
    )
    stable = [
        cell.endemic is not None and (cell.endemic.hurwitz() > 0).all()
        for cell in cells
        if cell.r0 > 1
    ]
    found.check(
        "The endemic equilibrium meets Routh–Hurwitz if R0 > 1",
        "Stable",
        _all(stable, "such cells"),
    )
    caption = (
        "Figures 3 and 4: R0 over p and u. Dots mark the cells with a stable endemic equilibrium."
    )
    marked = np.reshape(
        [cell.endemic is not None and cell.endemic.stable for cell in cells], r0.shape
    )
    found.figures.append((plots.plot_r0(ps, us, r0, marked), caption))

    alone = {
        AS_PRINTED: analyze(load("scenario-1", _PRINTED_P)).regions,
        _MENDED: analyze(load("scenario-1")).regions,
    }
    found.number(
        "Table 3: R0 in regions 1 to 3",
        "1.3269",
        {name: part["1"].r0 for name, part in alone.items()},
    )
    found.number("Table 3: R0 in regions 4 and 5", "0.0375", alone[AS_PRINTED]["4"].r0)


def _all(truths: Any, what: str) -> Finding:
    return Finding(f"{np.sum(truths)} of {len(truths)} {what}", np.all(truths))


def _runs(number: int) -> dict[str, Result]:
    study = load(f"scenario-{number}")
    added = _PRINTED_P | {
        "policy.protection.update": "add",
        "timeline.steps": study.timeline.steps + 1,
    }
    studies = {AS_PRINTED: study.set(_PRINTED_P), _MENDED: study, _ADDED: study.set(added)}
    return {name: jax.device_get(simulate(one, substeps=4)) for name, one in studies.items()}


def _scenarios(found: Chapter) -> None:
    runs = {number: _runs(number) for number in (1, 2, 3, 4)}
    free = {
        name: simulate(run.study.replace(policy=None), substeps=4) for name, run in runs[1].items()
    }

    def check(claim: str, published: str, test: Callable[[str], Finding]) -> None:
        found.check(claim, published, {name: test(name) for name in free})

    def left(run: Result, holds: Callable[[Any], Any], regions: slice = slice(None)) -> Finding:
        most = float(run["I"][-1, regions].max())
        return Finding(f"{most:.3g}", holds(most))

    def confined(number: int, periods: list[tuple[float, float]]) -> None:
        def test(name: str) -> Finding:
            ours = np.round(runs[number][name].confinement(), 1)
            return Finding(
                _spans(ours),
                ours.shape == np.shape(periods) and np.allclose(ours, periods, atol=0.101),
            )

        check(f"Scenario {number}: the periods of confinement", _spans(periods), test)

    worst = "(test: the most infected in a region at t = 50 is"
    check(
        f"With no decisions the disease persists {worst} over 1)",
        "Persists",
        lambda n: left(free[n], lambda i: i > 1),
    )
    for number in (1, 2):
        claim = f"Scenario {number}: the disease dies out {worst} under 1)"
        check(claim, "Dies out", lambda n, number=number: left(runs[number][n], lambda i: i < 1))
    confined(1, [(0, 0.8), (4.9, 8.2)])
    confined(2, [(4.8, 14.3)])

    def later(number: int) -> Callable[[str], Finding]:
        def test(name: str) -> Finding:
            first, second = (
                float(runs[k][name].measures()["mean_infected"]) for k in (number - 1, number)
            )
            return Finding(f"{second:.3g} against {first:.3g}", second > 1.02 * first)

        return test

    check(
        "Scenario 2: slow decisions postpone the fall (test: more mean infected than in 1)",
        "Later",
        later(2),
    )
    check(
        "Scenario 3: opposition postpones it further (test: more mean infected than in 2)",
        "Later",
        later(3),
    )
    check(
        f"Scenario 3: the infection is still under control {worst} under a tenth of that with no decisions)",
        "Under control",
        lambda n: left(runs[3][n], lambda i: i < 0.1 * free[n]["I"][-1].max()),
    )
    for number in (2, 3):
        check(
            f"Scenario {number}: small waves arise in region 4 (test: I has a new peak there after t = 5)",
            "Waves",
            lambda n, number=number: _late_peaks(runs[number][n]),
        )
    check(
        f"Scenario 4: the disease persists {worst} over 1)",
        "Persists",
        lambda n: left(runs[4][n], lambda i: i > 1),
    )
    check(
        "Scenario 4: it still dies out in region 5 (test: under 1 infected at t = 50)",
        "Dies out",
        lambda n: left(runs[4][n], lambda i: i < 1, slice(4, 5)),
    )
    relaxed = simulate(load("waves"), substeps=4)
    claim = "Scenario 4: the infected oscillate (test: three waves or more, each of 5% of the peak)"
    found.check(
        claim, "Waves", {name: wavy(run) for name, run in (runs[4] | {_RELAXED: relaxed}).items()}
    )

    slow = load("scenario-4", {"timeline.end": 200, "timeline.steps": 8})
    swinging = simulate(slow.replace(policy=When("prevalence", 0.02, "p", 0.3, update="set")))
    found.check(
        "Theorem 3: slow decisions make oscillations (test: three waves or more)",
        "Waves",
        {_SLOW: wavy(swinging)},
    )
    everyone = [np.array(list(group[AS_PRINTED].states.values())) for group in runs.values()]
    least, most = min(x.min() for x in everyone), max(x.sum(axis=(0, 2)).max() for x in everyone)
    bounded = Finding(f"From {least:.3g} to {most:,.1f}", least >= 0 and most <= 3002 * (1 + 1e-12))
    found.check(
        "Theorem 4: no compartment is negative, nor the total above ΣΛ / min μ",
        "0 to 3,002",
        bounded,
    )

    for name in (_MENDED, _ADDED):
        curves = {"no decisions": free[name]} | {
            f"scenario {number}": group[name] for number, group in runs.items()
        }
        found.figures.append(
            (plots.plot_by_region(curves), f"Figure 7, under this reading: {_READINGS[name]}")
        )
    found.figures.append(
        (relaxed.plot(), f"Scenario 4's waves, under this reading: {_READINGS[_RELAXED]}")
    )
    found.figures.append((swinging.plot(), f"Theorem 3. {_READINGS[_SLOW]}"))


def wavy(run: Result) -> Finding:
    count = int(waves(run)["waves"])
    return Finding(f"{count} wave{'s' * (count != 1)}", count >= 3)


def _late_peaks(run: Result) -> Finding:
    curve = np.asarray(run["I"])[np.asarray(run.times) > 5, 3]
    count = int(
        np.sum((curve[1:-1] > curve[:-2] * (1 + 1e-6)) & (curve[1:-1] > curve[2:] * (1 + 1e-6)))
    )
    return Finding(f"{count} peak{'s' * (count != 1)}", count > 0)


def _spans(periods: Any) -> str:
    return ", ".join(f"{start:g} to {end:g}" for start, end in periods) or "none"
