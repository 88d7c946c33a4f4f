"""Dates wherever a time goes, against days counted by hand and exponential decay."""

import datetime

import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.study.calendar import Calendar

DAY_14 = datetime.date(2020, 10, 15)
OCTOBER = hj.Timeline(end=30, date="2020-10-01")


def decay(rate="k * I", parameters=None, timeline=OCTOBER, **more):
    model = hj.Model(["I", "R"], [hj.Flow("I", "R", rate)])
    return hj.Study(model, {"I": 1}, {"k": 0.1} | (parameters or {}), timeline, **more)


def left(study):
    return float(hj.simulate(study, substeps=1)["I"][-1, 0])


@pytest.mark.parametrize(
    "rate",
    [
        "k * I * after(2020-10-15)",
        "k * I * after('2020-10-15')",
        "k * I * after(2020-10-8 + 7)",
        lambda x, p: p.k * x.I * x.after(DAY_14),
    ],
)
def test_a_step_at_a_date(rate):
    assert left(decay(rate)) == pytest.approx(np.exp(-1.6))


def test_a_date_in_text_follows_the_timelines_date_and_unit():
    study = decay("k * I * after(2020-10-15)", outcomes={"late": 'peak(I * after("2020-10-22"))'})
    found = hj.simulate(study.set({"timeline.unit": "weeks"}), substeps=1).outcomes()
    assert found["late"] == pytest.approx(np.exp(-0.1))


def test_r0_on_either_side_of_a_date():
    flows = [hj.Flow("S", "I", "(0.3 - 0.2 * after(2020-10-15)) * S * I / N"), hj.Flow("I", "R", "I / 10")]
    study = hj.Study(hj.Model(list("SIR"), flows), {"S": 1000, "I": 1}, {}, OCTOBER)
    assert [hj.analyze(study, time=date).r0 for date in ("2020-10-14", DAY_14)] == pytest.approx([3, 1])


@pytest.mark.parametrize(
    "times",
    [
        ["2020-10-05", DAY_14],
        [4, "2020-10-15"],
        pd.to_datetime(["2020-10-05", "2020-10-15"]),
        np.array(["2020-10-05", DAY_14], "M8[D]"),
    ],
)
def test_lists_of_times_take_dates(times):
    study = decay(policy=hj.Schedule(times, k=[0, 1]))
    assert study.get("policy.schedule.times").tolist() == [4, 14]
    assert hj.Timeline(times, date="2020-10-01").times.tolist() == [4, 14]
    assert hj.simulate(decay(), times=times, substeps=1).times.tolist() == [4, 14]


def test_keys_take_dates():
    rules = hj.Policy(plan=hj.Schedule([1, 20], k=[0, 1]), rule=hj.When("I", 1, "k", 0))
    study = decay("k * I * after(day)", {"day": {"a": DAY_14, "b": 3}}, policy=rules, regions=["a", "b"])
    assert study.get("parameters.day").tolist() == [14, 3]
    for key in ["parameters.day.b", "policy.plan.times.0", "policy.rule.not_before", "timeline.start", "timeline.end"]:
        assert study.set({key: "2020-10-15"}).get(key) == 14
    assert study.set({"timeline.end": DAY_14, "timeline.date": "2020-10-05"}).timeline.end == 10
    assert hj.Timeline(end="2020-10-02T06:00", date="2020-10-01", unit="hours").end == 30


def test_tasks_take_dates():
    study = decay("k * I * after(day)", {"day": 0}, outcomes={"left": "final(I)"})
    expected = np.exp([-2.6, -1.6])
    for days in (["2020-10-05", DAY_14], "2020-10-05:2020-10-15:2", "2020-10-05,2020-10-15"):
        np.testing.assert_allclose(hj.sweep(study, {"parameters.day": days})["left"], expected, rtol=1e-4)
    best = hj.optimize(study, {"parameters.day": ("2020-10-05", DAY_14)}, minimize="left", starts=1).best
    assert best["parameters.day"] == pytest.approx(4)


def test_a_fit_takes_dates_for_breakpoints():
    days = np.arange(31.0)
    seen = pd.Series(np.exp(-0.1 * days + 0.05 * np.maximum(days - 14, 0)), pd.date_range("2020-10-01", periods=31))
    found = hj.fit(decay(), seen, {"k": hj.Free(piecewise=True)}, breakpoints=[DAY_14], starts=1, prior=False)
    np.testing.assert_allclose(found.estimates["estimate"][:2], [0.1, 0.05], rtol=1e-4)


def test_a_study_file_schedules_by_date(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text(
        'model = "sir"\ntimeline = { end = 30, date = 2020-10-01 }\nparameters = { beta = 0, gamma = 0.1 }\n'
        'initial.I = 1\noutcomes.left = "final(I)"\npolicy.plan = { times = [2020-10-15], gamma = [0] }\n'
        "[compare.scenarios]\nsooner = { policy.plan.times = [2020-10-05] }\nnever = { policy.plan = false }\n"
    )
    study = hj.load(path)
    assert study.get("policy.plan.times").tolist() == [14]
    np.testing.assert_allclose(hj.compare(study).to_pandas()["mean"], np.exp([-0.4, -3]), rtol=1e-4)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: decay("k * I * after(2020-10-15)", timeline=[0, 1]), "give timeline.date"),
        (lambda: decay(timeline=[0, 1], outcomes={"a": "peak(t - 2020-10-15)"}), "give timeline.date"),
        (lambda: decay(timeline=[0, 1], policy=hj.Schedule([DAY_14], k=[0])), "policy.schedule.times is a date"),
        (lambda: decay("k * I * after(2020-13-15)"), "must be a date"),
        (lambda: decay("k * I * after(15/10/2020)"), "as YYYY-MM-DD"),
        (lambda: decay("k * I * (t > 2020-10-15)"), r"write after\(TIME\)"),
        (lambda: decay().set({"initial.I": DAY_14}), "initial.I"),
    ],
)
def test_dates_that_cannot_be_placed_are_refused(attempt, cause):
    with pytest.raises(hj.InputError, match=cause):
        attempt()


@pytest.mark.parametrize("days", [365.25, 365.25 / 12])
def test_dates_near_the_start_of_a_month_stay_where_they_are(days):
    calendar = Calendar(datetime.date(2020, 1, 1), days)
    dates = np.array(["2020-01-01", "2020-03-04", "2020-03-29"], "M8[s]")
    np.testing.assert_allclose(calendar.times(dates) * days, [0, 63, 88])
    np.testing.assert_allclose(calendar.times(dates[1:2]) * days, [63])
    assert (calendar.dates(calendar.times(dates)) == dates).all()


def test_monthly_series_and_whole_years_fall_on_whole_months():
    calendar = Calendar(datetime.date(2020, 1, 1), 365.25)
    with_a_gap = pd.date_range("2020-01-01", periods=6, freq="MS").delete(3)
    np.testing.assert_allclose(calendar.times(with_a_gap) * 12, [0, 1, 2, 4, 5])
    np.testing.assert_allclose(calendar.times(["2020-01-01", "2020-03-01", "2020-04-01"]) * 365.25, [0, 60, 91])
    assert hj.Timeline(end="2030-01-01", date="2020-01-01", unit="years").end == 10


def test_false_removes_a_rule_or_an_outcome():
    study = decay(policy=hj.Policy(plan=hj.Schedule([1], k=[0])), outcomes={"a": "final(I)", "b": "final(R)"})
    changed = study.set({"policy.plan": False, "outcomes.a": False, "outcomes.c": "2 * b"})
    assert hj.simulate(changed, substeps=1).outcomes() == pytest.approx({"b": 1 - np.exp(-3), "c": 2 - 2 * np.exp(-3)})
    for key, cause in {"policy.plam": "policy.plam", "solver.method": "solver.method is a key of study files"}.items():
        with pytest.raises(hj.InputError, match=cause):
            study.set({key: False})
    with pytest.raises(hj.InputError, match=r"policy\.plan"):
        hj.sweep(study, {"policy.plan": [False, True]})


def test_overrides_take_dates(tmp_path):
    path = tmp_path / "step.toml"
    path.write_text(
        'model = { compartments = ["I"], flows = [{ from = "I", rate = "I * after(day)" }] }\ninitial.I = 1\n'
        "timeline = { end = 30, date = 2020-10-01 }\nparameters.day = 2020-10-03\nregions = ['a', 'b']\n"
    )
    assert hj.load(path).get("parameters.day") == 2
    for key in ("parameters.day", "parameters.day.b", "timeline.start"):
        assert hj.load(path, {key: DAY_14}).get(key) == 14
    assert hj.load(path, {"timeline.times": [0, "2020-10-15"]}).timeline.end == 14


def test_a_rate_is_no_date_and_half_a_date_is_no_subtraction():
    study = hj.Study(hj.SIR, {"S": 1}, {"beta": 1, "gamma": 1}, hj.Timeline(end=30, date="2020-10-01"))
    with pytest.raises(hj.InputError, match="beta must be a number"):
        study.set({"parameters.beta": "2020-10-15"})
    with pytest.raises(hj.InputError, match="2020-11"):
        hj.Flow("S", "I", "after(2020-11)")


def test_a_free_day_takes_dates_for_bounds():
    from hybridjax.calibration.free import checked_unknown

    model = hj.Model(["I"], [hj.Flow("I", None, "I * after(day)")])
    study = hj.Study(model, {"I": 1}, {"day": 9}, hj.Timeline(end=30, date="2020-10-01"))
    found = checked_unknown(study, "parameters.day", hj.Free("2020-10-08", lower="2020-10-05", upper="2020-10-15"))
    assert (found.lower, found.start, found.upper) == (4, 7, 14)
