"""The eight-compartment hospital model of Charpentier et al., as in Doussin, Adam & Georges 2021.

`Iu` and `Ru` are undetected, `Id` and `Rd` detected; `H` is a hospital ward and `U` intensive care.
The source counts in shares of the population, hence the division by N. Its last equation prints
γ_HD·D for γ_HD·H, which would not conserve people.
"""

from .model import Flow, Model


def _linear(source: str, target: str, parameter: str, name: str) -> Flow:
    return Flow(source, target, lambda x, p: p[parameter] * x[source], name)


HOSPITAL = Model(
    compartments=["S", "Iu", "Id", "Ru", "Rd", "H", "U", "D"],
    flows=[
        Flow("S", "Iu", lambda x, p: p.beta * x.mixed(x.Iu / x.N) * x.S, "infection"),
        _linear("Iu", "Id", "lambda1", "cases"),
        _linear("Ru", "Rd", "lambda2", "serology"),
        _linear("Iu", "Ru", "gamma_IR", "recovery"),
        _linear("Id", "Rd", "gamma_IR", "recovery"),
        _linear("Iu", "H", "gamma_IH", "admissions"),
        _linear("Id", "H", "gamma_IH", "admissions"),
        _linear("Iu", "U", "gamma_IU", "intensive_care"),
        _linear("Id", "U", "gamma_IU", "intensive_care"),
        _linear("H", "U", "gamma_HU", "intensive_care"),
        _linear("H", "Rd", "gamma_HR", "discharges"),
        _linear("U", "Rd", "gamma_UR", "discharges"),
        _linear("H", "D", "gamma_HD", "deaths"),
        _linear("U", "D", "gamma_UD", "deaths"),
    ],
    infected=["Iu", "Id"],
    outside="D",
    # Illustrative rates by day, as the source gives none.
    # Those out of hospital balance Isère's totals.
    defaults={
        "lambda1": 0.05,
        "lambda2": 0,
        "gamma_IR": 0.125,
        "gamma_IH": 0.0035,
        "gamma_IU": 0.0001,
        "gamma_HU": 0.007,
        "gamma_HR": 0.043,
        "gamma_HD": 0.009,
        "gamma_UR": 0.042,
        "gamma_UD": 0.025,
    },
)
