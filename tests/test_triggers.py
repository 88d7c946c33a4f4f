"""Two thresholds, delays, minimum durations and the general rule, on a measure that is known in advance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import hybridjax as hj

TENT = "5 - abs(t - 5)"
"""At the decision times 1 to 10: 1 2 3 4 5 4 3 2 1 0."""
STILL = hj.Study(hj.SIR, {"S": [90, 10], "I": [10, 10]}, {"beta": 0, "gamma": 0}, hj.Timeline(end=10, steps=10))


def betas(*rules, start=0.0):
    study = STILL.replace(
        policy=list(rules),
        model=hj.Model(["S", "I"], [], defaults={"beta": 0}),
        initial={"S": [90, 10], "I": 10},
        parameters={"beta": start},
    )
    return np.asarray(hj.simulate(study, substeps=1).decisions["beta"][1:])


@pytest.mark.parametrize(
    "switch", [hj.Hard(), hj.Sigmoid(1e-7), hj.StraightThrough(0.3)], ids=lambda s: type(s).__name__
)
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "0001110000"),
        ({"off_threshold": 1.5}, "0001111100"),
        ({"delay": 1.75}, "0000011100"),
        ({"min_duration": 5}, "0001111100"),
        ({"direction": "below", "off_threshold": 4.5}, "1111001111"),
        ({"delay": 1, "off_threshold": 2.5, "min_duration": 2}, "0000111100"),
    ],
    ids=["plain", "off", "delay", "duration", "below", "all"],
)
def test_when_a_rule_is_on(switch, options, expected):
    found = betas(hj.When(TENT, 3.5, "beta", 1.0, update="set", switch=switch, **options))
    np.testing.assert_allclose(found[:, 0], [int(digit) for digit in expected], atol=1e-9)


def test_passing_effects_stack_and_leave_a_schedule_underneath():
    tiers = [hj.When(TENT, 2.5, "beta", 0.5), hj.When(TENT, 4.5, "beta", 0.1), hj.Schedule([5.5], beta=[4.0])]
    found = betas(*tiers, start=2.0)[:, 0]
    np.testing.assert_allclose(found, [2, 2, 1, 1, 0.1, 0.2, 2, 2, 4, 4, 4])  # the sixth is the schedule's


def test_lasting_updates_stop_at_the_bound():
    np.testing.assert_allclose(
        betas(hj.When(TENT, 3.5, "beta", -0.4, update="add"), start=1)[2:7, 0], [1, 0.6, 0.2, 0, 0]
    )


@pytest.mark.parametrize(
    ("threshold", "scope", "expected"),
    [
        (0.3, "region", [0, 1]),
        ([0.05, 0.6], "region", [1, 0]),
        (0.3, "any", [1, 1]),
        (0.3, "total", [0, 0]),
        (0.15, "total", [1, 1]),
    ],
)
def test_scopes_and_thresholds_by_region(threshold, scope, expected):
    np.testing.assert_allclose(
        betas(hj.When("prevalence", threshold, "beta", 1, update="set", scope=scope))[0], expected
    )


def test_a_rule_from_a_study_file_matches_scipy(tmp_path):
    (tmp_path / "study.toml").write_text(
        'model = "sir"\ntimeline = { end = 120, steps = 24 }\nparameters = { beta = 0.3, gamma = 0.1 }\n'
        "initial = { S = 1e6, I = 100 }\n"
        '[policy.lockdown]\nmeasure = "I"\nthreshold = 5000\noff_threshold = 2000\nparameter = "beta"\nvalue = 0.1'
    )
    values, on = [0.3], False
    for step in range(1, 25):
        infected = reference.sir(values, 5 * np.arange(step + 1), [5 * step])[1, 0]
        on = infected > (2000 if on else 5000)
        values.append(0.03 if on else 0.3)
    run = hj.simulate(hj.load(tmp_path / "study.toml"))
    np.testing.assert_allclose(run.decisions["beta"][:, 0], values)
    assert run.total()[-1] == pytest.approx(infected, rel=1e-6)


def test_gradients_through_every_option():
    def mean(values, switch):
        rule = hj.Confinement(
            values[0], off_threshold=values[1], delay=values[2], min_duration=values[3], switch=switch
        )
        return hj.simulate(hj.load("scenario-2").replace(policy=rule), substeps=1).total().mean()

    at = np.array([0.05, 0.04, 1.3, 6.0])
    expected = reference.central(lambda values: mean(values, hj.Sigmoid(0.3)), at)
    np.testing.assert_allclose(jax.jacfwd(mean)(jnp.asarray(at), hj.Sigmoid(0.3)), expected, rtol=1e-4)
    value, slope = jax.jvp(lambda values: mean(values, hj.StraightThrough(0.3)), (at,), (np.eye(4)[0],))
    assert value == mean(at, hj.Hard())
    assert slope * expected[0] > 0


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: hj.Confinement(0.01, off_threshold=0.02), "off_threshold"),
        (lambda: hj.Protection(0.01, 0.1, delay=-1), "delay"),
        (lambda: STILL.replace(policy=hj.When("I", 1, "bta", 1)), "Did you mean 'beta'"),
        (lambda: STILL.replace(policy=hj.When("I", 1, "beta", -1, update="set")), "negative"),
        (lambda: hj.Opposition(1, 0.1, agents="sampled", degree=5), "even"),
    ],
)
def test_bad_rules(build, cause):
    with pytest.raises(hj.InputError, match=cause):
        build()
