import json

import jax
import numpy as np
import pytest
from scipy import stats

import hybridjax as hj
from hybridjax.agents.exposure import exposure
from hybridjax.models.views import Parameters

STUDY = hj.load("town")
RULE = jax.tree.map(jax.numpy.asarray, STUDY.policy.town)
OPEN = dict(hj.TOWN.defaults)


def agenda(day=0, isolating=False, **measures):
    visits = RULE._agenda(
        Parameters(OPEN | measures), jax.numpy.asarray(day), jax.numpy.full(2143, isolating), jax.random.key(day)
    )
    return jax.tree.map(np.asarray, visits)


def whereabouts(visits):
    """Each resident's building at each tick."""
    place, ticks = np.tile(STUDY.policy.town._people.home, (144, 1)), np.arange(144)[:, None]
    here = [(start <= ticks) & (ticks < end) for start, end in zip(visits.start, visits.end, strict=True)]
    assert np.sum(here, axis=0).max() <= 1
    return np.select(here, list(visits.place), place)


def test_the_town_has_three_ages_and_five_kinds_of_building():
    people = STUDY.policy.town._people
    assert (len(people.age), set(people.age), set(people.kind)) == (2143, {0, 1, 2}, set(range(5)))
    assert set(people.home[people.age == 0]) <= set(people.home[people.age == 1])


@pytest.mark.parametrize("day", [0, 1])
def test_exposure_is_the_sum_over_ten_minute_steps(day):
    people, random = STUDY.policy.town._people, np.random.default_rng(0)
    visits, infectious, care = (
        agenda(day, restaurants_closed=0.5),
        (random.uniform(size=2143) < 0.1) * 1.0,
        random.uniform(size=2143),
    )
    expected = np.zeros(2143)
    for place in whereabouts(visits):
        weight = np.where(people.kind[place] == 0, 1.0, care)
        expected += weight * people.intensity[place] * np.bincount(place, infectious * weight, len(people.kind))[place]
    np.testing.assert_allclose(exposure(RULE._people, visits, infectious, care), expected, atol=1e-9)


def test_measures_change_where_people_are():
    people = STUDY.policy.town._people

    def visited(**measures):
        return np.bincount(people.kind[whereabouts(agenda(**measures))].ravel(), minlength=5)

    assert visited().min() > 0
    assert list(visited(schools_closed=1, shops_closed=1, restaurants_closed=1)[2:]) == [0, 0, 0]
    assert visited(remote_work=1)[1] == pytest.approx(visited()[1] / 2, rel=0.15)
    assert visited(day=1)[1] == visited(isolating=True)[1:].sum() == 0  # a Saturday; everyone ill
    assert (whereabouts(agenda(curfew=18, compliance=1))[108:] == people.home).all()


def test_residents_are_conserved_and_measures_slow_the_epidemic():
    locked = hj.ensemble(STUDY, 16)
    opened = hj.ensemble(
        STUDY.replace(parameters=STUDY.parameters | {k: v for k, v in OPEN.items() if k != "contagion"}), 16
    )
    np.testing.assert_array_equal(locked.total(*"SAIR"), 2143)
    assert min(people.min() for people in locked.states.values()) >= 0
    assert (np.diff(locked.total("S")) <= 0).all()
    assert stats.ttest_rel(opened.total("S")[:, 46], locked.total("S")[:, 46], alternative="less").pvalue < 1e-3


def test_without_contagion_everyone_recovers_within_twelve_days():
    run = hj.simulate(STUDY.set({"parameters.contagion": 0}), times=[0, 1, 12])
    assert run.total("S").tolist() == [float(STUDY.initial["S"])] * 3
    assert run.total()[0] > run.total()[1] > run.total()[2] == 0


def test_the_town_informs_isere(command, data, tmp_path):
    command("project", "town", "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())
    assert found["rmse"] < 0.15 * float(STUDY.initial["A"] + STUDY.initial["I"])
    assert found["beta_after"]["lower"] < found["beta_after"]["central"] < found["beta_after"]["upper"]
    assert found["beta_after"]["central"] > found["beta_before"]
    assert 0.1 < found["beta_before"] < 0.25  # the sliding window's range in those weeks
