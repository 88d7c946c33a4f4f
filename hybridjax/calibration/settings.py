"""The options of a fit, and the one place that refuses those that cannot go together."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..aliases import NumbersLike, Options
from ..arrays import flag, whole
from ..errors import InputError, needs_extra, one_of
from .grid import uses_decision_times
from .problem import Problem, checked_level
from .strategies.thresholds import held_keys

if TYPE_CHECKING:
    from .descent import Optax

DEFAULTS: Options = {
    "segments": "auto",
    "prior": True,
    "starts": 4,
    "max_steps": 400,
    "uncertainty": "laplace",
    "level": 0.9,
    "draws": 500,  # for NUTS
    "optimizer": "gauss-newton",
}
LAPLACE_DRAWS = 200


class Settings(NamedTuple):
    """The arguments of `fit`. The last four are checked later, against the data."""

    prior: bool
    starts: int
    steps: int
    optax: "Optax | None"
    """Or `None` for Gauss–Newton."""
    uncertainty: str
    level: float
    draws: int
    reference: str | None
    breakpoints: NumbersLike
    segments: object
    move_breakpoints: bool | None
    window: object

    @classmethod
    def checked(cls, options: Options) -> "Settings":
        uncertainty = one_of("uncertainty", options["uncertainty"], ["laplace", "profile", "nuts"])
        if uncertainty == "nuts":
            needs_extra("numpyro", "nuts", "NUTS")
        moves = options.get("move_breakpoints")
        return cls(
            prior=flag("prior", options["prior"]),
            starts=whole("starts", options["starts"], 1, 1024),
            steps=whole("max_steps", options["max_steps"]),
            optax=_optax(options["optimizer"]),
            uncertainty=uncertainty,
            level=checked_level(options["level"]),
            draws=whole("draws", options["draws"], 10, 10**6),
            reference=options.get("reference"),
            breakpoints=options.get("breakpoints"),
            segments=options["segments"],
            move_breakpoints=None if moves is None else flag("move_breakpoints", moves),
            window=options.get("window"),
        )


def _optax(given: object) -> "Optax | None":
    if isinstance(given, str) and one_of("optimizer", given, ["gauss-newton", "optax"]) != "optax":
        return None
    from .descent import Optax

    return Optax.of(given)


def refuse_combinations(problem: Problem, settings: Settings) -> None:
    for is_refused, message in _refusals(problem, settings):
        if is_refused:
            raise InputError(message)


def _refusals(problem: Problem, settings: Settings) -> Iterator[tuple[object, str]]:
    study, data, unknowns = problem
    breakpoints, segments, window = settings.breakpoints, settings.segments, settings.window
    learnt = [one.name for one in unknowns.all if one.smooth or one.pooled]
    stepped = [one.name for one in unknowns.piecewise if not one.smooth]
    held, is_nuts = held_keys(study, unknowns), settings.uncertainty == "nuts"
    is_placed = breakpoints is not None or segments not in (None, "auto")

    ways = sum(given is not None for given in (breakpoints, segments, window))
    yield ways > 1 and window is None, "Give breakpoints or segments, but not both."
    yield ways > 1, "Give a window, breakpoints or segments, but only one of them."
    yield is_nuts and not settings.prior, "NUTS needs the prior."
    for name in held:
        yield is_nuts, (
            f"NUTS cannot move {name}, a hard threshold at decision times, which has no gradient. "
            'Leave `uncertainty` as it is, or give the rule timing = "crossing".'
        )  # fmt: skip
        yield learnt, f"{name} is a hard threshold, which goes with no smooth or pooled values."
    for name in learnt:
        subject = f"{name} is smooth or pooled, so the fit takes"
        yield window is not None, f"{subject} no window."
        yield settings.move_breakpoints, f"{subject} no breakpoints that move."
        yield stepped and not is_placed, (
            f"{subject} no automatic segments. Give breakpoints for {', '.join(stepped)}, or a "
            "number of equal segments."
        )  # fmt: skip
    is_one = breakpoints is None and segments == 1 and not unknowns.piecewise
    yield not stepped and (window is not None or (is_placed and not is_one)), (
        "The fit takes no breakpoints, segments or window without a parameter that is "
        "Free(piecewise=True)."
    )  # fmt: skip
    yield stepped and not is_placed and window is None and settings.move_breakpoints is False, (
        "Automatic segments need breakpoints that move. Give a number of segments."
    )  # fmt: skip
    if window is None:
        return

    subject = "A sliding window restarts the run in each period, so"
    yield settings.uncertainty != "laplace", f"{subject} it has no NUTS and no profiles."
    yield settings.optax, f"{subject} it is fitted by Gauss–Newton, and not by Optax."
    yield uses_decision_times(study) or study._has_crossings, (
        f"{subject} its study can have schedules but no other rules."
    )  # fmt: skip
    for series in data.series:
        yield series.spec.delay, f"{subject} {series.name} cannot have a delay."
        yield series.quantity.counted and series.starts is None, (
            f'{subject} {series.name} can count a flow only with the kind "daily".'
        )  # fmt: skip
        positions = (series.times - study.timeline.start) / data.period
        yield not np.allclose(positions, np.round(positions), atol=1e-6), (
            f"{subject} {series.name} must be reported every {data.period:g} from the start."
        )  # fmt: skip
