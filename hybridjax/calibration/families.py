"""Priors of the usual families, each as a change of coordinates that makes it Gaussian.

If z is standard normal, F⁻¹(Φ(z)) has the distribution F: the probability integral transform. The
fit works in z, so every prior is a row of least squares, and sampling it is still exact.
"""

import re
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..errors import InputError, brief, one_of
from ..models.expressions import constant

SCORES = np.linspace(-5.5, 5.5, 1101)
"""The z at which F⁻¹(Φ(z)) is tabulated. Further out, rounding would spoil the upper tail."""


_FAMILIES: dict[str, tuple[str, Any]] = {  # with Stan's names and arguments
    "normal": ("mean, sd", lambda stats, mean, sd: stats.norm(mean, sd)),
    "lognormal": ("mu, sigma", lambda stats, mu, sd: stats.lognorm(sd, 0, np.exp(mu))),
    "student_t": ("df, mean, scale", lambda stats, *given: stats.t(*given)),
    "gamma": ("shape, rate", lambda stats, shape, rate: stats.gamma(shape, 0, 1 / rate)),
    "exponential": ("rate", lambda stats, rate: stats.expon(0, 1 / rate)),
    "beta": ("a, b", lambda stats, a, b: stats.beta(a, b)),
    "uniform": ("lower, upper", lambda stats, a, b: stats.uniform(a, b - a)),
}


def quantiles(name: str, prior: Any, lower: float, upper: float) -> tuple[np.ndarray, float, float]:
    """The quantiles at `SCORES` of the prior cut to these bounds, and its own bounds then."""
    law = _from_text(name, prior) if isinstance(prior, str) else prior
    try:
        with np.errstate(all="ignore"):
            least, most = law.support()
            below, within = law.cdf(lower), law.cdf(upper) - law.cdf(lower)
            found = np.asarray(law.ppf(below + within * ndtr(SCORES)), float)
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f'The prior of {name} must be text such as "gamma(2, 10)", or one frozen distribution '
            f"of scipy.stats; got {brief(prior)}."
        ) from None
    if not (hasattr(law, "pdf") and np.ndim(within) == 0 and within > 1e-6):
        raise InputError(
            f"The prior of {name}, {brief(prior)}, must be a continuous distribution with some "
            f"probability between the bounds, {lower:g} and {upper:g}. Check its arguments."
        )
    return found, max(lower, float(least)), min(upper, float(most))


def _from_text(name: str, text: str) -> Any:
    from scipy import stats

    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    kind = one_of(f"family of the prior of {name}:", match[1].lower() if match else text, _FAMILIES)
    arguments, in_scipy = _FAMILIES[kind]
    given = match[2].split(",") if match else []
    if len(given) != arguments.count(",") + 1:
        raise InputError(f"Write the prior of {name} as {kind}({arguments}); got {brief(text)}.")
    values = [np.float64(constant(f"Each argument of the prior of {name}", one)) for one in given]
    with np.errstate(all="ignore"):
        return in_scipy(stats, *values)
