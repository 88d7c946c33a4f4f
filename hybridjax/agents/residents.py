"""A synthetic town: who lives, works and meets where. Every value here is an assumption of ours."""

import equinox as eqx
import numpy as np

TICKS = 144
"""Ten-minute steps in a day."""
CHILD, ADULT, RETIRED = range(3)
HOME, OFFICE, SCHOOL, SHOP, RESTAURANT = range(5)

AGE_SHARES = {CHILD: 0.22, RETIRED: 0.23}
JOB_SHARES = {OFFICE: 0.60, SHOP: 0.10, SCHOOL: 0.06, RESTAURANT: 0.06, HOME: 0.18}
"""Of adults; `HOME` is no job."""
CAN_WORK_REMOTELY = 0.5
"""Of office workers."""
RESIDENTS_A_BUILDING = {OFFICE: 60, SCHOOL: 115, SHOP: 350, RESTAURANT: 500}
"""This gives offices of about 20 and classes of about 25."""
INTENSITY = {HOME: 0.25, OFFICE: 1 / 20, SCHOOL: 1 / 25, SHOP: 1 / 20, RESTAURANT: 1 / 10}
"""How much each other person in a building counts as a contact."""
FRIENDS = 4


class Residents(eqx.Module):
    """Arrays by resident, but for `kind` and `intensity`, by building, and `haunt` and `host`, by circle of friends."""

    age: np.ndarray
    home: np.ndarray
    workplace: np.ndarray
    work_hours: np.ndarray
    """The tick at which work or school starts, and that at which it ends."""
    can_work_remotely: np.ndarray
    shop: np.ndarray
    shops_early: np.ndarray
    circle: np.ndarray
    reluctance: np.ndarray
    """A resident complies if this is below the parameter `compliance`."""
    haunt: np.ndarray
    host: np.ndarray
    kind: np.ndarray
    intensity: np.ndarray


def settle(count: int, seed: int) -> Residents:
    random = np.random.default_rng(seed)
    children, retired = (round(AGE_SHARES[group] * count) for group in (CHILD, RETIRED))
    adults = count - children - retired
    age = np.repeat([CHILD, ADULT, RETIRED], [children, adults, retired])

    def households(people: int) -> np.ndarray:  # one in three lives alone, and the rest in pairs
        return np.repeat(np.arange(people), random.choice([1, 2], people, p=[1 / 3, 2 / 3]))[
            :people
        ]

    working, elderly = households(adults), households(retired)
    families = random.choice(working[-1] + 1, max((working[-1] + 1) * 2 // 5, 1), replace=False)
    home = np.concatenate([random.choice(families, children), working, working[-1] + 1 + elderly])
    public = [np.full(max(count // size, 1), kind) for kind, size in RESIDENTS_A_BUILDING.items()]
    kind = np.concatenate([np.full(home.max() + 1, HOME), *public])

    def any_of(wanted: int, size: int) -> np.ndarray:
        return random.choice(np.flatnonzero(kind == wanted), size)

    job = np.select(
        [age == CHILD, age == ADULT],
        [SCHOOL, random.choice(list(JOB_SHARES), count, p=list(JOB_SHARES.values()))],
        HOME,
    )
    workplace = np.select(
        [job == kind_ for kind_ in RESIDENTS_A_BUILDING],
        [any_of(k, count) for k in RESIDENTS_A_BUILDING],
        home,
    )
    begins = np.where(job == SCHOOL, 51, random.integers(45, 55, count)) + 36 * (job == RESTAURANT)
    circle = np.empty(count, int)
    circle[np.lexsort((random.uniform(size=count), age))] = np.arange(count) // FRIENDS
    return Residents(
        age=age,
        home=home,
        workplace=workplace,
        work_hours=np.stack([begins, begins + 48]),
        can_work_remotely=(job == OFFICE) & (random.uniform(size=count) < CAN_WORK_REMOTELY),
        shop=any_of(SHOP, count),
        shops_early=random.uniform(size=count) < 0.5,
        circle=circle,
        reluctance=random.uniform(size=count),
        haunt=any_of(RESTAURANT, circle.max() + 1),
        host=home[np.unique(circle, return_index=True)[1]],
        kind=kind,
        intensity=np.array([INTENSITY[k] for k in range(5)])[kind],
    )
