"""Plots of equilibria and of the way to them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import notes
from ..models.variants import at_time
from ..report.style import BLUE, INK, ORANGE, SKY, legend, literal, tiles, time_axis
from ..simulation.result import Result
from ..simulation.simulate import simulate
from ..study.timeline import Timeline
from .frozen import Frozen

if TYPE_CHECKING:
    from .analyze import Analysis

_STARTS = [
    (0.999, 0.001),
    (0.9, 0.1),
    (0.75, 0.25),
    (0.5, 0.25),
    (0.2, 0.2),
    (0.2, 0.05),
    (0.1, 0.002),
]
"""The shares of the population that are susceptible and infected."""


def _field(analysis: "Analysis") -> Frozen:
    return analysis._field or Frozen(analysis.study, float(analysis.study.timeline.start))


def _marked(analysis: "Analysis") -> list[tuple[str, Any, dict[str, Any]]]:
    kinds = [
        ("disease-free", analysis.disease_free, BLUE, "o"),
        ("endemic", analysis.endemic, ORANGE, "s"),
    ]
    return [
        (name, found, {"color": c, "marker": m, "linestyle": ""})
        for name, found, c, m in kinds
        if found
    ]


def _long_run(analysis: "Analysis", initial: dict[str, Any]) -> Result:
    """Long enough to come near the stable equilibrium, within 200 times the study's own length."""
    field = _field(analysis)
    study = field.study
    span = float(study.timeline.end - study.timeline.start)
    slowest = [
        -found.moving.real.max()
        for _, found, _ in _marked(analysis)
        if found.stable and len(found.moving)
    ]
    end = min(6 / min(slowest), 200 * span) if slowest else span
    times = end * np.linspace(0, 1, 600) ** 2
    model = at_time(study.model, float(field.time))
    with notes.silenced():
        return simulate(
            study.replace(model=model, initial=initial, timeline=Timeline(end=end)),
            times=times,
            rtol=1e-6,
        )


def plot_analysis(analysis: "Analysis") -> Figure:
    figure, (spectrum, phases) = tiles(2, 3.4)
    entries = [
        (spectrum.plot(e.eigenvalues.real, e.eigenvalues.imag, **s, alpha=0.7)[0], n)
        for n, e, s in _marked(analysis)
    ]
    spectrum.axvline(0, color=INK, linewidth=0.8)
    spectrum.set(xlabel="Eigenvalue, real part", ylabel="Imaginary part")
    spectrum.margins(0.08)
    if entries:
        legend(spectrum, entries)
    else:
        spectrum.set_title("No equilibrium")

    _draw_phases(phases, analysis)
    return figure


def _draw_phases(axis: Axes, analysis: "Analysis") -> None:
    """Paths from several starts, as the infected against the susceptible of the same population."""
    field = _field(analysis)
    model, homes = field.study.model, field.transmission.homes
    # Vectors and other hosts start as they are without the disease.
    seeded = next((name for name in model.infected if name in homes), None) or next(
        iter(homes), None
    )
    if seeded is None:
        axis.set_axis_off()  # no compartment holds the susceptible
        return
    susceptible = homes[seeded]
    rest = field.state(field.healthy) | (
        analysis.disease_free.state if analysis.disease_free else {}
    )
    hosts = [name for name in field.transmission.population(susceptible) if name in field.names]
    hosts = [name for name in hosts if (name in model.outside) == (susceptible in model.outside)]
    people = sum(rest[name] for name in hosts)
    others = field.study.initial | rest | dict.fromkeys(hosts, 0.0)
    # All paths share one population, so the remainder are recovered; or infected, where no one recovers for good.
    remainder = next((name for name in hosts if name in field.transmission.recovered), seeded)
    for healthy, ill in _STARTS:
        start = others | {susceptible: healthy * people, seeded: ill * people}
        start[remainder] = start[remainder] + max(1 - healthy - ill, 0.0) * people
        run = _long_run(analysis, start)
        axis.plot(
            run.total(susceptible), run.total(), color=SKY, linewidth=1, marker=".", markevery=[0]
        )
    for _, found, style in _marked(analysis):
        infected = sum(found.state[name].sum() for name in model.infected if name in found.state)
        axis.plot(found.state[susceptible].sum(), infected, **style)
    axis.set(xlabel=literal(f"{susceptible} (people)"), ylabel="Infected (people)")
    axis.margins(0.04)
    axis.locator_params(axis="x", nbins=5)


def plot_sairp(analysis: "Analysis") -> Figure:
    """R0 over p and u, beside the Lyapunov function along a run that starts at the population Λ/μ."""
    figure, (surface, descent) = tiles(2, 3.4)
    shares, values = np.linspace(0, 1, 101), analysis.study.parameters
    r0 = analysis.r0_surface(shares, shares).T
    filled = surface.contourf(
        shares, shares, np.log10(r0.clip(0.1, 100)), levels=12, cmap="viridis"
    )
    figure.colorbar(filled, label="R0", format=lambda level, _: f"{10**level:.2g}")
    if r0.min() < 1 < r0.max():
        surface.contour(shares, shares, r0, levels=[1], colors="white")
    surface.plot(
        values["p"], values["u"], "o", color=ORANGE, markeredgecolor="white", clip_on=False
    )
    surface.set(xlabel="Protection p", ylabel="Opposition u")
    people = values["Lambda"] / values["mu"]
    run = _long_run(
        analysis, {"S": 0.8 * people, "A": 0.01 * people, "I": 0.01 * people, "P": 0.18 * people}
    )
    descent.semilogy(
        run.times, np.maximum(analysis.lyapunov(run.states), 1e-9 * people), color=BLUE
    )
    descent.set_ylabel(f"Lyapunov function {'L' if analysis.r0 < 1 else 'V'}")
    time_axis(descent, run.times, analysis.study.timeline.unit)
    return figure
