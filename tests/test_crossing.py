"""Rules that switch at the instant of crossing, against closed forms, SciPy's events and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from peers import distancing
from scipy.integrate import solve_ivp

import hybridjax as hj

ON, OFF = "policy.distancing.threshold", "policy.distancing.off_threshold"
GROWTH = hj.Model(["I"], [hj.Flow(None, "I", "r * I", "new"), hj.Flow("I", None, "0.1 * I")])
HALVING = np.log(2) / 0.1
OUTCOMES = {"on": "time_on(when)", "switches": "switches(when)", "peak": "peak(I)", "last": "final(I)"}


def sawtooth(initial=10, end=100, **options):
    """I grows at the rate 0.2 up to 100, and falls at the rate 0.1 while the rule is on."""
    rule = hj.When("I", 100, "r", 0, **{"off_threshold": 50, "timing": "crossing"} | options)
    return hj.Study(GROWTH, {"I": initial}, {"r": 0.3}, hj.Timeline(end=end), rule, outcomes=OUTCOMES)


def sawtooth_times(down=HALVING):
    """While it is on for `down`, I falls by what half that time restores."""
    times = np.log(10) / 0.2 + np.cumsum([0, *[down, down / 2] * 40])
    return times[times < 100]


def test_three_years_of_distancing_match_scipys_events():
    study = hj.load("distancing", {OFF: 15})
    result, exact = hj.simulate(study), distancing.solve(35, 15)
    switches = result.switches_to_pandas()
    assert len(exact.switch_times) >= 20
    np.testing.assert_allclose(switches["time"], exact.switch_times, rtol=0, atol=1e-4)
    assert list(switches["on"]) == [1, 0] * (len(switches) // 2) + [1] * (len(switches) % 2)
    found = result.outcomes()
    assert found["switches"] == len(exact.switch_times)
    np.testing.assert_allclose([found[name] for name in exact._fields[:3]], exact[:3], rtol=1e-6)
    np.testing.assert_allclose(np.ravel(result.confinement())[: len(switches)], switches["time"])


@pytest.mark.parametrize(
    ("mode", "substeps"), [(jax.jacfwd, None), pytest.param(jax.jacrev, 4, marks=pytest.mark.long)]
)
def test_gradients_in_both_thresholds_match_finite_differences(mode, substeps):
    study = hj.load("distancing")

    def outcomes(levels):
        found = hj.simulate(study.set({ON: levels[0], OFF: levels[1]}), substeps=substeps).outcomes()
        return jnp.stack([found[name] for name in distancing.Run._fields[:3]])

    levels = np.array([35.0, 15.0])
    ends = np.array([[distancing.solve(*levels + way * step)[:3] for way in (1, -1)] for step in 1e-4 * np.eye(2)])
    expected = (ends[:, 0] - ends[:, 1]).T / 2e-4
    np.testing.assert_allclose(jax.jit(mode(outcomes))(levels), expected, rtol=1e-3, atol=1e-6)


def test_each_region_switches_by_itself_and_one_that_starts_above_starts_on():
    result = hj.simulate(sawtooth({"a": 10, "b": 10, "c": 400}))
    times = {region: rows["time"] for region, rows in result.switches_to_pandas().groupby("region")}
    np.testing.assert_allclose(times["a"], sawtooth_times(), atol=1e-5)
    np.testing.assert_allclose(times["b"], sawtooth_times(), atol=1e-5)
    np.testing.assert_allclose(times["c"][:3], np.cumsum([0, np.log(8) / 0.1, np.log(2) / 0.2]), atol=1e-5)
    assert result.parameter("r")[1].tolist() == [0.3, 0.3, 0]


def test_regions_that_cross_together_each_have_their_own_gradient():
    study = sawtooth({"a": 10, "b": 10}, end=15)

    def time_on(level):
        return hj.simulate(study.set({"policy.when.threshold": level})).outcomes()["on"]

    # Each is on from log(level / 10) / 0.2 to the end, and time_on is their mean.
    np.testing.assert_allclose(jax.grad(time_on)(jnp.full(2, 100.0)), -1 / (0.2 * 100) / 2, rtol=1e-4)


def test_a_minimum_duration_holds_and_has_a_gradient():
    study = sawtooth(off_threshold=None, min_duration=10.0)
    np.testing.assert_allclose(hj.simulate(study).switches_to_pandas()["time"], sawtooth_times(down=10), atol=1e-5)

    def outcomes(values):
        changed = study.set({"policy.when.min_duration": values[0], "policy.when.threshold": values[1]})
        found = hj.simulate(changed, substeps=2).outcomes()
        return jnp.stack([found["on"], found["peak"]])

    # Six whole periods on. The peak is the threshold itself, at a corner that moves with it.
    np.testing.assert_allclose(jax.jacfwd(outcomes)(jnp.array([10.0, 100.0])), [[6, 0], [0, 1]], atol=1e-4)


def test_chattering_ends_in_a_status_with_advice(cli, tmp_path):
    study = sawtooth(off_threshold=None)
    with pytest.warns(RuntimeWarning, match="off_threshold or a min_duration"):
        result = hj.simulate(study)
    assert result.status == "chattering"
    assert np.isnan(result["I"][-1]).all() and np.isnan(result.outcomes()["on"])
    with pytest.warns(RuntimeWarning, match='1 of 2 scenario.* "chattering"'):
        grid = hj.sweep(sawtooth(), {"policy.when.off_threshold": [50, 100]})
    assert list(grid.status) == ["ok", "chattering"]


def test_a_crossing_and_return_within_one_step_is_seen():
    def field(t, x, p):
        return jnp.array([x[1], -x[0], p.a])

    rule = hj.When(lambda x, p: x[0], 0.999, "a", 1, update="set", timing="crossing")
    study = hj.Study(field, [0.0, 1.0, 0.0], {"a": 0}, hj.Timeline(end=3, resolution=3), rule)
    exact = np.pi - 2 * np.arcsin(0.999)
    assert hj.simulate(study).states[-1, 2] == pytest.approx(exact, rel=1e-5)
    assert hj.simulate(study, substeps=11).states[-1, 2] == pytest.approx(exact, rel=0.01)


def test_vmap_and_sweep_follow_each_scenario():
    study, lows = sawtooth(), np.array([20.0, 50.0, 80.0])
    expected = []
    for low in lows:
        times = sawtooth_times(down=np.log(100 / low) / 0.1)
        edges = np.append(times, [100] * (len(times) % 2))
        expected.append((np.sum(edges[1::2] - edges[::2]), len(times)))
    mapped = jax.vmap(lambda low: hj.simulate(study.set({"policy.when.off_threshold": low})).outcomes())(lows)
    grid = hj.sweep(study, {"policy.when.off_threshold": lows})
    for found in (mapped, grid):
        np.testing.assert_allclose(np.transpose([found["on"], found["switches"]]), expected, rtol=1e-4)
        np.testing.assert_allclose(found["peak"], 100, rtol=1e-4)


def test_crossings_mix_with_schedules_and_timed_rules():
    """The schedule doubles growth at day 5. The timed rule halves it from the first decision above 60."""
    policy = hj.Policy(
        hj.Schedule([5], r=[0.5]),
        hj.When("I", 100, "r", 0, off_threshold=50, timing="crossing"),
        late=hj.When("t", 9.5, "r", 0.5),
    )
    study = hj.Study(GROWTH, {"I": 10}, {"r": 0.3}, hj.Timeline(end=22, every=1), policy)
    result = hj.simulate(study)
    first = 5 + (np.log(10) - 1) / 0.4
    expected = [first, 10, first + np.log(2) / 0.1, first + np.log(2) / 0.1 + np.log(2) / 0.15]
    np.testing.assert_allclose(result.switches_to_pandas()["time"], expected, atol=1e-5)
    decisions = result.decisions_to_pandas().set_index("time")["r"]
    assert [decisions[time] for time in (4, 5, 9, 16)] == [0.3, 0.5, 0, 0.25]


def test_confinement_on_a_network_matches_scipy():
    travel = hj.Network([[0, 1], [1, 0]], 0.05)
    rule = hj.Confinement(0.05, off_threshold=0.02, timing="crossing")
    initial = {"S": [990, 1000], "I": [10, 0]}
    study = hj.Study(hj.SIR, initial, {"beta": [0.4, 0.15], "gamma": 0.1}, hj.Timeline(end=80), rule, network=travel)

    def slope(_, x, mobility):
        S, I, _ = people = x.reshape(3, 2)
        new = np.array([0.4, 0.15]) * S * I / people.sum(axis=0)
        return (np.array([-new, new - 0.1 * I, 0.1 * I]) + mobility * (people[:, ::-1] - people)).ravel()

    t, x, times = 0, np.array([990.0, 1000, 10, 0, 0, 0]), []
    for mobility, level in [(0.05, 0.05), (0, 0.02)]:

        def event(_, x, __, level=level):
            return (x[2:4] / x.reshape(3, 2).sum(axis=0)).max() - level

        event.terminal = True
        found = solve_ivp(slope, (t, 80), x, "DOP853", args=(mobility,), events=event, rtol=1e-11, atol=1e-11)
        t, x = found.t[-1], found.y[:, -1]
        times.append(t)
    result = hj.simulate(study)
    np.testing.assert_allclose(result.confinement()[0], times, atol=1e-5)
    assert result.switches_to_pandas()["region"][0] == "all"
    assert result.cost_terms()["confinement"] == pytest.approx((times[1] - times[0]) / 80)


def test_fit_finds_both_thresholds():
    times = np.arange(0, 41.0)
    truth = hj.simulate(sawtooth(end=40), times=times)["I"][:, 0]
    guess = sawtooth(end=40).set({"policy.when.threshold": 90, "policy.when.off_threshold": 47})
    found = hj.fit(guess, pd.Series(truth, times), ["policy.when.threshold", "policy.when.off_threshold"], prior=False)
    np.testing.assert_allclose(found.estimates["estimate"], [100, 50], rtol=1e-3)
    assert found.study.outcomes == guess.outcomes


def test_optimize_finds_the_threshold_of_least_cost():
    def cost(result):
        outcomes = result.outcomes()
        return outcomes["on"] + outcomes["peak"] / 20

    # The cost is 15 - log(T / 10) / 0.2 + T / 20, which is least at T = 100.
    study = sawtooth(end=15, off_threshold=1).set({"policy.when.threshold": 60})
    found = hj.optimize(study, {"policy.when.threshold": (40, 180)}, cost=cost, starts=2)
    assert found.best["policy.when.threshold"] == pytest.approx(100, rel=0.01)
    assert found.cost == pytest.approx(20 - np.log(10) / 0.2, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: sawtooth(delay=2), "with a delay"),
        (lambda: sawtooth(update="multiply"), "takes a step at each decision"),
        (lambda: sawtooth(switch=hj.Sigmoid()), "with a smooth switch"),
        (lambda: sawtooth(timing="crosing"), "Did you mean 'crossing'"),
        (lambda: hj.Protection(0.1, 0.1, timing="crossing"), "policy.protection.timing cannot"),
        (lambda: hj.simulate(sawtooth(), solver=hj.BinomialLeap()), "cannot take policy.when.timing"),
        (lambda: hj.ensemble(sawtooth(), solver=hj.Gillespie()), "cannot take policy.when.timing"),
    ],
)
def test_what_cannot_cross_is_refused_by_name(build, cause):
    with pytest.raises(hj.InputError, match=cause):
        build()
