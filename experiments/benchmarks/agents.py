"""50 MicMac replicates, and 30 town replicates of 46 days, warm, against straightforward NumPy on one core."""

import numpy as np
from peers import with_numpy

import hybridjax as hj

from .timing import timed

SAMPLE = 10
"""NumPy's replicates run one after another, so its time is scaled up from this many."""


def report(name: str, count: int, ours: tuple[float, np.ndarray], theirs: tuple[float, list[float]]) -> None:
    seconds = theirs[0] * count / SAMPLE
    means = [f"{np.mean(values):,.0f} ± {np.std(values) / len(values) ** 0.5:,.0f}" for _, values in (ours, theirs)]
    print(
        f"  {name}: {ours[0]:.2f} s; NumPy {seconds:.1f} s: {seconds / ours[0]:.1f}x. Means {means[0]} and {means[1]}"
    )


def main() -> None:
    hj.configure()
    cities = hj.load("cities-micmac")
    ours = timed(lambda: hj.ensemble(cities, 50, progress=False).measures["peak_infected"])
    report("MicMac", 50, ours, timed(lambda: [with_numpy.micmac(seed) for seed in range(SAMPLE)], warm_up=False))

    lockdown = {"timeline.end": 46, "timeline.steps": 46, "policy.lifting": False}
    town = hj.load("town", lockdown)
    values, initial = (
        {name: float(value) for name, value in table.items()} for table in (town.parameters, town.initial)
    )
    ours = timed(lambda: hj.ensemble(town, 30, progress=False).total("R")[:, -1], 3)
    people = town.policy.town._people
    report(
        "town",
        30,
        ours,
        timed(lambda: [with_numpy.town(s, people, values, initial) for s in range(SAMPLE)], warm_up=False),
    )

    larger = {"policy.town.residents": 21430, "initial": {name: 10 * count for name, count in initial.items()}}
    city = hj.load("town", lockdown | larger)
    seconds = timed(lambda: hj.ensemble(city, 30, progress=False).measures, 3)[0]
    print(f"  ten times the residents: {seconds:.2f} s, {seconds / ours[0]:.1f} times as long")

    sampled = hj.load("scenario-1", {"policy.opposition.agents": "sampled"})
    expected = hj.load("scenario-1")
    first, plain = (
        timed(lambda study=study: hj.sweep(study, {"seed": range(256)}, progress=False).error, warm_up=False)[0]
        for study in (sampled, expected)
    )
    print(f"  a first sweep with sampled agents: {first:.1f} s, {first / plain:.1f} times one without")
