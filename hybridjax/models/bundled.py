"""The bundled models, by the name that a study file uses."""

from .classic import SEIR, SIR, SIRD
from .hospital import HOSPITAL
from .sairp import SAIRP
from .sica import SICA, SICA_MASS_ACTION
from .surveillance import SURVEILLANCE
from .tuberculosis import TUBERCULOSIS

MODELS = {
    "sairp": SAIRP,
    "sir": SIR,
    "seir": SEIR,
    "sird": SIRD,
    "hospital": HOSPITAL,
    "surveillance": SURVEILLANCE,
    "sica": SICA,
    "sica-mass-action": SICA_MASS_ACTION,
    "tuberculosis": TUBERCULOSIS,
}
