"""Likelihoods that a user writes: against SciPy, against the built-in ones, and with mistakes in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference
from manual import run_examples
from scipy import optimize, stats

import hybridjax as hj
from hybridjax.calibration.derived_loss import DerivedLoss
from hybridjax.calibration.losses import PoissonLoss

StudentT = run_examples("docs/extending.md", 1).StudentT
DAYS = np.arange(120.0)
BETAS = np.array([0.25, 0.07])
S, I, _ = reference.sir(BETAS, [0, 45, 119], DAYS)
STUDY = hj.Study(hj.SIR, {"S": 1e6, "I": 100}, {"beta": 0.15, "gamma": 0.1}, hj.Timeline(end=119))
BETA = {"beta": hj.Free(piecewise=True)}
NOISE = 500.0
WILD_DAYS = [52, 67, 75, 84, 96]
SHIFT = 0.0

pytestmark = pytest.mark.filterwarnings("ignore:.*of the peak")


def clean(seed=0):
    return I + NOISE * np.random.default_rng(seed).normal(size=len(I))


def with_outliers(seed=0):
    return clean(seed) + 60_000 * np.isin(DAYS, WILD_DAYS)


def fit(data, loss, **options):
    return hj.fit(STUDY, hj.Observation(data, loss=loss), BETA, breakpoints=[45], starts=1, **options)


def widths(found):
    return (found.estimates["upper"] - found.estimates["lower"]).to_numpy()


class Poisson(hj.AbstractLikelihood):
    name = "my Poisson"

    def log_density(self, fitted, observed):
        return observed * jnp.log(fitted) - fitted


class PoissonMass(hj.AbstractLikelihood):
    """It is minus infinity between the whole numbers."""

    def log_density(self, fitted, observed):
        return jax.scipy.stats.poisson.logpmf(observed, fitted)


class Gaussian(hj.AbstractLikelihood):
    def log_density(self, fitted, observed):
        return -((fitted - observed - SHIFT) ** 2) / 2


def test_student_t_is_the_maximum_likelihood_and_ignores_outliers():
    data = with_outliers()

    def minus_log_likelihood(logs):
        *betas, scale = np.exp(logs)
        curve = reference.sir(betas, [0, 45, 119], DAYS)[1]
        return -stats.t.logpdf(data, 4, curve, scale).sum()

    start = np.log([*BETAS, NOISE])
    best = optimize.minimize(minus_log_likelihood, start, method="Nelder-Mead", options={"xatol": 1e-7})
    robust = fit(data, StudentT(), prior=False)
    assert robust.converged
    assert robust.losses == {"observed": "StudentT"}
    assert (np.abs(robust.parameters["beta"] - np.exp(best.x[:2])) < 0.01 * widths(robust)).all()
    np.testing.assert_allclose(robust.parameters["beta"], BETAS, rtol=0.01)
    assert abs(fit(data, "squared", prior=False).parameters["beta"][1] / BETAS[1] - 1) > 0.1


def test_its_intervals_cover_the_truth_and_outliers_hardly_widen_them():
    fits = [fit(with_outliers(seed), StudentT()) for seed in range(50)]
    hits = [(found.estimates["lower"] < BETAS) & (found.estimates["upper"] > BETAS) for found in fits]
    assert 0.8 <= np.mean(hits) <= 0.98
    ideal = [widths(fit(clean(seed), "squared")) for seed in range(10)]
    ratios = np.mean([widths(found) for found in fits[:10]], axis=0) / np.mean(ideal, axis=0)
    assert ((ratios > 0.9) & (ratios < 1.25)).all()


def test_a_scale_that_is_fixed_far_too_small_still_fits():
    class Cauchy(hj.AbstractLikelihood):
        def log_density(self, fitted, observed):
            return -jnp.log1p(((fitted - observed) / 20) ** 2)

    found = fit(with_outliers(), Cauchy())
    np.testing.assert_allclose(found.parameters["beta"], BETAS, rtol=0.03)
    assert ((widths(found) > 0) & (widths(found) < 0.2 * BETAS)).all()


@pytest.mark.long
def test_nuts_agrees_with_laplace():
    laplace = fit(with_outliers(), StudentT())
    sampled = fit(with_outliers(), StudentT(), uncertainty="nuts", draws=300)
    for side in ("lower", "upper"):
        assert (np.abs(sampled.estimates[side] - laplace.estimates[side]) < 0.25 * widths(laplace)).all()


def test_automatic_segments_are_not_spent_on_outliers():
    found = hj.fit(STUDY, hj.Observation(with_outliers(), loss=StudentT()), BETA, starts=1)
    np.testing.assert_allclose(found.parameters[["start", "beta"]], [[0, 0.25], [45, 0.07]], rtol=0.02)


def test_a_sliding_window_with_missing_days():
    data = np.where((DAYS > 100) & (DAYS < 112), np.nan, with_outliers())
    found = hj.fit(STUDY, hj.Observation(data, loss=StudentT()), BETA, window=10)
    assert found.losses == {"observed": "StudentT"}
    assert np.abs(found.curves["fitted"][55:90] / I[55:90] - 1).max() < 0.1


def test_a_forecast_from_an_outlier_and_a_backtest():
    observation = hj.Observation(with_outliers()[:76], loss=StudentT())
    table = hj.forecast(STUDY, observation, BETA, horizon=7).table
    np.testing.assert_allclose(table["median"], I[76:83], rtol=0.1)
    assert ((table["lower"] < I[76:83]) & (I[76:83] < table["upper"])).all()
    assert (table["upper"] / table["lower"])[0] < 1.25

    observation = hj.Observation(with_outliers(), loss=StudentT())
    forecasts = hj.backtest(STUDY, observation, BETA, horizons=[7], first=71).forecasts.query("method == 'model'")
    assert np.median(np.abs(forecasts["median"] / I[forecasts["date"].astype(int)] - 1)) < 0.15


@pytest.mark.parametrize(("likelihood", "name"), [(Poisson(), "my Poisson"), (PoissonMass(), "PoissonMass")])
def test_a_users_poisson_is_the_built_in_one_on_counts_with_zeros(likelihood, name):
    counts = pd.Series(np.random.default_rng(0).poisson(-0.003 * np.diff(S)), DAYS[1:])
    assert (counts == 0).sum() > 10
    own, built_in = (
        hj.fit(
            STUDY, hj.Observation(counts, kind="daily", reporting=0.003, loss=loss), BETA, breakpoints=[45], starts=1
        )
        for loss in (likelihood, "poisson")
    )
    assert own.losses == {"observed": name}
    np.testing.assert_allclose(own.parameters["beta"], built_in.parameters["beta"], rtol=1e-3)
    np.testing.assert_allclose(widths(own), widths(built_in), rtol=0.25)


@pytest.mark.parametrize("likelihood", [Poisson(), PoissonMass()])
def test_residuals_slopes_and_spread_are_the_closed_forms(likelihood):
    observed = np.array([0.0, 0, 4, 4, 4, 90, 1e9, 1e9])
    fitted = np.array([0.0, 2.5, 0, 4, 4 + 1e-9, 60.5, 1e9 + 40, 1.001e9])
    derived, closed = DerivedLoss.checked(likelihood, observed), PoissonLoss()
    found, expected = derived.residuals(fitted, observed), closed.residuals(fitted, observed)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-5, atol=2e-3)
    np.testing.assert_allclose(found.slopes[:-2], expected.slopes[:-2], rtol=1e-4)
    np.testing.assert_allclose(found.slopes[-2:], 1e9**-0.5, rtol=1e-3)
    np.testing.assert_allclose(derived.spread(fitted), closed.spread(fitted), rtol=1e-5)


def test_slopes_are_derivatives_in_the_tails_too():
    observed = np.array([-3.0, 50, 50, 50, 50, 1e6])
    fitted = np.array([1.0, 50, 50.0001, 53, 5000, 1])
    loss = DerivedLoss.checked(StudentT(), observed)
    above, below = (loss.residuals(fitted + shift, observed).values for shift in (1e-2, -1e-2))
    np.testing.assert_allclose(loss.residuals(fitted, observed).slopes, (above - below) / 2e-2, rtol=1e-4)


def test_new_values_and_lengths_compile_nothing_but_a_changed_global_does(monkeypatch):
    class Counted(StudentT):
        def log_density(self, fitted, observed):
            jax.monitoring.record_event("traced")  # a list of our own would count as a global that changed
            return super().log_density(fitted, observed)

    events = []
    monkeypatch.setattr(jax.monitoring, "record_event", lambda name, **_: events.append(name))
    DerivedLoss.checked(Counted(), I)
    traces = events.count("traced")
    DerivedLoss.checked(Counted(3.0, 2.0), np.tile(I, 7))
    assert events.count("traced") == traces > 0

    DerivedLoss.checked(Gaussian(), I)
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    with pytest.raises(hj.InputError, match="highest at"):
        DerivedLoss.checked(Gaussian(), I)


@pytest.mark.parametrize(
    ("density", "cause"),
    [
        (lambda mean, seen: -jnp.sum((mean - seen) ** 2), "a float for each observation"),
        (lambda mean, seen: -((mean[:, None] - seen) ** 2), "a float for each observation"),
        (lambda mean, seen: None, "a float for each observation"),
        (lambda mean, seen: -((mean - seen) ** 2) * jnp.ones(120), "whatever their length"),
        (lambda mean, seen: -((mean - seen) ** 2) / (1 + seen.mean()), "elementwise"),
        (lambda mean, seen: (mean - seen) ** 2, "highest at fitted == observed"),
        (lambda mean, seen: -((mean - 2 * seen) ** 2), "highest at fitted == observed"),
        (lambda mean, seen: jax.scipy.stats.norm.logpdf(seen, mean, 1 + 0.1 * mean), "highest at fitted == observed"),
        (lambda mean, seen: -jnp.abs(mean - seen), "smooth peak"),
        (lambda mean, seen: -(jnp.log(mean / seen) ** 2), r"not finite \(nan\)"),
        (lambda mean, seen: jnp.log(1 - (mean - seen) ** 2 / 1e8), r"not finite \(nan\)"),
        (lambda mean, seen: stats.norm.logpdf(seen, mean), "jax.numpy"),
        (lambda mean, seen: 0 if mean[0] > seen[0] else mean, "jnp.where"),
    ],
)
def test_a_mistake_in_the_density(density, cause):
    class Mine(hj.AbstractLikelihood):
        def log_density(self, fitted, observed):
            return density(fitted, observed)

    with pytest.raises(hj.InputError, match=f"In the likelihood .*Mine.*{cause}"):
        fit(with_outliers(), Mine())


@pytest.mark.parametrize(
    ("estimate", "cause"), [(None, "must return a copy"), (StudentT(scale=np.nan), r"scale=nan.*not finite")]
)
def test_a_mistake_in_the_estimate(estimate, cause):
    class Mine(StudentT):
        def estimated(self, fitted, observed):
            return estimate

    with pytest.raises(hj.InputError, match=cause):
        fit(with_outliers(), Mine())


def test_the_class_in_place_of_an_instance():
    with pytest.raises(hj.InputError, match=r"StudentT\(\)"):
        hj.Observation(I, loss=StudentT)
