"""Outcomes and incidence, against closed forms and SciPy."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hybridjax as hj

PEOPLE = 1e6
DECAY = hj.Model(["I", "R"], [hj.Flow("I", "R", "gamma * I", "recovery")])
GROWTH = hj.Model(["I"], [hj.Flow(None, "I", "r * I", "cases")])


def sir(outcomes, resolution=None, **more):
    timeline = hj.Timeline(end=200, resolution=resolution)
    initial = {"S": PEOPLE - 100, "I": 100}
    return hj.Study(hj.SIR, initial, {"beta": 0.3, "gamma": 0.1}, timeline, outcomes=outcomes, **more)


def sir_peak(beta):
    threshold = 0.1 * PEOPLE / beta
    return PEOPLE - threshold - threshold * np.log((PEOPLE - 100) / threshold)


@pytest.mark.filterwarnings("ignore:The recorded times miss the peak")
def test_the_peak_is_the_solutions_and_not_the_recorded_one():
    study = sir({"peak": "peak(I)", "share": "peak(I / N)"}, resolution=100)

    def peak(beta):
        return hj.simulate(study.set({"parameters.beta": beta})).outcomes()["peak"]

    value, slope = jax.value_and_grad(peak)(0.3)
    assert value == pytest.approx(sir_peak(0.3), rel=1e-7)
    assert slope == pytest.approx((sir_peak(0.3 + 1e-6) - sir_peak(0.3 - 1e-6)) / 2e-6, rel=1e-5)
    betas = np.array([0.2, 0.3, 0.9])
    grid = hj.sweep(study, {"parameters.beta": betas})
    np.testing.assert_allclose(grid["peak"], sir_peak(betas), rtol=1e-4)
    np.testing.assert_allclose(grid["share"], sir_peak(betas) / PEOPLE, rtol=1e-4)


def test_every_function_has_its_closed_form():
    rates = np.array([[0.1], [0.3]])
    people = np.array([[100.0, 200], [300, 400]])
    left = people * np.exp(-10 * rates)
    outcomes = {
        "final": ("final(I)", left.sum()),
        "share": ("final(I / N)", left.sum() / 1000),
        "old": ("final(I, old)", left[1].sum()),
        "old_in_b": ("final(I / N, 'old', \"b\")", left[1, 1] / 400),
        "peak": ("peak(gamma * I)", (rates * people).sum()),
        "area": ("integral(I)", ((people - left) / rates).sum()),
        "mean": ("mean(I, a)", ((people - left) / rates)[:, 0].sum() / 10),
        "count": ("count(recovery)", (people - left).sum()),
        "young": ("count(recovery, young)", (people - left)[0].sum()),
        "flow": ("integral(gamma * I, old)", (people - left)[1].sum()),
        "priced": ("price * count + sqrt(final)", 3 * (people - left).sum() + np.sqrt(left.sum())),
        "own": (lambda result: result["I"][-1, 0, 1], left[0, 1]),
        "after_own": ("2 * own", 2 * left[0, 1]),
    }
    study = hj.Study(
        DECAY,
        {"I": people},
        {"gamma": rates, "price": 3},
        hj.Timeline(end=10, resolution=5),
        strata=hj.Strata(["young", "old"]),
        regions=["a", "b"],
        outcomes={name: text for name, (text, _) in outcomes.items()},
    )
    expected = {name: value for name, (_, value) in outcomes.items()}
    assert jax.tree.map(float, hj.simulate(study).outcomes()) == pytest.approx(expected, rel=1e-7)
    row = hj.sweep(study, {"parameters.price": [3]}).to_pandas().iloc[0]
    assert dict(row[list(expected)]) == pytest.approx(expected, rel=1e-4)


def test_a_timed_rules_time_on_and_switches():
    rule = hj.When("I", 50, "gamma", 1.0001)
    outcomes = {"mean": "time_on(when)", "in_b": "time_on(when, b)", "all": "switches(when)"}
    timeline = hj.Timeline(end=20, every=2)
    result = hj.simulate(
        hj.Study(DECAY, {"I": {"a": 100, "b": 1000}}, {"gamma": 0.1}, timeline, rule, outcomes=outcomes)
    )
    assert jax.tree.map(float, result.outcomes()) == pytest.approx({"mean": 12, "in_b": 18, "all": 3})
    assert result.switches_to_pandas().to_numpy().tolist() == [
        [2, "when", "a", 1],
        [2, "when", "b", 1],
        [8, "when", "a", 0],
    ]


def test_incidence_is_by_time_stratum_and_region():
    people, strata = np.array([[100.0, 200, 300], [400, 500, 600]]), hj.Strata(["young", "old"])
    study = hj.Study(DECAY, {"I": people}, {"gamma": 0.1}, hj.Timeline(end=4, resolution=1), strata=strata)
    shares = -np.diff(np.exp(-0.1 * np.arange(5)), prepend=1)
    result = hj.simulate(study)
    np.testing.assert_allclose(result.incidence("recovery"), shares[:, None, None] * people, rtol=1e-7)
    np.testing.assert_allclose(result.incidence_to_pandas()["recovery"], result.incidence("recovery").ravel())

    def last(gamma):
        return hj.simulate(study.set({"parameters.gamma": gamma}), times=[1.0, 4], substeps=9).incidence("recovery")[
            1, 0, 0
        ]

    assert jax.grad(last)(0.1) == pytest.approx(100 * (4 * np.exp(-0.4) - np.exp(-0.1)), rel=1e-6)
    with pytest.raises(hj.InputError, match="Did you mean 'recovery'"):
        result.incidence("recover")


@pytest.mark.parametrize("window", [1, 7])
def test_a_timed_rule_watches_the_count_in_a_window(window):
    rule = hj.When(f"incidence(cases, {window})", 1e9, "r", 0.5)
    study = hj.Study(GROWTH, {"I": 10}, {"r": 0.2}, hj.Timeline(end=15, every=2.5, resolution=2.5), rule)
    result = hj.simulate(study)
    times = np.asarray(result.decision_times)
    exact = 10 * (np.exp(0.2 * times) - np.exp(0.2 * np.maximum(times - window, 0)))
    np.testing.assert_allclose(result.seen["when_measure"][:, 0], exact, rtol=1e-5)


def test_a_rule_crosses_on_weekly_cases():
    """Growth stops when a week's cases reach 200, and starts again when they are down to 50."""
    rule = hj.When(lambda x, p: x.incidence("cases", 7), 200, "r", 0, off_threshold=50, timing="crossing")
    outcomes = {"on": "time_on(when)", "worst_week": "peak(incidence(cases, 7))", "fastest": "peak(incidence(cases))"}
    study = hj.Study(GROWTH, {"I": 10}, {"r": 0.2}, hj.Timeline(end=23), rule, outcomes=outcomes)

    def exact(level):
        people = level / (1 - np.exp(-1.4))
        start = np.log(people / 10) / 0.2
        return start, brentq(lambda t: people - 10 * np.exp(0.2 * (t - 7)) - 50, start, start + 7)

    result = hj.simulate(study)
    np.testing.assert_allclose(result.switches_to_pandas()["time"], exact(200), atol=1e-4)
    assert result.outcomes()["worst_week"] == pytest.approx(200, rel=1e-5)
    grid = hj.sweep(study, {"policy.when.threshold": [190, 200]})
    np.testing.assert_allclose(grid["on"], [np.ptp(exact(190)), np.ptp(exact(200))], rtol=1e-4)

    def time_on(level):
        return hj.simulate(study.set({"policy.when.threshold": level}), substeps=1).outcomes()["on"]

    assert jax.grad(time_on)(200.0) == pytest.approx((np.ptp(exact(200.01)) - np.ptp(exact(199.99))) / 0.02, rel=1e-3)


def test_the_peak_of_a_flow_matches_scipy():
    def slope(_, x):
        new = 0.3 * x[0] * x[1] / PEOPLE
        return [-new, new - 0.1 * x[1]]

    solution = solve_ivp(slope, (0, 200), [PEOPLE - 100, 100], "DOP853", dense_output=True, rtol=1e-12, atol=1e-9).sol
    times = np.linspace(30, 60, 30001)
    susceptible, infected = solution(times)
    found = hj.simulate(sir({"rate": "peak(incidence(infection))", "week": "peak(incidence(infection, 7))"})).outcomes()
    assert found["rate"] == pytest.approx((0.3 * susceptible * infected / PEOPLE).max(), rel=1e-6)
    assert found["week"] == pytest.approx((solution(times - 7)[0] - susceptible).max(), rel=1e-5)


@pytest.mark.parametrize("solver", [hj.Gillespie(), hj.BinomialLeap(0.02)])
def test_stochastic_runs_count_their_own_events(solver):
    outcomes = {"count": "count(recovery)", "left": "final(I)", "area": "integral(I)", "peak": "peak(R)"}
    outcomes["last_two"] = "final(incidence(recovery, 2))"
    study = hj.Study(DECAY, {"I": 200}, {"gamma": 0.2}, hj.Timeline(end=5, resolution=1), outcomes=outcomes)
    runs = hj.ensemble(study, 200, solver=solver)
    found = runs.to_pandas()
    assert (found["count"] + found["left"] == 200).all() and (found["peak"] == found["count"]).all()
    np.testing.assert_allclose(found["last_two"], runs["I"][:, 3, 0] - runs["I"][:, 5, 0], atol=1e-6)
    assert found["area"].mean() == pytest.approx(1000 * (1 - np.exp(-1)), rel=0.015)
    plain = hj.simulate(study.replace(outcomes=None), solver=solver)
    np.testing.assert_array_equal(plain.incidence("recovery")[1:], np.diff(plain["R"], axis=0))
    with pytest.raises(hj.InputError, match="must reach from one recorded time to another"):
        hj.simulate(study.set({"timeline.resolution": 0.7}), solver=solver)


def test_the_command_line_gives_outcomes_switches_and_incidence(cli, tmp_path):
    (tmp_path / "study.toml").write_text(
        """model = "sir"
        timeline = { end = 10, date = 2021-01-01 }
        parameters = { beta = 0, gamma = 0.1 }
        initial.I = 100
        policy.care = { measure = "I", threshold = 50, parameter = "gamma", value = 2, timing = "crossing" }
        outcomes = { recovered = "count(recovery)", "<b>days" = "time_on(care)" }
        """
    )
    fast = np.log(2) / 0.2
    recovered = 100 - 50 * np.exp(-0.1 * (10 - fast))
    assert "recovered" in cli("simulate", tmp_path / "study.toml", "--out", tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["outcomes"] == pytest.approx({"recovered": recovered, "<b>days": fast})
    switches = pd.read_csv(tmp_path / "run/switches.csv")
    assert list(switches) == ["time", "rule", "region", "on", "date"]
    np.testing.assert_allclose(switches[["time", "on"]], [[0, 1], [fast, 0]], atol=1e-6)
    assert pd.read_csv(tmp_path / "run/incidence.csv")["recovery"].sum() == pytest.approx(recovered)
    assert "<b>days" not in (tmp_path / "run/report.html").read_text()
    cli("sweep", tmp_path / "study.toml", "--vary", "policy.care.threshold=25:50:2", "--out", tmp_path / "grid")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "grid/sweep.csv")["<b>days"], [2 * fast, fast], rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("I", r"Write final\(I\)"),
        ("final(D)", "Unknown compartment or parameter 'D'"),
        ("count(infections)", "Did you mean 'infection'"),
        ("time_on(lockdown)", "Unknown rule"),
        ("later + 1", "Unknown earlier outcome"),
        ("peek(I)", "Did you mean 'peak'"),
        ("peak(I", "expected '\\)'"),
        ("final(I, north)", "Unknown region or stratum"),
        ("final(peak(I))", "Unknown function 'peak'"),
        ("integral(incidence(infection, 7))", "Use count"),
        ("peak(incidence(infection, -1))", "must be above 0"),
    ],
)
def test_a_bad_outcome_is_refused_by_name(text, cause):
    with pytest.raises(hj.InputError, match=f"outcomes.mine: .*{cause}"):
        sir({"mine": text, "later": "1"})


def test_a_compartment_may_be_called_incidence_and_a_rate_cannot_read_a_flow():
    model = hj.Model(["I", "incidence"], [hj.Flow("I", "incidence", lambda x, p: x.I + 0 * x.incidence)])
    assert hj.simulate(hj.Study(model, {"I": 1}, {}, [0, 1]))["incidence"][-1, 0] == pytest.approx(1 - np.exp(-1))
    with pytest.raises(hj.InputError, match="Only rules and outcomes can"):
        hj.Study(hj.Model(["I"], [hj.Flow("I", None, "incidence(I->)")]), {"I": 1}, {}, [0, 1])
