"""Peaks and crossings of measures that jump, against SciPy and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybridjax as hj

PEOPLE = {"S": 1e6, "I": 100}


def sir(rate="beta * S * I / N"):
    return hj.Model(list("SIR"), [hj.Flow("S", "I", rate, "cases"), hj.Flow("I", "R", "I / 10")])


def exact(betas=(0.3,), edges=(0, 100)):
    """S and I as a function of time, under a piecewise constant beta."""
    pieces, state = [], [1e6, 100]
    for beta, span in zip(betas, itertools.pairwise(edges), strict=True):

        def slope(_, x, beta=beta):
            cases = beta * x[0] * x[1] / 1000100
            return [-cases, cases - x[1] / 10]

        pieces.append(solve_ivp(slope, span, state, "DOP853", rtol=1e-12, atol=1e-9, dense_output=True).sol)
        state = pieces[-1](span[1])
    return lambda t: pieces[np.searchsorted(edges[1:-1], t)](t)


@pytest.mark.parametrize("options", [{}, {"substeps": 2}])
def test_a_peak_over_part_of_the_run(options):
    infected = lambda t: exact()(t)[1]  # noqa: E731
    expected = {
        "peak(I * after(70))": infected(70),
        "peak(I * after(70.3))": infected(70.3),
        "peak(I * (1 - after(30)))": infected(30),
        "peak(I * (after(20.1) - after(20.2)))": infected(20.2),
        "peak(I * after(100))": infected(100),
        "peak(I * (1 - after(0)))": 0,
        "peak(after(0) / I)": 0.01,
        "peak(I * x)": 50 * infected(80.2),
        "peak(y)": 3,
    }
    inputs = {"x": hj.Input([1, 50], [0, 80.2]), "y": hj.Input([1, 3], [0, 100])}
    study = hj.Study(sir(), PEOPLE, {"beta": 0.3}, [0, 100], inputs=inputs, outcomes={text: text for text in expected})
    assert hj.simulate(study, **options).outcomes() == pytest.approx(expected, rel=1e-5)


def test_a_sweep_over_the_day_of_a_step():
    study = hj.Study(sir(), PEOPLE, {"beta": 0.3, "day": 1}, [0, 100], outcomes={"late": "peak(I * after(day))"})
    days = [60, 70.3, 100]
    found = hj.sweep(study, {"parameters.day": days})
    np.testing.assert_allclose(found["late"], [exact()(day)[1] for day in days], rtol=1e-4)


STEPS = {
    "after": (sir("(0.3 - 0.25 * after(day)) * S * I / N"), {"day": 30.2}, None),
    "comparison": (sir(lambda x, p: jnp.where(x.t < 30.2, 0.3, 0.05) * x.S * x.I / x.N), {}, None),
    "schedule": (sir(), {"beta": 0.3}, hj.Schedule([30.2], beta=[0.05])),
}


@pytest.mark.parametrize("step", STEPS)
def test_peaks_at_a_lockdown(step):
    model, parameters, policy = STEPS[step]
    outcomes = {"I": "peak(I)", "rate": "peak(incidence(cases))", "week": "peak(incidence(cases, 7))"}
    outcomes["rebound"] = (
        "peak(-incidence(cases, 7) * after(31) * (1 - after(37.1)) + 1e6 * after(37) * (1 - after(37.1)))"
    )
    study = hj.Study(model, PEOPLE, parameters, hj.Timeline(end=50, resolution=0.1), policy, outcomes=outcomes)
    path = exact([0.3, 0.05], [0, 30.2, 50])
    S, I = path(30.2)
    expected = {"I": I, "rate": 0.3 * S * I / 1000100, "week": path(23.2)[0] - S}
    expected["rebound"] = 1e6 - path(30.1)[0] + path(37.1)[0]
    assert hj.simulate(study, substeps=1).outcomes() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"substeps": 1}])
def test_a_window_peaks_when_its_far_end_passes_a_jump(options):
    flows = [hj.Flow("I", "R", "I / 10", "first"), hj.Flow("J", "R", "after(10.3) * J / 10", "later")]
    outcomes = {name: f"peak(incidence({name}, 6.9))" for name in ("first", "later")}
    study = hj.Study(hj.Model(list("IJR"), flows), {"I": 1, "J": 1}, {}, [0, 100], outcomes=outcomes)
    assert hj.simulate(study, **options).outcomes() == pytest.approx(
        dict.fromkeys(outcomes, 1 - np.exp(-0.69)), rel=1e-6
    )


@pytest.mark.parametrize("day", [30.0, 30.2])
def test_a_peak_at_a_step_moves_with_its_day(day):
    outcomes = {"I": "peak(I)", "rate": "peak(incidence(cases))", "early": "peak(R * (1 - after(day)))"}
    outcomes["late"] = "peak(S * after(day))"
    study = hj.Study(STEPS["after"][0], PEOPLE, {"day": 1}, [0, 50], outcomes=outcomes)
    found = jax.jacfwd(lambda day: hj.simulate(study.set({"parameters.day": day}), substeps=1).outcomes())(day)

    def peaks(day):
        S, I = exact()(day)
        return np.array([I, 0.3 * S * I / 1000100, 1000100 - S - I, S])

    expected = (peaks(day + 1e-4) - peaks(day - 1e-4)) / 2e-4
    np.testing.assert_allclose([found[name] for name in outcomes], expected, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"substeps": 1}])
def test_a_rule_crosses_when_its_measure_jumps(options):
    pulse = hj.When("I * (after(30.1) - after(30.2))", 1000, "beta", 0, timing="crossing")
    study = hj.Study(sir(), PEOPLE, {"beta": 0.3}, [0, 50], hj.Policy(pulse=pulse), outcomes={"on": "time_on(pulse)"})
    result = hj.simulate(study, **options)
    assert result.outcomes()["on"] == pytest.approx(0.1, rel=1e-5)
    assert result["I"][-1, 0] == pytest.approx(exact([0.3, 0, 0.3], [0, 30.1, 30.2, 50])(50)[1], rel=1e-5)


@pytest.mark.parametrize("solver", [hj.Gillespie(), hj.BinomialLeap(0.5)])
def test_a_stochastic_peak_sees_both_sides_of_a_step(solver):
    model = hj.Model(["I", "R"], [hj.Flow("I", "R", "I / 10")])
    outcomes = {"late": "peak(I * after(3.3))", "early": "peak(R * (1 - after(3.3)))"}
    found = hj.simulate(hj.Study(model, {"I": 5000}, {}, [0, 200], outcomes=outcomes), solver=solver).outcomes()
    assert found["late"] + found["early"] == pytest.approx(5000)
    assert found["late"] == pytest.approx(5000 * np.exp(-0.33), rel=0.03)
