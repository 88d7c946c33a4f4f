"""The network studies, against independently computed values; and large or regular networks."""

import jax
import numpy as np
import pandas as pd
import pytest

import hybridjax as hj

ISLANDS = hj.load("cape-verde")
STRONG = {"network.mobility": {"S": 0.2, "I": 0.3, "C": 0.1, "A": 0.3}}


def test_each_portuguese_region_alone_reaches_its_own_peak():
    infected = np.asarray(hj.simulate(hj.load("portugal-regions").replace(network=None), times=np.arange(1, 201))["I"])
    peaks = [infected[:last, region].max() for region, last in enumerate([200, 199, 199, 184, 194, 186])]
    np.testing.assert_allclose(peaks, [13778.36, 3026.47, 9382.55, 456.20, 220.54, 122.56], rtol=5e-5)


def test_the_four_published_values_of_r0():
    national = {"beta": 0.752, "eta_C": 0.015, "Lambda": 10724, "mu": 1 / 69.54}
    study = hj.Study(hj.SICA, {"S": 323911, "I": 61}, ISLANDS.parameters | national, [0, 1])
    assert hj.analyze(study).r0 == pytest.approx(4.0983, abs=5e-5)
    alone = hj.analyze(ISLANDS).regions
    assert [alone[name].r0 for name in ("Sal", "Fogo", "Santiago")] == pytest.approx([0.914, 1.371, 7.312], abs=1e-3)


@pytest.mark.parametrize(("changes", "level"), [({"network.weights": 0}, 9554.66), ({}, 9637.30), (STRONG, 9646.84)])
def test_the_islands_final_levels(changes, level):
    assert hj.simulate(ISLANDS.set(changes)).total()[-1] == pytest.approx(level, abs=0.006)


def test_tuberculosis_r0_and_seasons():
    study = hj.load("tuberculosis")
    expected = 8 * 0.02 / ((1 / 70 + 0.02 + 0.05) * (1 / 70 + 0.2 + 1))
    assert hj.analyze(study).regions["high burden"].r0 == pytest.approx(expected)
    seasonal, closed = (np.asarray(hj.simulate(s)["L"][:, 1]) for s in (study, study.set({"network.weights": 0})))
    np.testing.assert_allclose(seasonal[:11], closed[:11])  # the first season starts at 0.5
    assert seasonal[-1] > 2 * closed[-1]


def test_coupling_brings_regions_into_step():
    study = hj.load("tuberculosis").replace(policy=None)
    spread = hj.sweep(study.set({"network.mobility": 1}), {"network.weights": [0, 1, 30]}, measure=hj.synchrony)[
        "spread"
    ]
    assert 1 >= spread[0] > spread[1] > 5 * spread[2] > 0


def test_a_lattice_solves_the_heat_equation():
    x, y = np.meshgrid((np.arange(24) + 0.5) / 24, (np.arange(12) + 0.5) / 24, indexing="ij")
    mode = (np.cos(np.pi * x) * np.cos(2 * np.pi * y)).ravel()
    network = hj.lattice((24, 12), {"S": 0.01}, spacing=1 / 24)
    run = hj.simulate(hj.Study(hj.SIR, {"S": 1 + mode}, {"beta": 0, "gamma": 0}, [0, 1], network=network))
    np.testing.assert_allclose(run["S"][-1], 1 + mode * np.exp(-0.01 * 5 * np.pi**2), atol=2e-3)
    assert len(hj.lattice([4, 5], periodic=True).sources) == 80


def test_a_large_network_makes_no_matrix():
    size, random = 10_000, np.random.default_rng(0)
    network = hj.Network.from_edges(range(size), *random.integers(size, size=(2, 100_000)), 1e-3)
    study = hj.Study(hj.SIR, {"S": 1000, "I": 1}, {"beta": 0.3, "gamma": 0.1}, [0, 7], network=network)
    run = jax.jit(lambda study: hj.simulate(study, times=[7], substeps=7).total("S", "I", "R"))
    assert run.lower(study).compile().memory_analysis().temp_size_in_bytes < size**2
    assert run(study).item() == pytest.approx(1001 * size)


FLOWS = [[-0.5, 0, 0.25], [0.5, -1200, 0], [0, 1200, -0.25]]
TABLES = {
    "list": "from,to,rate\nNA,01,0.5\n01,Évora,1200\nÉvora,NA,0.25\n",
    "continental": "Trips\n\nTrips ; Destination ; ORIGIN\n"
    "0,5;01;NA\n1.200;évora;01\n0,25;NA;Évora\n9;NA;NA\n;01;Évora\nSource: us",
    "matrix": "from \\ to,NA,01,Évora,Total\nNA,7,0.5,0,7.5\n01,,0,1200,1200\nÉvora,0.25,-,0,0.25\nTotal,1,1,1,1\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("form", TABLES)
def test_mobility_files(tmp_path, form, encoding):
    (tmp_path / "trips.csv").write_text(TABLES[form], encoding=encoding)
    (tmp_path / "study.toml").write_text(
        'model = "sir"\ntimeline.end = 1\nparameters = { beta = 0, gamma = 0 }\n'
        'initial.S = 1\nnetwork.file = "trips.csv"'
    )
    study = hj.load(tmp_path / "study.toml")
    assert [name.casefold() for name in study.regions] == ["na", "01", "évora"]
    np.testing.assert_allclose(study.network.matrix, FLOWS)


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ({"from": "aa", "to": "bb", "n": [1, 2]}, {}, "repeated.*sum_rows"),
        ({"from": "ab", "to": "cc", "n": [1, -2]}, {}, "line 3.*negative"),
        ({"from": "ab", "to": "cc", "n": [1, "many"]}, {}, "line 3.*'many'"),
        ({"x": "ab", "y": "cc"}, {}, "origin"),
        ({"from": "ab", "to": "cc", "n": [1, 2], "km": [3, 4]}, {}, "weight"),
        ({"from": "ab", "to": "cc"}, {"regions": ["a", "b"]}, "'c'"),
    ],
)
def test_bad_mobility_tables(rows, options, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.read_network(pd.DataFrame({name: list(column) for name, column in rows.items()}), **options)
