"""The fit behind a forecast: a smooth fit whose walk goes on past the data.

The weeks ahead are part of that fit, with the walk as their only information. So one Gaussian
carries the doubt about the present and about what will change.
"""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import numpy as np

from ..calibration.checks import failed_checks
from ..calibration.curves import Curves
from ..calibration.free import Unknown
from ..calibration.known_schedules import as_known_at
from ..calibration.observations import Series, last_time
from ..calibration.problem import Problem
from ..calibration.review import review_study
from ..calibration.smooth.estimate import fitted_values, review_smooth_values
from ..calibration.smooth.smoother import Smoother
from ..calibration.smooth.steps import step_times
from ..calibration.unknowns import Unknowns
from ..errors import InputError
from ..notes import warn
from .outlook import Outlook

_MOST_STEPS = 60
_STEADY = 0.3


class RollingFit:
    """Refits as the origin moves on. Each fit starts from the last, which saw only earlier data."""

    def __init__(self, problem: Problem, first: float, end: float, every: float) -> None:
        """From the first origin, to the last time that is forecast."""
        study, data, unknowns = problem
        start = float(study.timeline.start)
        breaks = step_times(start, first, end, every) if unknowns.piecewise else np.zeros(0)
        unknowns = _steadied(unknowns) if unknowns.piecewise else unknowns
        self.curves = Curves(study, data.series, unknowns, len(breaks) + 1, moving=False, end=end)
        review_study(self.curves)
        self.smoother = Smoother(self.curves, breaks, every if unknowns.piecewise else None)

    @property
    def converged(self) -> bool:
        return self.smoother.converged

    def outlook(self, known: Sequence[Series], origin: float, hides_plans: bool = False) -> Outlook:
        """`known` holds the rows that were out at the origin."""
        for series in known:
            if len(series.values) < 5 or series.values.max() <= 0:
                raise InputError(
                    f"A forecast from time {origin:g} needs 5 earlier values of each series, not "
                    f"all zero, and {series.name} has none such."
                )
        if hides_plans:
            self.smoother.tracks.use(as_known_at(self.curves.study, origin))
        self.smoother.fit(known, for_forecasts=True, most_steps=_MOST_STEPS)
        return Outlook(self.smoother, origin, last_time(known))

    def failed_checks(self) -> list[str]:
        known = [one.series for one in self.smoother.reportings]
        return failed_checks(known, fitted_values(self.smoother), is_smooth=True)

    def reviewed(self, problems: Sequence[str]) -> tuple[str, ...]:
        """Warn of these, and of values that change nothing. Returns the notes to keep."""
        review_smooth_values(self.smoother)
        for problem in problems:
            warn(problem)
        return tuple(problems)


def _steadied(unknowns: Unknowns) -> Unknowns:
    """With narrow priors for the constant rates, which only clear evidence then moves.

    Left free, they would explain a lockdown as an epidemic that has run out of susceptibles.
    """

    def steadied(unknown: Unknown) -> Unknown:
        if unknown.key.startswith("initial.") or not (unknown.has_lower or unknown.has_upper):
            return unknown
        return replace(unknown, prior_sd=np.minimum(unknown.prior_sd, _STEADY))

    return eqx.tree_at(lambda own: own.constant, unknowns, list(map(steadied, unknowns.constant)))
