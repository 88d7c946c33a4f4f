"""SIR, SEIR and SIRD. With strata, infection passes through the contact matrix."""

from ..aliases import Numbers
from .model import Flow, Model
from .views import Compartments, Parameters


def _infection(x: Compartments, p: Parameters) -> Numbers:
    return p.beta * x.mixed(x.I / x.N) * x.S


def _saturating_infection(x: Compartments, p: Parameters) -> Numbers:
    exposure = x.mixed(x.I / x.N)
    return p.beta * exposure / (1 + p.alpha * exposure) * x.S


_RECOVERY = Flow("I", "R", lambda x, p: p.gamma * x.I, "recovery")

SIR = Model(["S", "I", "R"], [Flow("S", "I", _infection, "infection"), _RECOVERY])

SEIR = Model(
    ["S", "E", "I", "R"],
    [
        Flow("S", "E", _infection, "infection"),
        Flow("E", "I", lambda x, p: p.sigma * x.E, "cases"),
        _RECOVERY,
    ],
)

# With `alpha` above 0 the force of infection saturates, as people take care at high prevalence.
SIRD = Model(
    ["S", "I", "R", "D"],
    [
        Flow("S", "I", _saturating_infection, "infection"),
        _RECOVERY,
        Flow("I", "D", lambda x, p: p.mu * x.I, "deaths"),
    ],
    outside="D",
    defaults={"alpha": 0},
)
