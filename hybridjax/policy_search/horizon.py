"""Whether an answer leans on the end of the run, after which nothing counts."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..aliases import Numbers
from ..notes import warn
from ..simulation.results.inner import infected_from_today
from ..simulation.results.result import Result

_MOST_LEANING = 0.05
"""Of the futures. Under a drift, a few are about to break a cap on any day."""
_LATELY = 0.05
"""The share of the time from today over which the last rate of rise is measured."""
_RISE = 0.01
"""A smaller one is the ripple of a quantity that is held at its cap."""
_STOPS_AT_ONE_TIME = 3
"""Of a record, a schedule and a decision. Only the first has a peak of its own."""


def leaning(result: Result, gaps: Sequence[Float[Array, " stop"]]) -> Bool[Array, " check"]:
    """Whether each cap is about to break; and then whether the infected end at their highest."""
    timeline, infected = result.study.timeline, infected_from_today(result)
    ahead = (timeline.end - timeline._counted_from) / (timeline.end - result.times[0])
    is_highest = (infected[-1] >= infected.max()) & (infected[-1] > (1 + _RISE / 10) * infected[-2])
    return jnp.stack([*(_is_about_to_break(own, ahead) for own in gaps), is_highest])


def _is_about_to_break(gaps: Float[Array, " stop"], ahead: Array) -> Bool[Array, ""]:
    """In a tenth more time, at its last rate of rise. `ahead` of the stops lie after today."""
    from_the_end = jnp.arange(len(gaps), dtype=float)[::-1]
    stops = jnp.minimum(ahead, 1.0) * len(gaps)
    back = jnp.maximum(jnp.round(_LATELY * stops), 1.0)
    is_earlier = (back <= from_the_end) & (from_the_end < back + _STOPS_AT_ONE_TIME)
    last = gaps[-_STOPS_AT_ONE_TIME:].max()
    rise = last - jnp.where(is_earlier, gaps, gaps.min()).max()
    return (gaps.max() <= 0) & (rise > _RISE) & (last + rise * stops / 10 / back > 0)


def warn_of_leaning(subjects: Sequence[str | None], leans: Numbers) -> None:
    """`subjects` are the measures of the capped peaks. `leans` is as in a `Reading`."""
    shares = leans.mean(axis=1)
    found = [(name, share) for name, share in zip(subjects, shares, strict=False) if name]
    name, share = max(found, key=lambda pair: pair[1], default=("infected", 0.0))
    if share > _MOST_LEANING:
        fault = f"{name} is about to pass its limit when the run ends"
    elif not found and shares[-1] > 0.5:
        fault, share = "the infected are at their highest when the run ends", shares[-1]
    else:
        return
    where = f"In {share:.0%} of the futures, " if leans.shape[1] > 1 else "At the best values, "
    warn(
        f"{where}{fault}, so the answer leans on that end. Run on further with timeline.end, or "
        f'add a constraint on the last day, such as "final({name}) <= LEVEL".'
    )
