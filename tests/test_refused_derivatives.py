"""A derivative is right, by a closed form, or it raises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj


def decay(rate, parameters=None, **more):
    model = hj.Model(["I", "R"], [hj.Flow("I", "R", rate)])
    outcomes = {"left": "final(I)"} | more.pop("outcomes", {})
    return hj.Study(model, {"I": 100}, {"k": 0.1} | (parameters or {}), [0, 10], outcomes=outcomes, **more)


def outcome(study, key="k", name="left", **options):
    options = options or {"substeps": 1}
    return lambda value: hj.simulate(study.set({f"parameters.{key}": value}), **options).outcomes()[name]


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jit(jax.jacfwd(jax.jacfwd(f)))])
@pytest.mark.parametrize(
    ("study", "key", "name", "cause"),
    [
        (decay("k * I", outcomes={"top": "peak(I * R)"}), "k", "top", "of a peak"),
        (decay("k * I", policy=hj.When("R", 20, "k", 2, timing="crossing")), "k", "left", "crossing"),
        (decay("k * I * after(day)", {"day": 3}), "day", "left", "in day, the time of a step"),
    ],
)
def test_a_wrong_second_derivative_raises(second, study, key, name, cause):
    with pytest.raises(hj.InputError, match=f"second derivative .*{cause}"):
        jax.eval_shape(second(outcome(study, key, name)), 0.2)


def test_other_derivatives_beside_a_peak_and_a_step_are_right():
    study = decay("k * I * after(day)", {"day": 3.01}, outcomes={"top": "peak(R)"})
    assert jax.hessian(outcome(study))(0.1) == pytest.approx(100 * 6.99**2 * np.exp(-0.699))
    slopes = jax.vmap(jax.grad(outcome(study, name="top")))(jnp.array([0.1, 0.2]))
    np.testing.assert_allclose(slopes, 699 * np.exp([-0.699, -1.398]), rtol=1e-6)


def test_a_jump_in_the_state_is_refused_only_if_the_run_meets_it():
    left = outcome(decay(lambda x, p: jnp.where(x.I > 50, 1, 1.1) * p.k * x.I))
    with pytest.raises(hj.InputError, match="jumps when the state passes a level"):
        jax.grad(left)(0.1)
    assert jax.grad(left)(0.05) == pytest.approx(-1000 * np.exp(-0.5))
    with pytest.raises(Exception, match="jumps when the state passes a level"):
        jax.jit(jax.jacfwd(left))(0.1).block_until_ready()


def test_comparisons_that_make_no_jump_keep_their_gradients():
    study = decay(lambda x, p: jnp.where((x.t > p.day) & (x.I > 0), p.k * (x.t - p.day) * x.I, 0), {"day": 4})
    assert jax.jacfwd(outcome(study, "day"))(4.0) == pytest.approx(60 * np.exp(-1.8), rel=1e-5)


@pytest.mark.parametrize("day", [3.0, 3.01])
def test_a_brief_pulse_that_moves_with_a_parameter_is_refused(day):
    study = decay(lambda x, p: jnp.where((x.t > p.day) & (x.t < p.day + 0.01), 9, p.k) * x.I, {"day": 4})
    with pytest.raises(hj.InputError, match="gradient in day is wrong"):
        jax.grad(outcome(study, "day"))(day)


@pytest.mark.parametrize("solver", [hj.Gillespie(), hj.BinomialLeap()])
def test_a_stochastic_run_has_a_derivative_only_in_a_price(solver):
    study = decay("k * I", {"price": 2}, outcomes={"bill": "price * final(I + R)"})
    with pytest.raises(hj.InputError, match="stochastic run has no derivative"):
        jax.jacfwd(outcome(study, solver=solver))(0.1)
    assert jax.jacfwd(outcome(study, "price", "bill", solver=solver))(2.0) == 100


def test_a_fit_across_a_jump_in_the_state_warns():
    study = decay(lambda x, p: jnp.where(x.I > 50, 1, 1.1) * p.k * x.I)
    with pytest.warns(RuntimeWarning, match=r"intervals may be wrong\. A rate jumps"):
        hj.fit(study, 100 * np.exp(-0.1 * np.arange(11)), "k", starts=1)


def test_a_wrong_sensitivity_is_refused():
    study = decay(lambda x, p: jnp.where(x.t > p.day, p.k, 0) * x.I, {"day": 4})
    with pytest.raises(hj.InputError, match="gradient in day is wrong"):
        hj.sensitivities(study, ["parameters.day"])
