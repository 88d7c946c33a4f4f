"""From the first guess to the best fit: the stages, in order.

1. Approach the data on log residuals.
2. Change to each series' own noise.
3. Place the breakpoints and the rules' thresholds, if any are free.
4. Minimise and learn in turn, and again if the solver's steps prove too long.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import ComputationError
from . import constants
from .data.observations import Series, last_time
from .noise import Noise
from .objective import Objective
from .settings import Settings
from .solve import Minimum, by_scoring, reweighted, scoring_step, trust_region
from .strategies.segments import best_segments, nudged
from .strategies.thresholds import Levels, centred, first_scans, scanned

_FIRST_STEPS = 30
_NEARLY = 10 * constants.SETTLED
_MOST_STRETCHES = 30
_STEPS_A_STRETCH = 5
"""How many of a walk's steps the first approach takes in at once."""


def search(start: Objective, series: Sequence[Series], settings: Settings) -> Minimum:
    """`start` is at the first guess, or is the last fit, which saw only earlier rows."""
    if start.prior.is_learnt:
        return _with_learnt_prior(start, series, settings)
    forward, layout, seed = start.forward, start.layout, int(start.forward.study.seed)
    levels = Levels.of(forward)
    rough = replace(start, noises=list(map(Noise.rough, series)))
    objective = _from_several_starts(rough.with_prior(held=levels.held, strength=1.0), settings)
    if levels.scanned:
        objective = first_scans(objective, levels, seed)
    objective = _with_own_noise(objective.refined(constants.SOLVER_ERROR["learnt"]), series)

    criteria, gap = {}, layout.gap if layout.moving else None
    if layout.moving or levels.scanned or settings.optax is None:
        objective, *_ = reweighted(objective, partial(trust_region, steps=min(settings.steps, 40)))
    if layout.moving and layout.fewest < len(objective.point.pieces):
        objective, criteria = best_segments(objective, layout)
    objective = objective.with_prior(strength=float(settings.prior)).relearnt()
    if levels.scanned:
        objective = centred(scanned(objective, levels, (1.0, 0.3), seed))  # near by, and nearer

    minimise = partial(trust_region, steps=settings.steps, tolerance=1e-5, gap=gap)
    if gap:
        objective = nudged(reweighted(objective, minimise).objective, gap)
    if settings.optax is not None:
        minimise = partial(settings.optax.finish, steps=settings.steps)
    objective, converged, _ = reweighted(objective, minimise)
    while (finer := objective.refined(constants.SOLVER_ERROR["fixed"])) is not objective:
        objective, converged, _ = reweighted(finer, minimise)
    if not np.isfinite(objective.cost):
        raise ComputationError(
            "The fit left the range in which the model can be solved. Set tighter bounds."
        )
    return Minimum(centred(objective), converged, criteria if len(criteria) > 1 else {})


def _solvable(objective: Objective) -> Objective:
    objective = objective.refined(constants.ROUGH_ERROR / 6)
    if not np.isfinite(objective.cost):
        raise ComputationError(
            "The model cannot be solved at the starting values: its state is not finite. If it is "
            'stiff, set solver.method = "kvaerno5".'
        )
    return objective


def _from_several_starts(rough: Objective, settings: Settings) -> Objective:
    """The others lie a quarter of the prior's width away, with every interval moved alike."""
    rough = _solvable(rough)
    point, sd = rough.point, rough.forward.prior_sd
    random = np.random.default_rng(int(rough.forward.study.seed))
    found = []
    for number in range(settings.starts):
        shift = sd.at(sd.flat() * random.normal(size=len(sd.flat())) / 4).on(point.breaks)
        start = rough.at(point.at(point.flat() + shift.flat())) if number else rough
        if settings.optax is None:
            found.append(trust_region(start, _FIRST_STEPS).objective)
        elif np.isfinite(start.cost):
            found.append(settings.optax.approach(start).objective)
    return min(found, key=lambda objective: objective.cost)


def _with_own_noise(objective: Objective, series: Sequence[Series]) -> Objective:
    noises = [Noise.first(one, objective.read(one), objective.prior.walks) for one in series]
    return replace(objective, noises=noises)


def _with_learnt_prior(start: Objective, series: Sequence[Series], settings: Settings) -> Minimum:
    """Early growth moves every later count, so the data are first taken in a stretch at a time."""
    every, end = start.layout.every, last_time(series)
    reached = max(last_time(start.series), start.forward.start)
    prior = start.prior.loosened(reached - 2 * (every or 0.0), end)
    strength = 1.0 if settings.prior else 1 / constants.WITHOUT_PRIOR
    objective = replace(start, prior=replace(prior, strength=strength))
    stretch = max(_STEPS_A_STRETCH * (every or np.inf), (end - reached) / _MOST_STRETCHES)
    if not start.noises or end - reached > stretch:
        # A prior under 0.6 wide holds a rate well enough for the approach.
        may_drift = bool(np.any(strength * np.diag(prior.rows)[prior.rates] < 1 / 0.6))
        first = max(reached, min(one.times[0] for one in series if len(one.times)))
        stretch = min(stretch, end - reached)
        for reached in np.append(np.arange(first + stretch, end, stretch), end):
            rough = replace(objective, noises=[Noise.rough(one.until(reached)) for one in series])
            objective = by_scoring(_solvable(rough), _FIRST_STEPS, _NEARLY, may_drift).objective

    # New rows are no outliers until the fit has had a chance to follow them.
    noises = [
        replace(noise, trust=np.where(noise.series.times > reached, 1.0, noise.trust))
        for noise in _with_own_noise(objective, series).noises
    ]

    def step(objective: Objective) -> Objective:
        if settings.optax is None:
            return scoring_step(objective)
        return settings.optax.finish(objective, 4).objective

    objective = replace(objective, noises=noises)
    return by_scoring(objective, settings.steps, follows_volume=True, learns=True, step=step)
