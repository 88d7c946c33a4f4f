"""The three ways to get the neighbour rate."""

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import hybridjax as hj

FROZEN = {"beta": 0, "p": 0.4, "u": 0.5, "f": 0, "nu": 0, "delta": 0, "phi": 0}


def frozen(susceptible, infected, steps, **options):
    rule = hj.Opposition(1.0, 0.1, **options)
    return hj.Study(hj.SAIRP, {"S": susceptible, "I": infected}, FROZEN, hj.Timeline(end=1, steps=steps), rule)


def rates(*arguments, **options):
    return np.asarray(hj.simulate(frozen(*arguments, **options), substeps=1).seen["opposition_neighbours"][1:])


@pytest.mark.parametrize(("graph", "degree"), [("watts-strogatz", 6), ("newman-watts-strogatz", 7.8)])
def test_the_modes_agree_in_mean_and_variance(graph, degree):
    options = {"graph": graph, "degree": 6, "rewiring": 0.3}
    expected = rates(240.7, 60.2, 1, **options).item()
    sampled, built = (rates(240.7, 60.2, 1500, agents=mode, **options)[:, 0] for mode in ("sampled", "graph"))
    assert expected == pytest.approx(degree * 60 / 300)
    assert stats.ttest_ind(sampled, built).pvalue > 0.01
    assert min(stats.ttest_1samp(draws, expected).pvalue for draws in (sampled, built)) > 0.01
    assert stats.levene(sampled, built).pvalue > 0.01
    assert sampled.var() == pytest.approx(built.var(), rel=0.15)


@pytest.mark.parametrize("mode", ["expected", "sampled", "graph"])
def test_small_and_empty_regions(mode):
    found = rates([0, 0.4, 0, 3, 50], [0, 0.3, 1, 2, 0], 2, agents=mode)
    np.testing.assert_allclose(found, [[0, 0, 0, 2 * 4 / 5, 0]] * 2)


def test_ten_million_people_are_sampled_but_not_built():
    draws = rates(9e6, 1e6, 400, agents="sampled")
    assert draws.mean() == pytest.approx(1, rel=1e-4)
    assert draws.std() == pytest.approx(np.sqrt(1e7 * 5 * 0.02 * 0.1 * 0.9 * 1.98) / 1e7, rel=0.15)
    with pytest.raises(hj.InputError, match="sampled"):
        frozen(9e6, 1e6, 1, agents="graph")


def test_a_generator_of_the_users_own():
    assert rates(30, 10, 1, agents="graph", graph=lambda n, seed: nx.cycle_graph(n)).item() == 2 * 10 / 40
    with pytest.raises(hj.InputError, match="n nodes"):
        hj.Opposition(1, 0.1, agents="graph", graph=lambda n, seed: nx.cycle_graph(3))


def test_the_published_confinement_with_graph_agents():
    reading = {"parameters.p": [0, 0, 0, 0.5, 0.5], "policy.protection.update": "add", "timeline.steps": 21}
    run = hj.simulate(hj.load("scenario-2", reading | {"policy.opposition.agents": "graph"}))
    assert np.round(run.confinement(), 1).tolist() == [[4.8, 14.3]]


def test_an_ensemble_is_its_seeds_run_one_by_one():
    changes = {
        "policy.opposition.agents": "sampled",
        "policy.opposition.rewiring": 0.5,
        "policy.opposition.threshold": 0.45,
    }
    study = hj.load("scenario-3", changes | {"seed": 7})
    runs = hj.ensemble(study, 20)
    np.testing.assert_allclose(runs["I"][17], hj.simulate(study.set({"seed": 24}))["I"], rtol=1e-9, atol=1e-12)
    last = runs.quantiles([0.05, 0.95]).query("time == 50 and region == '2'")["I"]
    np.testing.assert_allclose(last, np.quantile(runs["I"][:, -1, 1], [0.05, 0.95]))
    assert last.iloc[0] < last.iloc[1]
