import json

import numpy as np
import pytest
from scipy.signal import find_peaks

import hybridjax as hj

FIXED = {"mu": 1 / (81 * 365), "delta": 1 / 30, "f": 0.059, "beta": 1.492, "Lambda": 50}


def sairp(parameters, end=10):
    return hj.Study(hj.SAIRP, {"S": 1000, "I": 1}, parameters, hj.Timeline(end=end))


def random_parameters(random):
    rates = {name: 10 ** random.uniform(-2, 0.3) for name in ["nu", "delta", "phi", "w"]}
    shares = {name: random.uniform(0.05, 0.95) for name in ["p", "u", "f", "theta"]}
    return (
        rates | shares | {"beta": 10 ** random.uniform(-1.5, 1), "mu": 10 ** random.uniform(-4.5, -0.5), "Lambda": 50}
    )


@pytest.mark.parametrize(("p", "u", "r0"), [(0.675, 0, 0.4147461), (0.25, 0.4, 4.5124381)])
def test_the_published_r0(p, u, r0):
    analysis = hj.analyze(sairp(FIXED | {"p": p, "u": u}))
    assert analysis.r0 == pytest.approx(r0, abs=5e-8)
    np.testing.assert_allclose(
        analysis.r0_surface([0.675, 0.25], [0, 0.4]).diagonal(), [0.4147461, 4.5124381], atol=5e-8
    )


def test_autodiff_equals_the_closed_forms():
    random, endemic = np.random.default_rng(0), 0
    for _ in range(60):
        analysis = hj.analyze(sairp(random_parameters(random)))
        forms = analysis.closed_forms()
        assert analysis.r0 == pytest.approx(forms["r0"], rel=1e-9)
        assert (analysis.endemic is not None) == (forms["r0"] > 1) == (not analysis.disease_free.stable)
        for kind in ["disease_free", "endemic"][: 1 + (forms["r0"] > 1)]:
            rest = getattr(analysis, kind)
            np.testing.assert_allclose([rest.state[c].item() for c in "SAIRP"], list(forms[kind].values()), rtol=1e-9)
            assert (rest.hurwitz() > 0).all() == rest.stable
        endemic += forms["r0"] > 1
    assert 15 < endemic < 45


def test_lyapunov_functions_fall_along_a_run():
    random = np.random.default_rng(1)
    for _ in range(12):
        parameters = random_parameters(random) | {"mu": 0.05}
        analysis = hj.analyze(sairp(parameters, end=100))
        start = dict(zip("SAIRP", random.dirichlet(np.ones(5)) * (1000 if analysis.r0 > 1 else 700), strict=True))
        values = analysis.lyapunov(hj.simulate(analysis.study.replace(initial=start)).states)
        assert (np.diff(values) < 1e-6).all()
        assert 0 <= values[-1] + 1e-6 < values[0] / 2


def test_closed_populations():
    sir = hj.analyze(hj.Study(hj.SIR, {"S": 999, "I": 1}, {"beta": 0.3, "gamma": 0.1}, [0, 1]))
    assert (sir.r0, sir.endemic, sir.disease_free.stable) == (pytest.approx(3), None, False)
    model = hj.Model(["S", "I"], [hj.Flow("S", "I", "beta * S * I / (S + I)"), hj.Flow("I", "S", "gamma * I")])
    sis = hj.analyze(hj.Study(model, {"S": 999, "I": 1}, {"beta": 0.4, "gamma": 0.1}, [0, 1]))
    assert sis.endemic.state["I"].item() == pytest.approx(750, rel=1e-9)
    np.testing.assert_allclose(sis.endemic.eigenvalues, [0, -0.3], atol=1e-9)


def test_r0_of_a_network_and_of_strata():
    laplacian, beta = np.array([[-0.2, 0.05], [0.2, -0.05]]), np.array([0.5, 0.05])
    study = hj.Study(hj.SIR, {"S": 100}, {"beta": beta, "gamma": 0.1}, [0, 1], network=hj.Network(laplacian))
    analysis = hj.analyze(study)
    assert analysis.r0 == pytest.approx(
        max(np.linalg.eigvals(np.diag(beta) @ np.linalg.inv(0.1 * np.eye(2) - laplacian)))
    )
    assert [part.r0 for part in analysis.regions.values()] == pytest.approx([5, 0.5])
    contacts = np.array([[2, 0.3], [1, 0.5]])
    aged = hj.Study(
        hj.SEIR,
        {"S": [900, 300]},
        {"beta": 0.2, "gamma": 0.1, "sigma": 1},
        [0, 1],
        strata=hj.Strata(["a", "b"], contacts),
    )
    assert hj.analyze(aged).r0 == pytest.approx(2 * max(np.linalg.eigvals(contacts)))


def test_the_networks_endemic_equilibrium_is_where_a_long_run_ends():
    study = hj.load("scenario-1").replace(policy=None, timeline=hj.Timeline(end=400))
    np.testing.assert_allclose(hj.analyze(study).endemic.state["I"], hj.simulate(study)["I"][-1], rtol=1e-6)


def test_parameters_are_held_as_they_are_at_a_time():
    study = hj.Study(hj.SIR, {"S": 1}, {"beta": 0.3, "gamma": 0.1}, [0, 9], hj.Schedule([0, 5], beta=[0.2, 0.05]))
    assert [hj.analyze(study, time=time).r0 for time in (None, 6)] == pytest.approx([2, 0.5])


def test_waves_of_a_sine():
    model = hj.Model(["I"], [hj.Flow(None, "I", "a * pi / 5 * sin(pi * t / 5)")])
    study = hj.Study(model, {"I": 50}, {"a": 7}, hj.Timeline(end=40))
    assert hj.waves(hj.simulate(study)) == pytest.approx({"waves": 4, "period": 10, "amplitude": 14})
    assert hj.sweep(study, {"parameters.a": [0.5, 7]}, measure=hj.waves)["waves"].tolist() == [0, 4]


@pytest.mark.long
def test_relaxation_makes_waves(command, tmp_path):
    command("analyze", "waves", "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())
    infected = np.asarray(hj.simulate(hj.load(tmp_path / "study.toml")).total())
    assert found["waves"] == len(find_peaks(infected, prominence=0.05 * infected.max())[0]) > 2
    assert found["regions"]["1"]["r0"] == pytest.approx(1.3269, abs=5e-5)
    assert hj.waves(hj.simulate(hj.load("scenario-4")))["waves"] <= 1
