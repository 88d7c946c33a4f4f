"""A pulse in time inside another JAX call is integrated, or warned of."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from hybridjax.notes import silenced
from hybridjax.simulation.discontinuities.jumps import forcing_of

pytestmark = pytest.mark.filterwarnings("error:A rate passes the time")


def pulse(t):
    """Its integral is 10."""
    return jnp.where((t > 30.2) & (t < 30.3), 100.0, 0.0)


def bell(gap):
    return 10 * jnp.exp(-((gap / 0.01) ** 2)) / (0.01 * np.sqrt(np.pi))


def study_of(rate):
    model = hj.Model(["I"], [hj.Flow(None, "I", lambda x, p: p.a * rate(x.t, x.I.sum()))])
    return hj.Study(model, {"I": 1.0}, {"a": 1.0}, [0, 60])


def with_own_vmap(t, _):
    mapped = jax.custom_batching.custom_vmap(pulse)
    mapped.def_vmap(lambda size, batched, t: (pulse(t), batched[0]))
    return mapped(t)


def with_own_vjp(t, _):
    function = jax.custom_vjp(pulse)
    function.defvjp(lambda t: (pulse(t), None), lambda _, cotangent: (0 * cotangent,))
    return function(t)


def carried_back(t, people):
    """The time reaches the pulse only in the last round, which is the first of the array."""

    def one_round(carried, shift):
        clock, total = carried
        return (t - shift, total + pulse(clock) + 0 * people), None

    return jax.lax.scan(one_round, (0.0, 0.0), jnp.array([100.0, 7.0]), reverse=True)[0][1]


def in_while(t, people):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, pulse(t) + 0 * people), (0, 0.0))[1]


def through_a_reference(t, _):
    clock = jax.new_ref(jnp.zeros(()))
    clock[...] = t
    return pulse(clock[...])


FOLLOWED = {
    "checkpoint": lambda t, _: jax.checkpoint(pulse)(t),
    "custom_vmap": with_own_vmap,
    "custom_vjp": with_own_vjp,
    "switch": lambda t, _: jax.lax.switch((t > 1).astype(int), [jnp.zeros_like, jax.checkpoint(pulse)], t),
    "fori_loop": lambda t, _: jax.lax.fori_loop(0, 4, lambda i, c: c + pulse(t - i.astype(float)) / 4, 0.0),
    "map": lambda t, _: jax.lax.map(lambda day: bell(t - day), jnp.array([7.31, 44.44])).mean(),
    "scan": carried_back,
    "beside the state": lambda t, people: bell(jax.jit(lambda t, x: (t - 30.25, 2 * x))(t, people)[0]),
}
UNREAD = {
    "while": in_while,
    "nested while": jax.checkpoint(jax.jit(in_while)),
    "truth from a while": lambda t, _: jnp.where(
        jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, pulse(t) > 0), (0, False))[1], 100.0, 0.0
    ),
    "time handed back": lambda t, people: pulse(
        jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 1 * c[1], 2 * c[2]), (0, t, people))[1]
    ),
    "callback": lambda t, _: jax.pure_callback(lambda t: 0 * t, t, t, vmap_method="sequential"),
    "linear solve": lambda t, _: jax.lax.custom_linear_solve(lambda x: x, 1.0, lambda _, b: b * pulse(t)),
    "reference": through_a_reference,
}
ORDINARY = {
    "table": lambda t, _: jnp.interp(t, jnp.arange(3.0), jnp.ones(3)),
    "polynomial": lambda t, _: jnp.polyval(jnp.ones(3), t),
    "einsum": lambda t, _: jnp.einsum("i,i", t * jnp.ones(2), jnp.ones(2)),
    "scatter": lambda t, _: jnp.zeros(2).at[0].add(t).sum(),
    "solve": lambda t, _: jnp.linalg.solve(jnp.eye(2) * (1 + t), jnp.ones(2)).sum(),
    "check": lambda t, _: eqx.error_if(t, t < -1, "before the start"),
    "print": lambda t, _: jax.debug.callback(lambda t: None, t) or t,
    "loop on the state": lambda t, people: t * jax.lax.while_loop(lambda x: x > 9, lambda x: x / 2, people),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_a_pulse_inside_a_call_has_its_whole_area(name):
    assert hj.simulate(study_of(FOLLOWED[name])).total()[-1] == pytest.approx(11, rel=1e-6)


def test_so_has_it_in_a_sweep_and_a_gradient():
    study = study_of(FOLLOWED["fori_loop"])
    np.testing.assert_allclose(hj.sweep(study, {"parameters.a": [1, 2]})["final_infected"], [11, 21], rtol=1e-6)
    slope = jax.grad(lambda a: hj.simulate(study.set({"parameters.a": a}), substeps=1).total()[-1])(1.0)
    assert slope == pytest.approx(10)


@pytest.mark.parametrize("name", UNREAD)
def test_what_cannot_be_followed_is_warned_of_even_in_a_trial(name):
    with pytest.warns(RuntimeWarning, match="pulse may be stepped over"), silenced():
        forcing_of(study_of(UNREAD[name]))


def test_a_run_gives_that_warning():
    with pytest.warns(RuntimeWarning, match="passes the time to JAX's while"):
        hj.simulate(study_of(in_while), substeps=1)


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_uses_of_the_time_are_quiet(name):
    assert forcing_of(study_of(ORDINARY[name])).reads_time


@pytest.mark.parametrize("call", [jax.checkpoint, lambda f: lambda x: jax.lax.while_loop(lambda x: f(x) > 1, f, x)])
def test_a_jump_in_the_state_is_seen_inside_a_call(call):
    assert forcing_of(study_of(lambda _, people: call(lambda x: jnp.where(x > 5, 1.0, 0.0))(people))).jumps_with_state
