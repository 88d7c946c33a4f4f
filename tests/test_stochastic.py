"""Gillespie's method and binomial leaps, against exact distributions."""

from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import hybridjax as hj
from hybridjax.models.leap import binomial
from hybridjax.models.poisson import poisson

DRAWS = 200_000


def sir(people, r0, end):
    return hj.Study(hj.SIR, {"S": people - 1, "I": 1}, {"beta": r0, "gamma": 1}, hj.Timeline(end=end, resolution=end))


def exact_final_sizes(people, r0):
    """By following the jump chain from (people - 1, 1) until nobody is infected."""
    sizes, front = np.zeros(people + 1), {(people - 1, 1): 1.0}
    while front:
        following = defaultdict(float)
        for (s, i), chance in front.items():
            if i == 0:
                sizes[people - s] += chance
                continue
            infection = r0 * s / people / (r0 * s / people + 1)
            following[s, i - 1] += chance * (1 - infection)
            if s:
                following[s - 1, i + 1] += chance * infection
        front = following
    return sizes[1:]


def test_final_sizes_match_the_exact_distribution():
    sizes = hj.ensemble(sir(12, 2.0, 200), 8000, solver=hj.Gillespie()).total("R")[:, -1]
    assert (
        stats.chisquare(np.bincount(sizes.astype(int), minlength=13)[1:], 8000 * exact_final_sizes(12, 2.0)).pvalue
        > 0.01
    )


def test_early_extinction_is_one_over_r0():
    sizes = hj.ensemble(sir(500, 2.5, 200), 2000, solver=hj.Gillespie()).total("R")[:, -1]
    assert stats.binomtest(int((sizes < 50).sum()), 2000, 1 / 2.5).pvalue > 0.01


@pytest.mark.parametrize("solver", [hj.Gillespie(), hj.BinomialLeap(0.02)], ids=["gillespie", "leap"])
def test_births_deaths_and_travel_have_the_mean_of_the_ode(solver):
    flows = np.array([[0, 0, 0.1], [0.5, 0, 0], [0.2, 0.3, 0]])
    model = hj.Model(["I"], [hj.Flow(None, "I", "a"), hj.Flow("I", None, "0.2 * I")])
    study = hj.Study(
        model, {"I": [100, 0, 0]}, {"a": [0, 0, 6]}, hj.Timeline(end=2, resolution=1), network=hj.Network(flows)
    )
    system = np.zeros((4, 4))
    system[:3, :3], system[2, 3] = flows - np.diag(flows.sum(axis=0) + 0.2), 6
    last = hj.ensemble(study, 400, solver=solver)["I"][:, -1]
    np.testing.assert_allclose(last.mean(axis=0), (expm(2 * system) @ [100, 0, 0, 1])[:3], rtol=0.03)


@pytest.mark.parametrize("solver", [hj.Gillespie(), hj.BinomialLeap(5.0)], ids=["gillespie", "huge leaps"])
def test_whole_people_are_conserved_with_a_network_and_decisions(solver):
    random = np.random.default_rng(0)
    for _ in range(4):
        parameters = {name: random.uniform(0.1, 1, 5) for name in ["p", "f", "nu", "delta", "phi", "w"]}
        people = {name: random.integers(0, 30, 5).astype(float) for name in "SAI"}
        study = hj.load("scenario-2").replace(initial=people, parameters=parameters | {"beta": 20, "u": 0.2})
        run = hj.simulate(study, solver=solver)
        stocks = np.array([run[name] for name in "SAIRP"])
        assert stocks.min() >= 0
        np.testing.assert_array_equal(stocks, np.round(stocks))
        np.testing.assert_array_equal(stocks.sum(axis=(0, 2)), sum(map(np.sum, people.values())))
        assert (run.decisions["p"][-1] > run.decisions["p"][0]).any()


def test_leaps_follow_the_ode_in_a_large_population():
    study = hj.Study(hj.SIR, {"S": 1e7, "I": 1e4}, {"beta": 0.3, "gamma": 0.1}, hj.Timeline(end=60))
    peak = float(hj.simulate(study, solver=hj.BinomialLeap(0.02)).measures()["peak_infected"])
    assert peak == pytest.approx(1.001e7 * (1 - (1 + np.log(3e7 / 1.001e7)) / 3), rel=5e-3)


def assert_drawn_from(law, draws):
    """The mean, variance and skew, each within 4.5 standard errors; and the share below some quantiles."""
    standard = (np.asarray(draws, float) - law.mean()) / law.std()
    for power, expected in [(1, 0), (2, 1), (3, law.stats("s"))]:
        assert abs(np.mean(standard**power) - expected) < 4.5 * stats.sem(standard**power)
    for level in np.floor(law.mean() + law.std() * np.array([-2, -1, 0, 1, 2])):
        assert stats.binomtest(int(np.sum(np.asarray(draws) <= level)), len(draws), law.cdf(level)).pvalue > 1e-5


@pytest.mark.parametrize("mean", [0.01, 1, 9.99, 10, 30.5, 1e3, 1e5, 1e7, 1e9, 1e12])
def test_poisson_draws_at_every_mean(mean):
    assert_drawn_from(stats.poisson(mean), jax.jit(poisson)(jax.random.key(0), jnp.full(DRAWS, mean, float)))


@pytest.mark.parametrize("mean", [0.01, 30.5, 1e7])
def test_poisson_draws_in_float32(mean):
    with jax.enable_x64(False):
        draws = jax.jit(poisson)(jax.random.key(0), jnp.full(DRAWS, mean, float))
    assert_drawn_from(stats.poisson(mean), draws)


def test_a_poisson_mean_of_nothing_or_of_no_number():
    means = jnp.array([0, np.nan, np.inf])
    np.testing.assert_array_equal(poisson(jax.random.key(0), means), means)


@pytest.mark.parametrize(
    ("count", "chance"), [(5, 0.3), (40, 0.3), (1e7, 0.5), (1e10, 1e-12), (1e10, 2e-9), (1e12, 1e-5), (1e12, 0.999)]
)
def test_binomial_draws_at_large_counts_and_tiny_chances(count, chance):
    draws = binomial(jax.random.key(0), jnp.full(DRAWS, count, float), jnp.full(DRAWS, chance, float))
    assert_drawn_from(stats.binom(int(count), chance), draws)


def test_ten_million_births_a_leap_have_their_variance():
    model = hj.Model(["I"], [hj.Flow(None, "I", "births")])
    study = hj.Study(model, {"I": np.zeros(20_000)}, {"births": 1e7}, hj.Timeline(end=1, resolution=1))
    assert_drawn_from(stats.poisson(1e7), hj.simulate(study, solver=hj.BinomialLeap(1.0))["I"][-1])


def test_too_many_events_is_a_status():
    with pytest.warns(RuntimeWarning, match="binomial"):
        assert hj.simulate(sir(10**6, 50, 10), solver=hj.Gillespie(100)).status == "stalled"
