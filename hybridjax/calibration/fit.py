"""The entry point for calibration."""

import math
from collections.abc import Iterator
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..analysis.reproduction import EffectiveReproduction
from ..arrays import flag, number, whole
from ..config import one_blas_thread, warn_if_float32
from ..errors import InputError, needs_extra, one_of, reporting_memory
from ..notes import warn
from ..simulation.diagnosis import is_negative, negative_compartment
from ..simulation.simulate import check_study, rerun_of
from ..study.options import options_for
from ..study.study import Study
from . import nuts, tables
from .curves import Curves, free_reporting, usual_step
from .free import Point, Unknowns
from .known_schedules import plans_after, warn_of_replaced
from .observations import Data, load_data
from .result import Fit, root_mean_square
from .review import review_keys, review_study, review_values
from .search import Found, Layout, search
from .uncertainty import Laplace
from .windows import slide

_POOR_FIT = 0.15
_MOST_DECISIONS = 10_000


@one_blas_thread
@reporting_memory()
def fit(
    study: Study,
    observations: Any = None,
    free: Any = None,
    *,
    breakpoints: Any = None,
    segments: int | Literal["auto"] | None = None,
    move_breakpoints: bool | None = None,
    window: float | None = None,
    prior: bool | None = None,
    starts: int | None = None,
    max_steps: int | None = None,
    uncertainty: Literal["laplace", "nuts"] | None = None,
    level: float | None = None,
    draws: int | None = None,
    reference: str | None = None,
) -> Fit:
    """Fit the study's free values to observed series.

    An argument that is left out comes from the study file's `[fit]` table, or has the default below.

    Args:
        study: The model, and every value that stays fixed.
        observations: An `Observation`, several in a list or a dict, or a bare series of the infected.
        free: What to fit: a list of parameter names or study keys, or a dict of `Free` by the same.
        breakpoints: The times between the intervals of piecewise values.
        segments: In place of `breakpoints`: how many intervals to place, or `"auto"` (the default).
        move_breakpoints: Fit the breakpoints too. By default, only those that `segments` placed move.
        window: In place of both: estimate the piecewise values anew at each reporting time, from the data
            of this many days ahead.
        prior: Use the weak priors of `Free`; true.
        starts: How many starting points Adam takes; 4, seeded by the study's seed.
        max_steps: The most Gauss–Newton steps in one polish; 400.
        uncertainty: `"laplace"`, or `"nuts"`, which needs the extra of that name.
        level: The probability of the intervals; 0.9.
        draws: Draws in each NUTS chain, after as many of warm-up; 500.
        reference: A label. The study's curve before fitting is then kept under it, for comparison.
    """
    check_study(study)
    warn_if_float32()
    placing = {"breakpoints": breakpoints, "segments": segments, "window": window}
    options = options_for(
        study,
        "fit",
        observations=observations,
        free=free,
        move_breakpoints=move_breakpoints,
        prior=prior,
        starts=starts,
        max_steps=max_steps,
        uncertainty=uncertainty,
        level=level,
        draws=draws,
        reference=reference,
    )
    if any(
        value is not None for value in placing.values()
    ):  # one of them replaces all three in the file
        options |= placing
    return _fit(study, **options)


NOT_CONVERGED = (
    "The fit did not converge: these values are not a minimum. Raise max_steps, turn the prior on, "
    "or free fewer values."
)


def prepared(study: Study, observations: Any, free: Any) -> tuple[Study, Data, Unknowns]:
    """The study on the data's calendar, the data on its clock, and what is free."""
    data = load_data(study, observations)
    if data.calendar.origin != study.timeline.date:
        study = study.replace(timeline=study.timeline.replace(date=data.calendar.origin))
    return study, data, Unknowns(study, free, free_reporting(data.series))


def checked_level(level: Any) -> float:
    return float(number("level", level, 0.01, 0.9999))


def _fit(
    study: Study,
    observations: Any = None,
    free: Any = None,
    breakpoints: Any = None,
    segments: Any = None,
    move_breakpoints: bool | None = None,
    window: float | None = None,
    prior: bool = True,
    starts: int = 4,
    max_steps: int = 400,
    uncertainty: str = "laplace",
    level: float = 0.9,
    draws: int = 500,
    reference: str | None = None,
) -> Fit:
    prior, level, draws = (
        flag("prior", prior),
        checked_level(level),
        whole("draws", draws, 10, 10**6),
    )
    starts, max_steps = whole("starts", starts, 1, 1024), whole("max_steps", max_steps)
    if one_of("uncertainty", uncertainty, ["laplace", "nuts"]) == "nuts":
        if not prior or window is not None:
            raise InputError("NUTS needs the prior, and cannot be combined with a sliding window.")
        needs_extra("numpyro", "nuts", "NUTS")
    study, data, unknowns = prepared(study, observations, free)
    if reference is None:  # with one, the study's schedules are there to be compared with
        warn_of_replaced(study, unknowns.piecewise_names, data.end)

    if window is not None:
        if breakpoints is not None or segments is not None:
            raise InputError("Give a window, breakpoints or segments, but only one of them.")
        slid = slide(study, data, unknowns, window, prior, level, max_steps)
        curves, point, converged = slid.curves, slid.point, slid.converged
        review_study(curves)
        review_keys(curves)
        nothing = (np.nan, np.nan)
        extras = {"losses": slid.losses, "notes": slid.notes}
        bands: Any = (nothing, nothing, slid.band, slid.identified)
    else:
        layout = Layout.checked(study, data, unknowns, breakpoints, segments, move_breakpoints)
        curves = Curves(study, data.series, unknowns, layout.capacity, layout.moving)
        review_study(curves)
        found = search(curves, layout, prior, starts, int(study.seed), max_steps)
        point, converged = found.point, found.converged
        review_values(curves, point)
        bands, extras = _intervals(
            found, layout.moving, level, draws if uncertainty == "nuts" else None
        )

    fitted, reproduction = _outputs(curves, point)
    edges = tables.interval_edges(curves.start, point.breaks, data.series)
    table = tables.curve_table(data, fitted, bands[0])
    if reference is not None:
        table["reference"] = curves.unfitted()
    problems = [*([] if converged else [NOT_CONVERGED]), *_poor_fits(table)]
    fitted_study = _fitted_study(curves, point, keeps_plans=reference is None)
    if is_negative(curves.result(point)[1]) and is_negative(run := rerun_of(fitted_study)(None)):
        problems.append(
            f"At the fitted values, {negative_compartment(run, rerun_of(fitted_study))}"
        )
    for problem in problems:
        warn(problem)
    notes = [*data.notes, *extras.pop("notes"), *problems]
    return Fit(
        study=fitted_study,
        curves=table,
        parameters=tables.parameter_table(unknowns, point, edges),
        estimates=tables.estimate_table(unknowns, point, edges, bands[2], bands[3]),
        reproduction=tables.reproduction_table(data, curves.grid, reproduction, bands[1]),
        converged=converged,
        level=level,
        reference=reference,
        notes=tuple(notes),
        data_hashes=data.hashes,
        **extras,
    )


def _poor_fits(table: pd.DataFrame) -> Iterator[str]:
    for name, rows in table.groupby("series", sort=False):
        share = root_mean_square(rows["fitted"] - rows["observed"]) / np.max(rows["observed"])
        if share > _POOR_FIT:
            yield f"{name}: the error is {share:.0%} of the peak. The data are noisy, or the model does not suit them."


def _fitted_study(curves: Curves, point: Point, keeps_plans: bool) -> Study:
    """The study at the fitted values, with decision times for any rule that is added to it."""
    study = curves.unknowns.applied(curves.study, point, np)
    if keeps_plans:
        plans = plans_after(curves.study.policy, curves.unknowns.piecewise_names, curves.end)
        study = study.replace(policy=study.policy.replace(**plans))
    timeline = study.timeline
    if timeline.steps > 1 or any(rule.own_times() is None for rule in study.policy.rules):
        return study
    step = usual_step(curves.series)
    every = step * math.ceil((timeline.end - timeline.start) / step / _MOST_DECISIONS)
    return study.replace(timeline=timeline.replace(every=every))


_reproductions: WeakKeyDictionary[Curves, EffectiveReproduction] = WeakKeyDictionary()
"""A fit asks for R at many points near its estimate. Its infections are inferred, and warned of, at the first."""


def _outputs(curves: Curves, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The fitted values, and R on the grid (NaN, with a warning, where it cannot be found)."""
    fitted, result = curves.result(point)
    if curves not in _reproductions:
        _reproductions[curves] = EffectiveReproduction(result)
    return fitted, _reproductions[curves](result)


def _intervals(
    found: Found, moving: bool, level: float, draws: int | None
) -> tuple[Any, dict[str, Any]]:
    """The bands of the curves, of R and of the coordinates, and which of those are identified."""
    objective, point, curves = found.objective, found.point, found.objective.curves
    laplace = Laplace.at(objective, point, moving, level)
    extras = {
        "losses": {
            s.name: noise.loss.name for s, noise in zip(curves.series, objective.noise, strict=True)
        },
        "directions": (laplace.identified_directions, len(laplace.identified)),
        "criteria": found.criteria,
        "notes": [],
    }
    if draws is not None:
        sampled = nuts.sample(objective, point, draws, int(curves.study.seed))
        outputs = [
            _outputs(curves, point.at(flat))
            for flat in sampled.flats[:: max(len(sampled.flats) // 400, 1)]
        ]
        samples = [*zip(*outputs, strict=True), sampled.flats]
        bands = [np.quantile(rows, [(1 - level) / 2, (1 + level) / 2], axis=0) for rows in samples]
        return (*bands, laplace.identified), extras | {
            "notes": sampled.notes,
            "posterior": sampled.dataset,
        }

    flat, reproduction = point.flat(moving), _outputs(curves, point)[1]
    # R jumps at a break, so its band is for the breaks as they stand.
    slopes = np.zeros((len(reproduction), len(flat)))
    for column, shift in enumerate(1e-5 * np.eye(len(flat))[: len(laplace.identified)]):
        slopes[:, column] = (_outputs(curves, point.at(flat + shift))[1] - reproduction) / 1e-5
    margin = laplace.margin(np.eye(len(flat)))
    bands = (
        laplace.band(*curves(point, moving)),
        laplace.band(reproduction, slopes),
        (flat - margin, flat + margin),
    )
    return (*bands, laplace.identified), extras
