"""The fit behind a forecast: the one fit, with a walk that goes on past the data.

The weeks ahead are part of that fit, with the walk as their only information. So one posterior
carries the doubt about the present and about what will change.
"""

from collections.abc import Sequence

import numpy as np

from ..calibration.data.observations import Series
from ..calibration.forward import Forward
from ..calibration.layout import Layout, step_times
from ..calibration.objective import Objective
from ..calibration.problem import Problem
from ..calibration.review import review_study, review_values
from ..calibration.search import search
from ..calibration.settings import DEFAULTS, Settings
from ..errors import InputError
from ..notes import warn
from .hindsight import as_known_at
from .inputs import FEWEST_ROWS, is_forecast
from .outlook import Outlook

_SETTINGS = Settings.checked(DEFAULTS | {"starts": 1, "max_steps": 60})


class RollingFit:
    """Refits as the origin moves on. Each fit starts from the last, which saw only earlier data."""

    def __init__(self, problem: Problem, first: float, end: float, every: float) -> None:
        """From the first origin, to the last time that is forecast."""
        study, data, unknowns = problem
        layout = Layout(np.zeros(0))
        if unknowns.piecewise:
            layout = Layout(step_times(float(study.timeline.start), first, end, every), every=every)
        self.forward = Forward(study, data.series, unknowns, layout.capacity, end=end)
        review_study(self.forward)
        self.objective = Objective.at_start(self.forward, layout)
        self.converged = False

    def outlook(self, known: Sequence[Series], origin: float, hides_plans: bool = False) -> Outlook:
        """`known` holds the rows that were out at the origin."""
        for series, whole in zip(known, self.forward.series, strict=True):
            is_silent = not any(one.values.any() for one in known if one.spec.of == series.spec.of)
            if is_forecast(whole) and (len(series.shown.values) < FEWEST_ROWS or is_silent):
                raise InputError(
                    f"A forecast from time {origin:g} needs {FEWEST_ROWS} earlier values of each "
                    f"series, not all zero, and {series.name} has none such."
                )
        if hides_plans:
            self.forward.use(as_known_at(self.forward.study, origin))
        self.objective, self.converged, _ = search(self.objective, known, _SETTINGS)
        return Outlook(self.objective, origin)

    def reviewed(self, problems: Sequence[str]) -> tuple[str, ...]:
        """Warn of these, and of values that change nothing. Returns the notes to keep."""
        review_values(self.objective)
        for problem in problems:
            warn(problem)
        return tuple(problems)
