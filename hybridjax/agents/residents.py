"""A synthetic town: who lives, works and meets where. Every value is an assumption of ours."""

import equinox as eqx
import numpy as np

TICKS_AN_HOUR = 6
TICKS = 24 * TICKS_AN_HOUR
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


def tick_at(hour: int, minute: int = 0) -> int:
    return hour * TICKS_AN_HOUR + minute // 10


class Residents(eqx.Module):
    """Arrays by resident, unless they say otherwise."""

    age: np.ndarray
    home: np.ndarray
    workplace: np.ndarray
    work_hours: np.ndarray
    """The tick at which work or school starts, and that at which it ends."""
    can_work_remotely: np.ndarray
    shop: np.ndarray
    shops_early: np.ndarray
    circle: np.ndarray
    """Of friends."""
    reluctance: np.ndarray
    """A resident complies if this is below the parameter `compliance`."""
    restaurant: np.ndarray
    """By circle: where it meets."""
    host: np.ndarray
    """By circle: the home in which it meets if that is closed."""
    kind: np.ndarray
    """By building."""
    intensity: np.ndarray
    """By building."""
    homes: int = eqx.field(static=True)
    """How many there are. They are the first buildings."""
    housemates: np.ndarray
    """Two rows, with each pair that may meet in a home, both ways round and each with itself.

    A number past the residents stands for that resident as a guest.
    """


def settle(count: int, seed: int) -> Residents:
    """The town that a seed gives depends on the order of the random draws."""
    random = np.random.default_rng(seed)
    children = round(AGE_SHARES[CHILD] * count)
    retired = round(AGE_SHARES[RETIRED] * count)
    adults = count - children - retired
    age = np.repeat([CHILD, ADULT, RETIRED], [children, adults, retired])
    home = _homes(random, children, adults, retired)
    public = [np.full(max(count // size, 1), kind) for kind, size in RESIDENTS_A_BUILDING.items()]
    kind = np.concatenate([np.full(home.max() + 1, HOME), *public])

    def any_of(wanted: int, size: int) -> np.ndarray:
        return random.choice(np.flatnonzero(kind == wanted), size)

    adult_job = random.choice(list(JOB_SHARES), count, p=list(JOB_SHARES.values()))
    job = np.select([age == CHILD, age == ADULT], [SCHOOL, adult_job], HOME)
    workplace = home
    for employer in RESIDENTS_A_BUILDING:
        workplace = np.where(job == employer, any_of(employer, count), workplace)
    work_hours = _work_hours(random, job)
    circle = _circles(random, age)
    _, first_of_circle = np.unique(circle, return_index=True)
    host = home[first_of_circle]
    return Residents(
        age=age,
        home=home,
        workplace=workplace,
        work_hours=work_hours,
        can_work_remotely=(job == OFFICE) & (random.uniform(size=count) < CAN_WORK_REMOTELY),
        shop=any_of(SHOP, count),
        shops_early=random.uniform(size=count) < 0.5,
        circle=circle,
        reluctance=random.uniform(size=count),
        restaurant=any_of(RESTAURANT, circle.max() + 1),
        host=host,
        kind=kind,
        intensity=np.array([INTENSITY[each] for each in sorted(INTENSITY)])[kind],
        homes=int(home.max()) + 1,
        housemates=_pairs_within(np.concatenate([home, np.where(age == CHILD, -1, host[circle])])),
    )


def _homes(random: np.random.Generator, children: int, adults: int, retired: int) -> np.ndarray:
    """Children live in two fifths of the adults' homes, and the retired in homes of their own."""
    of_adults = _households(random, adults)
    of_retired = _households(random, retired)
    adult_homes = of_adults[-1] + 1
    families = random.choice(adult_homes, max(adult_homes * 2 // 5, 1), replace=False)
    of_children = random.choice(families, children)
    return np.concatenate([of_children, of_adults, adult_homes + of_retired])


def _pairs_within(homes: np.ndarray) -> np.ndarray:
    """The pairs of positions that have the same home, home by home. -1 is none."""
    order = np.argsort(homes, kind="stable")[np.count_nonzero(homes < 0) :]
    sizes = np.bincount(homes[order])
    partners = sizes[homes[order]]
    first_partner = (np.cumsum(sizes) - sizes)[homes[order]]
    shifts = np.repeat(first_partner - (np.cumsum(partners) - partners), partners)
    return np.array([np.repeat(order, partners), order[np.arange(len(shifts)) + shifts]], np.int32)


def _households(random: np.random.Generator, people: int) -> np.ndarray:
    """Each person's household, from 0. One household in three is single, and the rest are pairs."""
    sizes = random.choice([1, 2], people, p=[1 / 3, 2 / 3])
    return np.repeat(np.arange(people), sizes)[:people]


def _work_hours(random: np.random.Generator, job: np.ndarray) -> np.ndarray:
    """Eight hours from the morning, or from six hours later in a restaurant."""
    morning = random.integers(tick_at(7, 30), tick_at(9), len(job), endpoint=True)
    begins = np.where(job == SCHOOL, tick_at(8, 30), morning)
    begins = np.where(job == RESTAURANT, begins + 6 * TICKS_AN_HOUR, begins)
    return np.stack([begins, begins + 8 * TICKS_AN_HOUR])


def _circles(random: np.random.Generator, age: np.ndarray) -> np.ndarray:
    """Friends are drawn at random from the same age group."""
    count = len(age)
    shuffled_within_ages = np.lexsort((random.uniform(size=count), age))
    circle = np.empty(count, int)
    circle[shuffled_within_ages] = np.arange(count) // FRIENDS
    return circle
