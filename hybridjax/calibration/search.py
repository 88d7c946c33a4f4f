"""From a flat start to the best fit: the stages, in order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import flag, increasing, whole
from ..errors import ComputationError, InputError, brief
from ..study.study import Study
from .curves import MOST_SUBSTEPS, Curves
from .descent import explore, polish, settle
from .free import Point, Unknowns
from .losses import Loss
from .noise import lag_correlation, rms
from .objective import Objective
from .observations import Data
from .segments import criteria, even_breaks, pruned, relocated

MAX_SEGMENTS = 100
_MOST_AUTO = 24


@dataclass(frozen=True, eq=False)
class Layout:
    """The intervals of a fit: those it starts with, and how many it may end with."""

    breaks: np.ndarray
    moving: bool
    fewest: int
    most: int
    gap: float

    @property
    def capacity(self) -> int:
        return len(self.breaks) + 1 + (self.fewest <= len(self.breaks))

    @classmethod
    def checked(
        cls,
        study: Study,
        data: Data,
        unknowns: Unknowns,
        breakpoints: object,
        segments: object,
        move: bool | None,
    ) -> "Layout":
        start, end = float(study.timeline.start), data.end
        gap = max(min(series.period for series in data.series), (end - start) / 150)
        move = (breakpoints is None) if move is None else flag("move_breakpoints", move)
        if not unknowns.piecewise:
            if breakpoints is not None or segments not in (None, 1, "auto"):
                raise InputError(
                    "Breakpoints and segments need a parameter that is Free(piecewise=True)."
                )
            return cls(np.zeros(0), False, 1, 1, gap)
        if breakpoints is not None:
            if segments is not None:
                raise InputError("Give breakpoints or segments, but not both.")
            breaks = increasing("breakpoints", breakpoints) if np.size(breakpoints) else np.zeros(0)  # pyright: ignore[reportArgumentType]
            if len(breaks) and not start < breaks[0] <= breaks[-1] < end:
                raise InputError(
                    f"breakpoints must lie inside the data, {start:g} to {end:g}; got {brief(breakpoints)}."
                )
            return cls(breaks, move and len(breaks) > 0, len(breaks) + 1, len(breaks) + 1, gap)

        count = max(len(series.times) for series in data.series)
        rich = int(np.clip(count // 12, min(3, count // 4), _MOST_AUTO))
        if segments in (None, "auto"):
            if not move:
                raise InputError(
                    "Automatic segments need breakpoints that move. Give a number of segments."
                )
            return cls(even_breaks(start, end, max(rich, 1)), rich > 1, 1, max(rich, 1), gap)
        if isinstance(segments, str):
            raise InputError(f'segments must be a whole number or "auto"; got {brief(segments)}.')
        wanted = whole(
            f"segments, for {count} observed times,",
            segments,
            1,
            min(MAX_SEGMENTS, max(count // 3, 1)),
        )
        move = move and wanted > 1
        first = max(wanted, min(2 * wanted, rich)) if move else wanted
        return cls(even_breaks(start, end, first), move, wanted, wanted, gap)


class Found(NamedTuple):
    objective: Objective
    point: Point
    converged: bool
    criteria: dict[int, float]
    """The information criterion of each number of intervals that was tried."""


def warmed_up(objective: Objective, breaks: np.ndarray, starts: int, seed: int) -> Point:
    """A point near the data, from the flat start, by the warm-up objective."""
    start = objective.curves.centre.on(breaks)
    objective.curves.refine(start, rtol=0.05, rows=objective.rows())
    if not np.isfinite(objective.cost(start)):
        raise ComputationError(
            "The model cannot be solved at the starting values: its state is not finite."
        )
    leaders = explore(objective, start, starts, seed)[:3]
    return min(
        (polish(objective, point, None, 30, 1e-3) for point in leaders),
        key=lambda found: found.cost,
    ).point


def search(
    curves: Curves, layout: Layout, prior: bool, starts: int, seed: int, steps: int
) -> Found:
    objective = Objective.warm_up(curves, [series.values for series in curves.series])
    point = warmed_up(objective, layout.breaks, starts, seed)
    curves.refine(point, rtol=1e-3)
    gap = layout.gap if layout.moving else None
    objective = objective.reweighted(point, _losses(objective, point, gap))
    objective, (point, _, _) = settle(objective, point, None, min(steps, 40))

    scores = {}
    if gap is not None and layout.fewest < len(point.pieces):
        points = {
            len(p.pieces): p
            for p in pruned(objective, point, gap, layout.fewest)
            if len(p.pieces) <= layout.most
        }
        scores = criteria(objective, list(points.values()))
        point = points[min(scores, key=scores.__getitem__)]
        point = relocated(objective, point, gap) if len(point.breaks) else point

    objective, found = settle(replace(objective, prior=prior).reweighted(point), point, gap, steps)
    while curves.refine(found.point):
        objective, found = settle(objective, found.point, gap, steps)
    if not np.isfinite(found.cost):
        raise ComputationError(
            "The fit left the range in which the model can be solved. Set tighter bounds."
        )
    converged = found.converged and curves.substeps < MOST_SUBSTEPS
    return Found(objective, found.point, converged, scores if len(scores) > 1 else {})


def _losses(objective: Objective, point: Point, gap: float | None) -> list[Loss]:
    """Each series' loss. `auto` becomes log if the log fit leaves only uncorrelated, proportional noise."""
    series = objective.curves.series
    losses = [Loss.of("log" if s.spec.loss == "auto" else s.spec.loss, s.values) for s in series]
    if all(s.spec.loss != "auto" for s in series):
        return losses
    fitted = objective.curves(
        polish(objective.reweighted(point, losses), point, gap, 40, 1e-3).point
    )[0]
    for index, (s, loss, rows) in enumerate(zip(series, losses, objective.rows(), strict=True)):
        residuals, slope = loss.residuals(fitted[rows], s.values)
        more_likely = np.log(rms(residuals) + 1e-12) - np.log(slope).mean() < np.log(
            rms(fitted[rows] - s.values) + 1e-12
        )
        proportional = more_likely and lag_correlation(residuals) < 0.5 and len(residuals) >= 30
        if s.spec.loss == "auto" and not (proportional and s.values.min() >= 0):
            losses[index] = Loss.of("squared", s.values)
    return losses
