"""Fits to epidemics that SciPy generated from known values."""

import numpy as np
import pandas as pd
import pytest
import reference
from scipy import stats

import hybridjax as hj
from hybridjax.calibration.losses import NegativeBinomialLoss, PoissonLoss

DAYS = np.arange(120.0)
S, I, R = reference.sir([0.25, 0.07], [0, 45, 119], DAYS)
STUDY = hj.Study(hj.SIR, {"S": 1e6, "I": 100}, {"beta": 0.15, "gamma": 0.1}, hj.Timeline(end=119))
BETA = {"beta": hj.Free(piecewise=True)}


def noisy(values, seed=0):
    return values * (1 + 0.04 * np.random.default_rng(seed).normal(size=len(values)))


def test_a_breakpoint_moves_to_the_truth_and_the_fitted_study_runs():
    fit = hj.fit(STUDY, I, BETA, breakpoints=[70], move_breakpoints=True)
    np.testing.assert_allclose(fit.parameters, [[0, 45, 0.25], [45, 120, 0.07]], rtol=1e-4)
    np.testing.assert_allclose(hj.simulate(fit.study, times=DAYS).total(), I, rtol=1e-4)
    expected = np.where(DAYS < 45, 2.5, 0.7) * S / (1e6 + 100)
    np.testing.assert_allclose(np.delete(fit.reproduction["R"], 45), np.delete(expected, 45), rtol=1e-3)
    assert fit.converged


def test_automatic_segments_recover_the_curve():
    fit = hj.fit(STUDY, hj.Observation(noisy(I), loss="auto"), BETA, segments="auto")
    assert len(fit.parameters) == 2
    assert np.abs(fit.curves["fitted"] - I).max() < 0.015 * I.max()
    assert fit.losses == {"observed": "log"}


def test_automatic_segments_may_be_one():
    fit = hj.fit(STUDY, hj.Observation(noisy(I[:40]), loss="log"), BETA, starts=1)
    assert fit.estimates["estimate"].tolist() == pytest.approx([0.25], rel=0.01)
    assert fit.draws.shape == (200, 1)


@pytest.mark.parametrize(("loss", "memory"), [("log", 0.0), ("squared", 0.0), ("log", 0.6)])
def test_intervals_cover_the_truth_even_if_the_loss_is_wrong_about_the_noise(loss, memory):
    hits = []
    for seed in range(100):
        shocks = np.random.default_rng(seed).normal(size=len(I))
        for day in range(1, len(I)):
            shocks[day] = memory * shocks[day - 1] + (1 - memory**2) ** 0.5 * shocks[day]
        observation = hj.Observation(I * (1 + 0.04 * shocks), loss=loss)
        found = hj.fit(STUDY, observation, BETA, breakpoints=[45], starts=1).estimates
        assert found["identified"].all()
        hits += list((found["lower"] <= [0.25, 0.07]) & (found["upper"] >= [0.25, 0.07]))
    assert 0.8 <= np.mean(hits) <= 0.97


def test_flows_sums_reporting_and_missing_days_at_once():
    dates = pd.date_range("2020-03-01", periods=120)
    weekly = pd.Series(0.3 * -np.diff(S[::7]), dates[7::7]).drop(dates[35])
    observations = {
        "cases": hj.Observation(weekly, "infection", kind="daily", reporting=hj.Free(0.5), loss="poisson"),
        "recovered": hj.Observation(pd.Series(R, dates)[10:], "recovery", kind="cumulative", loss="log"),
        "ever": hj.Observation(pd.Series(I + R, dates).mask(DAYS % 5 == 1), ["I", "R"]),
    }
    fit = hj.fit(
        STUDY.set({"initial.I": 20}),
        observations,
        BETA | {"gamma": hj.Free(0.2), "initial.I": hj.Free()},
        breakpoints=[45],
        starts=1,
    )
    np.testing.assert_allclose(
        fit.parameters[["beta", "gamma", "initial.I", "reporting.cases"]].iloc[0], [0.25, 0.1, 100, 0.3], rtol=1e-3
    )
    assert fit.to_xarray()["observed"].sel(series="cases").count() == len(weekly)


def test_values_by_region_beside_a_shared_one():
    curves = [reference.sir([beta], [0, 119], DAYS, gamma=0.12)[1] for beta in (0.2, 0.3)]
    observations = [hj.Observation(curve, region=name) for curve, name in zip(curves, "ab", strict=True)]
    fit = hj.fit(STUDY.replace(regions=["a", "b"]), observations, {"beta": hj.Free(by="region"), "gamma": hj.Free()})
    np.testing.assert_allclose(fit.parameters[["beta[a]", "beta[b]", "gamma"]].iloc[0], [0.2, 0.3, 0.12], rtol=1e-4)


def test_overdispersed_counts_by_the_negative_binomial():
    counts = np.random.default_rng(0).negative_binomial(8, 8 / (8 - np.diff(S)))
    observation = hj.Observation(pd.Series(counts, DAYS[1:]), kind="daily", loss="negative-binomial")
    found = hj.fit(STUDY, observation, BETA, breakpoints=[45], starts=1, level=0.99).estimates
    assert ((found["lower"] < [0.25, 0.07]) & (found["upper"] > [0.25, 0.07])).all()
    assert (found["upper"] / found["lower"] < 1.2).all()


@pytest.mark.parametrize("name", ["poisson", "negative-binomial"])
def test_count_losses_are_deviances(name):
    def log_likelihood(mean):
        return (
            stats.poisson.logpmf(counts, mean) if name == "poisson" else stats.nbinom.logpmf(counts, 3, 3 / (3 + mean))
        )

    counts, mean = np.array([0.0, 4, 90]), np.array([2.0, 4.0001, 60])
    loss = PoissonLoss(offset=1e-9) if name == "poisson" else NegativeBinomialLoss(offset=1e-9, size=3)
    residuals, slope = loss.residuals(mean, counts)
    np.testing.assert_allclose(residuals**2, 2 * (log_likelihood(counts + 1e-12) - log_likelihood(mean)), atol=1e-9)
    np.testing.assert_allclose(
        slope, (loss.residuals(mean + 1e-2, counts)[0] - loss.residuals(mean - 1e-2, counts)[0]) / 2e-2, rtol=1e-3
    )


def test_a_product_of_two_parameters_is_not_identified():
    model = hj.Model(["S", "I"], [hj.Flow("S", "I", "a * b * S * I / N"), hj.Flow("I", None, "gamma * I")])
    study = hj.Study(model, {"S": 1e12, "I": 100}, {"a": 1, "b": 0.3, "gamma": 0.1}, [0, 39])
    fit = hj.fit(
        study, hj.Observation(noisy(100 * np.exp(0.15 * DAYS[:40])), loss="log"), ["a", "b", "initial.I"], starts=1
    )
    assert list(fit.estimates["identified"]) == [False, False, True]
    assert fit.directions == (2, 3)


def test_bounds_hold_and_a_tight_prior_pulls():
    bounded = hj.fit(STUDY, I, {"beta": hj.Free(piecewise=True, lower=0.1, upper=0.2)}, breakpoints=[45], starts=1)
    assert bounded.parameters["beta"].between(0.1, 0.2).all()
    pulled = hj.fit(STUDY, I, {"beta": hj.Free(piecewise=True, prior_sd=1e-4)}, breakpoints=[45], starts=1)
    np.testing.assert_allclose(pulled.parameters["beta"], 0.15, rtol=1e-2)


def test_a_fit_that_did_not_converge_says_so():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = hj.fit(STUDY, noisy(I), BETA, breakpoints=[45], starts=1, max_steps=1)
    assert not fit.converged
    assert "did not converge" in fit.notes[0]


@pytest.mark.long
def test_nuts_agrees_with_laplace_where_the_posterior_is_gaussian():
    import arviz

    arguments = (STUDY, hj.Observation(noisy(I), loss="log"), BETA)
    laplace = hj.fit(*arguments, breakpoints=[45], starts=1).estimates
    fit = hj.fit(*arguments, breakpoints=[45], starts=1, uncertainty="nuts", draws=400)
    width = laplace["upper"] - laplace["lower"]
    for side in ("lower", "upper"):
        assert (np.abs(fit.estimates[side] - laplace[side]) < 0.2 * width).all()
    assert float(arviz.rhat(fit.posterior)["beta"].max()) < 1.05


def test_a_sliding_window_follows_beta():
    fit = hj.fit(STUDY, hj.Observation(I, loss="log"), BETA, window=6)
    np.testing.assert_allclose(fit.parameters["beta"][5:38], 0.25, rtol=1e-3)
    np.testing.assert_allclose(fit.parameters["beta"][75:], 0.07, rtol=1e-2)


@pytest.mark.parametrize(
    ("observations", "free", "options", "cause"),
    [
        (I, ["bta"], {}, "Did you mean 'parameters.beta'"),
        (I, ["initial.R"], {}, "strictly between"),
        (I, {"initial.I": hj.Free(piecewise=True)}, {}, "piecewise"),
        (I, BETA, {"breakpoints": [50, 40]}, "increasing"),
        (I, BETA, {"breakpoints": [500]}, "inside the data"),
        (I, BETA, {"segments": 100}, "segments"),
        (I, BETA, {"segments": 2, "breakpoints": [5]}, "not both"),
        (I[:2], BETA, {}, "at least 3"),
        (hj.Observation(I, "infection"), BETA, {}, "kind daily"),
        (hj.Observation(I, region="north"), BETA, {}, "north"),
    ],
)
def test_bad_fits(observations, free, options, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.fit(STUDY, observations, free, **options)


def test_a_study_and_a_file_of_daily_counts_from_the_command_line(cli, command, tmp_path):
    dates = pd.date_range("2020-03-02", periods=119)
    pd.DataFrame({"date": dates, "new": -np.diff(S)}).to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "mine.toml").write_text(
        'model = "sir"\ntimeline = { end = 119, date = 2020-03-01 }\nparameters = { beta = 0.15, gamma = 0.1 }\n'
        "initial = { S = 1e6, I = 100 }\nfit = { breakpoints = [45], starts = 1, free.beta.piecewise = true }"
    )
    cli("fit", tmp_path / "mine.toml", "--data", tmp_path / "new.csv", "--observe", "daily", "--out", tmp_path / "a")
    command("fit", tmp_path / "a" / "study.toml", "--loss", "log", "--out", tmp_path / "b")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b" / "parameters.csv")["beta"], [0.25, 0.07], rtol=1e-4)
