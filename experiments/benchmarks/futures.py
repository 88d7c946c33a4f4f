"""2,000 futures of a city with three tiers, whose transmission drifts and whose reports are late and noisy."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .entrants import Work, peer
from .plans import CITY
from .race import race, report

COUNT = 2000
RULE = """
reports.seen = { measure = "incidence(admissions, 7)", delay = 7, noise = 0.15 }
outcomes = { burden = "burden(alert)", beds = "peak(H)" }

[policy.alert]
measure = "seen"
parameter = "beta"
thresholds = [50, 190, 420]
values = [0.8, 0.6, 0.4]
costs = [1, 3, 9]
"""


def city() -> Any:
    import hybridjax as hj

    hj.configure()
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "city.toml").write_text(CITY + RULE)
        return hj.load(Path(folder) / "city.toml")


def in_a_search() -> Work:
    """What `optimize` does for each point that it tries, with the steps that it chose."""
    study = city()
    from hybridjax.parallel.workers import Workers
    from hybridjax.policy_search.options import SearchOptions
    from hybridjax.policy_search.search import Search

    options = SearchOptions({"parameters.beta": (0.39, 0.41)}, subject_to="beds <= 700", replicates=COUNT)
    search = Search(study, None, ["burden"], options).sampled(Workers.local())

    def work() -> list[list[float]]:
        [found] = search.readings(np.array([[0.5]]), search.first)
        return [[found.terms[0].mean(), found.sides[0][0].mean()]]

    return work


def in_a_sweep() -> Work:
    import hybridjax as hj

    study = city()

    def work() -> np.ndarray:
        found = hj.sweep(study, {"parameters.beta": [0.4]}, replicates=COUNT, progress=False)
        return np.stack([found["burden"], found["beds"]], axis=1)

    return work


ENTRIES = {
    "JAX by hand, daily steps": peer("city_jax", "means", COUNT),
    "hybridjax.optimize, for each point": in_a_search,
    "hybridjax.sweep, which checks each future": in_a_sweep,
}


def main() -> None:
    # The errors are those of sampling: each takes other random numbers.
    report(race(__name__, list(ENTRIES)), np.asarray(peer("city_jax", "means", 100 * COUNT)()()))
