"""The general hybrid problem, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy.linalg import expm

import hybridjax as hj

TIMES = np.array([0.5, 0.8, 2.0, 2.1, 4.0])


def decay(t, x, p):
    return -p.rate * x


def doubling(t, x, p):
    return {"rate": 2 * p.rate}


def exact(times):
    return 3 * np.exp(-np.interp(times, TIMES, np.append(0, np.cumsum(np.diff(TIMES) * 0.1 * 2.0 ** np.arange(4)))))


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": diffrax.Kvaerno5()}, {"substeps": 2}, {"solver": diffrax.Dopri5(), "substeps": 1}],
    ids=["default", "implicit", "rk4", "fixed dopri5"],
)
def test_any_field_and_map_on_an_uneven_timeline(options):
    run = hj.simulate(hj.Study(decay, 3.0, {"rate": 0.1}, TIMES, doubling), **options)
    np.testing.assert_allclose(run.states, exact(run.times), rtol=1e-7)
    np.testing.assert_allclose(run.decision_times, TIMES)
    np.testing.assert_allclose(run.decisions["rate"], 0.1 * 2.0 ** np.arange(5))
    assert run.status == "ok"
    assert list(run.to_pandas()) == ["time", "x"]


def test_any_output_times_even_on_a_decision_time():
    times = [0.5, 0.51, 2.0, 3.3]
    run = hj.simulate(hj.Study(decay, 3.0, {"rate": 0.1}, TIMES, doubling), times=times)
    np.testing.assert_array_equal(run.times, times)
    np.testing.assert_allclose(run.states, exact(times), rtol=1e-7)


def test_time_dependent_field_with_a_pytree_state():
    def field(t, x, p):
        return {"a": jnp.cos(t), "b": t * jnp.ones(2)}

    run = hj.simulate(hj.Study(field, {"a": 0, "b": [0, 1]}, {}, hj.Timeline(end=3)))
    np.testing.assert_allclose(run.states["a"], np.sin(run.times), atol=1e-8)
    np.testing.assert_allclose(run.to_pandas()["b[1]"], 1 + run.times**2 / 2, atol=1e-8)


def test_a_stiff_model_fails_with_advice_and_then_follows_it():
    study = hj.Study(lambda t, x, p: -1e8 * (x - jnp.cos(t)), 0.0, {}, [0, 1])
    with pytest.warns(RuntimeWarning, match="Kvaerno5"):
        failed = hj.simulate(study)
    assert failed.status == "stalled"
    assert np.isnan(failed.states[-1])
    assert hj.simulate(study, solver=diffrax.Kvaerno5()).states[-1] == pytest.approx(np.cos(1), rel=1e-6)


def test_a_schedule_acts_at_its_own_times_and_is_differentiable_in_them():
    def end(time):
        schedule = hj.Schedule(jnp.array([-1.0, time, 9.0]), rate=[0.2, 0.5, 7.0])
        return hj.simulate(hj.Study(decay, 1.0, {"rate": 0.1}, [0, 1, 2], schedule)).states[-1]

    for time in (0.777, 1.0):  # the second coincides with a recorded time
        value, slope = jax.jvp(end, (time,), (1.0,))
        assert value == pytest.approx(np.exp(-0.2 * time - 0.5 * (2 - time)))
        assert slope == pytest.approx(0.3 * value)


@pytest.mark.parametrize("size", [3, 20], ids=["unrolled", "by edges"])
def test_an_asymmetric_network_moves_people_from_column_to_row(size):
    flows = np.triu(np.random.default_rng(0).uniform(size=(size, size)), 1)
    people = np.arange(1.0, size + 1)
    network = hj.Network(flows, mobility={"S": 0.3})
    run = hj.simulate(hj.Study(hj.SIR, {"S": people, "R": people}, {"beta": 0, "gamma": 0}, [0, 2], network=network))
    np.testing.assert_allclose(run["S"][-1], expm(0.6 * (flows - np.diag(flows.sum(axis=0)))) @ people, rtol=1e-7)
    np.testing.assert_allclose(run["R"][-1], people)


def test_a_graph_edge_points_the_way_that_people_go():
    import networkx as nx

    network = hj.Network(nx.DiGraph([("port", "town", {"weight": 0.5})]))
    run = hj.simulate(hj.Study(hj.SIR, {"S": [10, 0]}, {"beta": 0, "gamma": 0}, [0, 2], network=network))
    np.testing.assert_allclose(network.matrix, [[-0.5, 0], [0.5, 0]])
    assert run.to_xarray()["S"].sel(region="town", time=2) == pytest.approx(10 * (1 - np.exp(-1)))


def test_sir_peak_is_the_closed_form():
    study = hj.Study(hj.SIR, {"S": 999, "I": 1}, {"beta": 0.3, "gamma": 0.1}, hj.Timeline(end=80, resolution=0.02))
    peak = 1000 - 1000 / 3 * (1 + np.log(999 * 3 / 1000))
    assert hj.simulate(study).measures()["peak_infected"] == pytest.approx(peak, rel=1e-6)


@pytest.mark.parametrize("model", [hj.SIR, hj.SEIR, hj.SIRD, hj.HOSPITAL, hj.SAIRP])
def test_bundled_models_conserve_people_and_stay_positive(model):
    from hybridjax.models.reads import parameter_names

    random = np.random.default_rng(1)
    for _ in range(5):
        rates = {name: random.uniform(0, 1, 3) for name in parameter_names(model)}
        rates |= {"Lambda": 0, "mu": 0} if model is hj.SAIRP else {}
        people = {name: random.uniform(0, 100, 3) for name in model.compartments}
        study = hj.Study(
            model, people, rates, [0, 10], network=hj.Network(random.uniform(size=(3, 3)) * (1 - np.eye(3)))
        )
        run = hj.simulate(study, substeps=1)
        np.testing.assert_allclose(run.total(*model.compartments), sum(map(np.sum, people.values())), rtol=1e-12)
        assert min(run[name].min() for name in model.compartments) >= 0


def test_strata_mix_through_the_contact_matrix():
    contacts = np.array([[2.0, 0.3], [1.0, 0.5]])
    people, infected, gamma = np.array([900.0, 300]), np.array([5.0, 0]), np.array([0.3, 0.1])

    def slope(_, x, beta):
        new = beta * x[:2] * (contacts @ (x[2:] / (people + infected)))
        return np.concatenate([-new, new - gamma * x[2:]])

    parameters = {"beta": 0.4, "gamma": {"old": 0.1, "young": 0.3}}
    study = hj.Study(
        hj.SIR, {"S": people, "I": infected}, parameters, [0, 20], strata=hj.Strata(["young", "old"], contacts)
    )
    last = hj.simulate(study).to_pandas().tail(2)
    np.testing.assert_allclose(
        last["I"], reference.piecewise(slope, [*people, *infected], [0, 20], [0.4], [20])[0, 2:], rtol=1e-6
    )
    assert list(last["stratum"]) == ["young", "old"]


def test_sird_force_of_infection_saturates():
    def slope(_, x, alpha):
        share = x[1] / x[:3].sum()
        new = 0.5 * share / (1 + alpha * share) * x[0]
        return [-new, new - 0.12 * x[1], 0.1 * x[1], 0.02 * x[1]]

    study = hj.Study(hj.SIRD, {"S": 990, "I": 10}, {"beta": 0.5, "gamma": 0.1, "mu": 0.02, "alpha": 20}, [0, 30])
    expected = reference.piecewise(slope, [990, 10, 0, 0], [0, 30], [20], [30])[0]
    np.testing.assert_allclose(
        hj.simulate(study).to_pandas().iloc[-1][list("SIRD")].to_numpy(float), expected, rtol=1e-6
    )
