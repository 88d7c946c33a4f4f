"""Differentiable hybrid epidemic models: network ODEs with a decision layer, in JAX.

The names below are the whole public interface; the modules that hold them are private. They are imported
on first use, so that the command line can answer `--help` without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .agents.flights import Flights, calibrated_day
    from .agents.town import TOWN, Town
    from .analysis.analyze import Analysis, analyze
    from .analysis.synchrony import synchrony
    from .analysis.waves import waves
    from .calibration.backtest import Backtest, backtest
    from .calibration.fit import fit
    from .calibration.forecast import Forecast, forecast
    from .calibration.free import Free
    from .calibration.observations import Observation
    from .calibration.projection import Projection, project
    from .calibration.result import Fit
    from .config import configure
    from .decisions.closures import Avoidance, Quarantine
    from .decisions.paper import Confinement, Opposition, Protection
    from .decisions.policy import Policy
    from .decisions.rule import AbstractRule, Decision, Moment
    from .decisions.schedule import Schedule
    from .decisions.switches import Hard, Sigmoid, StraightThrough
    from .decisions.when import When
    from .errors import ComputationError, InputError
    from .exploration.optimize import Optimum, optimize, pareto
    from .exploration.sensitivities import sensitivities
    from .exploration.sweep import Sweep, sweep
    from .exploration.topology import Topologies, topology
    from .files.load import load
    from .files.mobility import read_network
    from .files.series import read_series
    from .models.classic import SEIR, SIR, SIRD
    from .models.hospital import HOSPITAL
    from .models.model import Flow, Model
    from .models.sairp import SAIRP
    from .models.sica import SICA, SICA_MASS_ACTION
    from .models.strata import Strata
    from .models.tuberculosis import TUBERCULOSIS
    from .network.network import Network
    from .network.shapes import lattice, routes
    from .simulation.ensemble import Ensemble, ensemble
    from .simulation.result import Result
    from .simulation.simulate import simulate
    from .simulation.stochastic import BinomialLeap, Gillespie
    from .simulation.study import Cost, Study
    from .simulation.timeline import Timeline

_HOMES = {
    "agents.flights": "Flights calibrated_day",
    "agents.town": "TOWN Town",
    "analysis.analyze": "Analysis analyze",
    "analysis.synchrony": "synchrony",
    "analysis.waves": "waves",
    "calibration.backtest": "Backtest backtest",
    "calibration.fit": "fit",
    "calibration.forecast": "Forecast forecast",
    "calibration.free": "Free",
    "calibration.observations": "Observation",
    "calibration.projection": "Projection project",
    "calibration.result": "Fit",
    "config": "configure",
    "decisions.closures": "Avoidance Quarantine",
    "decisions.paper": "Confinement Opposition Protection",
    "decisions.policy": "Policy",
    "decisions.rule": "AbstractRule Decision Moment",
    "decisions.schedule": "Schedule",
    "decisions.switches": "Hard Sigmoid StraightThrough",
    "decisions.when": "When",
    "errors": "ComputationError InputError",
    "exploration.optimize": "Optimum optimize pareto",
    "exploration.sensitivities": "sensitivities",
    "exploration.sweep": "Sweep sweep",
    "exploration.topology": "Topologies topology",
    "files.load": "load",
    "files.mobility": "read_network",
    "files.series": "read_series",
    "models.classic": "SEIR SIR SIRD",
    "models.hospital": "HOSPITAL",
    "models.model": "Flow Model",
    "models.sairp": "SAIRP",
    "models.sica": "SICA SICA_MASS_ACTION",
    "models.strata": "Strata",
    "models.tuberculosis": "TUBERCULOSIS",
    "network.network": "Network",
    "network.shapes": "lattice routes",
    "simulation.ensemble": "Ensemble ensemble",
    "simulation.result": "Result",
    "simulation.simulate": "simulate",
    "simulation.stochastic": "BinomialLeap Gillespie",
    "simulation.study": "Cost Study",
    "simulation.timeline": "Timeline",
}

__all__ = [
    "HOSPITAL",
    "SAIRP",
    "SEIR",
    "SICA",
    "SICA_MASS_ACTION",
    "SIR",
    "SIRD",
    "TOWN",
    "TUBERCULOSIS",
    "AbstractRule",
    "Analysis",
    "Avoidance",
    "Backtest",
    "BinomialLeap",
    "ComputationError",
    "Confinement",
    "Cost",
    "Decision",
    "Ensemble",
    "Fit",
    "Flights",
    "Flow",
    "Forecast",
    "Free",
    "Gillespie",
    "Hard",
    "InputError",
    "Model",
    "Moment",
    "Network",
    "Observation",
    "Opposition",
    "Optimum",
    "Policy",
    "Projection",
    "Protection",
    "Quarantine",
    "Result",
    "Schedule",
    "Sigmoid",
    "StraightThrough",
    "Strata",
    "Study",
    "Sweep",
    "Timeline",
    "Topologies",
    "Town",
    "When",
    "analyze",
    "backtest",
    "calibrated_day",
    "configure",
    "ensemble",
    "fit",
    "forecast",
    "lattice",
    "load",
    "optimize",
    "pareto",
    "project",
    "read_network",
    "read_series",
    "routes",
    "sensitivities",
    "simulate",
    "sweep",
    "synchrony",
    "topology",
    "waves",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
