"""Erlang stages, against the gamma distribution and the model written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import hybridjax as hj

TIMES = np.arange(0, 21.0)


def seir(stages, *more_flows, **options):
    flows = [
        hj.Flow("S", "E", "beta * S * I / N"),
        hj.Flow("E", "I", "E / 4", "onset"),
        hj.Flow("I", "R", "I / 5"),
        *more_flows,
    ]
    model = hj.Model(list("SEIR"), flows, stages=stages)
    return hj.Study(model, {"S": 9990, "E": 10}, {"beta": 0.5}, hj.Timeline(end=120, resolution=1), **options)


@pytest.mark.parametrize("rate", ["0.15 * I", "max(0.15 * I, 0)", lambda x, p: np.array([0.15]) * x.infected])
def test_a_stay_is_erlang_with_the_same_mean_and_the_same_ways_out(rate):
    model = hj.Model(["I", "R", "D"], [hj.Flow("I", "R", rate), hj.Flow("I", "D", "I / 20")], stages={"I": 4})
    result = hj.simulate(hj.Study(model, {"I": 100}, {}, [0, 20]), times=TIMES)
    left = 100 * gamma.cdf(TIMES, 4, scale=5 / 4)
    assert list(result.to_pandas()) == ["time", "region", "I", "R", "D"]
    np.testing.assert_allclose(result["I"][:, 0], 100 - left, atol=1e-6)
    np.testing.assert_allclose(result["D"][:, 0], left / 4, atol=1e-6)
    np.testing.assert_allclose(result.incidence("I->D")[1:, 0], np.diff(left) / 4, atol=1e-6)


def test_an_empty_staged_compartment_has_the_right_gradient():
    model = hj.Model(["I", "R"], [hj.Flow("I", "R", lambda x, p: 0.2 * x.I / (1 + x.I))], stages={"I": 3})
    study = hj.Study(model, {}, {}, [0, 5])
    slope = jax.grad(lambda people: hj.simulate(study.set({"initial.I": people}), substeps=1)["R"][-1, 0])(0.0)
    assert slope == pytest.approx(gamma.cdf(5, 3, scale=5 / 3), rel=1e-6)


def test_a_staged_epidemic_on_a_network_matches_scipy_and_can_be_fitted():
    def slope(_, flat, beta):
        S, E1, E2, E3, I1, I2, _ = x = flat.reshape(7, 2)
        new = beta * S * (I1 + I2) / x.sum(axis=0)
        flows = np.array([0 * new, new, 0.75 * E1, 0.75 * E2, 0.75 * E3, 0.4 * I1, 0.4 * I2, 0 * new])
        travels = np.array([0, 1, 1, 1, 0, 0, 0])[:, None]
        return (flows[:-1] - flows[1:] + 0.05 * travels * (x[:, ::-1] - x)).ravel()

    start = np.zeros((7, 2))
    start[0], start[1, 0] = 9990, 10
    times = np.arange(121.0)
    exact = solve_ivp(slope, (0, 120), start.ravel(), "DOP853", times, args=(0.5,), rtol=1e-11, atol=1e-11).y
    exact = exact.T.reshape(-1, 7, 2)
    study = seir({"E": 3, "I": 2}, network=hj.Network([[0, 1], [1, 0]], {"E": 0.05})).set({"initial.E": [10, 0]})
    np.testing.assert_allclose(hj.simulate(study)["I"], exact[:, 4:6].sum(axis=1), rtol=1e-6, atol=1e-8)

    onsets = pd.Series(np.diff(exact[:, 4:].sum(axis=(1, 2))), times[1:])
    found = hj.fit(study.set({"parameters.beta": 0.4}), hj.Observation(onsets, "onset", kind="daily"), "beta")
    assert found.estimates["estimate"][0] == pytest.approx(0.5, rel=1e-3)
    assert found.reproduction["R"].iloc[0] == pytest.approx(2.5, rel=0.01)


def test_r0_and_the_endemic_state_are_by_whole_compartment():
    analysis = hj.analyze(seir({"E": 2, "I": 3, "R": 2}, hj.Flow("R", "S", "R / 11")))
    assert analysis.r0 == pytest.approx(2.5)
    # Those who are not susceptible are shared out by their mean stays.
    expected = {"S": 4000, "E": 1200, "I": 1500, "R": 3300}
    assert {name: people.item() for name, people in analysis.endemic.state.items()} == pytest.approx(expected)
    assert len(analysis.plot().axes) == 2


def test_imported_cases_are_left_out_of_r0_with_stages():
    with pytest.warns(RuntimeWarning, match="imported cases"):
        assert hj.analyze(seir({"E": 2, "I": 2}, hj.Flow(None, "I", "0.1"))).r0 == pytest.approx(2.5)


@pytest.mark.parametrize("solver", [hj.Gillespie(), hj.BinomialLeap(0.01)])
def test_stochastic_stays_are_erlang(solver):
    model = hj.Model(["I", "R"], [hj.Flow("I", "R", "I / 5")], stages={"I": 3})
    result = hj.simulate(hj.Study(model, {"I": 40_000}, {}, [0, 20]), times=TIMES, solver=solver)
    np.testing.assert_allclose(result["R"][:, 0] / 40_000, gamma.cdf(TIMES, 3, scale=5 / 3), atol=0.015)


def test_a_rule_that_moves_people_sees_the_compartment_whole():
    class Pulse(hj.AbstractRule):
        def __call__(self, moment):
            return hj.Decision(
                state={"I": moment.x.I * jnp.where(moment.index == 0, 0.5, 1) + 10 * (moment.index == 1).astype(float)}
            )

    model = hj.Model(["I", "R"], [hj.Flow("I", "R", "I / 5")], stages={"I": 3})
    result = hj.simulate(hj.Study(model, {"I": 100}, {}, [0, 2, 4, 9], Pulse()))
    stays = gamma(3, scale=5 / 3).sf
    assert result["I"][-1, 0] == pytest.approx(50 * stays(9) + 10 * stays(5), rel=1e-6)


def test_a_bundled_model_takes_stages_in_a_study_file(decay):
    result = hj.simulate(hj.load(decay, {"model.stages.I": 2}))
    assert result["I"][-1, 0] == pytest.approx(100 * gamma.sf(1, 2, scale=1 / 2))


@pytest.mark.parametrize(
    ("stages", "cause"),
    [({"X": 2}, "stages.X"), ({"E": 2.5}, "whole number"), ({"E": 0}, "must lie in"), ({"R": 2}, "no flow leaves R")],
)
def test_bad_stages_are_refused(stages, cause):
    with pytest.raises(hj.InputError, match=cause):
        seir(stages)
