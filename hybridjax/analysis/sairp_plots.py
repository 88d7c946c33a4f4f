"""The plot of SAIRP's closed forms."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..report.style import BLUE, ORANGE, tiles, time_axis
from .plots import Analysed, long_run
from .sairp import lyapunov, r0_surface


def plot_sairp(analysis: Analysed) -> Figure:
    """R0 over p and u, beside the Lyapunov function along a run from the population Λ/μ."""
    figure, (surface, descent) = tiles(2, 3.4)
    _draw_r0_surface(surface, analysis)
    _draw_lyapunov(descent, analysis)
    return figure


def _draw_r0_surface(axis: Axes, analysis: Analysed) -> None:
    shares = np.linspace(0, 1, 101)
    r0 = r0_surface(analysis.study, shares, shares).T
    filled = axis.contourf(shares, shares, np.log10(r0.clip(0.1, 100)), levels=12, cmap="viridis")
    axis.figure.colorbar(filled, label="R0", format=lambda level, _: f"{10**level:.2g}")
    if r0.min() < 1 < r0.max():
        axis.contour(shares, shares, r0, levels=[1], colors="white")
    own = analysis.study.parameters
    axis.plot(own["p"], own["u"], "o", color=ORANGE, markeredgecolor="white", clip_on=False)
    axis.set(xlabel="Protection p", ylabel="Opposition u")


def _draw_lyapunov(axis: Axes, analysis: Analysed) -> None:
    study = analysis.study
    people = study.parameters["Lambda"] / study.parameters["mu"]
    shares = {"S": 0.8, "A": 0.01, "I": 0.01, "P": 0.18}
    run = long_run(analysis, {name: share * people for name, share in shares.items()})
    above_rounding = np.maximum(lyapunov(study, run.states), 1e-9 * people)
    axis.semilogy(run.times, above_rounding, color=BLUE)
    axis.set_ylabel(f"Lyapunov function {'L' if analysis.r0 < 1 else 'V'}")
    time_axis(axis, run.times, study.timeline.unit)
