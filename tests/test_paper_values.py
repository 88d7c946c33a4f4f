"""Cantin, Silva & Banos 2022. The expected values come from independent solves at tight tolerance."""

import numpy as np
import pytest
import reference

import hybridjax as hj


def test_table_1_curve():
    infected = np.asarray(hj.simulate(hj.load("portugal"), rtol=1e-10).total("I"))
    expected = {73: 22226.15, 200: 18872.84, 253: 76770.59, 329: 170755.03, 333: 179544.28, 409: 17533.52}
    np.testing.assert_allclose(infected[list(expected)], list(expected.values()), rtol=1e-6)
    assert infected.argmax() == 333


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (None, [61.570, 60.183, 60.159]),
        ("scenario-1", [0.005, 0.030, 0.034]),
        ("scenario-2", [6.905, 6.888, 6.921]),
        ("scenario-3", [57.429, 37.699, 37.699]),
        ("scenario-4", [58.494, 58.977, 58.977]),
    ],
)
def test_scenario_end_values(name, expected):
    study = hj.load(name) if name else hj.load("scenario-1").replace(policy=None)
    np.testing.assert_allclose(hj.simulate(study)["I"][-1, :3], expected, atol=5.001e-4, rtol=0)


def test_whole_trajectory_and_measures_match_scipy():
    run, expected = hj.simulate(hj.load("scenario-1")), reference.scenario()
    np.testing.assert_allclose(run.total(), expected, rtol=1e-6)
    np.testing.assert_allclose(list(run.measures().values())[:3], reference.measures(expected), rtol=1e-6)


def test_additive_reading_gives_the_published_confinement():
    reading = {"parameters.p": [0, 0, 0, 0.5, 0.5], "policy.protection.update": "add", "timeline.steps": 21}
    assert np.round(hj.simulate(hj.load("scenario-2", reading)).confinement(), 1).tolist() == [[4.8, 14.3]]
