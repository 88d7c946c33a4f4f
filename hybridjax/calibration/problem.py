"""What fits and forecasts both start from: a study, its data and its free values, checked."""

from typing import NamedTuple

from ..arrays import number
from ..notes import warn
from ..simulation.simulate import has_stochastic_solver
from ..study.study import Study
from .data.loading import load_data
from .data.observations import Data, ObservationsLike
from .free import Free
from .unknowns import FreeLike, Unknowns


class Problem(NamedTuple):
    """The study on the data's calendar, the data on its clock, and what is free."""

    study: Study
    data: Data
    unknowns: Unknowns


def checked_problem(study: Study, observations: ObservationsLike, free: FreeLike | None) -> Problem:
    if has_stochastic_solver(study):
        warn("The study's solver is stochastic, but a fit takes its ODE, and leaves chance out.")
    data = load_data(study, observations)
    if study._is_noisy and study.timeline._counted_from < data.end:
        warn(
            "A fit leaves out the study's drift and the noise of its reports. To fit a value that "
            "drifts, make it smooth; to keep these for the future, set timeline.today."
        )
    if data.calendar.origin != study.timeline.date:
        study = study.replace(timeline=study.timeline.replace(date=data.calendar.origin))
    free_reporting = {
        series.share_name: series.spec.reporting
        for series in data.series
        if isinstance(series.spec.reporting, Free)
    }
    return Problem(study, data, Unknowns(study, free, free_reporting))


def checked_level(level: object) -> float:
    return float(number("level", level, 0.01, 0.9999))
