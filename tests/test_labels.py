"""Values go to the region and the stratum that they name, however they are given."""

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybridjax as hj
from hybridjax.study.keys import expanded, unambiguous

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RATES = {"beta": 0.3, "gamma": 0.1}
AGES = hj.Strata(["young", "old"], [[1, 0.5], [0.2, 1]])
TABLE = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], ["young", "old"], list("ABC"))
SHUFFLED = TABLE.iloc[::-1, [2, 0, 1]]
LINE = [("A", "B"), ("B", "C")]


def study(initial=None, parameters=RATES, policy=None, model=hj.SIR, **options):
    return hj.Study(model, initial or {"S": 1e4, "I": 10}, parameters, hj.Timeline(end=4, steps=4), policy, **options)


def full(found, key):
    return np.broadcast_to(unambiguous(found, key), found.shape)


def edges(found):
    return {
        (found.regions[a], found.regions[b]) for a, b in zip(found.network.sources, found.network.targets, strict=True)
    }


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (SHUFFLED, TABLE),
        (SHUFFLED.T, TABLE),
        (SHUFFLED.to_dict(), TABLE),
        (SHUFFLED.T.to_dict(), TABLE),
        (SHUFFLED.stack(), TABLE),
        (SHUFFLED.T.stack(), TABLE),
        (xr.DataArray(SHUFFLED, dims=["age", "place"]).T, TABLE),
        (xr.DataArray(TABLE.to_numpy().T, dims=["region", "stratum"]), TABLE),
        ({"old": SHUFFLED.loc["old"], "young": [1, 2, 3]}, TABLE),
        ({"C": [3, 6], "A": {"old": 4, "young": 1}, "B": [2, 5]}, TABLE),
        (SHUFFLED.loc["young"], [[1, 2, 3]] * 2),
        (SHUFFLED["A"], [[1] * 3, [4] * 3]),
        (SHUFFLED["A"].to_xarray(), [[1] * 3, [4] * 3]),
        ([1, 4], [[1] * 3, [4] * 3]),
        (pd.Series([1, 2, 3]), [[1, 2, 3]] * 2),
    ],
)
def test_every_form_in_every_place(value, expected):
    base = study(regions=list("ABC"), strata=AGES)
    rules = [hj.When("I", 1, "beta", value), hj.Schedule([1, 2], gamma=[0.5, value])]
    built = study({"S": value}, RATES | {"beta": value}, rules, regions=list("ABC"), strata=AGES)
    for key in ["initial.S", "parameters.beta", "policy.when.value", "policy.schedule.gamma.1"]:
        np.testing.assert_array_equal(full(built, key), expected)
    np.testing.assert_array_equal(full(base.set({"initial.S": value}), "initial.S"), expected)
    np.testing.assert_array_equal(full(base.replace(initial={"S": value}), "initial.S"), expected)
    np.testing.assert_array_equal(full(built.set({"policy.when.value": value}), "policy.when.value"), expected)


@pytest.mark.parametrize(
    "rows",
    [
        {"B": [3, 4], "A": [1, 2]},
        pd.DataFrame({"B": [3, 4], "A": [1, 2]}),
        pd.DataFrame({"B": [4, 3], "A": [2, 1]}, index=[2.5, 1]),
        pd.DataFrame({"B": [3, 4], "A": [1, 2]}).T,
        xr.DataArray([[3, 4], [1, 2]], {"region": ["B", "A"], "time": [1, 2.5]}),
    ],
)
def test_a_schedule_by_time_and_region(rows):
    run = hj.simulate(study(policy=hj.Schedule([1, 2.5], gamma=rows), regions=["A", "B"]), substeps=1)
    np.testing.assert_array_equal(run.decisions["gamma"], [[0.1, 0.1], [1, 3], [2, 4]])


def test_thresholds_positions_contacts_and_matrices():
    rule = hj.Protection({"B": 0.2, "A": 0.1}, pd.Series({"B": 0.4, "A": 0.3}), off_threshold={"B": 0.15, "A": 0.05})
    matrix = pd.DataFrame({"A": {"B": 0.5, "A": 0}, "B": {"B": 0, "A": 0}})  # from A to B
    flights = hj.Flights(positions={"B": [3, 4], "A": [1, 2]}, fleet=1000)
    found = study(
        None, {"beta": 1, "p": 0.1, "f": 1}, [rule, flights], hj.SAIRP, network=hj.Network(matrix), regions=["A", "B"]
    )
    assert edges(found) == {("A", "B")}
    assert [found.get(f"policy.protection.{name}").tolist() for name in ("threshold", "step", "off_threshold")] == [
        [0.1, 0.2], [0.3, 0.4], [0.05, 0.15],
    ]  # fmt: skip
    assert found.policy.flights.positions.tolist() == [[1, 2], [3, 4]]
    assert found.replace(regions=["B", "A"]).policy.flights.positions.tolist() == [[3, 4], [1, 2]]
    contacts = pd.DataFrame(AGES.contacts, AGES.names, AGES.names).iloc[::-1]
    np.testing.assert_array_equal(hj.Strata(AGES.names, contacts).contacts, AGES.contacts)
    np.testing.assert_array_equal(hj.Strata(AGES.names, contacts.T.to_dict()).contacts, AGES.contacts)


def test_values_name_the_regions_and_numbers_still_reach_them():
    found = study(
        {"S": pd.Series({"A": 1, "B": 2}), "I": {"B": 4, "A": 3}}, policy=hj.Schedule([1], region=2, beta=[0])
    )
    assert (found.regions, found.initial["I"].tolist()) == (("A", "B"), [3, 4])
    assert found.set({"initial.I.2": 9}).get("initial.I.B") == 9
    assert hj.simulate(found, substeps=1).decisions["beta"][1].tolist() == [0.3, 0]


def test_a_network_in_another_order_keeps_every_value_with_its_name():
    rules = [hj.When("I", [1, 2, 3], "beta", 0.5), hj.Schedule([1], gamma=[[4, 5, 6]])]
    first = study({"S": [1e6, 1e4, 1e2]}, policy=rules, network=hj.Network(nx.DiGraph(LINE)))
    other = hj.Network(nx.DiGraph(LINE[::-1]))
    assert other.regions == ("B", "C", "A")
    for second in [
        first.replace(network=other),
        first.replace(network=other, initial={"S": [1e4, 1e2, 1e6]}),
        first.replace(regions=["C", "A", "B"]),
        first.replace(network=other, regions=["C", "B", "A"]),
    ]:
        keys = ["initial.S.A", "policy.when.threshold.B", "policy.schedule.gamma.0.C"]
        assert ([second.get(key) for key in keys], edges(second)) == ([1e6, 2, 6], set(LINE))
    assert first.replace(network=None, regions=["C", "A"]).initial["S"].tolist() == [1e2, 1e6]


def test_names_reorder_a_graph_and_other_names_rename_it():
    graph = nx.DiGraph([("B", "A")])
    assert edges(study(network=hj.Network(graph), regions=["A", "B"])) == {("B", "A")}
    assert edges(study(network=hj.Network(graph, regions=["A", "B"]))) == {("B", "A")}
    assert edges(study(network=hj.Network(nx.DiGraph([(0, 1)])), regions=[1, 2])) == {("1", "2")}
    renamed = study({"S": [1, 2]}, network=hj.Network(graph), regions=["x", "y"])
    same = nx.DiGraph({"A": [], "B": ["A"]})
    assert edges(renamed) == edges(renamed.replace(network=hj.Network(same))) == {("x", "y")}
    assert edges(renamed.replace(regions=["y", "x"])) == {("x", "y")}


def test_strata_in_another_order():
    first = study({"S": TABLE}, policy=hj.When("I", 1, "beta", {"young": 0.1, "old": 0.2}), strata=AGES)
    second = first.replace(strata=hj.Strata(["old", "young"], [[1, 0.2], [0.5, 1]]))
    assert [second.get(key) for key in ("initial.S.old.B", "policy.when.value.old")] == [5, 0.2]


def test_a_list_that_fits_both_axes_keeps_its_meaning_and_warns_once():
    initial = {"S": {"young": [1, 2], "old": [3, 4]}}
    with pytest.warns(RuntimeWarning, match="parameters.beta is a list.*read by stratum"):
        built = study(initial, RATES | {"beta": [0.3, 0]}, strata=AGES)
    with pytest.warns(RuntimeWarning, match="read by region"):
        changed = built.set({"parameters.beta": [0.3, 0]})
    assert full(built, "parameters.beta").tolist() == [[0.3, 0.3], [0, 0]]
    assert changed.set({"initial.I": 1}).get("parameters.beta").tolist() == [0.3, 0]
    by_name = built.set({"parameters.beta": {"2": 0, "1": 0.3}})
    assert jax.jit(lambda found: found.set({"initial.I": 1}))(by_name).get("parameters.beta").tolist() == [0.3, 0]


def test_labels_in_other_words_are_taken_in_order_with_a_warning():
    with pytest.warns(RuntimeWarning, match="taken in their order"):
        assert study({"S": pd.Series({"pt": 1, "es": 2})}, regions=["Portugal", "Spain"]).get("initial.S.Spain") == 2


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: study({"S": {"A": 1, "Bb": 2}}, regions=["A", "B"]), "Did you mean 'initial.S.B'"),
        (lambda: study({"S": pd.Series({"B": 1})}, regions=["A", "B"]), "no value for the region 'A'"),
        (lambda: study({"S": pd.Series([1, 2], ["A", "A"])}, regions=["A", "B"]), "twice"),
        (lambda: study({"S": {"Young": 1, "Old": 2}}, strata=AGES), "Did you mean 'initial.S.young'"),
        (lambda: study(policy=hj.When("I", {"young": 1, "old": 2}, "beta", 0), strata=AGES), "Unknown region"),
        (lambda: study({"S": {"A": 1, "B": 2}}, network=hj.Network(np.zeros((2, 2)))), "`regions`"),
        (lambda: study(network=hj.Network(nx.Graph([("A", "B")])), regions=["B", "C"]), "change places"),
        (lambda: study({"S": {"A": -1}}), "negative"),
        (lambda: study(policy=hj.Confinement({"A": 1}, off_threshold={"A": 2}), regions=["A"]), "off_threshold"),
        (lambda: study().set({"timeline.end.*": 1}), "is not one"),
    ],
)
def test_bad_labels(build, cause):
    with pytest.raises(hj.InputError, match=cause):
        build()


@pytest.mark.parametrize(
    ("key", "entries"),
    [
        ("policy.schedule.beta", ["0", "1"]),
        ("policy.schedule.gamma", ["0.young", "0.old", "1.young", "1.old"]),
        ("policy.when.threshold", ["St. A", "B"]),
        ("parameters.beta", ["young", "old"]),
        ("initial.S", ["young.St. A", "young.B", "old.St. A", "old.B"]),
        ("initial.S.old", ["St. A", "B"]),
        ("network.weights", ["0", "1"]),
        ("network.mobility", ["S", "I", "R"]),
        ("strata.contacts", ["0.0", "0.1", "1.0", "1.1"]),
    ],
)
def test_a_star_is_every_entry(key, entries):
    by_age = {"young": 0.2, "old": 0.3}
    rules = [hj.Schedule([1, 2], beta=[0.1, 0.2], gamma=[by_age, by_age]), hj.When("I", 5, "beta", 0.5)]
    network = hj.Network(nx.Graph([("St. A", "B")]))
    base = study({"S": [[1, 2], [3, 4]]}, RATES | {"beta": by_age}, rules, network=network, strata=AGES)
    keys = [f"{key}.{entry}" for entry in entries]
    assert list(expanded(base, {f"{key}.*": 0})) == keys
    changed = base.set({key: 10 + at for at, key in enumerate(keys)})
    assert [changed.get(key) for key in keys] == list(range(10, 10 + len(keys)))
    assert [base.set({f"{key}.*": 7}).get(key_) for key_ in keys] == [7] * len(keys)


def test_a_star_in_a_sweep_a_search_and_a_fit():
    def end(run):
        return {"end": run.total()[-1]}

    base = hj.Study(hj.SIR, {"I": 100}, {"beta": 0, "gamma": 1}, [0, 3], hj.Schedule([1, 2], gamma=[1, 1]))
    key, rates = "policy.schedule.gamma.*", np.array([0.2, 0.7])
    found = hj.sweep(base, {key: rates}, measure=end)["end"]
    np.testing.assert_allclose(found, 100 * np.exp(-1 - rates - rates[:, None]), rtol=1e-6)
    assert list(hj.optimize(base, {key: (0.1, 2)}, starts=1).best.values()) == pytest.approx([2, 2], rel=1e-2)
    times = np.linspace(0, 3, 13)
    seen = pd.Series(100 * np.exp(-np.interp(times, [0, 1, 2, 3], [0, 1, 1.2, 1.9])), times)
    np.testing.assert_allclose(hj.fit(base, seen, [key], starts=1).estimates["estimate"], rates, rtol=1e-3)


def test_a_study_file_by_name(tmp_path):
    (path := tmp_path / "study.toml").write_text(
        'model = "sir"\nregions = ["A", "B"]\ntimeline = { end = 4, every = 1 }\n'
        'strata = { names = ["young", "old"], contacts = { old = { old = 4, young = 3 }, young = [1, 2] } }\n'
        "parameters = { beta = { old = 0.2, young = 0.1 }, gamma = { B = 2, A = 1 } }\ninitial = { S = 9 }\n"
        "[policy.plan]\ntimes = [1, 2]\ngamma = { B = [3, 4], A = [1, 2] }\n"
    )
    changes = {"parameters.beta.B": 0.9, "parameters.gamma.A": 5, "initial.I.old.B": 7, "policy.plan.gamma.1.A": 8}
    found = hj.load(path, changes)
    assert found.strata.contacts.tolist() == [[1, 2], [3, 4]]
    assert full(found, "parameters.beta").tolist() == [[0.1, 0.9], [0.2, 0.9]]
    assert full(found, "initial.I").tolist() == [[0, 0], [0, 7]]
    assert found.get("parameters.gamma").tolist() == [5, 2]
    assert found.get("policy.plan.gamma").tolist() == [[1, 3], [8, 4]]


def test_prevalence_through_contacts_stays_in_its_region():
    model = hj.Model(["S", "I"], [hj.Flow("S", "I", "beta * S * mixed(prevalence)")])
    found = study({"S": 90, "I": {"A": 10, "B": 0}}, {"beta": 1}, model=model, strata=AGES, regions=["A", "B"])
    run = hj.simulate(found, times=[1e-6, 4])
    np.testing.assert_allclose((run["I"][0, :, 0] - 10) / 1e-6, [9 * 1.5, 9 * 1.2], rtol=1e-5)
    assert not run["I"][-1, :, 1].any()


@pytest.mark.parametrize(
    ("measure", "scope", "expected"),
    [
        ("gamma * I", "region", [1 * 1 + 4 * 4, 2 * 2 + 5 * 5, 3 * 3 + 6 * 6]),
        (lambda x, p: p.gamma * x.I, "total", 91),
        ("gamma * I / N", "total", 91 / 81),
        ("beta * S * I / N", "region", [0.3 * 20 * i / (20 + i) for i in (5, 7, 9)]),
        ("I / (S + I)", "total", 21 / 81),
        ("S * mixed(I)", "region", 10 * (AGES.contacts @ TABLE.to_numpy()).sum(axis=0)),
    ],
)
def test_a_measure_counts_each_part_at_its_own_rate(measure, scope, expected):
    rule = hj.When(measure, 1, "beta", 0.5, scope=scope)
    found = study({"S": 10, "I": TABLE}, RATES | {"gamma": TABLE}, rule, strata=AGES)
    np.testing.assert_allclose(hj.simulate(found, substeps=4).seen["when_measure"][0], expected, rtol=1e-12)


def test_a_measure_that_is_no_sum_over_strata_warns():
    found = study(
        {"S": 10, "I": TABLE},
        RATES | {"gamma": TABLE},
        hj.When("gamma * S / (S + I) + gamma", 1, "beta", 0.5),
        strata=AGES,
    )
    with pytest.warns(RuntimeWarning, match="no sum over them"):
        hj.simulate(found, substeps=4)


@pytest.mark.parametrize("name", ["arrivals", "departures", "confined", "mobility_S", "margin", "time", "p"])
def test_a_parameters_name_changes_nothing(name):
    def run(name):
        flows = [hj.Flow("S", "I", "beta * S * I / N"), hj.Flow("I", "R", "gamma * I"), hj.Flow(None, "S", name)]
        rules, links = hj.Quarantine(0.01), hj.Network([[0, 1], [1, 0]], 0.1)
        parameters = {"beta": 1.5, "gamma": 0.1, name: [40, 0]}
        found = study({"S": 1e3, "I": [1, 0]}, parameters, rules, hj.Model(list("SIR"), flows), network=links)
        return hj.simulate(found, substeps=1)

    plain, named = run("births"), run(name)
    pd.testing.assert_frame_equal(named.to_pandas(), plain.to_pandas())
    assert named.measures() == plain.measures()
    assert plain.decisions["arrivals"][:, 0].tolist() == [1, 1, 0, 0, 0]
    assert named["I"][-1, 1] > 1


def test_a_rate_may_still_read_confinement():
    model = hj.Model(["I"], [hj.Flow("I", None, "confined * I")])
    run = hj.simulate(study({"I": 1}, {}, hj.Confinement(0.5), model))
    assert run.total()[:: len(run.times) // 4][:3].tolist() == pytest.approx([1, 1, np.exp(-1)])


@pytest.mark.parametrize("name", ["p", "arrivals", "on", "values", "self"])
def test_a_parameters_name_changes_no_cost_sweep_or_fit(name):
    def results(name):
        model = hj.Model(list("SIR"), [hj.Flow("S", "I", f"{name} * S * I / N"), hj.Flow("I", "R", "0.1 * I")])
        free = hj.Study(model, {"S": 1e6, "I": 100}, {name: 0.3}, hj.Timeline(end=56, steps=8))
        ruled = free.replace(policy=hj.When("I / N", 0.01, name, 0.3), cost=hj.Cost(confinement=0.1))
        run = hj.simulate(ruled, times=np.arange(57), substeps=2)
        fit = hj.fit(free, np.asarray(run.total()), {name: hj.Free(piecewise=True)}, breakpoints=[28], starts=1)
        grid = hj.sweep(ruled, {f"parameters.{name}": [0.2, 0.3]})
        return [*run.cost_terms().values(), *fit.estimates["estimate"], *grid["cost"]]

    found = results(name)
    np.testing.assert_array_equal(found, results("beta"))
    np.testing.assert_allclose(found[1:5], [0, 0.5, 0.3, 0.09], rtol=1e-3)
