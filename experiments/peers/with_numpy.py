"""MicMac and the town as straightforward NumPy: a loop over time, vectorised over cities or residents."""

from typing import Any

import numpy as np


def micmac(seed: int, cities: int = 30, hours: int = 4800, capacity: int = 80) -> float:
    """The peak of one replicate of Table 1. Every flight lasts until the next hour."""
    random, h = np.random.default_rng(seed), 1 / 24

    def slope(x: np.ndarray) -> np.ndarray:
        infections = 0.5 * x[0] * x[1] / np.maximum(x.sum(axis=0), 1e-300)
        return np.array([-infections, infections - 0.2 * x[1], 0.2 * x[1]])

    x = np.zeros((3, cities))
    x[0], x[:2, 0] = 40000, (39999, 1)
    quota, aboard, bound_for, peak = np.zeros(cities), np.zeros((3, 0)), np.zeros(0, int), 0.0
    for _ in range(hours):
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))
        aboard = aboard + h * slope(aboard)
        peak = max(peak, x[1].sum() + aboard[1].sum())
        quota += 0.12 * h * x.sum(axis=0)
        planes, targets = [np.zeros((3, 0))], [np.zeros(0, int)]
        while (due := np.flatnonzero(quota >= capacity)).size:
            s, i, r = x[:, due].astype(int)
            healthy = random.hypergeometric(s, i + r, capacity)
            ill = random.hypergeometric(i, r, capacity - healthy)
            planes.append(np.array([healthy, ill, capacity - healthy - ill], float))
            targets.append((due + random.integers(1, cities, due.size)) % cities)
            x[:, due] -= planes[-1]
            quota[due] -= capacity
        np.add.at(x, (slice(None), bound_for), aboard)
        aboard, bound_for = np.concatenate(planes, axis=1), np.concatenate(targets)
    return peak


def town(seed: int, people: Any, p: dict[str, float], initial: dict[str, float], days: int = 46) -> float:
    """The recovered at the end of one replicate under the lockdown, tick by tick. Kinds of building are 0 to 4."""
    random, count = np.random.default_rng(seed), len(people.age)
    rank, length = random.permutation(count), np.round(p["duration"] * random.uniform(0.5, 1.5, count))
    showing, ill, immune = (rank < total for total in np.cumsum([initial[name] for name in "IAR"]))
    since = np.where(ill, np.floor(random.uniform(size=count) * length), np.where(immune, length, -1))
    since = np.where(showing, np.clip(since, p["onset"], length - 1), since)
    symptoms = np.where(ill, showing, random.uniform(size=count) < p["symptomatic"])
    compliant, job, adult = people.reluctance < p["compliance"], people.kind[people.workplace], people.age > 0
    closed = np.array([0, 0, p["schools_closed"], p["shops_closed"], p["restaurants_closed"]])[people.kind]
    is_open = (np.arange(len(people.kind)) * 0.618034 + 0.3) % 1 >= closed
    care, curfew = np.where(compliant, 1 - p["precautions"], 1.0), np.where(compliant, 6 * p["curfew"], 144)
    for day in range(days):
        ill = (since >= 0) & (since < length)
        free = ~(ill & symptoms & (since >= p["onset"]) & compliant)
        works = (
            (job > 0) & is_open[people.workplace] & ~(people.can_work_remotely & (people.reluctance < p["remote_work"]))
        )
        works &= ((day + 4) % 7 < 5) | (job > 2)
        shops = adult & (random.uniform(size=count) < p["shopping"]) & is_open[people.shop]
        at_shop = np.where(works, 103, np.where(people.shops_early, 57, 87)) + random.integers(9, size=count)
        meets = adult & ~compliant & (random.uniform(size=len(people.host)) < p["outings"])[people.circle]
        evening = random.integers(117, 124, len(people.host))[people.circle]
        visits = [(works, people.workplace, *people.work_hours), (shops, people.shop, at_shop, at_shop + 4)]
        visits.append((meets, people.host[people.circle], evening, evening + 12))
        visits = [(place, start, np.where(go & free, np.minimum(end, curfew), 0)) for go, place, start, end in visits]
        exposure = np.zeros(count)
        for tick in range(144):
            where = people.home
            for place, start, end in visits:
                where = np.where((start <= tick) & (tick < end), place, where)
            weight = np.where(people.kind[where] == 0, 1.0, care)
            exposure += weight * (people.intensity * np.bincount(where, ill * weight, len(people.kind)))[where]
        caught = random.uniform(size=count) < -np.expm1(-p["contagion"] / 6 * exposure)
        since = np.where(ill | ((since < 0) & caught), since + 1, since)
    return float(np.sum(since >= length))
