"""`optimize` for any outcome, under constraints and under draws."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hybridjax as hj

THRESHOLD = "policy.lockdown.threshold"


def decay():
    """The infected end at I exp(-gamma)."""
    return hj.Study(hj.SIR, {"I": 100}, {"beta": 0, "gamma": 1}, hj.Timeline(end=1, steps=4))


def test_the_reference_control_problem(cli, tmp_path):
    """CasADi with IPOPT gives 0.056964. The cap is checked by SciPy, between the weeks too."""
    cli("optimize", "intensive-care", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["cost"] == pytest.approx(0.056964, rel=0.005)
    assert summary["converged"]
    assert summary["feasible"]
    assert summary["constraints"][0]["binds"]

    def slope(_, x, u):
        infections = 0.5 * (1 - u) * x[0] * x[2] / 1e6
        return [-infections, infections - x[1] / 4, x[1] / 4 - x[2] / 5, 0.01 * x[2] / 5 - x[3] / 10]

    controls = np.asarray(hj.load(tmp_path / "best.toml").get("policy.distancing.u"))
    state, beds = [999_900, 0, 100, 0], []
    for u in controls:
        week = solve_ivp(slope, (0, 7), state, args=(u,), t_eval=np.linspace(0, 7, 71), rtol=1e-10, atol=1e-8).y
        state = week[:, -1]
        beds.append(week[3].max())
    assert 399.9 < max(beds) <= 400
    assert np.mean(controls**2) == pytest.approx(summary["cost"], rel=1e-6)


def test_a_budget_goes_where_it_does_most():
    """Two regions decay at rates whose sum is fixed. At the best, equally many are left in each."""
    study = decay().replace(regions=["a", "b"], initial={"I": [100, 400]}, parameters={"beta": 0, "gamma": [1, 1]})
    found = hj.optimize(
        study,
        {"parameters.gamma.*": (0, 3)},
        minimize="final(I)",
        subject_to=["mean(gamma, a) + mean(gamma, b) <= 2", "final(I) >= 1"],
    )
    np.testing.assert_allclose(list(found.best.values()), [1 - np.log(2), 1 + np.log(2)], rtol=2e-3)
    assert found.constraints["binds"].to_list() == [True, False]


@pytest.mark.parametrize("probability", [None, 0.9])
def test_a_constraint_over_draws(probability):
    starts, fresh = np.random.default_rng(0).lognormal(5, 0.5, (2, 50))
    found = hj.optimize(
        decay(),
        {"parameters.gamma": (0.1, 6)},
        minimize="gamma",
        subject_to="final(I) <= 10",
        draws={"initial.I": starts},
        fresh_draws={"initial.I": fresh},
        probability=probability,
    )
    deciding = starts.mean() if probability is None else np.sort(starts)[44]
    assert found.cost == pytest.approx(np.log(deciding / 10), rel=1e-3)
    assert found.constraints.loc[0, "fresh_probability"] == np.mean(fresh * np.exp(-found.cost) <= 10)


@pytest.mark.parametrize("timing", ["crossing", pytest.param("decisions", marks=pytest.mark.long)])
def test_a_threshold_for_ninety_per_cent_matches_a_dense_grid(timing):
    random = np.random.default_rng(0)
    draws = {"parameters.beta": random.lognormal(-0.9, 0.1, 200), "initial.I": random.lognormal(5, 0.5, 200)}
    rule = hj.When("I", 1000, "beta", 0.3, min_duration=1000, timing=timing)
    study = hj.Study(
        hj.SEIR,
        {"S": 1e6, "I": 100},
        {"beta": 0.4, "sigma": 0.25, "gamma": 0.2},
        hj.Timeline(end=120, every=1),
        hj.Policy(lockdown=rule),
        outcomes={"days": "time_on(lockdown)", "most": "peak(I)"},
    )
    found = hj.optimize(
        study, {THRESHOLD: (1000, 20_000)}, minimize="days", subject_to="most <= 10000", draws=draws, probability=0.9
    )
    thresholds = np.geomspace(6000, 10_000, 257)
    rows = {key: np.tile(values, len(thresholds)) for key, values in draws.items()}
    runs = hj.sweep(study, rows | {THRESHOLD: np.repeat(thresholds, 200)}, design="rows")
    holds = (runs["most"].reshape(-1, 200) <= 10_000).mean(axis=1) >= 0.9
    assert holds[0]
    assert not holds[-1]
    assert found.best[THRESHOLD] == pytest.approx(thresholds[holds].max(), rel=0.01)
    assert found.feasible


def test_a_constraint_that_cannot_hold_is_said():
    with pytest.warns(RuntimeWarning, match="No point was found"):
        found = hj.optimize(decay(), {"parameters.gamma": (0.1, 1)}, minimize="gamma", subject_to="final(I) <= 10")
    assert not found.feasible
    assert found.best["parameters.gamma"] == pytest.approx(1)


def test_a_front_between_any_two_outcomes():
    front = hj.pareto(decay(), {"parameters.gamma": (0.1, 4)}, between=["final(I)", "gamma"], weights=4)
    assert np.ptp(front["gamma"]) > 3
    np.testing.assert_allclose(front["final(I)"], 100 * np.exp(-front["gamma"]), rtol=1e-3)


def test_an_inner_minimum():
    found = hj.optimize(decay(), {"parameters.gamma": (0.1, 6)}, minimize="final(I) + gamma^2")
    best = brentq(lambda gamma: 2 * gamma - 100 * np.exp(-gamma), 0, 6)
    assert found.best["parameters.gamma"] == pytest.approx(best, rel=1e-3)
    assert found.converged


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"minimize": "final(X)"}, "X"),
        ({"subject_to": "final(I) = 3"}, "one <= or >="),
        ({"subject_to": "final(I) <= 3", "probability": 0.9}, "needs draws"),
        ({"minimize": "gamma", "cost": lambda run: 0.0}, "not both"),
    ],
)
def test_a_bad_goal_is_refused(options, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.optimize(decay(), {"parameters.gamma": (0.1, 6)}, **options)


@pytest.mark.long
def test_two_commands_lead_from_data_to_a_trigger(command, tmp_path):
    days = np.arange(31)
    cases = np.random.default_rng(0).poisson(50 * np.exp(0.1 * days))
    pd.DataFrame({"day": days, "ill": cases}).to_csv(tmp_path / "ill.csv", index=False)
    (tmp_path / "study.toml").write_text(
        """
        model = "sir"
        timeline = { end = 150, every = 1 }
        parameters = { beta = 0.3, gamma = 0.1 }
        initial = { S = 1e6, I = 20 }
        outcomes.days = "time_on(lockdown)"
        fit.observations.ill = { file = "ill.csv", loss = "poisson" }
        fit.free = { beta = true, "initial.I" = true }
        [policy.lockdown]
        measure = "I"
        threshold = 5000
        parameter = "beta"
        value = 0.6
        min_duration = 1000
        timing = "crossing"
        not_before = 30
        """
    )
    command("fit", tmp_path / "study.toml", "--out", tmp_path / "fit")
    goal = ["--minimize", "days", "--subject-to", "peak(I) <= 30000", "--probability", 0.9]
    search = ["--vary", f"{THRESHOLD}=2000:30000", "--draws", tmp_path / "fit/draws.csv"]
    command("optimize", tmp_path / "fit/fitted.toml", *search, *goal, "--out", tmp_path / "best")
    [constraint] = json.loads((tmp_path / "best/summary.json").read_text())["constraints"]
    assert constraint["probability"] == 0.9
    assert constraint["fresh_probability"] == pytest.approx(0.9, abs=0.08)
