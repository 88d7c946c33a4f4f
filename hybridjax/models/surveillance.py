"""A model for what agencies publish: an SEIRS epidemic, and the counts that follow its onsets.

The compartments from `C` on only keep those counts. The people in them are also in `I` or `R`, so
they are outside N, and no count takes from another. All rates are by day, and are assumed values
for COVID-19.
"""

from .model import Flow, Model


def _after_onset(target: str, share: str) -> Flow:
    return Flow(None, target, lambda x, p: p[share] * 2 * x.E / p.generation_time, f"to_{target}")


def _stay(source: str, target: str | None, days: str, name: str) -> Flow:
    return Flow(source, target, lambda x, p: x[source] / p[days], name)


SURVEILLANCE = Model(
    compartments=["S", "E", "I", "R", "C", "A", "W", "H", "U", "F", "D"],
    flows=[
        Flow("S", "E", lambda x, p: p.beta * x.mixed(x.I / x.N) * x.S, "infection"),
        # Half of the generation time is spent latent, and half infectious.
        Flow("E", "I", lambda x, p: 2 * x.E / p.generation_time, "onsets"),
        Flow("I", "R", lambda x, p: 2 * x.I / p.generation_time, "recovery"),
        _stay("R", "S", "immune_days", "waning"),
        _after_onset("C", "detected"),
        _stay("C", "A", "report_days", "cases"),
        _stay("A", None, "active_days", "closed"),
        _after_onset("W", "admitted"),
        _stay("W", "H", "admission_days", "admissions"),
        _stay("H", None, "hospital_days", "discharges"),
        Flow(None, "U", lambda x, p: p.critical * x.W / p.admission_days, "intensive_care"),
        _stay("U", None, "icu_days", "icu_discharges"),
        _after_onset("F", "fatality"),
        _stay("F", "D", "death_days", "deaths"),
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
        "death_days": 18,
    },
    bounds=dict.fromkeys(["detected", "admitted", "critical", "fatality"], (0, 1)),
)
