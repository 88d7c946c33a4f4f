"""The bundled models, by the name that a study file uses."""

from .classic import SEIR, SIR, SIRD
from .hospital import HOSPITAL
from .sairp import SAIRP

MODELS = {"sairp": SAIRP, "sir": SIR, "seir": SEIR, "sird": SIRD, "hospital": HOSPITAL}
