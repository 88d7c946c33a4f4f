"""Nothing is ignored in silence, and a sound study gets no warning."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import reference

import hybridjax as hj
from hybridjax.study.review import review
from hybridjax.study_files.document import bundled

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RATES, SEEDED = {"beta": 0.3, "gamma": 0.1}, {"S": 1e6, "I": 100}
SIR = hj.Study(hj.SIR, SEEDED, RATES, hj.Timeline(end=60, steps=6))
SAIRP = hj.Study(hj.SAIRP, SEEDED, {"beta": 0.3, "p": 0, "f": 1}, hj.Timeline(end=60, steps=6))
DOSES = """
timeline.end = 300
parameters = { beta = 0, gamma = 0.1, doses = 5000 }
initial = { S = 1e6, I = 100 }
[model]
compartments = ["S", "I", "R", "V"]
flows = [
  { from = "S", to = "I", rate = "beta * S * I / N" },
  { from = "I", to = "R", rate = "gamma * I" },
  { from = "S", to = "V", rate = "doses", name = "vaccination" },
]
"""


def said(task):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = task()
    return result, [str(warning.message) for warning in caught if issubclass(warning.category, RuntimeWarning)]


@pytest.fixture
def doses(tmp_path):
    (tmp_path / "doses.toml").write_text(DOSES)
    return tmp_path / "doses.toml"


@pytest.mark.parametrize("name", bundled())
def test_bundled_studies_are_quiet(name):
    assert said(lambda: review(hj.load(name)))[1] == []


@pytest.mark.parametrize(
    ("study", "concern"),
    [
        (SIR.replace(timeline=[0, 60], policy=hj.When("I", 500, "beta", 0.2)), "policy.when can never act.*steps"),
        (SIR.replace(timeline=[0, 60], policy=lambda t, x, p: {"beta": 0}), "policy.rule can never act"),
        (SIR.replace(policy=hj.Schedule([60, 70], beta=[0, 1])), "can never act: its first time is 60"),
        (SIR.replace(policy=hj.When("I / N", 5, "beta", 0.2)), "can never act.*share between 0 and 1"),
        (SIR.replace(policy=hj.When("I", 2e6, "beta", 0.2)), "can never act.*only 1.0001e"),
        (SIR.replace(policy=hj.When("I", 0, "beta", 0.2, direction="below")), "cannot fall below 0"),
        (SIR.replace(policy=hj.When("I", 500, "beta", 0.2, delay=90)), "only ever sees the initial state"),
        (SIR.replace(policy=hj.When("I", 500, "beta", 1)), "changes nothing: its value is 1"),
        (SIR.replace(policy=hj.Confinement(0.01)), "changes confined to no effect: nobody travels"),
        (SIR.replace(cost=hj.Cost(protection=1)), "cost.protection is ignored"),
        (SIR.replace(timeline=hj.Timeline(end=9, date="2020-01-01", unit="moons")), "'moons'"),
        (SAIRP.replace(policy=hj.Protection(0.01, 0.1)), "multiplies p, which is 0"),
        (SAIRP.replace(policy=hj.Opposition(0.01, 0.1)), "multiplies u, which is 0"),
        (SAIRP.replace(policy=hj.When("I", 5, "mu", 2)), "multiplies mu, which is 0"),
        (
            hj.Study(hj.Model(["I"], [hj.Flow("I", None, "I / N")], defaults={"N": 9}), {}, {}, [0, 1]),
            "not parameters.N",
        ),
    ],
)
def test_what_would_be_ignored(study, concern):
    with pytest.warns(RuntimeWarning, match=concern) as caught:
        review(study)
    assert len(caught) == 1


def test_every_task_reviews_its_study_once():
    idle = SIR.replace(timeline=hj.Timeline(end=60), policy=hj.When("I", 500, "beta", 0.2))
    seen = reference.sir([0.3], [0, 60], np.arange(61.0))[1]
    for task in [
        lambda: hj.simulate(idle, substeps=1),
        lambda: hj.ensemble(idle, 2),
        lambda: hj.sweep(idle, {"parameters.beta": "0.2:0.3:200"}),
        lambda: hj.optimize(idle, {"parameters.beta": (0.3, 0.4)}, starts=1, steps=2),
        lambda: hj.fit(idle, seen, ["beta"], starts=1),
    ]:
        assert [message[:25] for message in said(task)[1]] == ["policy.when can never act"]
    hj.sweep(idle.set({"policy.when.value": 1}), {"timeline.steps": [2], "policy.when.value": [0.5]})


def test_a_negative_compartment_is_named_with_its_time_and_flow(doses):
    for times in (None, [0, 300]):
        with pytest.warns(RuntimeWarning, match="S becomes negative at time 200, and falls to -500,000.*'vaccination'"):
            hj.simulate(hj.load(doses), times=times)
    with pytest.warns(RuntimeWarning, match="S in south becomes negative at time 20,"):
        hj.simulate(hj.load(doses).replace(initial={"S": {"north": 9e6, "south": 1e5}}, regions=["north", "south"]))
    found, messages = said(lambda: hj.sweep(hj.load(doses), {"parameters.doses": [1000, 4000, 5000]}))
    assert list(found.status) == ["ok", "negative", "negative"]
    assert len(messages) == 1
    assert "2 of 3" in messages[0]
    assert "S becomes negative at time 250" in messages[0]


def test_a_dip_below_zero_between_recorded_times_and_a_rule_that_takes_too_much():
    dip = hj.Study(hj.Model(["I"], [hj.Flow(None, "I", "2 * (t - 2)", "imports")]), {"I": 3}, {}, [0, 5])
    with pytest.warns(
        RuntimeWarning, match="I becomes negative at time 1, and falls to -1: .*'imports'.*negative rate"
    ):
        hj.simulate(dip, times=[0, 5])

    class Greedy(hj.AbstractRule):
        def __call__(self, moment):
            return hj.Decision(state={"S": moment.x.S - 4e5, "R": moment.x.R + 4e5})

    with pytest.warns(RuntimeWarning, match=r"S becomes negative at time (30|29\.9).*a rule"):
        hj.simulate(SIR.replace(policy=Greedy()))


@pytest.mark.parametrize(
    "command", [["simulate"], ["sweep", "--vary", "parameters.doses=4000,5000"]], ids=lambda c: c[0]
)
def test_a_warning_reaches_the_terminal_the_summary_and_the_report(cli, doses, tmp_path, command):
    printed = cli(command[0], doses, *command[1:], "--out", tmp_path / "bad")
    (note,) = json.loads((tmp_path / "bad/summary.json").read_text())["notes"]
    assert printed.count("becomes negative") == 1
    assert f"hybridjax: warning: {note}\n" in printed
    assert "S becomes negative" in (tmp_path / "bad/report.html").read_text()
    assert "warning:" not in cli(command[0], doses, *command[1:], "--set", "initial.S=1e7", "--out", tmp_path / "good")
    assert json.loads((tmp_path / "good/summary.json").read_text())["notes"] == []


DAYS = np.arange(60.0)
LOCKED = reference.sir([0.25, 0.15], [0, 40, 59], DAYS)[1]
KNOWN = hj.Study(hj.SIR, SEEDED, RATES, hj.Timeline(end=90), hj.Schedule([40, 70], beta=[0.15, 0.05]))


def test_a_fit_keeps_a_known_schedule():
    fit = hj.fit(KNOWN, LOCKED, ["beta"], starts=1)
    assert fit.estimates["estimate"].tolist() == pytest.approx([0.25], rel=1e-5)
    assert fit.study.get("policy.schedule.beta").tolist() == [0.15, 0.05]


def test_piecewise_values_replace_a_schedule_aloud_and_keep_its_plans():
    with pytest.warns(RuntimeWarning, match="take the place of those in policy.schedule"):
        fit = hj.fit(KNOWN, LOCKED, {"beta": hj.Free(piecewise=True)}, breakpoints=[40], starts=1)
    expected = reference.sir([0.25, 0.15, 0.05], [0, 40, 70, 90], [90])[1, 0]
    assert hj.simulate(fit.study).total()[-1] == pytest.approx(expected, rel=1e-3)


def test_values_that_change_nothing():
    ruled = KNOWN.replace(timeline=hj.Timeline(end=90, steps=9), policy=[KNOWN.policy, hj.When("I", 9e5, "gamma", 2)])
    free = ["beta", "policy.schedule.beta.1", "policy.when.threshold"]
    fit, (late,) = said(lambda: hj.fit(ruled, LOCKED, free, starts=1))
    assert late.startswith("policy.schedule.beta.1 changes nothing")
    never_reached = fit.estimates.iloc[-1]
    assert never_reached["lower"] == pytest.approx(LOCKED[10:81:10].max(), rel=0.05)
    assert never_reached["upper"] == np.inf
    assert not never_reached["identified"]
    vary = {"parameters.beta": (0.2, 0.3), "policy.when.threshold": (8e5, 9e5)}
    (idle,) = said(lambda: hj.optimize(ruled, vary, starts=2, steps=2))[1]
    assert idle.startswith("policy.when.threshold changes nothing")
    with pytest.warns(
        RuntimeWarning, match="parameters.beta changes nothing: policy.schedule sets beta from the start"
    ):
        hj.sweep(KNOWN.set({"policy.schedule.times": [0, 72]}), {"parameters.beta": [0.2, 0.3]})


def test_a_fit_that_merges_values_says_so_and_one_by_region_starts_by_name():
    two = hj.Study(hj.SIR, {"S": 1e6, "I": {"a": 100, "b": 0}}, RATES | {"beta": 0.25}, [0, 39])
    with pytest.warns(RuntimeWarning, match="initial.I has several values"):
        hj.fit(two, LOCKED[:40], ["initial.I"], starts=1)
    with pytest.warns(RuntimeWarning, match="beta in b changes nothing"):
        fit = hj.fit(two, LOCKED[:40], {"beta": hj.Free({"b": 0.7, "a": 0.2}, by="region")}, starts=1)
    assert fit.estimates["estimate"].tolist() == pytest.approx([0.25, 0.7], rel=1e-4)


def test_a_fitted_file_takes_a_rule_as_it_stands(cli, tmp_path):
    pd.DataFrame({"date": pd.date_range("2020-03-01", periods=40), "ill": LOCKED[:40]}).to_csv(tmp_path / "ill.csv")
    (tmp_path / "mine.toml").write_text(
        'model = "sir"\ntimeline.end = 39\nparameters = { beta = 0.3, gamma = 0.1 }\ninitial = { S = 1e6, I = 100 }\n'
        'fit = { starts = 1, free.beta = true, observations.ill = { file = "ill.csv", column = "ill" } }'
    )
    cli("fit", tmp_path / "mine.toml", "--out", tmp_path)
    with (tmp_path / "fitted.toml").open("a") as file:
        file.write(
            '[policy.lockdown]\nmeasure = "I"\nthreshold = 1000\nparameter = "beta"\nvalue = 0\nmin_duration = 99\n'
        )
    run = hj.simulate(hj.load(tmp_path / "fitted.toml", {"timeline.end": 50}))
    day = np.argmax(LOCKED > 1000)
    assert run.total()[-1] == pytest.approx(LOCKED[day] * np.exp(-0.1 * (50 - day)), rel=1e-3)
    assert hj.load(tmp_path / "fitted.toml", {"timeline.times": [0, 5, 9]}).timeline.steps == 2


@pytest.mark.parametrize(
    ("unit", "frequency", "step"),
    [
        ("years", "YS", 1),
        ("year", "YE", 1),
        ("months", "ME", 1),
        ("weeks", "D", 1 / 7),
        ("Hours", "2h", 2),
        ("years", "QS", 0.25),
    ],
)
def test_dated_data_follow_the_timelines_unit(unit, frequency, step):
    dates = pd.date_range("2000-01-01", periods=12, freq=frequency)
    S, I, _ = reference.sir([0.9 / step], [0, 11 * step], step * np.arange(12), gamma=0.3 / step)
    study = hj.Study(hj.SIR, SEEDED, {"beta": 0.7 / step, "gamma": 0.3 / step}, hj.Timeline(end=11 * step, unit=unit))
    seen = [hj.Observation(pd.Series(I, dates)), hj.Observation(pd.Series(-np.diff(S), dates[1:]), kind="daily")]
    fit = hj.fit(study, seen, ["beta"], starts=1)
    assert fit.estimates["estimate"][0] == pytest.approx(0.9 / step, rel=1e-4)
    assert list(fit.curves["date"]) == [*dates, *dates[1:]]


def test_a_forecast_in_weeks_looks_two_weeks_ahead():
    study = hj.Study(hj.SIR, SEEDED, {"beta": 2, "gamma": 0.7}, hj.Timeline(end=4, unit="weeks"))
    dates = pd.date_range("2020-03-01", periods=40)
    ahead = hj.forecast(study, pd.Series(LOCKED[:26], dates[:26]), ["beta"]).table
    assert list(ahead["date"]) == list(dates[26:])
    np.testing.assert_allclose(ahead["median"], LOCKED[26:40], rtol=1e-2)
