"""A finished fit, as tables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..aliases import NumbersLike
from ..arrays import whole
from ..config import one_blas_thread
from ..errors import InputError, one_of
from ..study.study import Study
from .density import LogDensity
from .draws import draws_dataset, draws_table
from .noise import rms
from .planning import plan_of
from .posterior import Posterior
from .profiles import profile
from .tables import named_positions

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class _Chains:
    """A field that is made from the draws when it is first read, unless it was given."""

    def __set__(self, fit: "Fit", given: Any) -> None:
        vars(fit)["posterior"] = given

    def __get__(self, fit: "Fit | None", _: object = None) -> Any:
        if fit is not None and vars(fit)["posterior"] is None and fit._laplace and fit._flats:
            objective = fit._laplace.objective
            self.__set__(fit, draws_dataset(objective.forward, objective.point, fit._flats()))
        return fit and vars(fit)["posterior"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns.

    Attributes:
        study: The study with the fitted values, ready for `simulate` or `sweep`.
        curves: A row for each observation: `date`, `observed`, `fitted`, the band `lower` to
            `upper` of the fitted curve, `series`, `time`, and `reference` if one was asked for.
            Where a row holds several reporting periods, `periods` says how many. Binomial counts
            have their `trials`.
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
        posterior: `draws` and `fresh_draws` as two chains of an xarray Dataset, as ArviZ reads
            them. A sliding window has `None`.
        log_likelihood: Of the data at the fit, with its constants and without the prior.
        aic: Akaike's criterion. Of two fits to the same rows, the lower predicts them better.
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
    posterior: Any = _Chains()
    failed_checks: tuple[str, ...] = ()
    log_likelihood: float = np.nan
    aic: float = np.nan
    _laplace: Posterior | None = None
    _flats: Callable[[], np.ndarray] | None = None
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
        objective = self._joint("joint draws").objective
        assert self._flats is not None
        return draws_table(objective.forward, objective.point, self._flats())

    @cached_property
    def log_density(self) -> LogDensity:
        """The log posterior as a JAX function of one vector, for NumPyro, BlackJAX and the like.

        Its `start` is the fit's position, and its `values(position)` are the free values by key.
        """
        objective = self._joint("log density").objective
        if objective.prior.held:
            raise InputError("A hard threshold has no gradient, so this fit gives no log density.")
        return LogDensity._around(objective.with_fixed_breaks())

    @one_blas_thread
    def profile(self, name: str, interval: int | None = None) -> pd.DataFrame:
        """The profile likelihood of one value, with the others fitted again at each point.

        Args:
            name: As in `estimates`.
            interval: For a value that changes, which of its rows there, from 0.

        Returns:
            A row for each `value`: the `log_likelihood`, and `z`, the signed root of the likelihood
            ratio statistic, in which the prior counts if it is on. A 90% interval has |z| < 1.645.
        """
        posterior = self._joint("profiles")
        found = {own: (one, at) for one, own, at in named_positions(posterior.objective)}
        unknown, positions = found[one_of("fitted value", name, found)]
        if interval is None and len(positions) > 1:
            raise InputError(
                f"{name} changes, so give an interval, from 0 to {len(positions) - 1}."
            )
        position = positions[whole("interval", interval or 0, 0, len(positions) - 1)]
        if position in posterior.objective.prior.held:
            raise InputError(f"{name} is a hard threshold, which has a range and no profile.")
        points = profile(posterior, position, self.level)
        values = unknown.value(points.coordinates)
        table = {"value": values, "log_likelihood": points.log_likelihoods, "z": points.z}
        return pd.DataFrame(table)

    def plan(self, until: NumbersLike) -> Study:
        """The fitted study, run on to this date or time, for `compare`, `sweep` and `optimize`.

        Its `timeline.today` is the end of the data, and each smooth value goes on with the drift
        that the fit learnt. Pass this fit with it, as `draws`.
        """
        return plan_of(self.study, self._joint("plan").objective, until)

    def _joint(self, what: str) -> Posterior:
        if self._laplace is None:
            raise InputError(
                f"A sliding window gives no {what}: each window takes the state at its start as "
                "known. Fit with breakpoints or segments."
            )
        return self._laplace

    @property
    def rmse(self) -> float:
        """The root mean squared error, over all series."""
        return rms(np.asarray(self.curves["fitted"] - self.curves["observed"]))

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
