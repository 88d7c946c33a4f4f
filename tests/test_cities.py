"""MetaPop and MicMac (Banos et al. 2015)."""

import jax
import numpy as np
import pytest
from scipy import stats

import hybridjax as hj
from hybridjax.agents.urn import hypergeometric

METAPOP = hj.load("cities-metapop")
UNIFORM = {"initial.S": 39999, "initial.I": 1}
PEAK = 30 * (40000 - 16000 * (1 + np.log(39999 / 16000)))


def measured(study):
    run = hj.simulate(study)
    return {name: float(value) for name, value in (run.measures() | run.indicators()).items()}


def test_metapop_gives_the_closed_form_peak():
    found = measured(METAPOP.set(UNIFORM))
    assert (found["peak_infected"], found["peak_time"]) == (
        pytest.approx(PEAK, rel=1e-5),
        pytest.approx(36.69, abs=0.03),
    )
    found = measured(METAPOP)
    assert found["peak_infected"] == pytest.approx(280150.3, rel=1e-5)
    assert (found["peak_time"], found["duration"]) == (pytest.approx(48.03, abs=0.03), pytest.approx(139.81, abs=0.01))


def test_micmac_agrees_under_uniform_seeding_and_instantaneous_travel():
    found = measured(hj.load("cities-micmac", UNIFORM | {"policy.flights.territory": 0}))
    assert (found["peak_infected"], found["peak_time"]) == (
        pytest.approx(PEAK, rel=5e-3),
        pytest.approx(36.69, abs=0.2),
    )


def test_with_one_case_micmacs_peak_is_lower_and_later():
    runs = hj.ensemble(hj.load("cities-micmac"))
    np.testing.assert_allclose(runs.total(*"SIR"), 1.2e6, rtol=1e-12)
    assert stats.ttest_1samp(runs.measures["peak_infected"], 280150.3, alternative="less").pvalue < 1e-3
    assert stats.ttest_1samp(runs.measures["peak_time"], 48.035, alternative="greater").pvalue < 1e-3
    assert len(set(runs.measures["peak_infected"])) == 50


def small(*rules, contagion="ode", **changes):
    flights = hj.Flights(20, territory=3000, contagion=contagion, fleet=40)
    network = hj.routes(6, "small-world", {"S": 0.5, "I": 0.5, "R": 0.5}, degree=2, rewiring=0.3)
    timeline = hj.Timeline(end=20, steps=400, resolution=0.05)
    initial = {"S": [900, 500.5, 15, 0, 300, 300], "I": [100, 0, 0, 0, 0, 0]}
    return hj.Study(hj.SIR, initial, {"beta": 1.0, "gamma": 0.2}, timeline, [*rules, flights], network=network).set(
        changes
    )


@pytest.mark.parametrize("contagion", ["ode", "stochastic", "off"])
def test_people_are_conserved_with_those_in_the_air(contagion):
    study = small(hj.Quarantine(0.3), hj.Avoidance(0.2), contagion=contagion, **{"network.mobility.I": 0.2})
    for seed in range(5):
        run = hj.simulate(study.set({"seed": seed}), substeps=1)
        aloft = np.array([run.seen[f"flights_{name}"] for name in "SIR"])
        np.testing.assert_allclose(sum(run[name].sum(axis=1) for name in "SIR") + aloft.sum(axis=0), 2115.5, rtol=1e-12)
        np.testing.assert_allclose(run.to_pandas().groupby("time")[list("SIR")].sum().sum(axis=1), 2115.5, rtol=1e-12)
        assert min(aloft.min(), *(run[name].min() for name in "SIR")) >= 0
        assert aloft.sum(axis=0).max() > 40
        assert (aloft == np.round(aloft)).all() == (contagion != "ode")


@pytest.mark.parametrize("by_plane", [False, True], ids=["metapop", "micmac"])
def test_containment(by_plane):
    def run(*rules, **changes):
        study = small(*rules, **{"parameters.beta": 0, "parameters.gamma": 0} | changes)
        return hj.simulate(study if by_plane else study.replace(policy=list(rules)), substeps=1)

    closed, avoided = run(hj.Quarantine(0.05)), run(hj.Avoidance(0.05))
    assert closed["S"][20, 0] == closed["S"][-1, 0] or by_plane  # planes already in the air still land
    assert closed["I"][-1, 0] > 90
    assert avoided["I"][-1, 0] < 60
    assert (np.diff(avoided["S"][:15, 0]) <= 0).all()
    assert run(**{"network.mobility.I": 0})["I"][-1, 0] == 100


@pytest.mark.parametrize(("marked", "total", "drawn"), [(30, 100, 20), (39990, 40000, 80), (9, 14, 11), (0, 0, 0)])
def test_passengers_are_drawn_without_replacement(marked, total, drawn):
    uniform = (np.arange(20000) + 0.5) / 20000
    counts = jax.jit(hypergeometric, static_argnums=4)(
        uniform, *(np.full(20000, float(n)) for n in (marked, total, drawn)), 80
    )
    expected = stats.hypergeom.pmf(np.arange(81), total, marked, drawn) if total else np.eye(81)[0]
    np.testing.assert_allclose(np.bincount(np.asarray(counts, int), minlength=81) / 20000, expected, atol=1e-4)


def test_time_is_calibrated_to_a_stated_duration():
    assert hj.calibrated_day(METAPOP, 70) == pytest.approx(139.8 / 70, rel=1e-3)


def test_too_small_a_fleet_is_refused():
    with pytest.raises(hj.InputError, match="fleet"):
        hj.load("cities-micmac", {"policy.flights.territory": 30000})
