"""Draws in runs and sweeps, comparisons and Sobol indices, on a decay whose outcomes have closed forms."""

import json

import numpy as np
import pandas as pd
import pytest

import hybridjax as hj

GAMMA, START = "parameters.gamma", "initial.I"
DRAWS = pd.DataFrame({GAMMA: np.random.default_rng(0).uniform(0.5, 1.5, 21)})


def decay(**outcomes):
    """The infected end at I exp(-gamma)."""
    timeline = hj.Timeline(end=1, steps=4)
    return hj.Study(hj.SIR, {"I": 100}, {"beta": 0, "gamma": 1}, timeline, outcomes=outcomes or {"left": "final(I)"})


def ends(values):
    return [np.mean(values), *np.quantile(values, [0.05, 0.95])]


def test_an_ensemble_runs_each_draw():
    runs = hj.ensemble(decay(), draws=DRAWS)
    np.testing.assert_allclose(runs.measures["left"], 100 * np.exp(-DRAWS[GAMMA]), rtol=1e-6)


def test_differences_are_paired_draw_by_draw():
    found = hj.compare(decay(), {"as is": {}, "fewer": {START: 90}}, draws=DRAWS)
    table = found.to_pandas().set_index("scenario")
    left = np.exp(-DRAWS[GAMMA])
    np.testing.assert_allclose(table.loc["fewer", ["mean", "lower", "upper"]].to_list(), ends(90 * left), rtol=1e-6)
    paired = table.loc["fewer", ["difference", "difference_lower", "difference_upper"]].to_list()
    np.testing.assert_allclose(paired, ends(-10 * left), rtol=1e-6)
    assert table["share_lower"].to_list() == [0, 1]
    last = found.curves().query("scenario == 'fewer'").iloc[-1]
    np.testing.assert_allclose(last[["lower", "upper"]].to_list(), ends(90 * left)[1:], rtol=1e-6)


def test_a_scenario_keeps_its_own_value_of_a_drawn_key():
    with pytest.warns(RuntimeWarning, match="'fast' sets parameters.gamma"):
        table = hj.compare(decay(), {"as is": {}, "fast": {GAMMA: 2}}, draws=DRAWS).to_pandas()
    np.testing.assert_allclose(table.loc[1, ["lower", "upper"]].to_list(), 100 * np.exp(-2), rtol=1e-6)


def test_a_sweep_gives_means_and_intervals_over_draws():
    grid = hj.sweep(decay(), {START: [10, 30]}, draws=DRAWS, trajectories=3)
    expected = np.outer(ends(np.exp(-DRAWS[GAMMA])), [10, 30])
    np.testing.assert_allclose([grid["left"], grid["left_lower"], grid["left_upper"]], expected, rtol=1e-4)
    mean_curve = np.exp(-np.outer(grid.times, DRAWS[GAMMA])).mean(axis=1)
    np.testing.assert_allclose(grid.trajectories["I"], np.outer([10, 30], mean_curve), rtol=1e-4)


def test_a_sweep_keeps_thinned_trajectories():
    grid = hj.sweep(decay(), {GAMMA: [0.5, 2], START: [10, 20, 30]}, trajectories=3)
    np.testing.assert_allclose(grid.times, [0, 0.5, 1])
    expected = np.exp(-np.multiply.outer([0.5, 2], grid.times))[:, None] * np.array([10, 20, 30])[:, None]
    np.testing.assert_allclose(grid.trajectories["I"], expected, rtol=1e-4)


def test_sobol_indices_of_a_product():
    """With I in (0, 200) and gamma in (0, 2), the outcome is a product of independent factors."""
    table = hj.sobol(decay(), {START: (0, 200), GAMMA: (0, 2)}, samples=2048).table
    means = np.array([100, (1 - np.exp(-2)) / 2])
    squares = np.array([200**2 / 3, (1 - np.exp(-4)) / 4])
    variance = squares.prod() - means.prod() ** 2
    first = (squares - means**2) * means[::-1] ** 2 / variance
    np.testing.assert_allclose(table["first"], first, atol=0.01)
    np.testing.assert_allclose(table["total"], 1 - first[::-1], atol=0.01)
    assert all(table["first_lower"] < first)
    assert all(first < table["first_upper"])


def test_a_rule_can_start_at_a_date():
    timeline = hj.Timeline(end="2021-01-11", every=1, date="2021-01-01")
    for timing in ("decisions", "crossing"):
        rule = hj.When("I", 1, "gamma", 3, not_before="2021-01-05", timing=timing)
        study = hj.Study(hj.SIR, {"I": 100}, {"beta": 0, "gamma": 0.1}, timeline, rule)
        np.testing.assert_allclose(hj.simulate(study).total()[-1], 100 * np.exp(-0.4 - 1.8), rtol=1e-6)


@pytest.mark.parametrize(
    ("draws", "cause"),
    [
        ({"parameters.gama": [1, 2]}, "gama"),
        ({GAMMA: [1, -2]}, "gamma"),
        ({GAMMA: [1, np.nan]}, "draws of parameters.gamma"),
        ({GAMMA: [1, 2], START: [1]}, "one length"),
        ({"timeline.end": [1, 2]}, "cannot be drawn"),
        ("draws.csv", "must be a Fit"),
    ],
)
def test_bad_draws_are_refused(draws, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.ensemble(decay(), draws=draws)


def test_the_commands_take_one_file_of_draws(cli, decay, tmp_path):
    DRAWS.to_csv(tmp_path / "draws.csv", index=False)
    (tmp_path / "plans.csv").write_text(f"name,{START}\nas is,\nfewer,90\n")
    common = [decay, "--set", 'outcomes.left="final(I)"', "--out", tmp_path / "out"]
    draws = ["--draws", tmp_path / "draws.csv"]
    left = np.exp(-DRAWS[GAMMA])

    cli("compare", *common, *draws, "--scenarios", tmp_path / "plans.csv")
    table = pd.read_csv(tmp_path / "out/comparison.csv")
    np.testing.assert_allclose(table["difference"], [0, -10 * left.mean()], rtol=1e-6)

    cli("simulate", *common, *draws)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/replicates.csv")["left"], 100 * left, rtol=1e-6)

    cli("sweep", *common, *draws, "--vary", f"{START}=10,30", "--trajectories", 2)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/sweep.csv")["left"], np.array([10, 30]) * left.mean(), 1e-4)
    assert len(pd.read_csv(tmp_path / "out/trajectories.csv")) == 4

    cli("sobol", *common, "--vary", f"{GAMMA}=0:2", "--samples", 256)
    [index] = json.loads((tmp_path / "out/summary.json").read_text())["indices"]
    assert index["first"] == pytest.approx(1, abs=0.02)
