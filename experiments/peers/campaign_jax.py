"""The study `vaccination` in plain JAX, by four RK4 steps a week.

A compartment has the axes (age, vaccination, lane), with a lane for each region of each scenario in the batch.
"""

import jax
import jax.numpy as jnp
import numpy as np

from . import campaign as given
from .with_jax import Array, State, on_all_cores, rk4

SCENARIOS, REGIONS, STEPS = 8, 5, 4
SEVERE = given.ADMITTED[:, None, None] * given.SEVERITY[:, None]
FATAL = given.FATALITY[:, None, None]
IN_TIER = np.array([[age in tier for age in range(16)] for tier in given.TIERS], float)
MOVED = np.array([-1.0, 1.0])[:, None]


def _vaccinated_a_head(waiting_by_age: Array, doses: Array) -> Array:
    rates = []
    for waiting in IN_TIER @ waiting_by_age:
        days = jnp.minimum(waiting / jnp.maximum(doses, 1e-300), 2)
        used = doses * (days - days**3 / 4 + days**4 / 16)
        rates.append(used / (waiting + 1e-300))
        doses -= used
    return IN_TIER.T @ jnp.stack(rates)


def _batch(rows: Array) -> Array:
    beta, scale = jnp.tile(rows.T, REGIONS)

    def week(reached: tuple[State, Array], data: State) -> tuple[tuple[State, Array], None]:
        (x, is_open), (doses, work, more_work) = reached, data
        doses = scale * jnp.repeat(doses, SCENARIOS)

        def slope(t: Array, x: State) -> State:
            S, E1, E2, E3, I1, I2, H, R, _ = x
            ill, alive = I1 + I2, S + E1 + E2 + E3 + I1 + I2 + H + R
            elsewhere = given.HOME + given.OTHER + (work + more_work * t / 7) * given.WORK
            met = jnp.vstack([elsewhere, given.SCHOOL]) @ ((ill[:, 0] + ill[:, 1]) / (alive[:, 0] + alive[:, 1]))
            caught = given.SUSCEPTIBILITY[:, None] * (beta * (met[:16] + is_open * met[16:]))[:, None] * S
            a_head, ending = _vaccinated_a_head(S[:, 0] + R[:, 0], doses), 0.4 * I2
            healthy = MOVED * (a_head * S[:, 0])[:, None] - caught
            latent = caught - 0.75 * E1, 0.75 * (E1 - E2), 0.75 * (E2 - E3)
            recovered = MOVED * (a_head * R[:, 0])[:, None] + (1 - SEVERE) * ending + 0.1 * (1 - FATAL) * H
            infectious = 0.75 * E3 - 0.4 * I1, 0.4 * I1 - ending
            return [healthy, *latent, *infectious, SEVERE * ending - 0.1 * H, recovered, 0.1 * FATAL * H]

        x = jax.lax.fori_loop(0, STEPS, lambda step, x: rk4(slope, step * 7 / STEPS, 7 / STEPS, x), x)
        admissions = (0.4 * SEVERE * x[5]).sum((0, 1)) / sum(x[:8]).sum((0, 1))
        return (x, jnp.where(admissions > jnp.where(is_open > 0, given.CLOSE, given.OPEN), 0.0, 1.0)), None

    first = [jnp.repeat(people, SCENARIOS, -1) for people in given.X0], jnp.ones(REGIONS * SCENARIOS)
    data = given.DOSES[: given.WEEKS], given.AT_WORK[: given.WEEKS], np.diff(given.AT_WORK)[: given.WEEKS]
    (x, _), _ = jax.lax.scan(week, first, data)
    by_age = x[8].reshape(16, -1, SCENARIOS).sum(axis=1)
    return jnp.stack([by_age.sum(axis=0), by_age[-1]], axis=1)


def sweep(rows: np.ndarray) -> np.ndarray:
    return on_all_cores(_batch, rows, SCENARIOS)
