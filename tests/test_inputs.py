"""Series that rates read, against their integrals."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import hybridjax as hj

FILLING = hj.Model(["I"], [hj.Flow(None, "I", "arriving", "arrivals")])
TIMES, VALUES = [0, 1.3, 1.31, 4, 10], np.array([1.0, 500, 2, 6, 0])
FILE = """
model = { compartments = ["I"], flows = [{ to = "I", rate = "arriving" }] }
regions = ["north", "south"]
timeline = { date = 2021-03-01, end = 14 }
initial.I = 0
inputs.arriving = { file = "data.csv", %s }
"""


def filling(series, timeline=None, **options):
    return hj.Study(
        FILLING, {}, {}, timeline or hj.Timeline(end=10, resolution=5), inputs={"arriving": series}, **options
    )


@pytest.mark.parametrize(
    ("interpolation", "weights"), [("step", np.diff(TIMES, append=10)), ("linear", np.trapezoid(np.eye(5), TIMES))]
)
def test_a_series_is_integrated_exactly_and_differentiated(interpolation, weights):
    study = filling(hj.Input(VALUES, TIMES, interpolation=interpolation))

    def last(values, substeps):
        return hj.simulate(study.set({"inputs.arriving.values": values}), substeps=substeps)["I"][-1, 0]

    assert last(VALUES, None) == pytest.approx(weights @ VALUES)
    np.testing.assert_allclose(jax.grad(last)(VALUES, 1), weights, atol=1e-12)
    grid = hj.sweep(
        study,
        {"inputs.arriving.scale": [1, 2], "inputs.arriving.values.3": [6, 7]},
        measure=lambda run: {"I": run["I"][-1, 0]},
    )
    np.testing.assert_allclose(grid["I"], np.outer([1, 2], weights @ VALUES + [0, weights[3]]))


def test_a_sweep_is_accurate_when_the_knots_are_its_recorded_times():
    days = np.arange(20.0)
    rates = 1 + np.sin(days)
    model = hj.Model(["I"], [hj.Flow("I", None, "speed * rate * I")])
    timeline = hj.Timeline(end=20, resolution=1)
    study = hj.Study(model, {"I": 1e9}, {"speed": 1}, timeline, inputs={"rate": pd.Series(rates, days)})
    grid = hj.sweep(study, {"parameters.speed": [0.1, 0.5]})
    np.testing.assert_allclose(grid["final_infected"], 1e9 * np.exp(-np.array([0.1, 0.5]) * rates.sum()), rtol=1e-4)


def test_dated_columns_go_by_label_and_follow_the_calendar():
    table = pd.DataFrame({"b": [1, np.nan, 3], "a": [10, 20, 0]}, pd.date_range("2021-03-01", periods=3, freq="7D"))
    study = filling(table, hj.Timeline(end=3, unit="weeks", date="2021-03-01"), regions=["a", "b"])
    np.testing.assert_allclose(hj.simulate(study)["I"][-1], [30, 5])
    np.testing.assert_allclose(hj.simulate(study.replace(regions=["b", "a"]))["I"][-1], [5, 30])
    np.testing.assert_allclose(
        hj.simulate(study.set({"timeline.date": "2021-03-08", "timeline.end": 2}))["I"][-1], [20, 4]
    )
    assert study.get("inputs.arriving.values.2.b") == 3


def test_rules_read_and_scale_an_input():
    rule = hj.When("arriving + I", 25, "arriving", 0.5, timing="crossing")
    study = filling(hj.Input([10, 4], [0, 6]), policy=rule)
    assert hj.simulate(study)["I"][-1, 0] == pytest.approx(15 + 4.5 * 5 + 4 * 2)


def test_an_input_inside_a_sudden_rate_and_in_a_plain_vector_field():
    ramp = hj.Input([0, 10], [0, 10], interpolation="linear")
    model = hj.Model(["I"], [hj.Flow(None, "I", "min(arriving, 3) * after(1)")])
    study = hj.Study(model, {}, {}, hj.Timeline(end=10, resolution=10), inputs={"arriving": ramp})
    assert hj.simulate(study, substeps=1)["I"][-1, 0] == pytest.approx(4 + 21)
    plain = hj.Study(lambda t, x, p: p.arriving, 0.0, {}, [0, 10], inputs={"arriving": ramp})
    assert hj.simulate(plain).states[-1] == pytest.approx(50)


def test_stochastic_runs_analysis_and_fits_read_inputs():
    series = hj.Input([1000, 3000], [0, 10], interpolation="linear")
    for solver in (hj.Gillespie(), hj.BinomialLeap()):
        assert hj.simulate(filling(series), solver=solver)["I"][-1, 0] == pytest.approx(20_000, rel=0.03)
    beta = hj.Input([0.3, 0.15], [0, 20])
    study = hj.Study(hj.SIR, {"S": 1e9, "I": 1}, {"gamma": 0.1}, [0, 40], inputs={"beta": beta})
    assert [hj.analyze(study, time=time).r0 for time in (0, 25)] == pytest.approx([3, 1.5])
    days = np.arange(41.0)
    infected = np.exp(0.2 * np.minimum(days, 20) + 0.05 * np.maximum(days - 20, 0))
    found = hj.fit(study.set({"inputs.beta.scale": 0.9}), infected, ["inputs.beta.scale"])
    assert found.estimates["estimate"][0] == pytest.approx(1, rel=1e-3)
    np.testing.assert_allclose(found.reproduction["R"].iloc[[5, 30]], [3, 1.5], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "data"),
    [
        ('interpolation = "step"', "date,south,north\n2021-03-01,1,10\n2021-03-08,2,20\n"),
        (
            'column = { north = "N", south = "S" }',
            "date;N;S;x\n01/03/2021;10;1;9\n08/03/2021;20;2;9\n15/03/2021;0;0;9\n",
        ),
        ('column = "n", by = "area"', "area,day,n\nnorth,0,10\nsouth,0,1\nnorth,7,20\nsouth,7,2\n"),
        ('by = "area", where.kind = "a"', "area,kind,2021-03-01,2021-03-08\nnorth,a,10,20\nsouth,a,1,2\nsouth,b,5,5\n"),
    ],
)
def test_a_file_gives_a_series_for_each_region(tmp_path, options, data):
    (tmp_path / "data.csv").write_text(data)
    (tmp_path / "study.toml").write_text(FILE % options)
    np.testing.assert_allclose(hj.simulate(hj.load(tmp_path / "study.toml"))["I"][-1], [210, 21])
    changed = hj.load(tmp_path / "study.toml", {"inputs.arriving.values.1.north": 0, "inputs.arriving.scale": 2})
    np.testing.assert_allclose(hj.simulate(changed)["I"][-1], [140, 42])


def test_the_data_are_part_of_what_is_stored(cli, tmp_path):
    (tmp_path / "study.toml").write_text(FILE % 'column = "n"')
    hashes = []
    for value in (1, 2):
        (tmp_path / "data.csv").write_text(f"date,n\n2021-03-01,{value}\n2021-03-08,0\n")
        cli("simulate", tmp_path / "study.toml", "--out", tmp_path / "run")
        summary = json.loads((tmp_path / "run/summary.json").read_text())
        assert summary["final_infected"] == pytest.approx(14 * value)
        hashes.append(summary["data_hash"]["data.csv"])
    assert hashes[0] != hashes[1]
    study = hj.load(tmp_path / "run/study.toml")
    hj.sweep(study, {"initial.I": [0]}, store=tmp_path / "parts")
    with pytest.raises(hj.InputError, match="study"):
        hj.sweep(study.set({"inputs.arriving.values.0": 3}), {"initial.I": [0]}, store=tmp_path / "parts")


def test_a_series_that_does_not_cover_the_run_warns():
    with pytest.warns(RuntimeWarning) as said:
        result = hj.simulate(filling(hj.Input([1, 2], [2, 3])))
    assert [str(one.message)[:31] for one in said] == [
        "inputs.arriving starts at time ",
        "inputs.arriving ends at time 3,",
    ]
    assert result["I"][-1, 0] == pytest.approx(3 + 14)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: filling(pd.Series([1.0], pd.to_datetime(["2021-01-01"]))), "give timeline.date"),
        (lambda: filling([1, 2]), r"inputs.arriving: .* Input\(values, times\)"),
        (lambda: hj.Input([1, 2], [0]), "needs a value for each"),
        (lambda: hj.Input([1, 2], [1, 0]), "must be increasing"),
        (lambda: hj.Input([1, 2], ["2021-01-01", "soon"]), "numbers, or dates"),
        (lambda: hj.Input([1], [0], interpolation="cubic"), "Unknown interpolation"),
        (lambda: filling(hj.Input([1], [0]), policy=hj.Schedule([1], arriving=[2])), "follows its data"),
        (lambda: filling(hj.Input([1], [0])).replace(parameters={"arriving": 1}), "both in parameters and in inputs"),
        (lambda: filling(pd.DataFrame({"a": [1], "c": [2]}), regions=["a", "b"]), "Unknown region"),
    ],
)
def test_bad_inputs_are_refused(build, cause):
    with pytest.raises(hj.InputError, match=cause):
        build()
