"""Warn of each value that `--set` gives, and that something else then takes the place of."""

from collections.abc import Collection

from ..notes import warn
from ..study.draws import checked_draws, overlapping
from ..study.options import options_for
from ..study.review import warn_of_overwritten
from ..study.study import Study

_FITTING = {"fit", "forecast", "backtest"}
"""These start from the study's values, and replace its fitted schedule."""
_VARYING = {"sweep", "sobol"}
"""A search is not among them, since it starts from the study's own values."""
_TABLES_OF_VALUES = ("parameters", "initial", "inputs", "policy", "network", "strata", "cost")


def review_assignments(study: Study, command: str, keys: Collection[str]) -> None:
    keys = [key for key in keys if key.partition(".")[0] in _TABLES_OF_VALUES]
    if not keys or command in _FITTING:
        return
    warn_of_overwritten(study, keys)
    options = options_for(study, "ensemble" if command == "simulate" else command)
    draws = checked_draws(study, options.get("draws"))
    for key in overlapping(study, keys, draws.keys if draws else ()):
        warn(
            f"--set {key} changes nothing where the draws give that value too. Take its column "
            "out of their file, or set it in a scenario of `compare`."
        )
    for key in overlapping(study, keys, options.get("vary", ()) if command in _VARYING else ()):
        warn(f"--set {key} changes nothing where the {command} varies that value too.")
