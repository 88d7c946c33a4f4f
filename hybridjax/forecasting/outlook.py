"""From a fit to the distribution of each later report.

Real growth seldom lasts, since people respond to it. So the values ahead are set such that the
present growth of the infected fades. The model then runs as it is: with its delays, its rules and
its falling number of susceptibles.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, stdtrit

from ..calibration.free import Free
from ..calibration.losses import Values
from ..calibration.observations import Series
from ..calibration.smooth.smoother import Smoother
from ..calibration.smooth.tracks import INFECTED

_KEPT = {"flows": 0.7, "levels": 0.9}
"""The share of the growth that is left after each step of the walk, by what is observed. People in
a compartment follow its inflow slowly, so their growth lasts longer."""
_CALM = 0.03
"""Growth that has changed by less than this a step, as under constant values, does not fade."""
_RECENT_STEPS = 12.0
_SCALE = {"flows": 0.7, "levels": 0.8}
"""Of the errors, for each standard deviation of the fit. Like `_KEPT`, it is from backtests."""
_FREEDOM = 4
"""Of the Student's t that errors follow."""
_HABIT_WEEKS = 4


@dataclass(frozen=True, eq=False)
class Prediction:
    """For each later report, a Student's t of the log odds of its value plus `offset`.

    Attributes:
        scale: That of the logarithm, while the value is far from its ceiling.
        floor: The least that the series can be, and `ceiling` the most.
    """

    times: Values
    median: Values
    scale: Values
    offset: float
    floor: float
    ceiling: Values

    def quantile(self, probability: float) -> Values:
        room = self.ceiling + self.offset
        share = np.clip((self.median + self.offset) / room, 1e-300, 1 - 1e-9)
        moved = logit(share) + stdtrit(_FREEDOM, probability) * self.scale
        return np.clip(room * expit(moved) - self.offset, self.floor, self.ceiling)


class Outlook:
    """The model's run past one origin."""

    def __init__(self, smoother: Smoother, origin: float, last_report: float) -> None:
        self.smoother = smoother
        self.origin = origin
        self.grid = smoother.curves.grid
        structure, spreads = smoother.structure, smoother.spreads
        is_ahead = structure.step_times >= last_report - 1e-9
        # Each of the walk's steps to come, as a change in a block's unknowns.
        self.steps = np.linalg.inv(structure.prior)[:, is_ahead]
        self.step_times = structure.step_times[is_ahead]
        self.usual_sizes = 1 / spreads.block_weights[:, is_ahead]
        self.sizes, self.seen_sizes = self._recent_sizes(last_report)[..., is_ahead]
        self.totals, self.slopes = smoother.totals, smoother.slopes
        if is_ahead.any():
            shifts = np.array([self._fading(block) for block in range(len(smoother.unknowns))])
            flat = structure.flat(smoother.unknowns + shifts)
            self.totals = smoother.tracks.totals(flat)
            self.slopes = smoother.tracks.slopes(flat, structure.directions)

    def _recent_sizes(self, last_report: float) -> np.ndarray:
        """For each block and row of the prior, how large its group's steps have lately been.

        First as large as they probably were, and then as large as the fit shows them.
        """
        smoother = self.smoother
        structure, spreads = smoother.structure, smoother.spreads
        squares = np.square(smoother.unknowns @ structure.prior.T) * spreads.counts
        sizes = np.array([1 / spreads.block_weights] * 2)
        for number, group in enumerate(structure.groups):
            rows = structure.group_of == number
            if group.is_step:
                times = structure.step_times[rows]
                step = np.median(np.diff(np.unique(times), prepend=self.grid[0]))
                weights = np.exp(-np.maximum(last_report - times, 0) / step / _RECENT_STEPS)
                usual = spreads.sizes[number] ** 2
                total = np.sum(weights * np.minimum(squares[:, rows], 16 * usual))
                informed = np.sum(weights * spreads.informed[:, rows])
                past = np.sum(weights * spreads.counts[:, rows] * (times < last_report))
                sizes[0][:, rows] = np.sqrt((total + 2 * usual) / (informed + 2))
                sizes[1][:, rows] = np.sqrt(total / max(past, 1.0))
        return sizes

    def _fading(self, block: int) -> np.ndarray:
        """The steps ahead that make the block's growth fade. Each takes away its share of it."""
        smoother, every = self.smoother, self.smoother.every or 1.0
        ahead = np.arange(self.origin, self.grid[-1] + 1e-9, every)[1:]
        times = np.concatenate([[self.origin - every / 2, self.origin], ahead])
        regions = [block] if smoother.by_region else slice(None)
        infected = smoother.tracks.at_times(
            smoother.totals[INFECTED][:, regions].sum(axis=1), times
        )
        slopes = smoother.tracks.at_times(smoother.slopes[INFECTED][:, regions].sum(axis=1), times)
        if not len(ahead) or not (infected > 0).all():
            return np.zeros(len(self.steps))
        in_unknowns = smoother.structure.in_unknowns(slopes / infected[:, None])[2:]
        # What each step does to the infected within its own interval.
        is_within = np.searchsorted(ahead, self.step_times + 1e-9) == np.arange(len(ahead))[:, None]
        effects = in_unknowns @ self.steps * self.sizes[block] * is_within
        restlessness = np.sum((effects[0] * self.seen_sizes[block] / self.sizes[block]) ** 2)
        has_flows = any(one.series.flows for one in smoother.reportings)
        lost = 1 - _KEPT["flows" if has_flows else "levels"]
        lost *= restlessness / (restlessness + _CALM**2)
        growth = 2 * np.log(infected[1] / infected[0])
        wanted = -growth * lost * (1 - lost) ** np.arange(len(ahead))
        pushes = wanted / (np.square(effects).sum(axis=1) + (_CALM / 10) ** 2)
        return self.steps @ (self.sizes[block] * (pushes @ effects))

    def fitted(self, number: int) -> Values:
        """A series' rows up to the origin."""
        return self.smoother.read(self.totals, number, self.smoother.reportings[number].series)

    def predicted(self, number: int, times: Values, length: float) -> Prediction:
        """The reports at these times. New counts are totals over this length of time."""
        smoother = self.smoother
        reporting, block = smoother.reportings[number], smoother.block_of[number]
        series, offset = reporting.series, reporting.loss.offset
        rows = _later_rows(series, times, length)
        values = np.maximum(smoother.read(self.totals, number, rows), 0.0)
        slopes = smoother.structure.in_unknowns(smoother.read(self.slopes, number, rows))
        expected = values[1:]
        log_slopes = slopes[1:] / (expected + 1e-4 * offset)[:, None]

        periods = np.maximum(rows.spans[1:] / series.period, 1.0)
        if series.starts is None:
            # The last residual fades, and with it the doubt that the last report has settled.
            last = values[0] + offset
            fading = reporting.correlation ** ((times - series.times[-1]) / series.period)
            expected = (expected + offset) * (
                (max(series.values[-1], 0) + offset) / last
            ) ** fading - offset
            log_slopes = log_slopes - fading[:, None] * slopes[0] / last
            noise = reporting.noise_sd(expected) ** 2 * (1 - fading**2)
        else:
            if length < 1.5 * series.period:
                expected = expected * reporting.later_effects(
                    self.fitted(number), times, rows.spans[1:]
                )
            # A total holds several reports, whose errors partly cancel.
            reports = np.maximum(periods * series.period / series.spans[-7:].mean(), 1.0)
            together = np.minimum(
                (1 + reporting.correlation) / (1 - reporting.correlation), reports
            )
            noise = reports * together * reporting.noise_sd(expected / reports) ** 2

        effects = log_slopes @ self.steps
        variances = smoother.linear.posterior.variances(block, log_slopes)
        variances += effects**2 @ (self.sizes[block] ** 2 - self.usual_sizes[block] ** 2)
        variances = (np.maximum(variances, 0) * expected**2 + noise) / (expected + offset) ** 2
        most = self._people(series) * _largest_share(series)
        highest = np.maximum(expected, series.values.max() if series.starts is None else 0.0)
        return Prediction(
            times=times,
            median=expected,
            scale=_SCALE["flows" if series.flows else "levels"]
            * np.sqrt(np.minimum(variances, 9.0)),
            offset=offset,
            floor=float(series.values[-1]) if series.spec.kind == "cumulative" else 0.0,
            # With births, or in a running total of reinfections, there may be more than people.
            ceiling=np.where(highest > most, 2 * highest, most),
        )

    def _people(self, series: Series) -> float:
        """At the start, in the places that the series covers."""
        study = self.smoother.curves.study
        people = sum(
            np.broadcast_to(study.initial[name], study.shape) for name in study.model.living
        )
        by_region = np.reshape(people * series.strata, (-1, len(study.regions))).sum(axis=0)
        return float(by_region.sum() if series.region is None else by_region[series.region])


def _largest_share(series: Series) -> float:
    """How much is reported for each person of the model. A fitted share may reach its bound."""
    reporting = series.spec.reporting
    if isinstance(reporting, Free):
        return 1.0 if reporting.upper is None else float(reporting.upper)
    return float(reporting)


def _later_rows(series: Series, times: Values, length: float) -> Series:
    """Rows at these times. The last report comes before them."""
    if series.starts is None:
        return replace(series, times=np.append(series.times[-1], times))
    ends = np.append(series.times[-1], _reported_by(series, times))
    starts = series.periods_after(times, -1) if series.months else times - length
    return replace(
        series, times=ends, starts=np.append(series.starts[-1], _reported_by(series, starts))
    )


def _reported_by(series: Series, times: Values) -> Values:
    """How far the counts will have been reported at each time, if batches keep their weekdays."""
    assert series.starts is not None
    week = 7 * series.day
    last_published = series.published[0][-1]
    if not series.has_weekdays:
        return times
    weeks_back = np.ceil((times - last_published) / week - 1e-9)[:, None] + np.arange(_HABIT_WEEKS)
    alike = times[:, None] - week * weeks_back
    row = np.minimum(np.searchsorted(series.times, alike - 1e-9), len(series.times) - 1)
    is_inside = (series.starts[row] < alike) & (alike < series.times[row] - 1e-9)
    waits = np.where(is_inside, alike - series.starts[row], np.maximum(alike - series.times[-1], 0))
    usual = np.quantile(waits, 0.5, axis=1, method="lower")
    is_past = times <= last_published + 1e-9
    return times - np.where(is_past, waits[:, 0], np.minimum(usual, week - series.day))
