"""`hybridjax analyze`."""

from argparse import Namespace
from typing import Any

import jax
import pandas as pd

from ..analysis.analyze import Analysis, analyze
from ..analysis.sairp_plots import plot_sairp
from ..analysis.waves import waves
from ..report import page
from .job import Job, Outcome, finish
from .simulate import finished_run


def run(options: Namespace) -> None:
    job = Job.of(options, **{"analyze.time": options.time})
    analysis, result = analyze(job.study), finished_run(job)
    found = {name: float(value) for name, value in jax.jit(waves)(result).items()}
    summary = (
        _described(analysis)
        | found
        | {"regions": {n: _described(part) for n, part in analysis.regions.items()}}
    )
    headline: dict[str, Any] = {"R0": analysis.r0}
    for name, rest in [
        ("Disease-free equilibrium", analysis.disease_free),
        ("Endemic equilibrium", analysis.endemic),
    ]:
        headline[name] = "none" if rest is None else "stable" if rest.stable else "unstable"
    headline |= {
        f"R0 of {name} alone": part.r0 for name, part in list(analysis.regions.items())[:12]
    }
    headline["Waves in the run"] = int(found["waves"])
    headline |= (
        {"Period": found["period"], "Amplitude": found["amplitude"]} if found["waves"] > 1 else {}
    )
    files = {"equilibria.csv": analysis.to_pandas()}

    def sections() -> list[Any]:
        blocks = [
            page.heading("Equilibria, with the parameters held still"),
            page.paragraph(
                "Growth is the largest real part of an eigenvalue. Each named region is cut off from the rest."
            ),
            page.table(files["equilibria.csv"]),
            page.picture(
                analysis.plot(),
                "The eigenvalues at each equilibrium, and paths from several starts (dots).",
            ),
        ]
        worst = max(analysis.regions.values() or [analysis], key=lambda part: part.r0)
        if worst.closed_forms() is not None:
            blocks += _sairp_sections(worst)
        return [
            *blocks,
            page.heading("The run, with its rules"),
            page.picture(result.plot(), "Waves are counted on the sum."),
        ]

    finish(job, Outcome(summary, headline, lambda: files, sections))


def _described(analysis: Analysis) -> dict[str, Any]:
    summary: dict[str, Any] = {"r0": analysis.r0, "closed_forms": analysis.closed_forms()}
    for name, rest in [("disease_free", analysis.disease_free), ("endemic", analysis.endemic)]:
        summary[name] = rest and {
            "state": rest.state,
            "stable": rest.stable,
            "eigenvalues": [[value.real, value.imag] for value in rest.eigenvalues],
            "hurwitz": rest.hurwitz() if len(rest.eigenvalues) <= 10 else None,
        }
    return summary


def _sairp_sections(analysis: Analysis) -> list[Any]:
    forms = analysis.closed_forms() or {}
    rows, conditions = [("R0", forms["r0"], analysis.r0)], []
    for kind, rest in [("disease_free", analysis.disease_free), ("endemic", analysis.endemic)]:
        if rest is not None and forms[kind] is not None:
            label = kind.replace("_", "-")
            rows += [
                (f"{label} {name}", forms[kind][name], people.item())
                for name, people in rest.state.items()
            ]
            determinants = {f"Δ{order}": value for order, value in enumerate(rest.hurwitz(), 1)}
            conditions.append(
                {
                    "equilibrium": label,
                    **determinants,
                    "all positive": bool((rest.hurwitz() > 0).all()),
                }
            )
    caption = "R0 over p and u, with R0 = 1 in white and the study as a dot; and the Lyapunov function along a run."
    return [
        page.heading(f"SAIRP in closed form: region {analysis.study.regions[0]}"),
        page.table(
            pd.DataFrame(rows, columns=["quantity", "closed form", "autodiff"]).query(
                "`closed form` > 0"
            )
        ),
        page.paragraph(
            "Routh–Hurwitz: an equilibrium is stable exactly if all these determinants are positive."
        ),
        page.table(pd.DataFrame(conditions)),
        page.picture(plot_sairp(analysis), caption),
    ]
