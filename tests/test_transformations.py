"""A user's own jit, grad, jacfwd and vmap, against finite differences and plain loops."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import hybridjax as hj

KEYS = [
    "parameters.beta.1",
    "initial.A.2",
    *(f"policy.{r}.threshold" for r in ("protection", "confinement", "opposition")),
]
AT = np.array([2.0, 6.66, 0.02, 0.03, 0.3])
STUDY = hj.load("scenario-2")


def mean_infected(values, study=None, **options):
    study = study or STUDY.replace(policy=STUDY.policy.smoothed(0.2))
    return hj.simulate(study.set(dict(zip(KEYS, values, strict=True))), **options).total("I").mean()


@pytest.mark.parametrize(
    ("derivative", "options"),
    [
        (jax.grad, {}),
        (jax.jacfwd, {}),
        (jax.grad, {"adjoint": diffrax.RecursiveCheckpointAdjoint()}),
        (jax.grad, {"substeps": 2}),
    ],
    ids=["grad", "jacfwd", "another adjoint", "fixed steps"],
)
def test_gradients_match_finite_differences(derivative, options):
    expected = reference.central(lambda values: mean_infected(values, rtol=1e-11), AT, 1e-5)
    assert np.abs(expected).min() > 1e-4
    np.testing.assert_allclose(derivative(lambda values: mean_infected(values, **options))(AT), expected, rtol=2e-3)


def test_gradients_are_finite_with_an_empty_region_and_with_no_infected():
    slope = eqx.filter_jit(eqx.filter_grad(lambda study: hj.simulate(study).measures()["cost"]))
    smooth = STUDY.replace(policy=STUDY.policy.smoothed(0.1))
    empty = {"initial.S.5": 0, "initial.A.5": 0, "initial.I.5": 0, "parameters.Lambda.5": 0, "network.mobility.S": 0}
    for changes in (empty | {"network.mobility.A": 0}, {"initial.A": np.zeros(5), "initial.I": np.zeros(5)}):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slope(smooth.set(changes))))


def test_jit_takes_a_study_and_vmap_equals_a_loop():
    assert jax.jit(hj.simulate)(STUDY)["I"][-1, 0] == pytest.approx(6.905, abs=5e-4)
    thresholds = jnp.array([0.011, 0.02, 0.04])
    runs = jax.vmap(lambda t1: hj.simulate(STUDY.set({"policy.protection.threshold": t1})))(thresholds)
    np.testing.assert_allclose(
        runs.total(), [reference.scenario(t, steps=20, parts=10) for t in np.array(thresholds)], rtol=1e-6
    )
    assert list(runs.status) == ["ok"] * 3


def test_the_sigmoid_run_tends_to_the_hard_one():
    hard = hj.simulate(STUDY).total()
    gaps = [
        np.abs(hj.simulate(STUDY.replace(policy=STUDY.policy.smoothed(w))).total() - hard).max()
        for w in (0.3, 0.03, 1e-3, 1e-6)
    ]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] > 1
    assert gaps[-1] < 1e-6
