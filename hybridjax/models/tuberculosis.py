"""Tuberculosis with treatment, after Castillo-Chavez & Feng 1997, J. Math. Biol. 35.

It is their model of one strain. `L` is latent, `I` infectious and `T` treated. The treated can be
infected again, at `sigma` times the rate.
"""

from .background import natural_deaths
from .model import Flow, Model

TUBERCULOSIS = Model(
    compartments=["S", "L", "I", "T"],
    flows=[
        Flow("S", "L", lambda x, p: p.beta * x.mixed(x.I / x.N) * x.S, "infection"),
        Flow("T", "L", lambda x, p: p.sigma * p.beta * x.mixed(x.I / x.N) * x.T, "infection"),
        Flow("L", "I", lambda x, p: p.k * x.L, "cases"),
        Flow("L", "T", lambda x, p: p.r1 * x.L, "treatment"),
        Flow("I", "T", lambda x, p: p.r2 * x.I, "treatment"),
        Flow("I", None, lambda x, p: p.d * x.I, "deaths"),
        Flow(None, "S", lambda x, p: p.Lambda, "births"),
        *natural_deaths("SLIT"),
    ],
)
