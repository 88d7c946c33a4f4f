"""From a fit to a plan, and searches over futures, against closed forms and simulators in NumPy."""

import json
import tomllib
import warnings

import decision_chain
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hybridjax as hj
from hybridjax.compiling.programs import Program
from hybridjax.policy_search.chances import share_interval

STILL = hj.Model(["X"], [hj.Flow(None, "X", "rate * kept")], infected="X")
ASKED = {"minimize": "1 - kept", "probability": 0.9}
KEPT = {"parameters.kept": (0.05, 1)}
pytestmark = pytest.mark.filterwarnings("ignore:.*leans on that end")


def one_step(regions=1, **outcomes):
    """X ends at kept × (1 + exp(z)), where z is a Gaussian of its own in each region."""
    timeline, drift = hj.Timeline(end=2, every=1, resolution=1), {"rate": hj.Drift(0.5, 1, shared=0)}
    return hj.Study(STILL, {"X": [0] * regions}, {"rate": 1, "kept": 1}, timeline, drift=drift, outcomes=outcomes)


def chance_under_one(kept):
    return norm.cdf(np.log(1 / kept - 1) / 0.5)


def test_a_probability_holds_on_fresh_futures_in_nine_searches_of_ten():
    true, printed, covers = [], [], []
    for seed in range(40):
        study = one_step().set({"seed": 10_000 * seed})
        best = hj.optimize(study, KEPT, subject_to="final(X) <= 1", replicates=100, starts=1, workers=1, **ASKED)
        [row] = best.constraints.to_dict("records")
        true.append(chance_under_one(best.best["parameters.kept"]))
        printed.append(row["fresh_probability"])
        covers.append(row["fresh_lower"] <= true[-1] <= row["fresh_upper"])
    assert np.mean(np.array(true) >= 0.9) >= 0.8
    assert np.mean(true) < 0.925
    assert np.mean(printed) == pytest.approx(np.mean(true), abs=0.005)
    assert np.mean(covers) >= 0.8


@pytest.mark.parametrize(("joint", "each"), [(False, 0.9), (True, 0.9**0.5)])
def test_a_probability_is_joint_if_asked(joint, each):
    limits = ["final(X, 1) <= 1", "final(X, 2) <= 1"]
    best = hj.optimize(one_step(2), KEPT, subject_to=limits, joint=joint, **ASKED)
    assert chance_under_one(best.best["parameters.kept"]) == pytest.approx(each + 0.003, abs=0.007)
    assert list(best.constraints["constraint"]) == limits + ["all together"] * joint


def test_a_search_that_cannot_hold_says_the_best_that_can_be_had():
    with pytest.warns(RuntimeWarning, match="The best that can be had, .* is about (49|50|51)%"):
        best = hj.optimize(one_step(), {"parameters.kept": (0.5, 1)}, subject_to="final(X) <= 1", **ASKED)
    assert not best.feasible
    assert best.best["parameters.kept"] == pytest.approx(0.5, abs=0.003)


def test_a_front_over_futures_keeps_to_its_means():
    front = hj.pareto(one_step(), KEPT, between=["1 - kept", "final(X)"], weights=2, replicates=500)
    np.testing.assert_allclose(front["final(X)"], front["parameters.kept"] * (1 + np.exp(0.125)), rtol=0.02)
    assert len(front) > 10


def test_the_futures_of_one_draw_count_as_a_cluster():
    random, covers = np.random.default_rng(0), []
    for _ in range(400):
        chances = np.tile(random.beta(1.8, 0.2, 100), 20)
        lower, upper = share_interval(random.uniform(size=2000) < chances, 100)
        covers.append(lower <= 0.9 <= upper)
    assert 0.85 <= np.mean(covers) <= 0.96


def test_a_cap_is_judged_from_today_and_each_past_is_solved_once(monkeypatch):
    """The wave of day 30 is over. Each draw's future must be that of its whole run."""
    policy = hj.Policy(past=hj.Schedule([30, 100], beta=[0.05, 0.2]), lock=hj.When("I", 2000, "beta", 0.3))
    timeline = hj.Timeline(end=200, every=2, today=100, resolution=1)
    outcomes = {"most": "peak(I)", "cases": "count(infection)"}
    study = hj.Study(hj.SIR, {"S": 1e6, "I": 100}, {"beta": 0.3, "gamma": 0.1}, timeline, policy, outcomes=outcomes)
    draws = {"initial.I": np.linspace(80, 120, 200)}
    methods, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda *given: methods.append(given[0].plain.__name__) or call(*given))
    goal = {"minimize": "-cases", "subject_to": "most <= 10000", "probability": 0.9}
    best = hj.optimize(study, {"policy.lock.threshold": (600, 20000)}, draws=draws, workers=1, **goal)
    assert best.feasible and methods.count("past") <= 8 < 50 < methods.count("futures")
    whole = hj.ensemble(best.study, draws=draws)
    assert whole.total().max() > 20_000
    assert best.cost == pytest.approx(-whole.measures["cases"].mean(), rel=1e-4)
    assert best.constraints["probability"][0] == np.mean(whole.measures["most"] <= 10_000)


def test_a_search_that_reaches_into_the_past_solves_it_each_time():
    """X gathers 1 a day until the rule starts, which must be by day 2 at the latest."""
    rule = hj.When("t", -1, "rate", 0, not_before=8)
    study = hj.Study(STILL, {"X": 0}, {"rate": 1, "kept": 1}, hj.Timeline(end=10, every=1, today=6), rule)
    goal = {"minimize": "-final(X)", "subject_to": "final(X) <= 2.5", "draws": {"parameters.kept": [1, 1]}}
    with pytest.warns(RuntimeWarning, match="before today too"):
        best = hj.optimize(study, {"policy.when.not_before": (0, 9)}, starts=1, **goal)
    assert best.cost == pytest.approx(-2)


def test_fresh_futures_are_fresh_and_few_draws_warn():
    draws, fresh = ({"parameters.rate": np.full(10, rate)} for rate in (1.0, 100.0))
    with pytest.warns(RuntimeWarning, match="10 draws are too few"):
        best = hj.optimize(one_step(), KEPT, subject_to="final(X) <= 1", draws=draws, fresh_draws=fresh, **ASKED)
    [row] = best.constraints.to_dict("records")
    assert row["probability"] >= 0.9 and row["fresh_probability"] == 0 and best.converged
    assert f"Set kept to {best.best['parameters.kept']:g}." in best._brief.recommendation


def test_a_sweep_that_turns_a_drift_on_takes_futures():
    swept = hj.sweep(one_step(last="final(X)").set({"drift.rate.sd": 0}), {"drift.rate.sd": [0, 0.5]})
    three_errors = 3 * np.sqrt(0.05 * 0.95 / 200)
    assert swept["last_upper"][0] == pytest.approx(2)
    assert chance_under_one(1 / swept["last_upper"][1]) == pytest.approx(0.95, abs=three_errors)


def test_an_answer_that_leans_on_the_end_warns():
    study = hj.Study(hj.SIR, {"S": 1e6, "I": 100}, {"beta": 0.3, "gamma": 0.1}, hj.Timeline(end=60, resolution=5))
    goal = {"minimize": "-beta", "subject_to": "peak(I) <= 5000"}
    with pytest.warns(RuntimeWarning, match=r'I is about to pass its limit.*"final\(I\) <= LEVEL"'):
        hj.optimize(study, {"parameters.beta": (0.1, 0.3)}, **goal)
    with warnings.catch_warnings(action="error"):
        hj.optimize(study.set({"timeline.end": 1500}), {"parameters.beta": (0.1, 0.3)}, **goal)


@pytest.mark.long
def test_each_stochastic_future_has_its_own_chance(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("""model = "sir"
        timeline = { end = 60, every = 1, resolution = 1 }
        initial = { S = 1000, I = 10 }
        parameters = { beta = 0.3, gamma = 0.2 }
        solver = { method = "binomial", step = 0.5 }
        policy.lock = { measure = "I", threshold = 50, parameter = "beta", value = 0.5 }
        """)
    goal = {"minimize": "time_on(lock)", "subject_to": "peak(I) <= 70", "probability": 0.9}
    best = hj.optimize(hj.load(path), {"policy.lock.threshold": (20, 100)}, starts=1, **goal)
    random, (well, ill) = np.random.default_rng(0), np.outer([1000, 10], np.ones(20_000, int))
    most, rate = ill, 0.3
    for step in range(120):
        infected = random.binomial(well, -np.expm1(-0.5 * rate * ill / 1010))
        well, ill = well - infected, ill + infected - random.binomial(ill, -np.expm1(-0.1))
        most = np.maximum(most, ill)
        rate = np.where(ill > best.best["policy.lock.threshold"], 0.15, 0.3) if step % 2 else rate
    assert 0.89 <= np.mean(most <= 70) <= 0.95
    assert best.constraints["fresh_probability"][0] == pytest.approx(np.mean(most <= 70), abs=0.02)


def walking(steps, regions=None, policy=None, **free):
    """A fit to exact counts, whose log beta takes these weekly steps."""
    betas = 0.21 * np.exp(np.cumsum(steps, axis=0))
    counts = 1e4 * np.exp(7 * np.cumsum(betas - 0.2, axis=0))
    table = pd.DataFrame(counts, 7 * np.arange(1, len(steps) + 1), regions)
    timeline = hj.Timeline(end=7 * len(steps))
    study = hj.Study(hj.SIR, {"S": 1e15, "I": 1e4}, {"beta": 0.2, "gamma": 0.2}, timeline, policy, regions=regions)
    observed = hj.Observation(table if regions else table[0], of="I", loss="log", sd=0.002)
    return hj.fit(study, observed, {"beta": hj.Free(smooth=True, **free)}, draws=10)


@pytest.mark.long
def test_a_plan_goes_on_with_the_drift_that_regions_had():
    random, names = np.random.default_rng(0), list("abcdef")
    steps = 0.04 * random.normal(size=(40, 1)) + 0.02 * random.normal(size=(40, 6))
    for pooled in (True, False):
        plan = walking(steps, names, by="region", pooled=pooled).plan(400)
        drift = plan.drift["beta"]
        assert (plan.timeline.today, plan.timeline.end, drift.every) == (280, 400, 7)
        assert steps.std() < drift.sd < 1.4 * steps.std()
        assert drift.shared == pytest.approx(np.corrcoef(steps.T)[np.triu_indices(6, 1)].mean(), abs=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:beta is piecewise")
def test_a_declared_intervention_is_no_drift():
    steps = 0.02 * np.random.default_rng(0).normal(size=(16, 1))
    steps[[4, 8, 12], 0] += [-0.6, 0.6, -0.6]
    calm = np.std(np.delete(steps, [4, 8, 12]))
    undeclared = walking(steps).plan(200).drift["beta"].sd
    declared = walking(steps, policy=hj.Schedule([28, 56, 84], beta=[0.1, 0.2, 0.1])).plan(200).drift["beta"].sd
    assert declared < undeclared and declared == pytest.approx(2**0.5 * calm, rel=0.4)


@pytest.mark.long
def test_the_chain_from_a_file_to_a_trigger_prints_a_true_probability():
    table = decision_chain.main(8).groupby("search").mean()
    errors = table["printed"] - table["true"]
    assert abs(errors["The plan"]) < 0.12 < errors["A frozen future"]


@pytest.mark.long
def test_the_reference_alerts():
    timeline = hj.Timeline(end=364, every=7)
    study = hj.Study(
        decision_chain.MODEL,
        {"S": 999_600, "E": 200, "I": 200},
        {"beta": 0.4},
        timeline,
        hj.Tiers("weekly", "beta", [300, 400, 500], decision_chain.VALUES, decision_chain.COSTS),
        drift={"beta": hj.Drift(0.05, 7)},
        reports={"weekly": hj.Report("incidence(admissions, 7)", delay=7, noise=0.15)},
    )
    goal = {"minimize": "burden(tiers)", "subject_to": "peak(H) <= 700", "probability": 0.9}
    best = hj.optimize(study, {"policy.tiers.thresholds.*": (10, 1000)}, **goal)
    random, count = np.random.default_rng(0), 30_000
    x, beta = np.outer([999_600, 200, 200, 0, 0], np.ones(count)), 0.4
    tier, burden, most = np.zeros(count, int), 0, 0
    for _ in range(52):
        week_before, burden = x[4], burden + 7 * np.array([0, 1, 3, 9])[tier]
        x, beds = decision_chain.week(x, beta * np.array([1, 0.8, 0.6, 0.4])[tier])
        tier = np.searchsorted(list(best.best.values()), week_before * random.lognormal(0, 0.15, count))
        beta, most = beta * random.lognormal(0, 0.05, count), np.maximum(most, beds)
    assert burden.mean() <= 1.02 * 473 and np.mean(most <= 700) >= 0.89
    assert best.cost == pytest.approx(burden.mean(), rel=0.01)
    assert best.constraints["fresh_probability"][0] == pytest.approx(np.mean(most <= 700), abs=0.01)


def test_two_commands_lead_from_italys_file_to_a_brief(data, cli, tmp_path):
    series = ["--series", "nuovi_positivi=cases", "--series", "terapia_intensiva=icu", "--population", 60e6]
    dates = ["--end", "2020-10-15", "--until", "2021-01-31"]
    cli("fit", "--data", data / "italy-national.csv", *series, *dates, "--out", tmp_path / "fit")
    plan = tomllib.loads((tmp_path / "fit/plan.toml").read_text())
    assert plan["timeline"]["today"] == 290 and 0.05 < plan["drift"]["beta"]["sd"] < 0.3

    rule = 'policy.alert={measure="U",parameter="beta",thresholds=[500,1000],values=[0.7,0.4]}'
    flags = ["--set", rule, "--vary", "policy.alert.thresholds.*=100:4000", "--minimize", "burden(alert)"]
    flags += ["--subject-to", "peak(U) <= 3500", "--probability", 0.8, "--replicates", 200]
    printed = cli("optimize", tmp_path / "fit/plan.toml", *flags, "--out", tmp_path / "brief")
    assert printed.startswith("Move to tier 1 when")
    summary = json.loads((tmp_path / "brief/summary.json").read_text())
    assert summary["feasible"]  # although the spring's peak was over 4,000
    page = (tmp_path / "brief/report.html").read_text()
    order = ["Move to tier 1", "<img", "What more certainty costs", "What was assumed", "If an assumption is off"]
    assert [page.index(text) for text in order] == sorted(map(page.index, order))
    changed = pd.read_csv(tmp_path / "brief/assumptions.csv", index_col="assumption")["probability"]
    assert changed["alert has a quarter less effect"] < changed["As assumed"] - 0.03

    frozen = [*flags, "--set", "timeline.end=2021-01-31", "--set", "optimize.steps=1", "--set", "optimize.starts=1"]
    printed = cli("optimize", tmp_path / "fit/fitted.toml", *frozen, "--draws", tmp_path / "fit/draws.csv")
    assert "The fit found that beta keeps moving" in printed
