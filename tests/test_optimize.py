import json

import numpy as np
import pandas as pd
import pytest
import reference

import hybridjax as hj

STUDY = hj.load("scenario-1")
T1, T2 = "policy.protection.threshold", "policy.confinement.threshold"
BOX = {T1: (0.005, 0.06), T2: (0.01, 0.08)}


@pytest.fixture(scope="module")
def grid():
    return hj.sweep(STUDY, {key: np.linspace(*ends, 64) for key, ends in BOX.items()})


@pytest.mark.long
def test_the_optimum_matches_a_fine_grid_and_is_a_real_trade_off(command, grid, tmp_path):
    command("optimize", "scenario-1", "--vary", f"{T1}=0.005:0.06", "--vary", f"{T2}=0.01:0.08", "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())
    assert found["global"]
    assert found["cost"] == pytest.approx(0.103770, abs=5e-7)
    assert found["cost"] == pytest.approx(float(hj.simulate(STUDY.set(found["best"])).measures()["cost"]), rel=1e-9)
    assert min(grid["cost"][0].min(), grid["cost"][-1].min()) > 1.05 * found["cost"]

    front = pd.read_csv(tmp_path / "pareto.csv")
    assert (np.diff(front["restriction"]) > 0).all()
    assert (np.diff(front["infection"]) < 0).all()
    infection = grid["mean_infected"].ravel() / 1444.31
    restriction = grid["cost"].ravel() - infection
    for weight in (0.3, 1, 3):
        assert (weight * front["infection"] + front["restriction"]).min() < 1.01 * (
            weight * infection + restriction
        ).min()


@pytest.mark.long
def test_the_annealed_search_comes_near_the_global_optimum(grid):
    found = hj.optimize(STUDY, BOX, peak_cap=110, starts=8)
    assert not found.is_global
    assert found.cost <= 1.005 * grid["cost"][grid["peak_infected"] <= 110].min()


def test_a_cap_on_the_peak(grid):
    found = hj.optimize(STUDY, BOX, peak_cap=110)
    assert found.feasible
    assert reference.scenario(*found.best.values()).max() <= 110
    assert found.cost <= 1.005 * grid["cost"][grid["peak_infected"] <= 110].min()
    with pytest.warns(RuntimeWarning, match="No point"):
        assert not hj.optimize(STUDY, BOX, peak_cap=5).feasible


def test_a_cost_of_the_users_own_with_a_value_for_each_region():
    def cost(run):
        return ((run["I"][-1] - np.exp([-0.3, -1.2])) ** 2).sum()

    study = hj.Study(hj.SIR, {"I": [1, 1]}, {"beta": 0, "gamma": 1}, [0, 1])
    found = hj.optimize(study, {"parameters.gamma.*": (0, 2)}, cost=cost)
    assert found.best == pytest.approx({"parameters.gamma.1": 0.3, "parameters.gamma.2": 1.2}, abs=2e-3)


def test_sensitivities_match_finite_differences():
    def cost(values):
        study = STUDY.set({T1: values[0], "parameters.beta": STUDY.parameters["beta"] * values[1]})
        return float(hj.simulate(study.replace(policy=study.policy.smoothed(0.1))).measures()["cost"])

    table = hj.sensitivities(STUDY, [T1, "parameters.beta"]).query("measure == 'cost'")
    expected = reference.central(cost, [0.02, 1.0], 1e-5)
    assert table["derivative"].iloc[0] == pytest.approx(expected[0], rel=5e-3)
    assert table["elasticity"].iloc[1] == pytest.approx(expected[1] / cost([0.02, 1.0]), rel=5e-3)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ({}, "keys"),
        ({T1: "2:1"}, "LO:HI"),
        ({T1: "0:1:5"}, "LO:HI"),
        ({"parameters.p": (0, 2)}, "lie in"),
        ({"timeline.end": (1, 2)}, "Sweep"),
    ],
)
def test_bad_ranges(vary, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.optimize(STUDY, vary)
