"""Where the command line imports `Measured` from."""

from .measured import Measured as Measured
