"""Plots of equilibria and of the way to them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ..models.infection import transmission
from ..report.style import BLUE, INK, ORANGE, SKY, legend, literal, tiles, time_axis
from ..simulation.simulate import simulate
from ..simulation.study import Study
from ..simulation.timeline import Timeline

if TYPE_CHECKING:
    from .analyze import Analysis


def _marked(analysis: "Analysis") -> list[tuple[str, Any, dict[str, Any]]]:
    kinds = [("disease-free", analysis.disease_free, BLUE, "o"), ("endemic", analysis.endemic, ORANGE, "s")]
    return [(name, found, {"color": c, "marker": m, "linestyle": ""}) for name, found, c, m in kinds if found]


def _long_run(analysis: "Analysis", initial: dict[str, Any]) -> Any:
    """Long enough to come near the stable equilibrium, within 200 times the study's own length."""
    study: Study = analysis.study
    span = float(study.timeline.end - study.timeline.start)
    slowest = [-found.moving.real.max() for _, found, _ in _marked(analysis) if found.stable and len(found.moving)]
    end = min(6 / min(slowest), 200 * span) if slowest else span
    times = end * np.linspace(0, 1, 600) ** 2
    return simulate(study.replace(initial=initial, timeline=Timeline(end=end)), times=times, rtol=1e-6)


def plot_analysis(analysis: "Analysis") -> Figure:
    figure, (spectrum, phases) = tiles(2, 3.4)
    study = analysis.study
    entries = [
        (spectrum.plot(e.eigenvalues.real, e.eigenvalues.imag, **s, alpha=0.7)[0], n) for n, e, s in _marked(analysis)
    ]
    spectrum.axvline(0, color=INK, linewidth=0.8)
    spectrum.set(xlabel="Eigenvalue, real part", ylabel="Imaginary part")
    spectrum.margins(0.08)
    if entries:
        legend(spectrum, entries)

    susceptible, infected = transmission(study.model, study.shape).flows[0].source, study.model.infected
    assert susceptible is not None
    rest = analysis.disease_free.state if analysis.disease_free else study.initial
    people = sum(np.broadcast_to(rest[name], study.shape) for name in study.model.living)
    for healthy, ill in [(0.999, 0.001), (0.9, 0.1), (0.75, 0.25), (0.5, 0.25), (0.2, 0.2), (0.2, 0.05), (0.1, 0.002)]:
        run = _long_run(analysis, {susceptible: healthy * people, infected[0]: ill * people})
        phases.plot(run.total(susceptible), run.total(), color=SKY, linewidth=1, marker=".", markevery=[0])
    for _, found, style in _marked(analysis):
        phases.plot(found.state[susceptible].sum(), sum(found.state[name].sum() for name in infected), **style)
    phases.set(xlabel=literal(f"{susceptible} (people)"), ylabel="Infected (people)")
    phases.margins(0.04)
    phases.locator_params(axis="x", nbins=5)
    return figure


def plot_sairp(analysis: "Analysis") -> Figure:
    """R0 over p and u, beside the Lyapunov function along a run that starts at the population Λ/μ."""
    figure, (surface, descent) = tiles(2, 3.4)
    shares, values = np.linspace(0, 1, 101), analysis.study.parameters
    r0 = analysis.r0_surface(shares, shares).T
    filled = surface.contourf(shares, shares, np.log10(r0.clip(0.1, 100)), levels=12, cmap="viridis")
    figure.colorbar(filled, label="R0", format=lambda level, _: f"{10**level:.2g}")
    if r0.min() < 1 < r0.max():
        surface.contour(shares, shares, r0, levels=[1], colors="white")
    surface.plot(values["p"], values["u"], "o", color=ORANGE, markeredgecolor="white", clip_on=False)
    surface.set(xlabel="Protection p", ylabel="Opposition u")
    people = values["Lambda"] / values["mu"]
    run = _long_run(analysis, {"S": 0.8 * people, "A": 0.01 * people, "I": 0.01 * people, "P": 0.18 * people})
    descent.semilogy(run.times, np.maximum(analysis.lyapunov(run.states), 1e-9 * people), color=BLUE)
    descent.set_ylabel(f"Lyapunov function {'L' if analysis.r0 < 1 else 'V'}")
    time_axis(descent, run.times, analysis.study.timeline.unit)
    return figure
