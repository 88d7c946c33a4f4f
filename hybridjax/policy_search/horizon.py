"""Whether an answer leans on the end of the run, after which nothing counts."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..aliases import Numbers
from ..notes import warn

_MOST_LEANING = 0.05
"""Of the futures. Under a drift, a few are about to break a cap on any day."""


def is_about_to_break(gaps: Float[Array, " stop"]) -> Bool[Array, ""]:
    """Whether a cap that has held would break in a tenth more time, at its latest rate of rise."""
    if len(gaps) < 20:
        return jnp.asarray(False)
    back = len(gaps) // 20
    # A stop at which no time has passed has no peak of its own, so each end takes a few.
    last, earlier = gaps[-3:].max(), gaps[-3 - back : -back].max()
    return (gaps.max() <= 0) & (last > earlier + 0.01) & (last + 2 * (last - earlier) > 0)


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
