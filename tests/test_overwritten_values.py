"""A value that was asked for takes effect, or a warning names what replaces it."""

import numpy as np
import pytest

import hybridjax as hj

DECAY = hj.Study(hj.SIR, {"I": 100}, {"beta": 0, "gamma": 1}, hj.Timeline(end=1), outcomes={"left": "final(I)"})
FITTED = DECAY.replace(policy=hj.Policy(fitted=hj.Schedule([0, 0.5], gamma=[1, 1])))
OVERWRITTEN = "parameters.gamma changes nothing: policy.fitted sets gamma from the start"


def means(comparison):
    return comparison.to_pandas()["mean"].to_numpy()


@pytest.mark.parametrize("change", [{"parameters.gamma": 3}, FITTED.set({"parameters.gamma": 3})])
def test_a_scenario_on_a_value_that_a_schedule_replaces(change):
    with pytest.warns(RuntimeWarning, match=f"In the scenario 'fast', {OVERWRITTEN}"):
        hj.compare(FITTED, {"base": {}, "fast": change})


@pytest.mark.filterwarnings("error")
def test_the_key_that_the_warning_names_has_its_effect():
    found = hj.compare(FITTED, {"base": {"parameters.gamma": 1}, "fast": {"policy.fitted.gamma.*": 3}})
    np.testing.assert_allclose(means(found), 100 * np.exp([-1, -3]), rtol=1e-5)


def test_draws_of_such_a_value():
    with pytest.warns(RuntimeWarning, match=OVERWRITTEN):
        hj.ensemble(FITTED, draws={"parameters.gamma": [1, 2]})


def test_a_schedule_of_one_region():
    study = DECAY.replace(regions=["a", "b"], policy=hj.Schedule([0], region="a", gamma=[1]))
    with pytest.warns(RuntimeWarning, match="changes nothing") as caught:
        hj.compare(study, {"a": {"parameters.gamma.a": 3}, "b": {"parameters.gamma.b": 3}})
    assert [str(one.message)[:19] for one in caught] == ["In the scenario 'a'"]


@pytest.mark.parametrize("change", [{"policy.fitted.gamma.*": 3}, FITTED.set({"policy.fitted.gamma": [3, 3]})])
def test_a_scenario_stands_against_the_draws(change):
    draws = {"policy.fitted.gamma.0": [2, 2], "policy.fitted.gamma.1": [2, 2], "initial.I": [100, 300]}
    with pytest.warns(RuntimeWarning, match="the draws of that are not used"):
        found = hj.compare(FITTED, {"base": {}, "fast": change}, draws=draws)
    np.testing.assert_allclose(means(found), 200 * np.exp([-2, -3]), rtol=1e-5)


def test_a_scenario_by_region_stands_against_draws_by_age():
    study = DECAY.replace(
        regions=["a", "b"], strata=hj.Strata(["young", "old"]), initial={"I": {"young": 25, "old": 25}}
    )
    with pytest.warns(RuntimeWarning, match="the draws of that are not used"):
        found = hj.compare(study, {"fast": {"parameters.gamma.a": 3}}, draws={"parameters.gamma.old": [1, 1]})
    np.testing.assert_allclose(means(found), 50 * np.exp([-3, -1]).sum(), rtol=1e-5)


def test_set_on_the_command_line(cli, decay, tmp_path):
    assert "changes nothing" not in cli("simulate", decay, "--set", "parameters.gamma=3")
    (tmp_path / "draws.csv").write_text("parameters.gamma\n1\n2\n")
    printed = cli("simulate", decay, "--set", "parameters.gamma=3", "--draws", tmp_path / "draws.csv")
    assert "--set parameters.gamma changes nothing where the draws" in printed
    printed = cli("sweep", decay, "--set", "parameters.gamma=3", "--vary", "parameters.gamma=1:2:2")
    assert "where the sweep varies" in printed

    decay.write_text(decay.read_text() + "policy.fitted = { times = [0], gamma = [1] }")
    assert OVERWRITTEN in cli("simulate", decay, "--set", "parameters.gamma=3")
    with pytest.warns(RuntimeWarning, match=OVERWRITTEN):
        hj.load(decay, {"parameters.gamma": 3})
