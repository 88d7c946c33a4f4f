"""What a user subclasses to give a fit a likelihood of their own."""

import abc
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float


class AbstractLikelihood(eqx.Module):
    """How observations scatter round the model's curve. Pass one as `Observation(loss=...)`.

    A subclass writes `log_density`, and the fit derives all else that it needs by autodiff. Its
    fields hold any nuisance values, such as a scale or a dispersion. Those that are floats or
    arrays are traced, so a new value compiles nothing.
    """

    @property
    def name(self) -> str:
        """What `Fit.losses` calls it: the class's name, unless the subclass sets `name`."""
        return type(self).__name__

    @abc.abstractmethod
    def log_density(
        self, fitted: Float[Array, " time"], observed: Float[Array, " time"]
    ) -> Float[Array, " time"]:
        """The log density of each observation. It is taken at its word, scale and sample size too.

        Terms that do not depend on `fitted` matter only to `Fit.log_likelihood` and `Fit.aic`.
        Write it in JAX, elementwise. As a function of `fitted` it must have a smooth peak at
        `fitted == observed`. `fitted` is always above zero, so its logarithm is safe.
        """

    def estimated(
        self, fitted: Float[np.ndarray, " time"], observed: Float[np.ndarray, " time"]
    ) -> Self:
        """A copy with the nuisance values that suit these residuals. By default they are fixed.

        The fit calls this with a whole series, between its rounds, until the values hold still.
        It is not traced, so it may use NumPy and SciPy.
        """
        return self
