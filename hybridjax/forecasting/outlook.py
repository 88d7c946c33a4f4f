"""From a fit to the distribution of each later report.

Real growth seldom lasts, since people respond to it. So the values ahead are set such that the
present growth of the infected fades. The model then runs as it is: with its delays, its rules and
its falling number of susceptibles.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, stdtrit

from ..calibration.data.observations import Series, last_time
from ..calibration.free import Free
from ..calibration.losses import Values
from ..calibration.noise import Noise
from ..calibration.objective import Objective
from ..calibration.posterior import Posterior
from ..calibration.readout import places_on
from ..calibration.weekdays import kinds_of

_KEPT = {"flows": 0.7, "levels": 0.9}
"""The share of the growth that is left after each step of the walk, by what is observed. People in
a compartment follow its inflow slowly, so their growth lasts longer."""
_CALM = 0.03
"""Growth that has changed by less than this a step, as under constant values, does not fade."""
_RECENT_STEPS = 12.0
_SCALE = {"flows": 0.7, "levels": 1.0}
"""Of the errors, for each sd of a fit with a walk. Like `_KEPT`, 0.7 is from backtests."""
_FREEDOM = 4
"""Of the Student's t that those errors follow. Without a walk, both are the posterior's own."""
_RECENT_WEEKS = 4


@dataclass(frozen=True, eq=False)
class Prediction:
    """For each later report, a Student's t of the log odds of its value plus `offset`.

    Attributes:
        scale: That of the logarithm, while the value is far from its ceiling.
        ceiling: The most that the value can be.
        base: For a running total, the last one. The value is what is added to it.
    """

    times: Values
    median: Values
    scale: Values
    freedom: Values | float
    offset: float
    ceiling: Values
    base: float

    def quantile(self, probability: float) -> Values:
        room = self.ceiling + self.offset
        share = np.clip((self.median + self.offset) / room, 1e-300, 1 - 1e-9)
        moved = logit(share) + stdtrit(self.freedom, probability) * self.scale
        return self.base + np.clip(room * expit(moved) - self.offset, 0.0, self.ceiling)


class Outlook:
    """The model's run past one origin."""

    def __init__(self, objective: Objective, origin: float) -> None:
        self.objective = self.ahead = objective
        self.origin = origin
        self.posterior = Posterior(objective)
        prior, last_report = objective.prior, last_time(objective.series)
        is_ahead = prior.step_times >= last_report - 1e-9
        # Each of the walk's steps to come, as a change in a block's unknowns.
        self.steps = np.linalg.inv(prior.rows)[:, is_ahead]
        self.step_times = prior.step_times[is_ahead]
        self.usual_sizes = prior.spreads[:, is_ahead]
        self.sizes, self.seen_sizes = self._recent_sizes(last_report)[..., is_ahead]
        if is_ahead.any():
            self.ahead = objective.moved(np.array(list(map(self._fading, range(len(self.sizes))))))

    def _recent_sizes(self, last_report: float) -> np.ndarray:
        """For each block and row of the prior, how large its group's steps have lately been.

        First as large as they probably were, and then as large as the fit shows them.
        """
        prior, start = self.objective.prior, self.objective.forward.start
        squares = np.square(self.objective.unknowns @ prior.rows.T) * prior.counts
        sizes = np.array([prior.spreads] * 2)
        for number, group in enumerate(prior.groups):
            rows = prior.group_of == number
            if group.is_step:
                times = prior.step_times[rows]
                step = np.median(np.diff(np.unique(times), prepend=start))
                weights = np.exp(-np.maximum(last_report - times, 0) / step / _RECENT_STEPS)
                usual = prior.sizes[number] ** 2
                total = np.sum(weights * np.minimum(squares[:, rows], 16 * usual))
                informed = np.sum(weights * prior.informed[:, rows])
                past = np.sum(weights * prior.counts[:, rows] * (times < last_report))
                sizes[0][:, rows] = np.sqrt((total + 2 * usual) / (informed + 2))
                sizes[1][:, rows] = np.sqrt(total / max(past, 1.0))
        return sizes

    def _fading(self, block: int) -> np.ndarray:
        """The steps ahead that make the block's growth fade. Each takes away its share of it."""
        objective, forward = self.objective, self.objective.forward
        every = objective.layout.every or 1.0
        ahead = np.arange(self.origin, forward.grid[-1] + 1e-9, every)[1:]
        times = np.concatenate([[self.origin - every / 2, self.origin], ahead])
        before, shares = places_on(forward.grid, times)
        regions = [block] if len(objective.unknowns) > 1 else slice(None)

        def infected_at_times(tracks: np.ndarray) -> np.ndarray:
            track = tracks[forward.quantities.index(forward.infected)][:, regions].sum(axis=1)
            return (track[before].T * (1 - shares) + track[before + 1].T * shares).T

        infected, slopes = infected_at_times(objective.tracks), infected_at_times(objective.slopes)
        if not len(ahead) or not (infected > 0).all():
            return np.zeros(len(self.steps))
        in_unknowns = objective.prior.in_unknowns(slopes / infected[:, None])[2:]
        # What each step does to the infected within its own interval.
        is_within = np.searchsorted(ahead, self.step_times + 1e-9) == np.arange(len(ahead))[:, None]
        effects = in_unknowns @ self.steps * self.sizes[block] * is_within
        variance = np.sum((effects[0] * self.seen_sizes[block] / self.sizes[block]) ** 2)
        has_flows = any(series.quantity.flows for series in objective.series)
        lost = (1 - _KEPT["flows" if has_flows else "levels"]) * variance / (variance + _CALM**2)
        growth = 2 * np.log(infected[1] / infected[0])
        wanted = -growth * lost * (1 - lost) ** np.arange(len(ahead))
        pushes = wanted / (np.square(effects).sum(axis=1) + (_CALM / 10) ** 2)
        return self.steps @ (self.sizes[block] * (pushes @ effects))

    def predicted(self, number: int, times: Values, length: float) -> Prediction:
        """The reports at these times. New counts are totals over this length of time."""
        noise = self.objective.noises[number]
        series, offset = noise.series, noise.loss.offset
        block, rows = self.objective.block_of(series), _later_rows(series, times, length)
        values, slopes = np.maximum(self.ahead.read(rows), 0.0), self.ahead.read_slopes(rows)
        expected = values[1:]
        log_slopes = slopes[1:] / (expected + 1e-4 * offset)[:, None]
        if series.starts is None:
            # The last residual fades, and with it the doubt that the last report has settled.
            last = values[0] + offset
            fading = noise.correlation ** ((times - series.times[-1]) / series.period)
            residual = (max(series.values[-1], 0) + offset) / last
            expected = (expected + offset) * residual**fading - offset
            log_slopes = log_slopes - fading[:, None] * slopes[0] / last
            of_reports = _variance(noise, expected) * (1 - fading**2)
        else:
            if noise.has_weekdays and length < 1.5 * series.period and not series.by_increments:
                effects = noise.weekday_effects(self.ahead.read(series), leaves_own_out=False)
                latest = dict(zip(kinds_of(series), effects, strict=True))
                expected = expected * [latest.get(kind, 1.0) for kind in kinds_of(rows)[1:]]
            # A total holds several reports, whose errors partly cancel.
            spans = np.maximum(rows.spans[1:], series.period)
            reports = np.maximum(spans / series.spans[-7:].mean(), 1.0)
            together = np.minimum((1 + noise.correlation) / (1 - noise.correlation), reports)
            of_reports = reports * together * _variance(noise, expected / reports)

        sd, freedom = self.posterior.spread(block, log_slopes)
        more = (log_slopes @ self.steps) ** 2 @ (
            self.sizes[block] ** 2 - self.usual_sizes[block] ** 2
        )
        variances = (np.maximum(sd**2 + more, 0) * expected**2 + of_reports) / (
            expected + offset
        ) ** 2
        scale, freedom = np.sqrt(np.minimum(variances, 9.0)), np.minimum(freedom, noise.freedom)
        if self.objective.prior.walks:
            scale, freedom = (
                scale * _SCALE["flows" if series.quantity.flows else "levels"],
                _FREEDOM,
            )
        base = float(series.published[1][-1]) if series.by_increments else 0.0
        most = self._people(series) * _largest_share(series) - base
        highest = np.maximum(expected, series.values.max() if series.starts is None else 0.0)
        # With births, or in a running total of reinfections, there may be more than people.
        ceiling = np.where(highest > most, 2 * highest + base, most)
        return Prediction(times, expected, scale, freedom, offset, ceiling, base)

    def _people(self, series: Series) -> float:
        """At the start, in the places that the series covers."""
        study = self.objective.forward.study
        people = sum(
            np.broadcast_to(study.initial[name], study.shape) for name in study.model.living
        )
        covered = people * series.quantity.covered(study)
        by_region = np.reshape(covered, (-1, len(study.regions))).sum(axis=0)
        return float(by_region.sum() if series.region is None else by_region[series.region])


def _variance(noise: Noise, expected: Values) -> Values:
    """Of later rows with these values."""
    return (noise.scales[-1] * noise.loss.spread(expected)) ** 2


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
    if series.by_increments:
        starts = np.full(len(times), series.published[0][-1])
    return replace(
        series, times=ends, starts=np.append(series.starts[-1], _reported_by(series, starts))
    )


def _reported_by(series: Series, times: Values) -> Values:
    """How far the counts will have been reported at each time, if batches keep their weekdays."""
    assert series.starts is not None
    week = 7 * series.day
    last_published = series.published[0][-1]
    if not series.is_daily:
        return times
    weeks_back = np.ceil((times - last_published) / week - 1e-9)[:, None] + np.arange(_RECENT_WEEKS)
    alike = times[:, None] - week * weeks_back
    row = np.minimum(np.searchsorted(series.times, alike - 1e-9), len(series.times) - 1)
    is_inside = (series.starts[row] < alike) & (alike < series.times[row] - 1e-9)
    waits = np.where(is_inside, alike - series.starts[row], np.maximum(alike - series.times[-1], 0))
    usual = np.quantile(waits, 0.5, axis=1, method="lower")
    is_past = times <= last_published + 1e-9
    return times - np.where(is_past, waits[:, 0], np.minimum(usual, week - series.day))
