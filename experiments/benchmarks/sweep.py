"""A sweep of scenario 1 over 4,096 pairs of thresholds, warm."""

import numpy as np
from peers import scenario, with_diffrax, with_scipy

import hybridjax as hj

from .timing import apart, timed

SAMPLE = slice(None, None, 131)


def plain_diffrax() -> tuple[np.ndarray, dict[str, tuple[float, np.ndarray]]]:
    """The reference solution, and the timings."""
    return np.asarray(with_diffrax.sweep(scenario.PAIRS, 1e-10)), {
        "Diffrax, vmap of Tsit5": timed(lambda: with_diffrax.sweep(scenario.PAIRS))
    }


def main() -> None:
    study = hj.load("scenario-1")

    def ours() -> np.ndarray:
        grid = hj.sweep(study, scenario.AXES, progress=False)
        return np.stack([grid[f"{name}_infected"].ravel() for name in ("final", "peak", "mean")], axis=1)

    exact, plain = apart(plain_diffrax)
    sample = scenario.PAIRS[SAMPLE]
    runs = {
        "hybridjax.sweep": timed(ours, 21),
        **plain,
        f"SciPy loop, from {len(sample)} runs": timed(lambda: with_scipy.sweep(sample), warm_up=False),
    }
    for name, (seconds, values) in runs.items():
        expected = exact if len(values) == len(exact) else exact[SAMPLE]
        errors = np.abs(np.asarray(values) / expected - 1).max(axis=1)
        seconds *= len(exact) / len(values)
        ratio = seconds / runs["hybridjax.sweep"][0]
        print(f"  {name:<28}{seconds:9.3f} s {ratio:7,.0f}x  error {np.median(errors):.1e}, worst {errors.max():.1e}")
