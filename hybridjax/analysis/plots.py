"""Plots of equilibria and of the way to them."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .. import notes
from ..aliases import Numbers
from ..models.stages import owners, stages_of
from ..models.variants import at_time
from ..report.style import BLUE, INK, ORANGE, SKY, legend, literal, tiles
from ..simulation.results.result import Result
from ..simulation.simulate import simulate
from ..study.study import Study
from .equilibria import Equilibrium
from .frozen import Frozen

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


class Analysed(Protocol):
    """What the plots need of an `Analysis`."""

    @property
    def study(self) -> Study: ...
    @property
    def r0(self) -> float: ...
    @property
    def disease_free(self) -> Equilibrium | None: ...
    @property
    def endemic(self) -> Equilibrium | None: ...
    @property
    def _field(self) -> Frozen | None: ...


class _Marked(NamedTuple):
    """An equilibrium, and how it is drawn."""

    equilibrium: Equilibrium
    name: str
    colour: str
    marker: str

    def draw(self, axis: Axes, x: Numbers, y: Numbers, alpha: float | None = None) -> Line2D:
        (points,) = axis.plot(
            x, y, color=self.colour, marker=self.marker, linestyle="", alpha=alpha
        )
        return points


def _marked(analysis: Analysed) -> list[_Marked]:
    marked = []
    if analysis.disease_free is not None:
        marked.append(_Marked(analysis.disease_free, "disease-free", BLUE, "o"))
    if analysis.endemic is not None:
        marked.append(_Marked(analysis.endemic, "endemic", ORANGE, "s"))
    return marked


def _field(analysis: Analysed) -> Frozen:
    return analysis._field or Frozen(analysis.study, float(analysis.study.timeline.start))


def long_run(analysis: Analysed, initial: Mapping[str, Numbers]) -> Result:
    """Long enough to come near the stable equilibrium, within 200 times the study's own length."""
    field = _field(analysis)
    study = field.study
    span = float(study.timeline.end - study.timeline.start)
    decay_rates = [
        -rest._growth
        for rest in (analysis.disease_free, analysis.endemic)
        if rest is not None and rest.stable and len(rest.moving)
    ]
    end = min(6 / min(decay_rates), 200 * span) if decay_rates else span
    times = end * np.linspace(0, 1, 600) ** 2  # closest at first, when the state moves fastest
    model = at_time(study.model, float(field.time))
    with notes.silenced():
        timeline = study.timeline.replace(times=[0, end])
        study = study.replace(model=model, initial=initial, timeline=timeline)
        return simulate(study, times=times, rtol=1e-6)


def plot_analysis(analysis: Analysed) -> Figure:
    figure, (spectrum, phases) = tiles(2, 3.4)
    _draw_eigenvalues(spectrum, analysis)
    _draw_phases(phases, analysis)
    return figure


def _draw_eigenvalues(axis: Axes, analysis: Analysed) -> None:
    entries = []
    for marked in _marked(analysis):
        eigenvalues = marked.equilibrium.eigenvalues
        points = marked.draw(axis, np.real(eigenvalues), np.imag(eigenvalues), alpha=0.7)
        entries.append((points, marked.name))
    axis.axvline(0, color=INK, linewidth=0.8)
    axis.set(xlabel="Eigenvalue, real part", ylabel="Imaginary part")
    axis.margins(0.08)
    if entries:
        legend(axis, entries)
    else:
        axis.set_title("No equilibrium")


def _draw_phases(axis: Axes, analysis: Analysed) -> None:
    """Paths from several starts, as the infected against the susceptible of the same population."""
    field = _field(analysis)
    model = field.study.model
    owner = owners(model)
    homes = {owner[carrier]: owner[home] for carrier, home in field.transmission.origins}
    if not homes:
        axis.set_axis_off()  # no compartment holds the susceptible
        return
    # The first cases are in a compartment that counts as infected, if any of them is a carrier.
    seeded = next(name for name in (*model.infected, *homes) if name in homes)
    susceptible = homes[seeded]
    for start in _starts(field, analysis.disease_free, susceptible, seeded):
        run = long_run(analysis, start)
        axis.plot(
            run.total(susceptible), run.total(), color=SKY, linewidth=1, marker=".", markevery=[0]
        )
    for marked in _marked(analysis):
        state = marked.equilibrium.state
        infected = sum(state[name].sum() for name in model.infected if name in state)
        marked.draw(axis, state[susceptible].sum(), infected)
    axis.set(xlabel=literal(f"{susceptible} (people)"), ylabel="Infected (people)")
    axis.margins(0.04)
    axis.locator_params(axis="x", nbins=5)


def _starts(
    field: Frozen, disease_free: Equilibrium | None, susceptible: str, seeded: str
) -> list[dict[str, Numbers]]:
    """An initial state for each of `_STARTS`."""
    model = field.study.model
    outside = model.outside
    owner = owners(model)
    rest = field.state(field.healthy)
    if disease_free is not None:
        rest |= disease_free.state
    population = field.transmission.population(stages_of(model, susceptible)[0])
    hosts = [
        name
        for name in dict.fromkeys(owner[stage] for stage in population)
        if name in rest and (name in outside) == (susceptible in outside)
    ]
    people = sum(rest[name] for name in hosts)
    # Vectors and other hosts start as they are without the disease.
    others = field.study.initial | rest | dict.fromkeys(hosts, 0.0)
    # All paths share one population, so the remainder are recovered; or infected, where no one
    # recovers for good.
    recovered = {owner[stage] for stage in field.transmission.recovered}
    remainder = next((name for name in hosts if name in recovered), seeded)
    starts = []
    for healthy, ill in _STARTS:
        start = others | {susceptible: healthy * people, seeded: ill * people}
        start[remainder] = start[remainder] + max(1 - healthy - ill, 0.0) * people
        starts.append(start)
    return starts
