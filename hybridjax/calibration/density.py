"""The objective as a function that JAX can trace: what Optax minimises, and what samplers draw."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..aliases import Numbers
from .correction import Link
from .forward import Simulator
from .losses import AbstractLoss
from .noise import Noise, whitened
from .objective import Objective
from .prior import flat_shift
from .unknowns import Point

Position = Float[Array, " coordinate"]


class _Term(eqx.Module):
    """One series. Its arrays are those of its `Readout` and its `Noise`."""

    track: int = eqx.field(static=True)
    region: int | None = eqx.field(static=True)
    places: tuple[np.ndarray, ...]
    entries: np.ndarray
    loss: AbstractLoss
    observed: np.ndarray
    effects: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    numbers: dict[str, np.ndarray]

    @classmethod
    def of(cls, objective: Objective, number: int) -> "_Term":
        noise: Noise = objective.noises[number]
        series, fitted = noise.series, objective.fitted[number]
        matrix, offset = objective.forward.readout(series)
        entries, link = matrix.tocoo(), Link.of(fitted, series.loss.offset)
        squares = np.sum(objective.residuals[number] ** 2)
        numbers = {
            "offset": offset,
            "floor": link.floor,
            "correlation": noise.correlation * noise.whitens,
            "squares": squares,
            "freedom": max(min(noise.freedom, 1e9), squares),
            "used": objective.leverages[number].sum(),
        }
        return cls(
            track=objective.forward.quantities.index(series.quantity),
            region=series.region,
            places=entries.coords,
            entries=entries.data,
            loss=jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, noise.loss),
            observed=series.values,
            effects=noise.effects,
            weights=noise.weights,
            gains=noise.weights * noise.information(fitted) / link.slope(fitted),
            numbers={name: np.asarray(value, float) for name, value in numbers.items()},
        )

    def fitted(self, tracks: Array) -> Numbers:
        track = tracks[self.track]
        track = track.sum(axis=1) if self.region is None else track[:, self.region]
        rows, columns = self.places
        sums = jnp.zeros(len(self.observed)).at[rows].add(self.entries * track[columns])
        return sums + self.numbers["offset"]

    def cost(self, fitted: Array, is_marginal: bool) -> Numbers:
        expected = self.effects * fitted
        deviance = jnp.maximum(self.loss.deviance(expected, self.observed, jnp), 0.0)
        residuals = jnp.where(expected < self.observed, -1, 1.0) * jnp.sqrt(deviance + 1e-30)
        numbers = self.numbers
        squares = jnp.sum((self.weights * whitened(residuals, numbers["correlation"], jnp)) ** 2)
        if not is_marginal:
            return squares / 2
        # With a Gaussian's scale integrated out under Jeffreys' prior, the cost is n/2 log RSS.
        rise = (squares - numbers["squares"]) / numbers["freedom"]
        return (numbers["freedom"] + numbers["used"]) / 2 * jnp.log1p(rise)


class LogDensity(eqx.Module):
    """The log posterior of a fit, up to a constant, as a function of one vector for any sampler.

    In these coordinates the fit is at zero, and the posterior is about a unit Gaussian. The
    breakpoints, weekday effects and learnt spreads stay at their estimates.
    """

    _simulator: Simulator
    _substeps: int
    _terms: list[_Term]
    _centre: Point
    _own: int
    _arrays: dict[str, Any]

    @classmethod
    def _around(cls, objective: Objective, whitens: bool = True) -> "LogDensity":
        prior, forward = objective.prior, objective.forward
        centre = forward.padded(prior.centre)
        spare = len(centre.flat()) - len(prior.blocks)
        arrays = {
            "unknowns": objective.unknowns,
            "roots": objective.gaussian.roots if whitens else np.eye(len(prior.rows))[None],
            "mixing": prior.mixing.toarray(),
            "directions": np.pad(prior.directions, ((0, 0), (0, spare))),
            "blocks": np.pad(prior.blocks, (0, spare)),
            "rows": prior.rows,
            "weights": prior.weights(in_cost=True),
            "slope": objective.volume_slope + 0 * objective.unknowns,
        }
        terms = [_Term.of(objective, number) for number in range(len(objective.noises))]
        return cls(forward.reversible(), forward.substeps, terms, centre, prior.own, arrays)

    @property
    def start(self) -> Position:
        """The position of the fit itself."""
        blocks, size = self._arrays["unknowns"].shape
        return jnp.zeros(size + (blocks - 1) * self._own)

    def __call__(self, position: Position) -> Array:
        return -self._surface(position)[1]

    def values(self, position: Position) -> dict[str, Array]:
        """The free values at a position, by their keys. `jax.vmap` it over a sampler's draws."""
        return self._simulator.unknowns.values(self._point(self._unknowns(position)), jnp)

    def _unknowns(self, position: Numbers) -> Array:
        blocks = len(self._arrays["unknowns"])
        own, shared = position[: blocks * self._own], position[blocks * self._own :]
        by_block = jnp.hstack([own.reshape(blocks, self._own), jnp.tile(shared, (blocks, 1))])
        return self._arrays["unknowns"] + jnp.einsum("bij,bj->bi", self._arrays["roots"], by_block)

    def _point(self, unknowns: Array) -> Point:
        arrays, centre = self._arrays, self._centre
        shift = flat_shift(arrays["mixing"] @ unknowns.T, arrays["directions"], arrays["blocks"])
        return centre.at(jnp.concatenate([centre.constants, centre.pieces.ravel()]) + shift)

    def _surface(self, position: Position, is_marginal: bool = True) -> tuple[Array, Array]:
        """The weighted log curves with the prior's residuals, and the cost."""
        unknowns, arrays = self._unknowns(position), self._arrays
        tracks, _ = self._simulator(self._point(unknowns), self._substeps)
        places: list[Numbers] = [jnp.ravel(unknowns @ arrays["rows"].T * arrays["weights"])]
        cost = places[0] @ places[0] / 2
        if not is_marginal:  # a sampler weighs the volume by itself
            cost += jnp.sum(arrays["slope"] * unknowns)
        for term in self._terms:
            fitted = term.fitted(tracks)
            places.append(term.gains * jnp.arcsinh(fitted / term.numbers["floor"]))
            cost += term.cost(fitted, is_marginal)
        return jnp.concatenate(places), jnp.where(jnp.isnan(cost), jnp.inf, cost)
