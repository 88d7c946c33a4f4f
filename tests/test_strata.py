"""Strata on several axes, contact layers and transfers, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
import xarray as xr
from peers import campaign
from scipy.linalg import expm
from scipy.stats import poisson

import hybridjax as hj
from hybridjax.readers.contacts import read_matrix
from hybridjax.readers.labelled import read_labelled
from hybridjax.study.review import review

AXES = {"age": ["young", "adult", "old"], "vaccine": ["no", "yes"]}
REGIONS = ["a", "b"]
FULL = np.arange(1.0, 13).reshape(3, 2, 2)
LABELLED = xr.DataArray(FULL, AXES | {"region": REGIONS})
HOME = np.array([[2.0, 1, 0.5], [0.5, 2, 1], [1, 4, 1]])
"""It is reciprocal for 200, 400 and 100 people."""
PEOPLE = np.array([200.0, 400, 100])
STILL = hj.Model(["S", "I"], [])


def still(people, *transfers, end=10, **options):
    strata = hj.Strata(AXES, transfers=transfers)
    return hj.Study(
        STILL,
        {"S": people},
        options.pop("parameters", {}),
        hj.Timeline(end=end),
        strata=strata,
        regions=REGIONS,
        **options,
    )


def grid(people):
    return np.broadcast_to(people, (6, 2)).reshape(3, 2, 2)


def test_deaths_by_age_in_the_vaccination_study_match_scipy():
    result = hj.simulate(hj.load("vaccination"))
    exact = campaign.deaths_by_age()
    np.testing.assert_allclose(result.to_xarray()["D"][-1].sum(["vaccine", "region"]), exact, rtol=1e-6)
    outcomes = result.outcomes()
    assert [outcomes["deaths"], outcomes["deaths_over_75"]] == pytest.approx([exact.sum(), exact[-1]], rel=1e-6)
    assert 0 < outcomes["days_closed"] < 364 and result["S"].min() > -1e-6


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ({"yes": 2, "no": 1}, np.array([1, 2])[:, None]),
        ([1, 2, 3], np.array([1, 2, 3])[:, None, None]),
        ({"b": 2, "a": 1}, [1, 2]),
        ({"old": {"yes": {"b": 5, "*": 1}, "no": 0}, "*": 0}, np.where(FULL == 12, 5, FULL == 11)),
        ({"adult.yes": 7, "*": 0}, 7 * np.isin(FULL, [7, 8])),
        (LABELLED.transpose("region", "vaccine", "age"), FULL),
        (LABELLED.to_series().sort_index(), FULL),
        (LABELLED.to_series().unstack("age"), FULL),
        (LABELLED.to_series().unstack(["vaccine", "age"]), FULL),
    ],
)
def test_values_go_by_label_on_any_axes(value, expected):
    study = still(value)
    np.testing.assert_array_equal(grid(study.initial["S"]), np.broadcast_to(expected, FULL.shape))
    again = study.replace(strata=hj.Strata({"vaccine": ["yes", "no"], "age": AXES["age"]}))
    assert again.get("initial.S.yes.old.b") == np.broadcast_to(expected, FULL.shape)[2, 1, 1]


def test_keys_and_tables_go_by_label():
    study = still(0).set({"initial.S.old": 1, "initial.S.b.yes": 2, "initial.S.young.no.a": 3})
    assert grid(study.initial["S"]).tolist() == [[[3, 0], [0, 2]], [[0, 0], [0, 2]], [[1, 1], [1, 2]]]
    assert study.get("initial.S.old.a") == 1
    result = hj.simulate(still(LABELLED), times=[0.0])
    table = result.to_pandas()
    assert list(table) == ["time", "stratum", "age", "vaccine", "region", "S", "I"]
    assert table.query("age == 'adult' and vaccine == 'yes' and region == 'b'")["S"].item() == 8
    xr.testing.assert_equal(result.to_xarray()["S"].isel(time=0, drop=True), LABELLED)


def test_a_census_without_an_axis_warns_that_it_is_counted_twice():
    with pytest.warns(RuntimeWarning, match="without the axis vaccine"):
        still(LABELLED.sum("vaccine").to_pandas())


def layered(home=HOME, **options):
    model = hj.Model(list("SIR"), [hj.Flow("S", "I", "beta * risk * mixed(I / N) * S"), hj.Flow("I", "R", "I / 5")])
    strata = hj.Strata(AXES, layers={"home": home, "school": np.diag([6.0, 0, 0])})
    parameters = {"beta": 0.1, "risk": {"no": 1, "yes": 0.2}}
    initial = {"S": {"no": 0.75 * PEOPLE, "yes": 0.25 * PEOPLE}}
    return hj.Study(model, initial, parameters, hj.Timeline(end=10), strata=strata, **options)


def test_layers_add_up_with_weights_that_rules_change():
    def r0(school):
        contacts = HOME + school * np.diag([6.0, 0, 0])
        return np.abs(np.linalg.eigvals(0.1 * 5 * (0.75 + 0.25 * 0.2) * contacts)).max()

    study = layered(policy=hj.Schedule([5], school=[0.25]))
    assert [hj.analyze(study, time=time).r0 for time in (0, 6)] == pytest.approx([r0(1), r0(0.25)])
    assert hj.analyze(study.set({"strata.layers.school.0.0": 3})).r0 == pytest.approx(r0(0.5))


def test_a_matrix_that_is_reciprocal_only_when_transposed_warns():
    review(layered())
    with pytest.warns(RuntimeWarning, match="strata.layers.home fits reciprocity only when it is transposed"):
        review(layered(HOME.T))


def test_ageing_and_waning_match_the_matrix_exponential():
    transfers = hj.Transfer(along="age", per_head="ageing"), hj.Transfer("yes", "no", per_head="0.3", name="waning")
    study = still(LABELLED, *transfers, parameters={"ageing": [0.2, 0.1, 9]})
    ageing = np.array([[-0.2, 0, 0], [0.2, -0.1, 0], [0, 0.1, 0]])
    rates = np.kron(ageing, np.eye(2)) + np.kron(np.eye(3), [[0, 0.3], [0, -0.3]])
    result = hj.simulate(study)
    np.testing.assert_allclose(result["S"][-1], expm(10 * rates) @ FULL.reshape(6, 2), rtol=1e-7)
    assert result.incidence("waning").sum() == pytest.approx(FULL[:, 1].sum() * (1 - np.exp(-3)))


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ({}, np.full((3, 2), 100)),
        ({"among": "age"}, np.outer([1 / 6, 2 / 6, 3 / 6], [100, 100])),
        ({"among": ["age", "region"]}, np.outer([1 / 6, 2 / 6, 3 / 6], [50, 50])),
        ({"order": [["adult", "old"], "young"]}, np.outer([0, 0.4, 0.6], [100, 100])),
    ],
)
def test_doses_are_shared_as_asked(options, given):
    study = still({"no": [1000, 2000, 3000], "yes": 0}, hj.Transfer("no", "yes", people="10", **options))
    np.testing.assert_allclose(grid(hj.simulate(study)["S"][-1])[:, 1], given, atol=1e-6)


def test_a_rollout_goes_in_order_and_stops_when_nobody_is_left():
    rollout = hj.Transfer("no", "yes", people="doses", order=["old", "adult"], name="doses")
    study = still({"no": 100, "yes": 0}, rollout, end=60, parameters={"doses": 10}, outcomes={"given": "count(doses)"})
    result = hj.simulate(study, times=[8.0, 15, 60])
    _, adults, old = result["S"].reshape(3, 3, 2, 2)[:, :, 1, 0].T
    np.testing.assert_allclose([old[0], adults[0], old[1] + adults[1]], [80, 0, 150], atol=1e-5)
    assert old[1] > 99.9
    np.testing.assert_allclose(grid(result["S"][-1])[..., 0], [[100, 0], [0, 100], [0, 100]], atol=1e-5)
    assert result.outcomes()["given"] == pytest.approx(400)

    def by_day_15(doses):
        return hj.simulate(study.set({"parameters.doses": doses}), times=[15.0], substeps=60)["S"][0, 1::2, 0].sum()

    assert jax.grad(by_day_15)(10.0) == pytest.approx(15)


@pytest.mark.parametrize("solver", [hj.Gillespie(), hj.BinomialLeap()])
def test_stochastic_transfers_move_whole_people(solver):
    transfers = (
        hj.Transfer(along="age", per_head="0.1"),
        hj.Transfer("no", "yes", people="50", among="age", name="doses"),
    )
    study = still({"young.no": 5000, "*": 0}, *transfers, outcomes={"given": "count(doses)"})
    result = hj.simulate(study, solver=solver)
    last = grid(result["S"][-1])
    assert last.sum() == 10_000 and result.outcomes()["given"] == last[:, 1].sum() == pytest.approx(1000, rel=0.1)
    np.testing.assert_allclose(last.sum(axis=(1, 2))[:2] / 10_000, poisson.pmf([0, 1], 1), atol=0.02)


def test_r0_is_for_strata_that_have_come_to_rest():
    transfers = [hj.Transfer("no", "yes", per_head="0.03", compartments="S"), hj.Transfer("yes", "no", per_head="0.01")]
    study = layered()
    study = study.replace(
        strata=hj.Strata(AXES, HOME, transfers=transfers), parameters={"beta": 0.1, "risk": {"no": 1, "yes": 0.2}}
    )
    with pytest.warns(RuntimeWarning, match="transfers between strata have come to rest"):
        r0 = hj.analyze(study).r0
    assert r0 == pytest.approx(np.abs(np.linalg.eigvals(0.5 * (0.25 + 0.75 * 0.2) * HOME)).max())


def test_a_value_is_fitted_by_one_axis_to_series_by_label():
    model = hj.Model(["I", "R"], [hj.Flow("I", "R", "gamma * I")])
    study = hj.Study(model, {"I": 50}, {"gamma": 0.2}, [0, 10], strata=hj.Strata(AXES))
    rates = dict(zip(AXES["age"], [0.1, 0.25, 0.4], strict=True))
    observed = {age: hj.Observation(100 * np.exp(-rate * np.arange(11)), stratum=age) for age, rate in rates.items()}
    with pytest.warns(RuntimeWarning, match="R is left empty"):
        found = hj.fit(study, observed, {"gamma": hj.Free(by="age")})
    assert {age: found.study.get(f"parameters.gamma.{age}") for age in rates} == pytest.approx(rates, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n3,4\n",
        "1 2\n3 4\n",
        "x,y\n1,2\n3,4\n",
        "x,1,2\ny,3,4\n",
        ",y,x\ny,4,3\nx,2,1\n",
        "Contacts a day\nage;X;Y\nx;1,0;2,0\ny;3,0;4,0\n",
        '"","V1","V2"\n"1",1,2\n"2",3,4\n',
        "age,x,y,Total\nx,1,2,3\ny,3,4,7\nTotal,4,6,10\n",
        "x\ty\nx\t1\t2\ny\t3\t4\n",
        "person,contact,mean\nx,y,2\nx,x,1\ny,x,3\ny,y,4\n",
    ],
)
def test_a_contact_matrix_is_read_in_any_usual_layout(tmp_path, text):
    (tmp_path / "contacts.csv").write_text(text)
    assert hj.Strata(["x", "y"], read_matrix(tmp_path / "contacts.csv", ["x", "y"])).contacts.tolist() == [
        [1, 2],
        [3, 4],
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("age,n\nyoung,1\nyoung,2\n", "young is repeated"),
        ("age,n\nyoung,1\nadult,\nold,3\n", "line 3: a value is missing"),
        ("age,n\nyoung,1\nadult,many\nold,3\n", "line 3: cannot read 'many'"),
        ("age,n\nyoung,1\nadult,#DIV/0!\nold,3\n", "line 3: cannot read '#DIV/0!'"),
        ("age,n\nyoung,1\nold,3\n", "no value for the age 'adult'"),
        ("age,region,n\nyoung,a,1\nold,b,3\n", "no row for young, b"),
    ],
)
def test_a_bad_table_of_values_is_refused(tmp_path, text, cause):
    (tmp_path / "people.csv").write_text(text)
    with pytest.raises(hj.InputError, match=cause):
        still({"no": read_labelled(tmp_path / "people.csv", ["age", "region"], AXES["age"]), "yes": 0})


def test_a_table_of_values_may_be_long_with_a_title_and_a_total(tmp_path):
    rows = [f"{region.upper()},{age},{count},x" for (age, region), count in LABELLED[:, 0].to_series().items()]
    (tmp_path / "people.csv").write_text("\n".join(["Census", "Region,Age,n,note", *rows, "Total,,33,"]))
    table = read_labelled(tmp_path / "people.csv", ["age", "region"], [*AXES["age"], *REGIONS], "n")
    np.testing.assert_array_equal(grid(still({"no": table, "yes": 0}).initial["S"])[:, 0], FULL[:, 0])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: hj.Strata({"a": ["x", "y"], "b": ["y"]}), "both have the label 'y'"),
        (lambda: hj.Strata({"region": ["x"]}), "that name is taken"),
        (lambda: hj.Strata(AXES, np.eye(4)), r"has shape \(4, 4\)"),
        (lambda: still([1, 2]), "fits vaccine and region"),
        (lambda: still({"yung": 1}), "Did you mean 'initial.S.young'"),
        (lambda: still(1, hj.Transfer("no", "old", per_head="1")), "labels of one axis"),
        (lambda: still(1, hj.Transfer("no", "yess", per_head="1")), "Did you mean 'yes'"),
        (lambda: still(1, hj.Transfer("no", "yes", per_head="1", compartments="R")), "compartment in transfer"),
        (lambda: still(1, hj.Transfer("no", "yes", per_head="speed")), "needs a value for parameters.speed"),
        (lambda: hj.Transfer("no", "yes"), "needs `per_head` or `people`"),
        (lambda: hj.Transfer("no", per_head="1"), "two different labels"),
        (lambda: hj.Transfer("no", "yes", per_head="1", among="age"), "go with `people`"),
    ],
)
def test_bad_strata_are_refused(build, cause):
    with pytest.raises(hj.InputError, match=cause):
        build()
