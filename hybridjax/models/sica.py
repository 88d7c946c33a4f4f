"""SICA for HIV (Silva & Torres 2017, as in Silva 2022): infected, in chronic care, with AIDS."""

from .background import natural_deaths
from .model import Flow, Model, Rate


def _sica(infection: Rate) -> Model:
    return Model(
        compartments=["S", "I", "C", "A"],
        flows=[
            Flow("S", "I", infection, "infection"),
            Flow("I", "C", lambda x, p: p.phi * x.I, "treatment"),
            Flow("C", "I", lambda x, p: p.omega * x.C, "default"),
            Flow("I", "A", lambda x, p: p.rho * x.I, "progression"),
            Flow("A", "I", lambda x, p: p.alpha * x.A, "remission"),
            Flow("A", None, lambda x, p: p.d * x.A, "deaths"),
            Flow(None, "S", lambda x, p: p.Lambda, "births"),
            *natural_deaths("SICA"),
        ],
        infected=["I", "C", "A"],
    )


SICA = _sica(lambda x, p: p.beta * x.mixed((x.I + p.eta_C * x.C + p.eta_A * x.A) / x.N) * x.S)
SICA_MASS_ACTION = _sica(lambda x, p: p.beta * x.mixed(x.I + p.eta_C * x.C + p.eta_A * x.A) * x.S)
