"""A likelihood as a user would write it, through public names alone."""

import jax.numpy as jnp
import numpy as np

import hybridjax as hj


class StudentT(hj.AbstractLikelihood):
    """Noise with heavy tails, so that a few wild reports do not move the fit."""

    df: float = 4.0
    scale: float = 1.0

    def log_density(self, fitted, observed):
        z = (observed - fitted) / self.scale
        return -(self.df + 1) / 2 * jnp.log1p(z**2 / self.df)

    def estimated(self, fitted, observed):
        squares = (observed - fitted) ** 2
        variance = np.median(squares)
        for _ in range(50):  # EM, for the most likely scale
            weights = (self.df + 1) / (self.df + squares / variance)
            variance = np.mean(weights * squares)
        return StudentT(self.df, np.sqrt(variance))
