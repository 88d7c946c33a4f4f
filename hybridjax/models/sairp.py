"""SAIRP with opposition: equation (3) of Cantin, Silva & Banos 2022. ν is `nu`, and ω `w * f`."""

from ..aliases import Numbers
from .background import natural_deaths
from .model import Flow, Model
from .views import Compartments, Parameters

PROTECTED = "p"
"""The parameter for the share of people who protect themselves."""
OPPOSED = "u"
"""The parameter for the share who oppose protection."""


def _protected(p: Parameters) -> Numbers:
    return p.p * (1 - p.u)


def _infection(x: Compartments, p: Parameters) -> Numbers:
    return p.beta * (1 - _protected(p)) * x.mixed((p.theta * x.A + x.I) / x.N) * x.S


SAIRP = Model(
    compartments=["S", "A", "I", "R", "P"],
    flows=[
        Flow("S", "A", _infection, "infection"),
        Flow("A", "I", lambda x, p: p.nu * x.A, "cases"),
        Flow("I", "R", lambda x, p: p.delta * x.I, "removal"),
        Flow("S", "P", lambda x, p: p.phi * _protected(p) * x.S, "protection"),
        Flow("P", "S", lambda x, p: p.w * p.f * x.P, "return"),
        Flow(None, "S", lambda x, p: p.Lambda, "births"),
        *natural_deaths("SAIRP"),
    ],
    # Rates by day, from the paper's Table 2, with no births or deaths.
    defaults={
        "u": 0,
        "theta": 1,
        "nu": 0.15,
        "delta": 1 / 27,
        "phi": 1 / 12,
        "w": 1 / 45,
        "Lambda": 0,
        "mu": 0,
    },
    bounds={"p": (0, 1), "u": (0, 1), "f": (0, 1)},
)
