"""A finished fit, as tables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..aliases import NumbersLike
from ..errors import InputError
from ..study.study import Study

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_Posterior: TypeAlias = Any
"""An xarray Dataset after NUTS, and else `None`. The caller knows which, as a checker cannot."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns.

    Attributes:
        study: The study with the fitted values, ready for `simulate` or `sweep`.
        curves: A row for each observation: `date`, `observed`, `fitted`, the band `lower` to
            `upper` of the fitted curve, `series`, `time`, and `reference` if one was asked for.
            Where a row holds several reporting periods, `periods` says how many.
        parameters: A row for each interval, `start` to `end`, and a column for each fitted value.
        estimates: A row for each fitted number: `name`, `start`, `end`, `estimate`, `lower`,
            `upper`, and whether that interval is narrow enough to call it `identified`.
        reproduction: The effective reproduction number `R` by `date`, with `lower` and `upper`.
            A smooth fit of regions that do not interact has it for each `region`.
        converged: Whether the optimiser stopped at a minimum.
        losses: The name of the loss used for each series.
        level: The probability of every interval and band.
        directions: How many independent combinations of the fitted values the data identify, and
            how many there are.
        criteria: With automatic segments, the information criterion for each number of them.
        reference: What the `reference` curve is.
        notes: What a reader should know about the data and the fit.
        failed_checks: Those notes that say where the fit is far from the data.
        data_hashes: The SHA-256 of each data file.
        posterior: With NUTS, the draws along `chain` and `draw`, as ArviZ reads them.
    """

    study: Study
    curves: pd.DataFrame
    parameters: pd.DataFrame
    estimates: pd.DataFrame
    reproduction: pd.DataFrame
    converged: bool
    losses: dict[str, str]
    level: float
    directions: tuple[int, int] | None = None
    criteria: dict[int, float] = field(default_factory=dict)
    reference: str | None = None
    notes: tuple[str, ...] = ()
    data_hashes: dict[str, str] = field(default_factory=dict)
    posterior: _Posterior = None
    failed_checks: tuple[str, ...] = ()
    _sample: Callable[[], pd.DataFrame] | None = None
    """Gives twice the number of draws."""

    @property
    def draws(self) -> pd.DataFrame:
        """Joint draws of the fitted values: a column for each key of `study`, and a row a draw.

        They are made when they are first asked for.
        """
        return self._all_draws.iloc[::2].reset_index(drop=True)

    @property
    def fresh_draws(self) -> pd.DataFrame:
        """As many others, on which to test what was chosen on `draws`."""
        return self._all_draws.iloc[1::2].reset_index(drop=True)

    @cached_property
    def _all_draws(self) -> pd.DataFrame:
        if self._sample is None:
            raise InputError(
                "A sliding window gives no joint draws: each window takes the state at its start "
                "as known. Fit with breakpoints or segments."
            )
        return self._sample()

    @property
    def rmse(self) -> float:
        """The root mean squared error, over all series."""
        return root_mean_square(self.curves["fitted"] - self.curves["observed"])

    def __repr__(self) -> str:
        intervals = len(self.parameters)
        return f"Fit(rmse={self.rmse:.6g}, intervals={intervals}, converged={self.converged})"

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `curves`."""
        return self.curves.copy()

    def to_xarray(self) -> "xr.Dataset":
        """`curves`, along `series` and `date`."""
        return self.curves.set_index(["series", "date"]).to_xarray()

    def plot(self) -> "Figure":
        """The data, the fit with its band, and the residuals."""
        from .plots import plot_fit

        return plot_fit(self)


def root_mean_square(errors: NumbersLike) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(errors, float)))))
