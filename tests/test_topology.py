import itertools
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.topology_search.gradients import smoothed_objective

REGIONS = hj.load("portugal-regions")
SMALL = hj.Study(
    hj.SIR,
    {"S": [1000, 300, 600], "I": [5, 0, 1]},
    {"beta": [0.4, 0.05, 0.2], "gamma": 0.1},
    hj.Timeline(end=40),
    network=hj.Network(1 - np.eye(3), mobility={"S": 0.05, "I": 0.02}),
)


def test_every_topology_of_portugal(command, tmp_path):
    command("topology", "portugal-regions", "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())
    assert found["evaluated"] == len(pd.read_csv(tmp_path / "topologies.csv")) == 65536
    values = [found[name] for name in ("empty", "complete", "best", "worst")]
    assert values == pytest.approx([13988.9, 69497.6, 13255.7, 79459.6], rel=1e-4)
    assert sorted(found["best_edges"]) == [["Alentejo", "Algarve"], ["Centro", "Lisboa"], ["Lisboa", "Centro"]]
    assert found["better_than_empty"] == 34


def test_the_gradient_search_finds_that_optimum_cheaply():
    found = hj.topology(REGIONS, method="gradient")
    assert found.best == pytest.approx(13255.7, rel=1e-3)
    assert found.simulations < 0.02 * 65536


@pytest.mark.parametrize(
    ("key", "size"), [("network.mobility.I", 1), ("network.weights", 12)], ids=["forward", "reverse"]
)
def test_the_gradient_of_a_model_too_stiff_for_fixed_steps(key, size):
    model = hj.Model(["S", "E", "I"], [hj.Flow("S", "E", "S * I / N"), hj.Flow("E", "I", "200 * E")], infected=["I"])
    network = hj.Network(1 - np.eye(4), mobility={"I": 0.1})
    study = hj.Study(model, {"S": 100, "I": [5, 0, 0, 0]}, {}, hj.Timeline(end=3, resolution=1), network=network)

    def mean_infected(value):
        return float(hj.simulate(study.set({key: value})).measures()["mean_infected"])

    (value,), (gradient,) = smoothed_objective(study, (key,), "mean_infected")(np.full((1, size), 0.5))
    half = np.full(size, 0.5).squeeze()
    assert value == pytest.approx(mean_infected(half), rel=1e-4)
    assert gradient.sum() == pytest.approx((mean_infected(half + 1e-3) - mean_infected(half - 1e-3)) / 2e-3, rel=1e-2)


@pytest.fixture(scope="module")
def by_hand():
    """The mean infected of each subset of the edges, one simulation at a time."""
    pairs = list(zip(SMALL.network.sources + 1, SMALL.network.targets + 1, strict=True))
    return {
        frozenset((str(a), str(b)) for a, b in itertools.compress(pairs, row)): float(
            hj.simulate(SMALL.set({"network.weights": row})).measures()["mean_infected"]
        )
        for row in itertools.product([0.0, 1.0], repeat=6)
    }


def connected(edges):
    graph = nx.DiGraph(list(edges))
    return len(graph) == 3 and nx.is_strongly_connected(graph)


def traffic(edges):
    leaving = {"1": 50.1, "2": 15, "3": 30.02}
    return sum(leaving[start] for start, _ in edges) / (2 * sum(leaving.values()))


@pytest.mark.parametrize("method", ["exhaustive", "gradient", "random"])
@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        ({"keep": [("2", "1")]}, lambda edges: ("2", "1") in edges),
        ({"connected": True}, connected),
        ({"min_traffic": 0.8}, lambda edges: traffic(edges) >= 0.8),
    ],
    ids=["keep", "connected", "traffic"],
)
def test_constraints(by_hand, method, constraint, allowed):
    found = hj.topology(SMALL, method=method, samples=300, **constraint)
    expected = {edges: value for edges, value in by_hand.items() if allowed(edges)}
    tried = {frozenset(found.edges(rank)) for rank in range(len(found.values))}
    assert tried == set(expected) if method == "exhaustive" else tried <= set(expected)
    assert found.best == pytest.approx(min(expected.values()), rel=1e-4)


def test_edge_effects_coupling_and_mobility(by_hand):
    found = hj.topology(SMALL)
    for row in found.edge_effects().itertuples(index=False):
        best, edge = frozenset(found.edges()), frozenset([row[:2]])
        assert row.alone == pytest.approx(by_hand[edge] - by_hand[frozenset()], abs=1e-2)
        assert row.in_best == pytest.approx(by_hand[best | edge] - by_hand[best - edge], abs=1e-2)
    assert found.coupling_curve([0, 1])["best"].tolist() == pytest.approx([found.empty, found.best])
    grid = hj.sweep(found.study, {f"network.mobility.{name}": "0:0.05:6" for name in "SIR"})
    assert found.best_mobility()[1] <= 1.001 * grid["mean_infected"].min()


@pytest.mark.parametrize(
    ("study", "options", "cause"),
    [
        (SMALL.replace(network=None), {}, "has none"),
        (REGIONS, {"keep": [("Norte", "Algarve")]}, "does not have"),
        (SMALL.replace(network=hj.Network(np.tri(3, k=-1))), {"connected": True}, "not connected"),
        (hj.load("cape-verde"), {"method": "exhaustive"}, "72"),
    ],
)
def test_bad_searches(study, options, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.topology(study, **options)
