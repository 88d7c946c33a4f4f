"""A model for what agencies publish: an SEIRS epidemic, and the counts that follow its onsets.

`C`, `W` and `F` are delays, `A` is the active cases, `H` the hospital with `U` its intensive care,
and `D` the dead. These only keep counts: their people are also in `I` or `R`, so they are outside
N. All rates are by day, and are assumed values for COVID-19.
"""

from ..aliases import Numbers
from .model import Flow, Model
from .views import Compartments, Parameters


def _onsets(x: Compartments, p: Parameters) -> Numbers:
    """Half of the generation time is spent latent, and half infectious."""
    return 2 * x.E / p.generation_time


def _stay(source: str, target: str | None, days: str, name: str) -> Flow:
    return Flow(source, target, lambda x, p: x[source] / p[days], name)


def _delayed_share(wait: str, target: str, days: str, share: str, name: str) -> list[Flow]:
    """Every onset waits, and then a share counts. So a change in that share shows at once."""
    return [
        Flow(None, wait, _onsets, f"to_{wait}"),
        Flow(wait, target, lambda x, p: p[share] * x[wait] / p[days], name),
        Flow(wait, None, lambda x, p: (1 - p[share]) * x[wait] / p[days], f"no_{name}"),
    ]


SURVEILLANCE = Model(
    compartments=["S", "E", "I", "R", "C", "A", "W", "H", "U", "F", "D"],
    flows=[
        Flow("S", "E", lambda x, p: p.beta * x.mixed(x.I / x.N) * x.S, "infection"),
        Flow("E", "I", _onsets, "onsets"),
        Flow("I", "R", lambda x, p: 2 * x.I / p.generation_time, "recovery"),
        _stay("R", "S", "immune_days", "waning"),
        *_delayed_share("C", "A", "report_days", "detected", "cases"),
        _stay("A", None, "active_days", "closed"),
        *_delayed_share("W", "H", "admission_days", "admitted", "admissions"),
        _stay("H", None, "hospital_days", "discharges"),
        Flow(
            None,
            "U",
            lambda x, p: p.critical * p.admitted * x.W / p.admission_days,
            "intensive_care",
        ),
        _stay("U", None, "icu_days", "icu_discharges"),
        *_delayed_share("F", "D", "death_days", "fatality", "deaths"),
    ],
    outside=["C", "A", "W", "H", "U", "F", "D"],
    infections="infection",
    susceptible="S",
    stages={"F": 2},
    defaults={
        "generation_time": 5,
        "immune_days": 180,
        "detected": 0.5,
        "report_days": 3,
        "active_days": 14,
        "admitted": 0.02,
        "admission_days": 7,
        "hospital_days": 12,
        "critical": 0.15,
        "icu_days": 14,
        "fatality": 0.005,
        "death_days": 24,
    },
    bounds=dict.fromkeys(["detected", "admitted", "critical", "fatality"], (0, 1)),
)
