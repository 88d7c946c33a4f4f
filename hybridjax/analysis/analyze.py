"""The entry point for R0, equilibria and stability."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Numbers, NumbersLike
from ..arrays import number
from ..config import one_blas_thread, warn_if_float32
from ..errors import InputError, reporting_memory
from ..models.stages import written_out
from ..notes import silenced, warn
from ..simulation.simulate import check_study
from ..study.options import options_for
from ..study.study import Study
from . import sairp
from .equilibria import Equilibrium, endemic_equilibrium
from .frozen import Frozen
from .held import held_at, region_alone
from .threshold import threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SIZE = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` returns.

    Attributes:
        study: The study with its parameters held still, and no policy.
        r0: By the next-generation matrix, at the disease-free equilibrium. Without one, at the
            initial population. Infinite if some of the infectious never stop being so.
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

    def closed_forms(self) -> dict[str, Numbers] | None:
        """The paper's `r0`, `disease_free` and `endemic`.

        They are for SAIRP in one region with births and deaths; any other study gives `None`.
        """
        return sairp.closed_forms(self.study)

    def r0_surface(self, p: NumbersLike, u: NumbersLike) -> np.ndarray:
        """For the same: R0 with axes (p, u)."""
        return sairp.r0_surface(self.study, p, u)

    def lyapunov(self, states: Mapping[str, NumbersLike]) -> np.ndarray:
        """For the same: the Lyapunov function of Silva et al. 2021.

        It is taken along `simulate(analysis.study).states`.
        """
        return sairp.lyapunov(self.study, states)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each equilibrium, of the whole and of each region alone, with its totals."""
        own_name = "all" if self.regions else self.study.regions[0]
        parts = {own_name: self, **self.regions}
        return pd.DataFrame([row for name, part in parts.items() for row in part._rows(name)])

    def _rows(self, region: str) -> list[dict[str, object]]:
        rows = []
        for kind, rest in [("disease-free", self.disease_free), ("endemic", self.endemic)]:
            if rest is not None:
                row = {
                    "region": region,
                    "R0": self.r0,
                    "equilibrium": kind,
                    "stable": rest.stable,
                    "growth": rest._growth,
                }
                totals = {name: people.sum() for name, people in rest.state.items()}
                rows.append(row | totals)
        return rows

    def plot(self) -> "Figure":
        """The eigenvalues at each equilibrium, beside a phase portrait."""
        from .plots import plot_analysis

        return plot_analysis(self)


@one_blas_thread
@reporting_memory()
def analyze(study: Study, *, time: NumbersLike = None) -> Analysis:
    """R0, the equilibria and their stability, for the whole network and for each region alone.

    Args:
        study: A compartment study.
        time: Hold the parameters as they are at this time or date; the start by default.
    """
    check_study(study)
    warn_if_float32()
    if not study._has_compartments:
        raise InputError(
            "analyze needs a compartment Model, to tell new infections from other flows."
        )
    size = len(written_out(study.model).living) * math.prod(study.shape)
    if size > MAX_SIZE:
        raise InputError(
            f"The study has {size:,} compartments over all regions; analyze takes {MAX_SIZE:,}."
        )
    timeline = study.timeline
    time = options_for(study, "analyze", time=time).get("time", timeline.start)
    time = timeline._on_clock("time", time)
    time = float(number("time", time, float(timeline.start), float(timeline.end)))
    held = held_at(study, time)
    whole = _analysis(held, time)
    if len(held.regions) == 1:
        return whole
    return dataclasses.replace(whole, regions=_each_region_alone(held, time))


def _analysis(study: Study, time: float) -> Analysis:
    field = Frozen(study, time)
    r0, disease_free = threshold(field)
    endemic = None if disease_free is None else endemic_equilibrium(field, disease_free)
    return Analysis(study, r0, disease_free, endemic, regions={}, _field=field)


def _each_region_alone(study: Study, time: float) -> dict[str, Analysis]:
    analyses = {}
    for region, name in enumerate(study.regions):
        try:
            with silenced():  # the same would be said of every region
                alone = _analysis(region_alone(study, region), time)
                named = alone.study.replace(regions=[name])
        except InputError as error:
            warn(f"{name} cannot be analysed alone, and is left out of `regions`. {error}")
        else:
            analyses[name] = dataclasses.replace(alone, study=named)
    return analyses
