"""The entry point for R0, equilibria and stability."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from ..arrays import number
from ..config import one_blas_thread, warn_if_float32
from ..errors import ComputationError, InputError, reporting_memory
from ..models.model import parameter_names
from ..models.sairp import SAIRP
from ..models.variants import in_region
from ..network.travel import GATES
from ..notes import silenced, warn
from ..simulation.simulate import bare, check_study, simulate
from ..study.options import options_for
from ..study.study import Study
from . import sairp
from .equilibria import Equilibrium, endemic_equilibrium
from .frozen import Frozen
from .threshold import threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SIZE = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` returns.

    Attributes:
        study: The study with its parameters held still, and no policy.
        r0: By the next-generation matrix, at the disease-free equilibrium. Without one, at the initial
            population. Infinite if some of the infectious never stop being so.
        disease_free: That equilibrium, or `None` if the population grows without end or dies out.
        endemic: An equilibrium with the disease, or `None`.
        regions: The analysis of each region cut off from the rest; empty if there is only one.
    """

    study: Study
    r0: float
    disease_free: Equilibrium | None
    endemic: Equilibrium | None
    regions: dict[str, "Analysis"]
    _field: Frozen | None = None

    def __repr__(self) -> str:
        return f"Analysis(r0={self.r0:.6g}, endemic={self.endemic is not None})"

    def closed_forms(self) -> dict[str, Any] | None:
        """For SAIRP in one region with births and deaths: the paper's `r0`, `disease_free` and `endemic`."""
        values = self._sairp_values()
        if values is None:
            return None
        r0 = sairp.reproduction_number(values)
        return {
            "r0": r0,
            "disease_free": sairp.disease_free(values),
            "endemic": sairp.endemic(values) if r0 > 1 else None,
        }

    def r0_surface(self, p: Any, u: Any) -> np.ndarray:
        """For the same: R0 with axes (p, u)."""
        return sairp.reproduction_number(
            self._need_sairp() | {"p": np.reshape(p, (-1, 1)), "u": np.ravel(u)}
        )

    def lyapunov(self, states: Any) -> np.ndarray:
        """For the same: the Lyapunov function of Silva et al. 2021 along `simulate(analysis.study).states`."""
        return sairp.lyapunov(
            self._need_sairp(), {name: np.asarray(states[name])[..., 0] for name in "SAIRP"}
        )

    def _sairp_values(self) -> dict[str, float] | None:
        if self.study.model.flows != SAIRP.flows or self.study.shape != (1,):
            return None
        values = {name: float(np.ravel(value)[0]) for name, value in self.study.parameters.items()}
        return values if values["mu"] > 0 and values["Lambda"] > 0 else None

    def _need_sairp(self) -> dict[str, float]:
        if (values := self._sairp_values()) is None:
            raise InputError(
                "This needs SAIRP in one region, with births and deaths. Try analysis.regions[name]."
            )
        return values

    def to_pandas(self) -> pd.DataFrame:
        """A row for each equilibrium of the whole and of each region alone, with the totals of its state."""
        rows = []
        for name, part in {
            "all" if self.regions else self.study.regions[0]: self,
            **self.regions,
        }.items():
            for kind, found in [("disease-free", part.disease_free), ("endemic", part.endemic)]:
                if found is not None:
                    growth = found.moving.real.max(initial=-np.inf)
                    row = {
                        "region": name,
                        "R0": part.r0,
                        "equilibrium": kind,
                        "stable": found.stable,
                        "growth": growth,
                    }
                    rows.append(
                        row
                        | {compartment: people.sum() for compartment, people in found.state.items()}
                    )
        return pd.DataFrame(rows)

    def plot(self) -> "Figure":
        """The eigenvalues at each equilibrium, beside a phase portrait."""
        from .plots import plot_analysis

        return plot_analysis(self)


@one_blas_thread
@reporting_memory()
def analyze(study: Study, *, time: float | None = None) -> Analysis:
    """R0, the equilibria and their stability, for the whole network and for each region alone.

    Args:
        study: A compartment study.
        time: Hold the parameters as they are at this time of the run; the start by default.
    """
    check_study(study)
    warn_if_float32()
    if not study._has_compartments:
        raise InputError(
            "analyze needs a compartment Model, to tell new infections from other flows."
        )
    if (size := len(study.model.living) * int(np.prod(study.shape))) > MAX_SIZE:
        raise InputError(
            f"The study has {size:,} compartments over all regions; analyze takes {MAX_SIZE:,}."
        )
    timeline = study.timeline
    time = options_for(study, "analyze", time=time).get("time", timeline.start)
    time = float(number("time", time, float(timeline.start), float(timeline.end)))
    held = _held(study, time)
    whole = _analysis(held, time, {})
    for at, name in enumerate(held.regions if held.regions[1:] else ()):
        try:
            with silenced():  # the same would be said of every region
                whole.regions[name] = _named(_analysis(_region(held, at), time, {}), name)
        except InputError as error:
            warn(f"{name} cannot be analysed alone, and is left out of `regions`. {error}")
    return whole


def _analysis(study: Study, time: float, regions: dict[str, Analysis]) -> Analysis:
    field = Frozen(study, time)
    r0, free = threshold(field)
    endemic = None if free is None else endemic_equilibrium(field, free)
    return Analysis(study, r0, free, endemic, regions, field)


def _held(study: Study, time: float) -> Study:
    """The study with the values that its rules have set by `time`."""
    values = {}
    if any(
        time > study.timeline.start or rule.own_times() is not None for rule in study.policy.rules
    ):
        with silenced():
            run = jax.device_get(simulate(study))
        if not run.ok:
            raise ComputationError(run.advice)
        values = run._in_force(time)
    parameters = study._starting_parameters() | values
    travel, network = study._travel, study.network
    if network is not None:  # confinement and closures become part of it
        open_share = 1 - parameters[travel.confined]
        mobility = {
            name: open_share * parameters[travel.mobility(name)] for name in study._mobility()
        }
        network = network.replace(mobility=mobility)
        if travel.arrivals in parameters and study._has_travel:
            leaving, entering = (_by_region(study, parameters[travel.of(gate)]) for gate in GATES)
            network = network.replace(
                weights=network.weights * leaving[network.sources] * entering[network.targets]
            )
    parameters = {name: parameters[name] for name in parameter_names(study.model, study.shape)}
    timeline = study.timeline.replace(steps=1, resolution=None)
    return bare(
        study.replace(policy=None, parameters=parameters, timeline=timeline, network=network)
    )


def _by_region(study: Study, gate: Any) -> np.ndarray:
    rows = np.broadcast_to(gate, study.shape).reshape(-1, len(study.regions))
    if (rows != rows[0]).any():
        raise InputError("analyze cannot hold departures or arrivals that differ between strata.")
    return rows[0]


def _region(study: Study, at: int) -> Study:
    """One region alone. All take the same name, and so share a compilation."""

    def own(values: dict[str, Any]) -> dict[str, Any]:
        return {
            name: np.broadcast_to(value, study.shape)[..., at : at + 1]
            for name, value in values.items()
        }

    model, initial, parameters = (
        in_region(study.model, study.shape, at),
        own(study.initial),
        own(study.parameters),
    )
    return study.replace(
        model=model, initial=initial, parameters=parameters, network=None, regions=["alone"]
    )


def _named(part: Analysis, name: str) -> Analysis:
    return Analysis(
        part.study.replace(regions=[name]),
        part.r0,
        part.disease_free,
        part.endemic,
        {},
        part._field,
    )
