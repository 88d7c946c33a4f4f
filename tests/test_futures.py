"""Today, drift, reports and tiers, against closed forms and a loop in NumPy."""

import numpy as np
import pytest

import hybridjax as hj
from hybridjax.study.review import review

GROWTH = hj.Model(["I"], [hj.Flow(None, "I", "beta * I", name="cases"), hj.Flow("I", None, "gamma * I")], infected="I")
STILL = hj.Model(["X"], [hj.Flow(None, "X", "rate")], infected="X")
VALUES, COSTS = [0.7, 0.2], [1.0, 5.0]


def growing(rule=None, today=None, starts=(1.0,), **more):
    timeline = hj.Timeline(end=20, every=1, resolution=0.125, today=today)
    return hj.Study(GROWTH, {"I": list(starts)}, {"beta": 0.5, "gamma": 0.3}, timeline, rule, **more)


def tiers_by_hand(wanted, least=0, today=1, start=1.0):
    """The last infected and the burden. `wanted(day, infected)` is the tier asked for."""
    infected, tier, age, burden = start, 0, 0, 0.0
    for day in range(1, 21):
        infected *= np.exp(0.5 * [1, *VALUES][tier] - 0.3)
        burden, age = burden + [0, *COSTS][tier], age + 1
        new = wanted(day, infected) if day >= today else 0
        if new > tier or (new < tier and age >= least):
            tier, age = new, 0
    return infected, burden


def test_outcomes_and_measures_count_from_today():
    outcomes = {"peak": "peak(I)", "area": "integral(I)", "mean": "mean(I)", "cases": "count(cases)"}
    study = growing(today=7.5, outcomes=outcomes).set({"parameters.beta": 0.1})
    run = hj.simulate(study)
    area = (np.exp(-0.2 * 7.5) - np.exp(-0.2 * 20)) / 0.2
    expected = {"peak": np.exp(-1.5), "area": area, "mean": area / 12.5, "cases": 0.1 * area}
    assert run.outcomes() == pytest.approx(expected, rel=1e-6)
    assert run.measures()["peak_infected"] == pytest.approx(np.exp(-1.5), rel=1e-6)
    assert run.measures()["mean_infected"] == pytest.approx(area / 12.5, rel=1e-3)
    np.testing.assert_array_equal(study.timeline.times[7:11], [7, 7.5, 8.5, 9.5])


def halving(t, x, p):
    return {"beta": 0.25}


@pytest.mark.parametrize(
    ("rule", "first"),
    [
        (hj.When("I", 0.1, "beta", 0.5), 8),
        (hj.When("I", 0.1, "beta", 0.5, timing="crossing"), 8),
        (hj.Tiers("I", "beta", [0.1], [0.5]), 8),
        (halving, 8),
        (hj.When("I", 0.1, "beta", 0.5, not_before=3), 3),
    ],
    ids=["when", "crossing", "tiers", "function", "its own start"],
)
def test_a_rule_waits_for_today(rule, first):
    outcomes = {} if rule is halving else {"on": "time_on(rule)", "flips": "switches(rule)"}
    run = hj.simulate(growing(hj.Policy(rule=rule), today=8, outcomes=outcomes), substeps=1)
    assert run.total()[-1] == pytest.approx(np.exp(0.2 * first - 0.05 * (20 - first)), rel=1e-5)
    assert not outcomes or run.outcomes() == pytest.approx({"on": 12, "flips": int(first == 8)})


@pytest.mark.parametrize(("half_life", "every"), [(None, 1), (2.0, 1.5)])
def test_a_drift_has_the_law_of_its_walk(half_life, every):
    """X gathers the rate, so its slopes are the factors."""
    timeline = hj.Timeline(end=12, every=1, today=3, resolution=0.5)
    drift = {"rate": hj.Drift(0.2, every, half_life, shared=0.3)}
    study = hj.Study(STILL, {"X": [0, 0]}, {"rate": 1}, timeline, drift=drift)
    runs = hj.ensemble(study, 2000, workers=1)
    logs = np.log(np.diff(runs["X"], axis=1) / 0.5)
    np.testing.assert_allclose(logs[:, runs.times[1:] <= 3 + every], 0, atol=1e-9)
    kept, steps = 1 if half_life is None else 0.5 ** (every / half_life), round(9 / every) - 1
    sd = 0.2 * np.sqrt(np.sum(kept ** (2 * np.arange(steps))))
    np.testing.assert_allclose(logs[:, -1].std(axis=0), sd, rtol=0.05)
    np.testing.assert_allclose(logs[:, -1].mean(axis=0), 0, atol=0.07 * sd)
    assert np.corrcoef(logs[:, -1].T)[0, 1] == pytest.approx(0.3, abs=0.07)


@pytest.mark.parametrize("delay", [0, 2, 2.3])
def test_a_report_is_the_measure_of_its_delay_ago(delay):
    reports = {"level": hj.Report("I", delay), "count": hj.Report("incidence(cases, 3)", delay)}
    rule = hj.When("level + count", 1e9, "beta", 0.5)
    run = hj.simulate(growing(rule, reports=reports))
    table = run.decisions_to_pandas().set_index("time").loc[np.arange(1.0, 21)]
    then, earlier = (np.exp(0.2 * np.maximum(table.index - lag, 0)) for lag in (delay, delay + 3))
    np.testing.assert_allclose(table["reports.level_value"], then, rtol=1e-6)
    np.testing.assert_allclose(table["when_measure"], then + 2.5 * (then - earlier), rtol=1e-6)


def test_noise_is_log_normal_from_today_and_the_same_for_all_rules():
    rules = hj.Policy(first=hj.When("told", 1e9, "rate", 0.5), second=hj.When("told", 1e9, "rate", 0.5, scope="total"))
    timeline = hj.Timeline(end=1010, every=1, resolution=1, today=10)
    reports = {"told": hj.Report("X", noise=0.3)}
    study = hj.Study(STILL, {"X": [5, 5]}, {"rate": 1}, timeline, rules, reports=reports)
    run = hj.simulate(study, substeps=1)
    errors = np.log(run.seen["first_measure"] / run["X"])
    np.testing.assert_allclose(errors[1:10], 0, atol=1e-12)
    np.testing.assert_allclose(run.seen["second_measure"], run.seen["first_measure"].sum(axis=1))
    assert (np.median(errors[10:]), np.std(errors[10:])) == pytest.approx((0, 0.3), abs=0.025)
    assert (
        abs(np.corrcoef(errors[10:].T)[0, 1]) < 0.1 and abs(np.corrcoef(errors[10:-1, 0], errors[11:, 0])[0, 1]) < 0.1
    )


@pytest.mark.parametrize(
    ("measure", "thresholds", "least", "wanted"),
    [
        ("I", [2, 3], None, lambda day, i: 2 if i > 3 else int(i > 2)),
        ("I", [2, 3], 4, lambda day, i: 2 if i > 3 else int(i > 2)),
        ("I and t", [[2, 3], [6.5, 12.5]], None, lambda day, i: 2 if i > 3 and day > 12 else int(i > 2 and day > 6)),
        ("I or t", [[2, 3], [1.5, 17.5]], None, lambda day, i: 2 if i > 3 or day > 17 else int(i > 2 or day > 1)),
    ],
    ids=["plain", "least stay", "and", "or"],
)
def test_tiers_follow_a_loop_by_hand(measure, thresholds, least, wanted):
    rule = hj.Tiers(measure, "beta", thresholds, VALUES, COSTS, min_duration=least)
    study = growing(rule, starts=(1.0, 1.6), outcomes={"mean": "burden(tiers)", "second": "burden(tiers, 2)"})
    run = hj.simulate(study, substeps=1)
    last, burdens = np.transpose([tiers_by_hand(wanted, least or 0, start=start) for start in (1.0, 1.6)])
    np.testing.assert_allclose(run["I"][-1], last, rtol=1e-6)
    assert run.outcomes() == pytest.approx({"mean": burdens.mean(), "second": burdens[1]})


def test_one_tiers_threshold_may_be_set_in_each_region():
    study = growing(hj.Tiers("I", "beta", [2, 3], VALUES), starts=(1, 1))
    study = study.set({"policy.tiers.thresholds.0.*": 1.5, "policy.tiers.thresholds.0.2": 2.5})
    np.testing.assert_array_equal(study.policy.tiers.thresholds, [[1.5, 2.5], [3, 3]])


def test_tiers_that_decide_only_once_warn():
    with pytest.warns(RuntimeWarning, match="decides today, and never again"):
        review(growing(hj.Tiers("I", "beta", [2, 3], VALUES)).replace(timeline=hj.Timeline(end=20, today=5)))


def test_the_atlas_and_shared_sweeps_take_tiers():
    study = growing(hj.Tiers("I", "beta", [2, 3], VALUES, COSTS), today=2, outcomes={"burden": "burden(tiers)"})
    box = {"policy.tiers.thresholds.0": (1.5, 3), "policy.tiers.thresholds.1": (2, 4)}
    found = hj.atlas(study, box, minimize="burden", subject_to="final_infected <= 3")
    swept = hj.sweep(study, box, design="lhs", samples=400, workers=1)
    points = np.column_stack(list(swept.axes.values()))
    exact = np.array(
        [tiers_by_hand(lambda _, i, own=own: 2 if i > own[1] else int(i > own[0]), today=2) for own in points]
    )
    np.testing.assert_allclose(np.column_stack([swept["final_infected"], swept["burden"]]), exact, rtol=1e-4)
    charted = [found.at(dict(zip(box, point, strict=True)))["final_infected"] for point in points[:100]]
    np.testing.assert_allclose(charted, exact[:100, 0], rtol=1e-4)
    assert found.cost <= exact[exact[:, 0] <= 3, 1].min()
    assert hj.simulate(study.set(found.best), substeps=1).outcomes()["burden"] == pytest.approx(found.cost)
    with pytest.raises(hj.InputError, match="drift or noisy reports"):
        hj.atlas(study.replace(drift={"beta": hj.Drift(0.1, 1)}), box)


def test_scenarios_share_their_futures_in_compare_and_sweep():
    study = growing(drift={"beta": hj.Drift(0.05, 2)}, outcomes={"last": "final(I)"})
    compared = hj.compare(study, {"slow": {}, "fast": {"parameters.gamma": 0.4}})
    slow, fast = (runs.measures["last"] for runs in compared.runs.values())
    assert len(slow) == 200 and np.std(np.log(slow)) > 0.3
    np.testing.assert_allclose(fast / slow, np.exp(-2), rtol=1e-5)
    swept = hj.sweep(study, {"parameters.gamma": [0.3, 0.4]})
    np.testing.assert_allclose(swept["last"], [slow.mean(), fast.mean()], rtol=1e-3)
    np.testing.assert_allclose(swept["last_upper"][0], np.quantile(slow, 0.95), rtol=1e-3)


def test_chance_begins_today_from_the_state_of_the_ode(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("""model = "sir"
        timeline = { end = 45, today = 40, resolution = 1 }
        initial = { S = 1e9, I = 1 }
        parameters = { beta = 0.35, gamma = 0.2 }
        solver.method = "gillespie"
        """)
    study = hj.load(path)
    infected = hj.ensemble(study, 200).total()
    np.testing.assert_allclose(infected[:, 40], np.exp(6), rtol=1e-4)
    # The mean and the variance of a linear birth and death process.
    growth = np.exp(0.15 * 5)
    assert infected[:, -1].mean() == pytest.approx(403 * growth, rel=0.02)
    assert infected[:, -1].std() == pytest.approx(np.sqrt(403 * 0.55 / 0.15 * growth * (growth - 1)), rel=0.15)
    with pytest.warns(RuntimeWarning, match="before today too"):
        swept = hj.sweep(study, {"parameters.beta": [0.35]})
    assert swept["final_infected"][0] == pytest.approx(infected[:, -1].mean())


def test_an_outcome_may_name_study_keys():
    rule = hj.Schedule([2, 5, 9], beta=[0.1, 0.2, 0.4])
    outcomes = {"all": "sum(policy.schedule.beta)", "two": "policy.schedule.beta.0 + 2*policy.schedule.beta.2"}
    found = hj.simulate(growing(rule, outcomes=outcomes), substeps=1).outcomes()
    assert found == pytest.approx({"all": 0.7, "two": 0.9})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: growing(today=20), "timeline.today must be from the start"),
        (lambda: growing(drift={"bta": hj.Drift(0.1, 1)}), "drift.bta"),
        (lambda: growing(drift={"beta": 0.1}), r"with a Drift\("),
        (lambda: growing(drift={"beta": hj.Drift(0.1, 1)}).set({"drift.beta.sd": -1}), "drift.beta.sd"),
        (lambda: growing(reports={"I": hj.Report("I")}), "cannot be called"),
        (lambda: growing(reports={"told": hj.Report("J")}), "reports.told.measure"),
        (lambda: growing(reports={"told": hj.Report("incidence(deaths, 7)")}), "deaths"),
        (lambda: hj.Tiers("I", "beta", [3, 2], VALUES), "must not fall"),
        (lambda: hj.Tiers("I or t", "beta", [2, 3], VALUES), "each of its 2 measures"),
        (lambda: hj.Tiers("(I or t) and I", "beta", [2, 3], VALUES), "no brackets"),
        (lambda: growing(hj.When("I", 2, "beta", 0.5), outcomes={"b": "burden(when)"}), "needs tiers"),
        (
            lambda: growing(
                hj.When("told", 1, "beta", 0, scope="total"), starts=(1, 2), reports={"told": hj.Report("I / N")}
            ),
            "Report the count",
        ),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(hj.InputError, match=message):
        build()
