"""`hybridjax analyze`."""

import math
from argparse import Namespace

import jax
import pandas as pd

from ..analysis.analyze import Analysis, analyze
from ..analysis.equilibria import Equilibrium
from ..analysis.sairp_plots import plot_sairp
from ..analysis.waves import waves
from ..report import page
from ..simulation.results.result import Result
from .job import Job, Outcome, finish
from .simulate import finished_run

_MOST_REGIONS_SHOWN = 12
_LARGEST_HURWITZ_ORDER = 10


def run(options: Namespace) -> None:
    job = Job.of(options, {"analyze.time": options.time})
    analysis = analyze(job.study)
    result = finished_run(job.study)
    wave_measures = {name: float(value) for name, value in jax.jit(waves)(result).items()}
    regions = {name: _summary(region) for name, region in analysis.regions.items()}
    equilibria = analysis.to_pandas()
    outcome = Outcome(
        summary={**_summary(analysis), **wave_measures, "regions": regions},
        headline=_headline(analysis, wave_measures),
        files=lambda: {"equilibria.csv": equilibria},
        sections=lambda: _sections(analysis, equilibria, result),
        finding=_finding(analysis),
    )
    finish(job, outcome)


def _finding(analysis: Analysis) -> str:
    r0 = float(analysis.r0)
    if math.isnan(r0):
        return "This model has no R0."
    fate = "grows" if r0 > 1 else "dies out" if r0 < 1 else "neither grows nor dies out"
    return f"R0 is {page.shown(r0)}, so under these parameters a small outbreak {fate}."


def _summary(analysis: Analysis) -> dict[str, object]:
    return {
        "r0": analysis.r0,
        "closed_forms": analysis.closed_forms(),
        "disease_free": _equilibrium_summary(analysis.disease_free),
        "endemic": _equilibrium_summary(analysis.endemic),
    }


def _equilibrium_summary(equilibrium: Equilibrium | None) -> dict[str, object] | None:
    if equilibrium is None:
        return None
    is_small = len(equilibrium.eigenvalues) <= _LARGEST_HURWITZ_ORDER
    return {
        "state": equilibrium.state,
        "stable": equilibrium.stable,
        "eigenvalues": [[value.real, value.imag] for value in equilibrium.eigenvalues],
        "hurwitz": equilibrium.hurwitz() if is_small else None,
    }


def _headline(analysis: Analysis, wave_measures: dict[str, float]) -> dict[str, object]:
    headline: dict[str, object] = {
        "R0": analysis.r0,
        "Disease-free equilibrium": _stability(analysis.disease_free),
        "Endemic equilibrium": _stability(analysis.endemic),
    }
    for name, region in list(analysis.regions.items())[:_MOST_REGIONS_SHOWN]:
        headline[f"R0 of {name} alone"] = region.r0
    headline["Waves in the run"] = int(wave_measures["waves"])
    if wave_measures["waves"] > 1:
        headline["Period"] = wave_measures["period"]
        headline["Amplitude"] = wave_measures["amplitude"]
    return headline


def _stability(equilibrium: Equilibrium | None) -> str:
    if equilibrium is None:
        return "none"
    return "stable" if equilibrium.stable else "unstable"


def _sections(analysis: Analysis, equilibria: pd.DataFrame, result: Result) -> list[page.Html]:
    caption = "The eigenvalues at each equilibrium, and paths from several starts (dots)."
    blocks = [
        page.heading("Equilibria, with the parameters held still"),
        page.paragraph(
            "Growth is the largest real part of an eigenvalue. "
            "Each named region is cut off from the rest."
        ),
        page.table(equilibria),
        page.picture(analysis.plot(), caption),
    ]
    worst = max(analysis.regions.values(), key=lambda region: region.r0, default=analysis)
    blocks += _sairp_sections(worst)
    blocks.append(page.heading("The run, with its rules"))
    blocks.append(page.picture(result.plot(), "Waves are counted on the sum."))
    return blocks


def _sairp_sections(analysis: Analysis) -> list[page.Html]:
    """Empty for another model."""
    forms = analysis.closed_forms()
    if forms is None:
        return []
    rows = [("R0", forms["r0"], analysis.r0)]
    conditions = []
    equilibria = {"disease_free": analysis.disease_free, "endemic": analysis.endemic}
    for kind, equilibrium in equilibria.items():
        if equilibrium is None or forms[kind] is None:
            continue
        label = kind.replace("_", "-")
        for name, people in equilibrium.state.items():
            rows.append((f"{label} {name}", forms[kind][name], people.item()))
        determinants = equilibrium.hurwitz()
        by_order = {f"Δ{order}": value for order, value in enumerate(determinants, 1)}
        all_positive = bool((determinants > 0).all())
        conditions.append({"equilibrium": label, **by_order, "all positive": all_positive})
    comparison = pd.DataFrame(rows, columns=["quantity", "closed form", "computed"])
    criterion = (
        "Routh–Hurwitz: an equilibrium is stable exactly if all these determinants are positive."
    )
    caption = (
        "R0 over p and u, with R0 = 1 in white and the study as a dot; "
        "and the Lyapunov function along a run."
    )
    return [
        page.heading(f"SAIRP in closed form: region {analysis.study.regions[0]}"),
        page.table(comparison.query("`closed form` > 0")),
        page.paragraph(criterion),
        page.table(pd.DataFrame(conditions)),
        page.picture(plot_sairp(analysis), caption),
    ]
