"""Where a sweep starts, whether its errors then hold, and the faster forms of mixing and travel."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hybridjax as hj
from hybridjax.network import exchange
from hybridjax.simulation.error_control import Level, Solve, fewest_substeps
from hybridjax.sweeps.accuracy import Accuracy
from hybridjax.sweeps.levels import Levels
from hybridjax.sweeps.solving import BatchSolver

CHAIN = hj.Model(
    ["E", "I", "R"], [hj.Flow("E", "I", "fast * E"), hj.Flow("I", "R", "gamma * I")], defaults={"gamma": 0.2}
)


def chain(fast, **more):
    """With one recorded time a unit."""
    timeline = hj.Timeline(end=40, resolution=1)
    return hj.Study(CHAIN, {"E": 1, "I": 1000}, {"fast": fast}, timeline, **more)


def final_infected(result):
    return {"last": result.total()[-1]}


def by_hand(fast, gamma):
    return 1000 * np.exp(-40 * gamma) + fast * (np.exp(-40 * gamma) - np.exp(-40 * fast)) / (fast - gamma)


@pytest.fixture
def solves(monkeypatch):
    """The steps of each solve after the pilot's, with its count of scenarios."""
    found, distinct = [], BatchSolver.distinct

    def spied(solver, scenarios, solve, platform):
        if scenarios.shape[1] > 1:
            found.append((solve.setting, scenarios.shape[1]))
        return distinct(solver, scenarios, solve, platform)

    monkeypatch.setattr(BatchSolver, "distinct", spied)
    return found


# RK4 is stable while the step times the fastest rate is below 2.785.
@pytest.mark.parametrize(("fast", "steps"), [(0.5, [1, 0.5]), (2, [1, 1.5]), (5, [4, 2]), (15, [16, 8])])
def test_a_sweep_starts_at_the_first_stable_steps(solves, fast, steps):
    gammas = np.linspace(0.02, 0.1, 50)
    study = chain(fast).set({"parameters.gamma": 0.1})
    found = hj.sweep(study, {"parameters.gamma": gammas}, measure=final_infected, workers=1)
    assert solves == [(own, 50) for own in steps]
    np.testing.assert_allclose(found["last"], by_hand(fast, gammas), rtol=1e-4)


@pytest.mark.parametrize("fast", [0.9, 2, 5])
def test_each_error_holds_and_is_not_far_too_large(fast):
    gammas = np.random.default_rng(0).uniform(0.05, 0.6, 400)
    study = chain(fast).set({"parameters.gamma": 0.1})
    found = hj.sweep(study, {"parameters.gamma": gammas}, measure=final_infected, atol=1e-30)
    errors = abs(found["last"] / by_hand(fast, gammas) - 1)
    assert set(found.status) == {"ok"} and found.error.max() <= 1e-4
    is_above_rounding = errors > 1e-5
    assert is_above_rounding.sum() > 50
    ratios = (found.error / errors)[is_above_rounding]
    assert ratios.min() > 1 and np.median(ratios) < 3


def test_a_finer_check_spares_a_retry_where_half_its_correction_is_enough(solves):
    # The error of one step a recorded time is about 40 γ⁵ / 120: 1.1e-4 to 1.3e-4 here.
    gammas = np.linspace(0.194, 0.2, 20)
    study = chain(2).set({"parameters.gamma": 0.1})
    found = hj.sweep(study, {"parameters.gamma": gammas}, measure=final_infected, workers=1)
    assert solves == [(1, 20), (1.5, 20)]
    assert (abs(found["last"] / by_hand(2, gammas) - 1) <= found.error).all()
    kept = hj.sweep(study, {"parameters.gamma": gammas}, measure=final_infected, trajectories=2, workers=1)
    np.testing.assert_array_equal(kept.trajectories["I"][:, -1], kept["last"])


@pytest.fixture(scope="module")
def epidemics():
    """SEIR with a lockdown that is decided every fourth day, so that many peak on an odd one."""
    random, count = np.random.default_rng(1), 1500
    beta, onset, gamma = random.uniform([0.25, 1, 0.1], [0.8, 2.4, 0.3], (count, 3)).T
    people, factor, step = np.outer([1e6, 0, 100, 0], np.ones(count)), 1.0, 1 / 32
    peak = people[2]

    def slope(people):
        flows = np.array(
            [factor * beta * people[0] * people[2] / people.sum(axis=0), onset * people[1], gamma * people[2]]
        )
        return -np.diff(flows, axis=0, prepend=0, append=0)

    for day in range(1, 57):
        for _ in range(32):
            first = slope(people)
            second = slope(people + step / 2 * first)
            third = slope(people + step / 2 * second)
            people = people + step / 6 * (first + 2 * second + 2 * third + slope(people + step * third))
        peak = np.maximum(peak, people[2])
        factor = factor if day % 4 else np.where(people[2] > 2000, 0.3, 1)
    rows = {"parameters.beta": beta, "parameters.onset": onset, "parameters.gamma": gamma}
    return rows, {"peak_infected": peak, "final_infected": people[2]}


@pytest.mark.filterwarnings("ignore:.*he recorded times miss the peak")
@pytest.mark.parametrize("start", [(1, 1.5), (2, 1)])
def test_peaks_between_the_checks_times_keep_to_the_tolerance(epidemics, solves, monkeypatch, start):
    def only_that_start(levels, starts=Levels.starts):
        return [level for level in starts(levels) if (level.solve.setting, level.check.setting) == start]

    monkeypatch.setattr(Levels, "starts", only_that_start)
    rows, truth = epidemics
    flows = [hj.Flow("S", "E", "beta * S * I / N"), hj.Flow("E", "I", "onset * E"), hj.Flow("I", "R", "gamma * I")]
    study = hj.Study(
        hj.Model(list("SEIR"), flows),
        {"S": 1e6, "I": 100},
        {"beta": 0.4, "onset": 1.8, "gamma": 0.1},
        hj.Timeline(end=56, every=4, resolution=1),
        hj.When("I", 2000, "beta", 0.3),
    )
    found = hj.sweep(study, rows, design="rows", workers=1)
    assert (solves[0][0], solves[1][0]) == start and set(found.status) == {"ok"}
    errors = np.max([abs(found[name] / truth[name] - 1) for name in truth], axis=0)
    assert np.mean(errors > 1e-4) <= 0.002


def test_a_study_with_a_corner_is_never_checked_by_a_close_step():
    def checks(rate):
        study = hj.Study(hj.Model(["I", "R"], [hj.Flow("I", "R", rate)]), {"I": 9}, {}, hj.Timeline(end=1))
        return [level.check.setting for level in Levels.of(study, hj.Result.measures, Accuracy()).starts()]

    assert checks("I") == [0.5, 1.5, 1, 2, 4, 8]
    assert checks("min(I, 3)") == [0.5, 1, 2, 4, 8]


def test_fixed_steps_find_a_peak_between_their_ends():
    study = chain(0.5, outcomes={"top": "peak(I)"}).set({"initial.E": 1000, "initial.I": 0})
    time = np.log(0.5 / 0.2) / 0.3
    top = 1000 * 0.5 / 0.3 * (np.exp(-0.2 * time) - np.exp(-0.5 * time))
    assert hj.simulate(study, substeps=3).outcomes()["top"] == pytest.approx(top, rel=2e-5)


def test_a_sweep_takes_a_crossing_beside_a_rule_at_decision_times():
    rules = [hj.When("I", 1000, "beta", 0.9), hj.When("I", 2000, "beta", 0.5, timing="crossing", off_threshold=1000)]
    study = hj.Study(hj.SIR, {"S": 1e5, "I": 100}, {"beta": 0.4, "gamma": 0.2}, hj.Timeline(end=56, every=7), rules)
    found = hj.sweep(study, {"parameters.beta": [0.3, 0.4]})
    assert found["final_infected"][1] == pytest.approx(float(hj.simulate(study).total()[-1]), rel=1e-4)


def test_a_scenario_is_solved_alike_in_any_company():
    study, rates = chain(2).set({"parameters.gamma": 0.1}), np.geomspace(0.5, 40, 300)
    options = {"measure": final_infected}
    whole = hj.sweep(study, {"parameters.fast": rates}, **options)
    for rows, more in [(slice(0, 3), {}), (slice(280, None), {"workers": 1})]:
        part = hj.sweep(study, {"parameters.fast": rates[rows]}, **options | more)
        np.testing.assert_array_equal(part["last"], whole["last"][rows])
        np.testing.assert_array_equal(part.error, whole.error[rows])


def test_the_gap_gives_richardsons_error():
    def error_per_gap(solve, check):
        return Level(Solve("fixed", solve), Solve("check", check)).error_per_gap(16)

    for solve, check in [(2, 1), (3, 2), (1, 1.5)]:
        assert error_per_gap(solve, check) * abs(solve**-4 - check**-4) == pytest.approx(solve**-4)


def test_the_fewest_steps_are_found_with_one_solve_each():
    tried = []

    def solved(substeps):
        tried.append(substeps)
        return substeps**-4

    assert fewest_substeps(solved, lambda coarse, fine: coarse - fine < 1e-3) == 8
    assert sorted(tried) == [1, 2, 4, 8, 16]
    assert fewest_substeps(solved, lambda coarse, fine: coarse - fine < 1e-3, most=4) is None


def edges_of(shape, count, random):
    everyone = np.arange(count)
    if shape == "star":
        return np.r_[everyone[1:], 0], np.r_[0 * everyone[1:], 1]
    chance = 0.1 if shape == "sparse" else 0.9
    return np.nonzero((random.random((count, count)) < chance) & (everyone != everyone[:, None]))


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize(("shape", "form"), [("sparse", "_Neighbours"), ("dense", "_Matrix"), ("star", "_Edges")])
def test_each_form_of_travel_matches_the_matrix_exponential(shape, form, groups):
    count, random = 40, np.random.default_rng(0)
    sources, targets = edges_of(shape, count, random)
    weights, regions = random.uniform(0, 0.02, len(sources)), [f"r{number}" for number in range(count)]
    network = hj.Network.from_edges(regions, sources, targets, weights)
    assert type(exchange.exchange_for(exchange.for_a_table(network), in_a_batch=True)).__name__ == form
    first = random.uniform(0, 100, (groups, count))
    study = hj.Study(
        hj.Model(["I", "R"], [hj.Flow("I", "R", "gamma * I")]),
        {"I": first.squeeze()},
        {"gamma": 0.1},
        hj.Timeline(end=10, resolution=1),
        network=network,
        strata=hj.Strata(["young", "old"]) if groups > 1 else None,
        outcomes={"there": "final(I, r1)"},
    )
    matrix = np.zeros((count, count))
    matrix[targets, sources] = weights
    spread = first @ expm(10 * (matrix - np.diag(matrix.sum(axis=0)))).T
    found = hj.sweep(study, {"parameters.gamma": [0.05, 0.1]})
    np.testing.assert_allclose(found["there"], spread[:, 1].sum() * np.exp([-0.5, -1]), rtol=1e-4)
    if groups > 1:
        np.testing.assert_allclose(hj.simulate(study, substeps=4)["I"][-1], spread / np.e, rtol=1e-5)


def test_networks_of_one_size_are_alike_to_jax():
    regions, sources = [f"r{number}" for number in range(20)], np.arange(1, 20)
    chain, star = (hj.Network.from_edges(regions, sources, targets) for targets in (sources - 1, 0 * sources))
    assert jax.tree.structure(chain) == jax.tree.structure(star)


def test_layers_are_summed_rightly_whichever_weights_are_swept_or_given_by_place():
    random, ages = np.random.default_rng(0), [f"age{number}" for number in range(8)]
    layers = {
        name: (matrix := random.uniform(0, 0.1, (8, 8))) + matrix.T for name in ("home", "work", "shop", "school")
    }
    by_age = random.uniform(0, 1, 8)
    study = hj.Study(
        hj.Model(["S", "I"], [hj.Flow("S", "I", "0.5 * mixed(I / N) * S"), hj.Flow("I", "S", "I / 3")]),
        {"S": 990, "I": 10},
        {"home": 0.7, "school": dict(zip(ages, by_age, strict=True))},
        hj.Timeline(end=20),
        strata=hj.Strata(ages, layers=layers),
        regions=["north", "south"],
    )

    def by_scipy(work):
        contacts = 0.7 * layers["home"] + work * layers["work"] + layers["shop"] + by_age[:, None] * layers["school"]
        solved = solve_ivp(
            lambda _, ill: 0.5 * contacts @ ill / 1000 * (1000 - ill) - ill / 3, (0, 20), np.full(8, 10.0), rtol=1e-10
        )
        return 2 * solved.y[:, -1].sum()

    found = hj.sweep(study, {"parameters.work": [0, 1, 2]})
    np.testing.assert_allclose(found["final_infected"], [by_scipy(work) for work in (0, 1, 2)], rtol=1e-4)
    assert hj.simulate(study).total()[-1] == pytest.approx(by_scipy(1), rel=1e-6)
