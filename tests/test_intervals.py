"""Intervals, likelihoods and profiles, against SciPy's epidemics, a grid, and counts over many seeds."""

import interval_coverage as truths
import jax
import numpy as np
import pandas as pd
import pytest
import reference
from scipy import optimize, stats

import hybridjax as hj

STUDY = truths.sir_study(35)
WEEKS = np.arange(7, 36, 7)


def weekly(beta, infected):
    return -np.diff(truths.sir(beta, infected, 35)[0][::7])


COUNTS = pd.Series([3, 2, 9, 12, 31], WEEKS)
FEW = hj.Observation(COUNTS, kind="daily", reporting=0.03, loss="poisson")


@pytest.mark.parametrize(
    "row",
    [
        "120 days, over-dispersed: poisson",
        "120 days, with weekdays and a bulk report: auto",
        "12 weeks, over-dispersed: negative-binomial",
        "12 weeks, over-dispersed: squared",
        "120 totals, Poisson: squared",
        "One serosurvey: binomial",
        "Eight pooled regions: negative-binomial",
        "Daily drift, smooth β: auto",
        "Forecast, constant β: auto",
    ],
)
def test_ninety_percent_intervals_hold_the_truth(row):
    """Half the width would cover 59%, and twice the width 99.9%."""
    found = truths.coverage(row, range(500, 540)).drop("warned", errors="ignore")
    assert found.min() >= 0.75
    assert found.mean() <= 0.98


def test_a_forecast_under_drift_holds_most_reports():
    """Its growth fades and its scale is set for real epidemics, so a pure random walk gets under 90%."""
    assert 0.7 <= truths.coverage("Forecast, daily drift: auto", range(500, 530))["forecast"] <= 0.95


def test_a_sudden_drop_at_the_end_is_warned_of():
    means, _ = truths.seir(np.where(np.arange(84) < 72, 0.36, 0.15))
    study = hj.Study(hj.SEIR, {"S": 1e7, "I": 300}, {"beta": 0.3, "sigma": 1 / 3, "gamma": 1 / 4}, hj.Timeline(end=84))
    counts = pd.Series(np.random.default_rng(0).poisson(means), np.arange(1, 85))
    with pytest.warns(RuntimeWarning, match="more suddenly"):
        hj.fit(study, hj.Observation(counts, kind="daily", loss="auto"), {"beta": hj.Free(smooth=True)})


@pytest.fixture(scope="module")
def grid():
    """The log likelihood and the log prior of `FEW`, by log β and log infected."""
    betas, infected = np.linspace(np.log(0.22), np.log(0.42), 61), np.linspace(-1, 4.5, 56)
    means = np.array([[0.03 * weekly(np.exp(b), np.exp(i)) for i in infected] for b in betas])
    prior = -((betas[:, None] - np.log(0.3)) ** 2 + (infected - np.log(10)) ** 2) / 18
    return (betas, infected), stats.poisson.logpmf(COUNTS.to_numpy(), means).sum(axis=-1), prior


def test_profile_intervals_agree_with_a_grid(grid):
    from scipy.interpolate import RectBivariateSpline

    axes, likelihood, _ = grid
    fine = [np.linspace(axis[0], axis[-1], 1200) for axis in axes]
    likelihood = RectBivariateSpline(*axes, likelihood)(*fine)
    fit = hj.fit(STUDY, FEW, truths.FREE, prior=False, uncertainty="profile", starts=1)
    assert fit.log_likelihood == pytest.approx(likelihood.max(), abs=1e-3)
    assert fit.aic == pytest.approx(4 - 2 * likelihood.max(), abs=1e-2)
    for row, values in enumerate(fine):
        highest = likelihood.max(axis=1 - row)
        inside = values[highest > likelihood.max() - stats.chi2.ppf(0.9, 1) / 2][[0, -1]]
        found = np.log(fit.estimates.loc[row, ["lower", "upper"]].to_list())
        np.testing.assert_allclose(found, inside, atol=0.01 * np.ptp(inside))
        table = fit.profile(truths.FREE[row])
        expected = np.interp(np.log(table["value"]), values, highest)
        np.testing.assert_allclose(table["log_likelihood"], expected, atol=0.01)


@pytest.mark.long
def test_nuts_and_the_log_density_agree_with_a_grid(grid):
    axes, likelihood, prior = grid
    fit = hj.fit(STUDY, FEW, truths.FREE, uncertainty="nuts", draws=1500, starts=1)
    for row, values in enumerate(axes):
        mass = np.exp(likelihood + prior).sum(axis=1 - row)
        expected = np.interp([0.05, 0.95], (mass.cumsum() - mass / 2) / mass.sum(), values)
        found = np.log(fit.estimates.loc[row, ["lower", "upper"]].to_list())
        np.testing.assert_allclose(found, expected, atol=0.06 * np.ptp(expected))

    def exact(position):
        beta, infected = (float(fit.log_density.values(position)[key]) for key in ("parameters.beta", "initial.I"))
        logs = np.log([beta / 0.3, infected / 10])
        return stats.poisson.logpmf(COUNTS, 0.03 * weekly(beta, infected)).sum() - logs @ logs / 18

    start, away = fit.log_density.start, np.array([1.0, -2.0])
    density = jax.jit(lambda position: fit.log_density(position))
    assert density(away) - density(start) == pytest.approx(exact(away) - exact(start), abs=1e-2)


@pytest.mark.parametrize("loss", ["squared", "log", "negative-binomial"])
def test_the_log_likelihood_has_its_constants_and_its_dispersion(loss):
    counts = np.array([160.0, 150, 700, 1100, 4000])
    observed = hj.Observation(pd.Series(counts, WEEKS), kind="daily", loss=loss)
    fit = hj.fit(STUDY, observed, truths.FREE, starts=1)
    means = weekly(*fit.estimates["estimate"])
    laws = {
        "squared": lambda size: stats.norm.logpdf(counts, means, size),
        "log": lambda size: stats.lognorm.logpdf(counts + 1, size, scale=means + 1),
        "negative-binomial": lambda size: stats.nbinom.logpmf(counts, size, size / (size + means)),
    }
    best = optimize.minimize_scalar(lambda log: -laws[loss](np.exp(log)).sum(), bounds=(-5, 10))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert fit.aic == pytest.approx(6 + 2 * best.fun, abs=0.02)


class Binomial(hj.AbstractLikelihood):
    trials: float

    def log_density(self, fitted, observed):
        share = fitted.clip(max=1 - 1e-9)
        return self.trials * (observed * jax.numpy.log(share) + (1 - observed) * jax.numpy.log1p(-share))


@pytest.mark.parametrize("trials", [200.0, 20_000.0])
def test_a_sample_size_reaches_the_interval(trials):
    """In a user's density as in the built-in one."""
    days, shares = [25, 30, 35], np.array([0.02, 0.04, 0.085])

    def log_likelihood(beta):
        ever = 1 - truths.sir(beta, 10, 35)[0][days] / (truths.PEOPLE + 10)
        return stats.binom.logpmf((trials * shares).round(), trials, ever).sum()

    best = optimize.minimize_scalar(lambda beta: -log_likelihood(beta), bounds=(0.3, 0.5), options={"xatol": 1e-8})
    ends = [optimize.brentq(lambda beta: log_likelihood(beta) + best.fun + 1.353, best.x, far) for far in (0.3, 0.5)]
    own = hj.Observation(pd.Series(shares, days), "1 - S / N", loss=Binomial(trials))
    built_in = hj.Observation(pd.Series(trials * shares, days).round(), "1 - S / N", loss="binomial", trials=trials)
    for observed in (own, built_in):
        fit = hj.fit(STUDY, observed, ["beta"], starts=1)
        np.testing.assert_allclose(fit.estimates.loc[0, ["lower", "upper"]].to_list(), ends, atol=0.06 * np.ptp(ends))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-2)


def test_a_density_that_the_residuals_contradict_is_warned_of():
    shares = pd.Series([0.02, 0.01, 0.09, 0.03, 0.2], [20, 24, 28, 32, 35])
    with pytest.warns(RuntimeWarning, match="taken at its word"):
        hj.fit(STUDY, hj.Observation(shares, "1 - S / N", loss=Binomial(1e4)), ["beta"], starts=1)


def test_a_rate_beside_a_walk_maximises_the_marginal_likelihood():
    """Only β − γ shows in the infected. The peak of the posterior would make γ vast, to shrink log β's steps.

    The marginal likelihood does not change with γ, once the size of the steps is learnt, so γ stays near its prior.
    """
    random = np.random.default_rng(0)
    growth = np.repeat(0.03 * random.normal(size=16).cumsum() / 2, 7)
    seen = 1000 * np.exp(np.append(0, growth.cumsum()) + random.normal(0, 0.01, 113))
    study = hj.Study(hj.SIR, {"S": 1e12, "I": 1000}, {"beta": 0.3, "gamma": 0.3}, hj.Timeline(end=112))
    free = {"beta": hj.Free(smooth=True), "gamma": hj.Free(prior_sd=0.3)}
    fit = hj.fit(study, hj.Observation(seen, loss="log"), free)
    assert fit.study.get("parameters.gamma") == pytest.approx(0.3, rel=0.25)


def test_a_baselines_quantiles_rise_and_scores_count_each_level():
    seen = 100 * np.exp(0.03 * np.arange(100) + np.random.default_rng(0).normal(0, 0.1, 100))
    study = hj.Study(hj.SIR, {"S": 1e9, "I": 100}, {"beta": 0.15, "gamma": 0.1}, hj.Timeline(end=99))
    tested = hj.backtest(study, hj.Observation(seen, loss="log"), ["beta"], horizons=[1], first=40, stride=1)
    for method, rows in tested.forecasts.groupby("method"):
        ordered = rows[["lower_90", "lower_50", "median", "upper_50", "upper_90"]].to_numpy()
        assert (np.diff(ordered) > 0).all()
        covered = rows["observed"].between(rows["lower_90"], rows["upper_90"]).mean()
        assert tested.scores.set_index("method").loc[method, "coverage_90"] == covered
        assert 0.8 <= covered <= 0.99


def test_a_breakpoint_in_daily_counts_does_not_stop_on_a_step():
    means = -0.1 * np.diff(reference.sir([0.3, 0.12], [0, 25, 60], np.arange(61.0))[0])
    study = hj.Study(hj.SIR, {"S": 1e6, "I": 100}, {"beta": 0.2, "gamma": 0.1}, hj.Timeline(end=60))
    for seed in range(8):
        counts = pd.Series(np.random.default_rng(seed).poisson(means), np.arange(1, 61))
        observed = hj.Observation(counts, kind="daily", reporting=0.1, loss="poisson")
        free = {"beta": hj.Free(piecewise=True), "initial.I": hj.Free()}
        fit = hj.fit(study, observed, free, breakpoints=[18 + 2 * seed], move_breakpoints=True, starts=1, draws=10)
        assert fit.log_likelihood > stats.poisson.logpmf(counts, means).sum() - 0.1


def test_a_prior_against_the_data_is_not_excused_as_noise():
    def log_posterior(beta):
        means = -np.diff(truths.sir(beta, 10, 12)[0])
        return stats.poisson.logpmf(counts, means).sum() + stats.norm.logpdf(np.log(beta), -1.6, 0.1)

    counts = np.random.default_rng(0).poisson(-np.diff(truths.sir(0.4, 10, 12)[0]))
    observed = hj.Observation(pd.Series(counts, np.arange(1, 13)), kind="daily", loss="poisson")
    fit = hj.fit(STUDY, observed, {"beta": hj.Free(prior="lognormal(-1.6, 0.1)")}, starts=1)
    best = optimize.minimize_scalar(lambda beta: -log_posterior(beta), bounds=(0.1, 0.5))
    assert fit.estimates["estimate"][0] == pytest.approx(best.x, rel=1e-3)


def test_weekday_effects_are_found_without_bias_and_count_in_aic():
    means = -np.diff(truths.sir(0.36, 20, 60)[0]) * truths.WEEKDAYS[np.arange(60) % 7]
    observed = hj.Observation(pd.Series(means.round(), np.arange(1, 61)), kind="daily", loss="poisson")
    fit = hj.fit(truths.sir_study(60), observed, truths.FREE, starts=1)
    np.testing.assert_allclose(fit.estimates["estimate"], [0.36, 20], rtol=0.01)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(means.round(), means).sum(), abs=1)
    assert fit.aic + 2 * fit.log_likelihood == pytest.approx(2 * (2 + 6))


def test_a_profile_under_a_wrong_loss_has_the_sandwichs_width():
    counts = np.random.default_rng(0).negative_binomial(200, 200 / (200 - np.diff(truths.sir(0.36, 20, 120)[0])))
    observed = hj.Observation(pd.Series(counts, np.arange(1, 121)), kind="daily")
    laplace, profiled = (
        hj.fit(truths.sir_study(120), observed, truths.FREE, starts=1, uncertainty=kind).estimates
        for kind in ("laplace", "profile")
    )
    np.testing.assert_allclose(profiled["upper"] - profiled["lower"], laplace["upper"] - laplace["lower"], rtol=0.1)
