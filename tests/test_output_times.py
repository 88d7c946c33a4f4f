"""The answer does not depend on where you look: troughs, pulses, steps in time and missed peaks."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy.integrate import solve_ivp
from scipy.special import erf

import hybridjax as hj

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*he recorded times miss the peak")

SEEDED = {"S": 1e6, "I": 100}


def slope(_, x, beta):
    """Of S and I."""
    new = beta * x[0] * x[1] / 1_000_100
    return [-new, new - 0.1 * x[1]]


def sir(infection):
    return hj.Model(["S", "I", "R"], [hj.Flow("S", "I", infection), hj.Flow("I", "R", "gamma * I")])


@pytest.mark.parametrize(
    ("lifted", "options"),
    [(420, {}), (2000, {}), (420, {"solver": diffrax.Kvaerno5()}), (420, {"atol": 1e-3})],
    ids=["1e-14", "1e-83", "implicit", "loose atol"],
)
def test_a_deep_trough_keeps_its_depth(lifted, options):
    end = 1.5 * lifted + 20
    S, I, _ = reference.sir([0.3], [0, 20], [20])[:, 0]
    trough = I * np.exp(-0.1 * (lifted - 20))
    # While the infected are few they grow at a constant rate. SciPy takes over when they are back at 0.001.
    back = lifted + np.log(1e-3 / trough) / (0.3 * S / 1_000_100 - 0.1)
    last = reference.piecewise(slope, [S, 1e-3], [back, end], [0.3], [end])[0, 1]
    study = hj.Study(hj.SIR, SEEDED, {"beta": 0.3, "gamma": 0.1}, [0, end], hj.Schedule([20, lifted], beta=[0, 0.3]))
    np.testing.assert_allclose(hj.simulate(study, times=[lifted, end], **options).total(), [trough, last], rtol=2e-5)


def test_measles_over_a_century_at_any_output_times():
    def in_logs(_, x):
        S, E, I = np.exp(x)
        return [
            (1e5 - S) / 25550 / S - 13 / 7 * I / 1e5,
            13 / 7 * S * I / 1e5 / E - 1 / 8 - 1 / 25550,
            E / 8 / I - 1 / 7 - 1 / 25550,
        ]

    flows = [hj.Flow("S", "E", "13 / 7 * S * I / N"), hj.Flow("E", "I", "E / 8"), hj.Flow("I", "R", "I / 7")]
    flows += [hj.Flow(None, "S", "N / 25550"), *(hj.Flow(name, None, f"{name} / 25550") for name in "SEIR")]
    study = hj.Study(hj.Model(list("SEIR"), flows), {"S": 99_998, "E": 1, "I": 1}, {}, [0, 36_500])
    times = np.linspace(0, 36_500, 201)
    expected = np.exp(solve_ivp(in_logs, times[[0, -1]], np.log([99_998, 1, 1]), t_eval=times, **reference.TIGHT).y[2])
    assert expected.min() < 1e-30
    np.testing.assert_allclose(hj.simulate(study).total(), expected, rtol=1e-4)
    assert hj.simulate(study, times=[36_500]).total() == pytest.approx(expected[-1], rel=1e-4)


def test_a_compartment_that_runs_into_zero_does_not_stall():
    model = hj.Model(["I", "V"], [hj.Flow("I", "V", lambda x, p: jnp.where(x.I > 0, 7.0, 0.0))])
    assert hj.simulate(hj.Study(model, {"I": 100}, {}, [0, 40]))["V"][-1] == pytest.approx(100, rel=1e-8)


KNOTS, SPIKE = np.arange(1000.0, 1300), np.where(np.arange(300) == 234, 1.0, 0.0)
PULSES = {
    "triangle": ("max(0, 1 - abs(t - day) / 0.01)", 0.01),
    "bell": ("exp(-((t - day) / 0.05)^2)", 0.05 * np.sqrt(np.pi)),
    "after": ("after(day) - after(day + 0.01)", 0.01),
    "box": (lambda x, p: jnp.where((x.t >= p.day) & (x.t <= p.day + 1e-3), 1.0, 0.0), 1e-3),
    "yearly": (lambda x, p: jnp.where((x.t + p.day) % 365 < 0.1, 1.0, 0.0), 1.0),
    "crest": (lambda x, p: jnp.where(jnp.cos(2 * np.pi * (x.t - p.day) / 365) > np.cos(np.pi / 3650), 1.0, 0.0), 1.0),
    "table": (lambda x, p: jnp.interp(x.t, KNOTS, SPIKE) + 0 * p.day, 1.0),
    "branch": (lambda x, p: jax.lax.cond(jnp.abs(x.t - p.day[0]) < 0.01, lambda: 1.0, lambda: 0.0), 0.02),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_brief_pulse_is_never_stepped_over(name):
    rate, area = PULSES[name]
    study = hj.Study(hj.Model(["I"], [hj.Flow(None, "I", rate)]), {}, {"day": 1000.9}, [0, 3650])
    for times in (None, [3650]):
        assert hj.simulate(study, times=times).total()[-1] == pytest.approx(area, rel=1e-6, abs=1e-9)
    found = hj.sweep(study, {"parameters.day": [18.25, 1000.9, 2777.7]}, measure=lambda run: {"end": run.total()[-1]})
    np.testing.assert_allclose(found["end"], area, rtol=1e-4)


def test_a_pulse_in_a_plain_vector_field_and_in_random_runs():
    bell = hj.Study(lambda t, x, p: jnp.exp(-(((t - 400) / 0.1) ** 2)), 0.0, {}, [0, 400.05, 730])
    assert hj.simulate(bell, times=[400.05]).states == pytest.approx(0.05 * np.sqrt(np.pi) * (1 + erf(0.5)), rel=1e-6)
    model = hj.Model(["I"], [hj.Flow(None, "I", "3000 * (after(100.3) - after(100.4)) + t / 500")])
    study = hj.Study(model, {}, {}, hj.Timeline(end=500, resolution=500))
    for solver in (hj.Gillespie(), hj.BinomialLeap(1.0)):
        assert hj.ensemble(study, 64, solver=solver).total()[:, -1].mean() == pytest.approx(550, abs=10)


def stepped(day, end=80):
    return reference.sir([0.3, 0.08], [0, day, end], np.linspace(0, end, 201))


STEPS = {
    "after": sir("(0.3 - 0.22 * after(day)) * S * I / N"),
    "where": sir(lambda x, p: jnp.where(x.t < p.day, 0.3, 0.08) * x.S * x.I / x.N),
}


@pytest.mark.parametrize("form", STEPS)
def test_a_sweep_over_the_day_of_a_step_keeps_its_error(form):
    days = np.append(np.linspace(20, 45, 23), 25.2)  # the last is a recorded time
    found = hj.sweep(hj.Study(STEPS[form], SEEDED, {"day": 1, "gamma": 0.1}, [0, 80]), {"parameters.day": days})
    table = found.to_pandas()[["final_infected", "peak_infected", "mean_infected"]]
    errors = np.abs(table.to_numpy() / [reference.measures(stepped(day)[1]) for day in days] - 1).max(axis=1)
    assert (errors <= found.error + 1e-8).all()
    assert found.error.max() <= 1e-4


@pytest.mark.parametrize("day", [25.3, 25.2], ids=["between", "on a recorded time"])
@pytest.mark.parametrize(("derivative", "options"), [(jax.jacfwd, {}), (jax.grad, {}), (jax.grad, {"substeps": 1})])
def test_after_has_the_right_gradient_in_each_region(derivative, options, day):
    study = hj.Study(STEPS["after"], SEEDED, {"day": [1, 1], "gamma": 0.1}, [0, 80])

    def recovered(days):
        return hj.simulate(study.set({"parameters.day": days}), **options)["R"][-1] @ np.array([1.0, 2.0])

    expected = reference.central(lambda day: stepped(day[0])[2, -1], [day], 1e-4)[0]
    np.testing.assert_allclose(derivative(recovered)(jnp.full(2, day)), [expected, 2 * expected], rtol=2e-5)


def test_the_day_of_a_step_can_be_fitted():
    study = hj.Study(STEPS["after"], SEEDED, {"day": 35, "gamma": 0.1}, [0, 80])
    seen = reference.sir([0.3, 0.08], [0, 25.3, 80], np.arange(81.0))[1]
    assert hj.fit(study, seen, ["day"], starts=1).estimates["estimate"][0] == pytest.approx(25.3, rel=1e-5)


def test_a_gradient_through_a_comparison_with_time_is_refused_and_points_to_after():
    study = hj.Study(STEPS["where"], SEEDED, {"day": 25.3, "gamma": 0.1}, [0, 80])

    def derivative(key):
        return jax.jacfwd(lambda value: hj.simulate(study.set({key: value}), substeps=1).total("R")[-1])(study.get(key))

    assert derivative("parameters.gamma") < 0
    with pytest.raises(hj.InputError, match=r"gradient in day is wrong.*after\(day\)"):
        derivative("parameters.day")
    with pytest.warns(RuntimeWarning, match=r"gradient in day is wrong.*after\(day\)"):
        hj.sensitivities(study)


def test_a_sweep_keeps_its_error_across_a_jump_in_the_state():
    def final(level):
        def reached(_, x, beta):
            return x[0] - level

        reached.terminal = True
        first = solve_ivp(slope, (0, 80), [1e6, 100], args=(0.3,), events=reached, **reference.TIGHT)
        return solve_ivp(slope, (first.t[-1], 80), first.y[:, -1], args=(0.1,), **reference.TIGHT).y[1, -1]

    model = sir(lambda x, p: jnp.where(p.level < x.S, 0.3, 0.1) * x.S * x.I / x.N)
    levels = np.linspace(7e5, 9.9e5, 24)
    found = hj.sweep(hj.Study(model, SEEDED, {"level": 1, "gamma": 0.1}, [0, 80]), {"parameters.level": levels})
    np.testing.assert_allclose(found["final_infected"], [final(level) for level in levels], rtol=1e-4)


FAST = hj.Study(hj.SIR, SEEDED, {"beta": 1.5, "gamma": 0.25}, hj.Timeline(end=3650))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_missed_peak_is_reported_once():
    with pytest.warns(RuntimeWarning, match=r"miss the peak: the infected reach 534,\d\d\d"):
        hj.simulate(FAST)
    with warnings.catch_warnings(record=True, action="always") as caught:
        hj.sweep(FAST, {"parameters.beta": [0.27, 1.5, 2]})
    assert [str(warning.message)[:50] for warning in caught] == ["In 2 of 3 scenario(s) the recorded times miss the "]
    hj.simulate(FAST.set({"timeline.resolution": 0.5}))
    hj.simulate(FAST, times=np.arange(100, 200))  # the peak is not among the times asked for


def test_a_traced_end_keeps_the_resolution():
    fine = FAST.set({"timeline.resolution": 0.5})
    peak = jax.jit(lambda end: hj.simulate(fine.set({"timeline.end": end})).measures()["peak_infected"])(3650.0)
    assert peak == pytest.approx(reference.sir([1.5], [0, 30], np.arange(0, 30, 0.5), gamma=0.25)[1].max(), rel=1e-6)
    with pytest.warns(RuntimeWarning, match="resolution is ignored"):
        jax.eval_shape(lambda end: hj.Timeline(end=end, resolution=0.5), 10.0)


def test_decisions_every_so_often_keep_their_spacing():
    timeline = hj.Timeline(end=10, every=4)
    assert timeline.times.tolist() == [0, 4, 8, 10]
    assert timeline.replace(end=16).times.tolist() == [0, 4, 8, 12, 16]
    assert timeline.replace(steps=2).replace(end=16).times.tolist() == [0, 8, 16]
