"""What `simulate` returns: a run, with the ways to look at it."""

from typing import TYPE_CHECKING

import jax.numpy as jnp

from ...arrays import is_traced
from ...errors import InputError
from ...study.outcomes import MEASURES
from .arrays import INDICATORS, AbstractRun, Scalar
from .outcomes import outcome_values
from .periods import periods_confined

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["INDICATORS", "MEASURES", "Result"]


class Result(AbstractRun):
    """What `simulate` returns.

    Attributes:
        study: What was run.
        times: The recorded times.
        decision_times: The start, then each time at which a rule acted. If rules switch on
            crossing, the end of the run is then repeated up to a fixed length.
        states: The state at each recorded time, before any decision taken then. For a `Model`, a
            dict of arrays with axes (time, region).
        decisions: For each parameter that a rule sets, its value from each decision time on.
        seen: What rules recorded at each decision time: their measures as `<rule>_<measure>`, and
            how far each threshold rule is on as `<rule>_on`. And `margin`, the least relative
            change of any measure that would have flipped a decision.
    """

    def outcomes(self) -> dict[str, Scalar]:
        """The study's outcomes by name; NaN if the run failed. They can be differentiated."""
        return outcome_values(self)

    def confinement(self) -> list[tuple[float, float]]:
        """The `(start, end)` of each period of confinement, as `Cost` counts it, in any region.

        Under a sigmoid, more than half counts.
        """
        self._need_one_run()
        return periods_confined(self)

    def to_pandas(self) -> "pd.DataFrame":
        """The trajectory: a row for each time and region, and a column for each compartment."""
        from .tables import trajectory_table

        self._need_one_run()
        return trajectory_table(self)

    def decisions_to_pandas(self) -> "pd.DataFrame":
        """A row for each decision time and region: the new parameters, and what the rules saw."""
        from .tables import decision_table

        self._need_one_run()
        return decision_table(self)

    def incidence_to_pandas(self) -> "pd.DataFrame":
        """As `to_pandas`, with a column for each flow: how many took it since the time before."""
        from .tables import incidence_table

        self._need_one_run()
        return incidence_table(self)

    def switches_to_pandas(self) -> "pd.DataFrame":
        """A row each time that a rule goes on or off: `time`, `rule`, `region` and `on`.

        The region is `all` for a rule that acts everywhere at once.
        """
        from .tables import switch_table

        self._need_one_run()
        return switch_table(self)

    def to_xarray(self) -> "xr.Dataset":
        """The trajectory along `time` and the decisions along `decision_time`."""
        from .tables import dataset

        self._need_one_run()
        return dataset(self)

    def plot(self) -> "Figure":
        """The infected with confinement shaded, above when each rule was on and what it changed."""
        from .plots import plot_run

        self._need_one_run()
        return plot_run(self)

    def _need_one_run(self) -> None:
        if is_traced(self) or jnp.ndim(self.times) != 1:
            raise InputError(
                "Tables and plots need one finished run. Call this outside jit and grad, and pick "
                "a run from a batch with jax.tree.map(lambda leaf: leaf[i], result)."
            )
