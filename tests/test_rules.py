import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj

FROZEN = {"beta": 0, "p": 0.4, "u": 0.5, "f": 0, "nu": 0, "delta": 0, "phi": 0}


def decisions(*policy, steps=3):
    """Prevalence stays at 10% in the first region and 1% in the second."""
    study = hj.Study(hj.SAIRP, {"S": [90, 99], "I": [10, 1]}, FROZEN, hj.Timeline(end=steps, steps=steps), list(policy))
    return hj.simulate(study, substeps=1)


@pytest.mark.parametrize(
    ("options", "above", "below"),
    [
        ({}, [0.4, 0.6, 0.9, 1], [0.4] * 4),
        ({"relax": True}, [0.4, 0.6, 0.9, 1], [0.4, 0.2, 0.1, 0.05]),
        ({"update": "add", "relax": True}, [0.4, 0.9, 1, 1], [0.4, 0, 0, 0]),
    ],
)
def test_protection(options, above, below):
    np.testing.assert_allclose(decisions(hj.Protection(0.05, 0.5, **options)).decisions["p"].T, [above, below])


def test_opposition_follows_the_expected_neighbour_rate():
    run = decisions(hj.Opposition(0.5, 0.5))
    np.testing.assert_allclose(run.decisions["u"].T, [[0.5, 0.75, 1, 1], [0.5, 0.25, 0.125, 0.0625]])
    np.testing.assert_allclose(run.seen["opposition_neighbours"][-1], [1, 0.1])


def test_rules_apply_in_order_and_after_a_schedule():
    run = decisions(hj.Protection(0.05, 0.5), lambda t, x, p: {"p": p.p - 0.1}, hj.Schedule([2], p=[0.2]))
    table = run.decisions_to_pandas()
    np.testing.assert_allclose(table[table["region"] == "1"]["p"], [0.4, 0.5, 0.2, 0.2])


def test_confinement_ends_with_the_latest_mobility():
    policy = [hj.Confinement(0.1), hj.Schedule([1.5], mobility_S=[0.2])]
    study = hj.Study(
        hj.SIR,
        {"S": [100, 0], "I": [0, 1], "R": [0, 0]},
        {"beta": 0, "gamma": 1},
        hj.Timeline(end=3, steps=3),
        policy,
        network=hj.Network([[0, 0], [1, 0]], mobility={"S": 0.01}),
    )
    run = hj.simulate(study)
    assert run.confinement() == [(1, 2)]
    assert run["S"][-1, 0] == pytest.approx(100 * np.exp(-0.01 - 0.2))


def test_a_rule_can_remember_and_move_people():
    class Vaccinate(hj.AbstractRule):
        def start(self, moment):
            return 1.0

        def __call__(self, moment):
            doses = moment.memory
            return hj.Decision(memory=2 * doses, state={"S": moment.x.S - doses, "R": moment.x.R + doses})

    np.testing.assert_allclose(decisions(Vaccinate())["R"][-1], [3, 3])  # the last decision is not yet recorded


def test_cost_adds_its_three_terms():
    study = decisions(hj.Protection(0.05, 0.5), hj.Confinement(0.05)).study.replace(cost=hj.Cost(1, 10, 100))
    expected = 11 / 200 + 10 * np.mean([0.4, 0.6, 0.9, 0.4, 0.4, 0.4]) + 100 * 2 / 3
    assert hj.simulate(study, substeps=1).measures()["cost"] == pytest.approx(expected)


def test_smooth_floor_is_continuous_and_tends_to_floor():
    people = jnp.linspace(0.013, 30, 20001)
    assert np.abs(np.diff(hj.Sigmoid(0.05).floor(people))).max() < 0.01
    assert np.mean(np.abs(hj.Sigmoid(1e-7).floor(people) - np.floor(people))) < 1e-3
