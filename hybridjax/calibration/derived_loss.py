"""The loss of a user's likelihood, derived from its log density by autodiff.

Gauss–Newton minimises the deviance residuals. They need only first derivatives, so a heavy tail,
where the log density curves upwards, does no harm.

The information in a row is the density's curvature at its peak, times the share of that which the
residuals have on average. That is the observed information for a heavy tail, and a density that
holds a sample size keeps it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array

from ..aliases import ArrayLibrary, Numbers
from ..compiling.fingerprint import captured
from ..errors import InputError, brief
from .likelihood import AbstractLikelihood
from .losses import LEAST_MEAN, AbstractLoss, Residuals, Values, offset_for

_BLOCK = 512
"""Values are padded to blocks of this size, so that one compilation serves series of any length."""
_NEAR_THE_PEAK = 1e-3
"""Within this many standard deviations of its peak, a log density is taken to be a parabola."""


class _Derivatives(NamedTuple):
    """The log density of each observation, and its derivatives in the fitted value."""

    log_density: Numbers
    score: Numbers
    curvature: Numbers
    """Minus the second derivative."""
    highest: Numbers
    """The log density of a perfect fit."""
    peak_curvature: Numbers
    """The curvature if the fitted value had been observed."""


@final
@register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedLoss(AbstractLoss):
    """A user's likelihood as a loss.

    Attributes:
        likelihood: With its floats as arrays, so that new values compile nothing.
        reads: A hash of the globals that its code reads, so that a change to one compiles anew.
        mean_curvature: That at the residuals, as a share of the curvature at the peak.
    """

    likelihood: AbstractLikelihood
    reads: str
    mean_curvature: float = 1.0

    @classmethod
    def checked(cls, likelihood: AbstractLikelihood, observed: Values) -> "DerivedLoss":
        """The loss for this series, or an error that names the mistake in the user's class."""
        if not isinstance(likelihood.name, str):
            raise _mistake(likelihood, f"name must be a string; got {brief(likelihood.name)}.")
        likelihood = _floats_as_arrays(likelihood)
        loss = cls(name=likelihood.name, likelihood=likelihood, reads=captured(likelihood))
        loss = replace(loss, offset=offset_for(observed))
        loss._check_peaks(observed)
        loss._check_elementwise(observed)
        return loss

    def deviance(self, fitted: Numbers, observed: Numbers, xp: ArrayLibrary = np) -> Numbers:
        highest = self.likelihood.log_density(_peak(observed, self._floor), jnp.asarray(observed))
        here = self.likelihood.log_density(jnp.maximum(fitted, self._floor), jnp.asarray(observed))
        return xp.asarray(2 * (highest - here))

    def spread(self, fitted: Values) -> Values:
        """One over the root of Fisher's information."""
        with np.errstate(all="ignore"):
            peak_curvature = self._derivatives(fitted, fitted).peak_curvature
            return 1 / np.sqrt(self.mean_curvature * peak_curvature)

    def log_densities(self, fitted: Values, observed: Values, scale: Numbers = 1.0) -> Values:
        return self._derivatives(fitted, observed).log_density

    def estimated(self, fitted: Values, observed: Values, leverages: Numbers = 0.0) -> Self:
        if not np.isfinite(fitted).all():  # the model has failed, which the fit reports
            return self
        likelihood = self.likelihood.estimated(np.maximum(fitted, self._floor), observed.copy())
        if not isinstance(likelihood, AbstractLikelihood):
            raise _mistake(
                self.likelihood,
                f"estimated must return a copy of the likelihood; got {brief(likelihood)}.",
            )
        loss = replace(self, likelihood=_floats_as_arrays(likelihood))
        loss._check_peaks(observed)
        found = loss._derivatives(fitted, observed)
        loss._check_finite(fitted, observed, found)
        return replace(loss, mean_curvature=loss._mean_curvature(fitted, observed, found))

    @property
    def _floor(self) -> float:
        """The least fitted value that the user's density is given."""
        return self.offset * LEAST_MEAN

    def _derivatives(self, fitted: Values, observed: Values) -> _Derivatives:
        count = len(fitted)
        if count == 0:  # a sliding window in which every value is missing
            return _Derivatives(*np.zeros((len(_Derivatives._fields), 0)))
        padded = np.pad(np.stack([fitted, observed]), ((0, 0), (0, -count % _BLOCK)), "edge")
        floor = np.asarray(self._floor)
        blocks = [
            _differentiated(self.likelihood, self.reads, pairs, floor)
            for pairs in np.split(padded, padded.shape[1] // _BLOCK, axis=1)
        ]
        rows = np.concatenate(blocks, axis=1)
        return _Derivatives(*rows[:, :count])

    def residuals(self, fitted: Values, observed: Values) -> Residuals:
        found = self._derivatives(fitted, observed)
        with np.errstate(all="ignore"):
            error = np.maximum(fitted, self._floor) - observed
            deviance = 2 * (found.highest - found.log_density)
            values = np.sign(error) * np.sqrt(deviance)
            slopes = -found.score / values
            # Near the peak the deviance is lost in rounding, and the slope is 0 / 0.
            limit = np.sqrt(found.peak_curvature)
            is_near = np.abs(error * limit) < _NEAR_THE_PEAK
            is_near |= np.abs(deviance) <= _rounding(found.highest)
            is_near |= deviance < 0
            values = np.where(is_near, error * limit, values)
            slopes = np.where(is_near, limit, slopes)
        return Residuals(values.astype(float), slopes.astype(float))

    def _mean_curvature(self, fitted: Values, observed: Values, found: _Derivatives) -> float:
        """While a fit is poor, most residuals may lie in the tails, and the mean be negative.

        Gauss–Newton's curvature never is, so a share of that is the least. The most is the peak's,
        since a few unexpected counts would otherwise make all the intervals narrow.
        """
        slopes = self.residuals(fitted, observed).slopes
        levels = np.maximum(fitted, self._floor) ** 2  # the information is in relative changes
        exact = levels @ found.curvature / (levels @ found.peak_curvature)
        gauss_newton = np.mean(slopes**2 / found.peak_curvature)
        return float(np.clip(max(exact, gauss_newton / 4), 1e-12, 1.0))

    def _check_finite(self, fitted: Values, observed: Values, found: _Derivatives) -> None:
        for what, values in [
            ("log_density", found.log_density),
            ("The derivative of log_density", found.score),
            ("The second derivative of log_density", found.curvature),
            ("The second derivative of log_density", found.peak_curvature),
        ]:
            is_wrong = ~np.isfinite(values)
            if is_wrong.any():
                at = is_wrong.argmax()
                raise _mistake(
                    self.likelihood,
                    f"{what} is not finite ({values[at]:g}) for fitted = "
                    f"{max(fitted[at], self._floor):g} and observed = {observed[at]:g}. It must be "
                    "finite for every observation, and every fitted value above zero.",
                )

    def _check_peaks(self, observed: Values) -> None:
        """Only above the floor, as no fitted value reaches the peak of an observation below it."""
        found = self._derivatives(observed, observed)
        self._check_finite(observed, observed, found)
        is_reached = observed > self._floor
        with np.errstate(all="ignore"):
            is_sloping = np.abs(found.score) > 0.01 * np.sqrt(np.abs(found.curvature))
        is_smooth = found.curvature > 0
        is_wrong = is_reached & (is_sloping | ~is_smooth)
        for factor in (0.5, 2.0):
            elsewhere = self._derivatives(factor * np.maximum(observed, self.offset), observed)
            is_wrong |= elsewhere.log_density > found.highest + _rounding(found.highest) + 1e-4
        if is_wrong.any():
            value = observed[is_wrong.argmax()]
            raise _mistake(
                self.likelihood,
                "log_density must be highest at fitted == observed, with a smooth peak, but is not "
                f"for observed = {value:g}. Check its sign, and that no scale depends on fitted. "
                "Round off a corner, as Huber's loss does.",
            )

    def _check_elementwise(self, observed: Values) -> None:
        fitted = 0.9 * observed
        together = self._derivatives(fitted, observed).log_density
        for at in (observed.argmin(), observed.argmax()):
            alone = self._derivatives(fitted[[at]], observed[[at]]).log_density
            if not np.allclose(alone, together[at], rtol=1e-4, equal_nan=True):
                raise _mistake(
                    self.likelihood,
                    "log_density must be elementwise, but one value depends on the others. Keep "
                    "what comes from the whole series in a field, and set that in estimated.",
                )


def _mistake(likelihood: AbstractLikelihood, problem: str) -> InputError:
    """It shows the likelihood's fields, as a bad estimate of one is a common cause of NaN."""

    def shown(leaf: object) -> object:
        return leaf.item() if isinstance(leaf, np.ndarray) and leaf.ndim == 0 else leaf

    return InputError(f"In the likelihood {brief(jax.tree.map(shown, likelihood))}: {problem}")


def _floats_as_arrays(likelihood: AbstractLikelihood) -> AbstractLikelihood:
    def converted(leaf: object) -> object:
        return np.asarray(leaf) if isinstance(leaf, float) or eqx.is_array(leaf) else leaf

    return jax.tree.map(converted, likelihood)


def _rounding(values: Values) -> Values:
    return 100 * np.finfo(values.dtype).eps * np.abs(values)


def _peak(observed: Numbers, floor: Numbers) -> Array:
    """Where the density of each observation is highest. That of a zero count is at the floor."""
    return jnp.where(observed < 0, observed, jnp.maximum(observed, floor))


@eqx.filter_jit
def _differentiated(
    likelihood: AbstractLikelihood, reads: str, pairs: Numbers, floor: Numbers
) -> Array:
    """The fields of `_Derivatives`, as rows. `reads` is only a key of the compiled program."""
    fitted, observed = pairs
    fitted = jnp.maximum(fitted, floor)
    ones = jnp.ones_like(fitted)

    # The density is elementwise, so one tangent of ones gives every derivative at once.
    def density_and_score(fitted: Array, observed: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda mean: _log_density(likelihood, mean, observed), [fitted], [ones])

    def score_of(observed: Array) -> Array:
        _, score = density_and_score(fitted, observed)
        return score

    def curvature_of(observed: Array) -> Array:
        _, (_, second) = jax.jvp(lambda mean: density_and_score(mean, observed), [fitted], [ones])
        return -second

    log_density, score = density_and_score(fitted, observed)
    highest = _log_density(likelihood, _peak(observed, floor), observed)
    peak_curvature = curvature_of(fitted)
    # A mass function may refuse a fraction. Its score's rise with one more count is then the same.
    count = jnp.floor(fitted)
    rise = score_of(count + 1) - score_of(count)
    peak_curvature = jnp.where(peak_curvature > 0, peak_curvature, rise)
    curvature = curvature_of(observed)
    return jnp.stack(_Derivatives(log_density, score, curvature, highest, peak_curvature))


def _log_density(likelihood: AbstractLikelihood, fitted: Array, observed: Array) -> Array:
    """The user's own, with the mistakes that show while it is traced turned into `InputError`."""
    name = type(likelihood).__name__
    try:
        values = likelihood.log_density(fitted, observed)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"In the likelihood {name}: JAX cannot trace log_density. Write it with jax.numpy in "
            "place of NumPy, SciPy or math, and with jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError) as error:
        raise InputError(
            f"In the likelihood {name}: log_density must take two arrays of one shape, whatever "
            f"their length, but it failed with {brief(error, 200)}."
        ) from error
    if not eqx.is_inexact_array(values) or values.shape != fitted.shape:
        got = f"{values.dtype} of shape {values.shape}" if eqx.is_array(values) else brief(values)
        raise InputError(
            f"In the likelihood {name}: log_density must return a float for each observation, in "
            f"the shape of its arguments, {fitted.shape}, and not their sum; got {got}."
        )
    return values
