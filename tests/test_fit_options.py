"""What a fit can observe, its priors and its optimisers, alone and together. SciPy makes the epidemics."""

import json

import arviz
import numpy as np
import optax
import pandas as pd
import pytest
import reference
from scipy import stats

import hybridjax as hj

DAYS = np.arange(61.0)
DATES = pd.date_range("2021-03-01", periods=61)
S, I, R = reference.sir([0.25], [0, 60], DAYS)
N = 1e6 + 100
STUDY = hj.Study(hj.SIR, {"S": 1e6, "I": 100}, {"beta": 0.2, "gamma": 0.1}, hj.Timeline(end=60))
CASES = pd.Series(np.random.default_rng(0).poisson(-np.diff(S)), DAYS[1:])
COUNTED = hj.Observation(CASES, kind="daily", loss="poisson")


def beta_of(fit):
    return fit.estimates.set_index("name").loc["beta", "estimate"]


@pytest.mark.parametrize(
    ("of", "values"),
    [
        ("I / N", I / N),
        ("beta * S / (gamma * N) - 1.5", 2.5 * S / N - 1.5),
        ("incidence(infection, 7) / N", (np.append([S[0]] * 7, S[:-7]) - S) / N),
    ],
)
def test_any_expression_is_observed(of, values):
    fit = hj.fit(STUDY, hj.Observation(values, of), ["beta"], starts=1)
    assert beta_of(fit) == pytest.approx(0.25, rel=1e-3)
    assert fit.curves["fitted"].between(fit.curves["lower"] - 1e-9, fit.curves["upper"] + 1e-9).all()


def test_a_running_total_is_fitted_as_its_increments_and_shown_as_it_was_given():
    totals = (CASES.cumsum() + 500).drop([2.0, 3, 20, 21, 40])
    fit = hj.fit(STUDY, hj.Observation(totals, kind="cumulative", loss="poisson"), ["beta"], starts=1)
    means = -np.diff(reference.sir([beta_of(fit)], [0, 60], totals.index)[0])
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(np.diff(totals), means).sum(), abs=0.02)
    assert fit.curves["observed"].tolist() == totals.tolist()
    np.testing.assert_allclose(fit.curves["fitted"], totals.iloc[0] + np.append(0, means.cumsum()), rtol=1e-4)

    ahead = hj.forecast(STUDY, hj.Observation(totals[:45.0], kind="cumulative", loss="poisson"), ["beta"]).table
    np.testing.assert_allclose(ahead["median"], totals[46.0:59.0], rtol=0.02)
    assert (ahead["lower"] > totals[45.0]).all()


def test_a_total_that_is_taken_back_counts_for_nothing():
    totals = CASES.cumsum()
    wrong = totals + 50_000 * (totals.index == 20) - 400 * (totals.index == 10)
    found, expected = (
        hj.fit(STUDY, hj.Observation(given, kind="cumulative", loss="poisson"), ["beta"], starts=1)
        for given in (wrong, totals.drop([10.0, 20.0]))
    )
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


def test_a_compartments_total_keeps_its_first_value():
    totals = pd.Series(R[[30, 40]].round(), [30, 40])
    fit = hj.fit(STUDY, hj.Observation(totals, "R", kind="cumulative", loss="poisson"), ["beta"], starts=1)
    counts = np.diff(totals, prepend=0)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, counts).sum(), abs=0.02)


def test_totals_that_are_measured_with_error_stay_totals():
    totals = (1e6 - S) * np.random.default_rng(0).lognormal(0, 0.2, 61)
    with pytest.warns(RuntimeWarning, match="separate measurement"):
        fit = hj.fit(STUDY, hj.Observation(totals, kind="cumulative", loss="log"), ["beta"], starts=1)
    assert beta_of(fit) == pytest.approx(0.25, rel=0.01)


def test_one_value_fixes_the_share_that_is_reported():
    """Early growth leaves the size of an epidemic open, and one survey settles it."""
    reported = hj.Observation(CASES[:30.0] // 4, kind="daily", reporting=hj.Free(), loss="poisson", name="cases")
    survey = pd.Series([R[30] / N], [30])
    free = ["beta", "initial.I"]
    fit = hj.fit(STUDY, [reported, hj.Observation(survey, "R / N", loss="log", sd=0.05)], free, starts=1)
    lower, upper = fit.estimates.set_index("name").loc["reporting.cases", ["lower", "upper"]]
    assert lower < 0.25 < upper
    assert np.log(upper / lower) == pytest.approx(2 * 1.645 * 0.05, rel=0.25)
    with pytest.warns(RuntimeWarning, match="an error of 10% is assumed"):
        ahead = hj.forecast(STUDY, [reported, hj.Observation(survey, "R / N", name="survey")], free)
    assert set(ahead.table["series"]) == {"cases"}


def test_binomial_counts_by_age_and_region_from_a_study_file(cli, tmp_path):
    rates = {"young": 0.1, "old": 0.3}
    rows = [
        (DATES[day], region, age, round(tested * np.exp(-rate * day)), tested)
        for day, tested in [(2, 4000), (5, 9000), (9, 6000)]
        for region in "AB"
        for age, rate in rates.items()
    ]
    pd.DataFrame(rows, columns=["date", "place", "age", "positive", "tested"]).to_csv(tmp_path / "s.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'model = "sir"\nregions = ["A", "B"]\nstrata.names = ["young", "old"]\n'
        "timeline = { end = 9, date = 2021-03-01 }\nparameters = { beta = 0, gamma = 0.2 }\ninitial.I = 500\n"
        '[fit]\nstarts = 1\nuncertainty = "profile"\nfree.gamma = { by = "stratum", prior = "gamma(2, 10)" }\n'
        '[fit.observations.survey]\nfile = "s.csv"\ncolumn = "positive"\ntrials = "tested"\nby = ["place", "age"]\n'
        'of = "I / N"\nloss = "binomial"\n'
    )
    cli("fit", tmp_path / "study.toml", "--out", tmp_path / "out")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/estimates.csv")["estimate"], [0.1, 0.3], rtol=2e-3)
    expected = sum(stats.binom.logpmf(count, tested, count / tested) for *_, count, tested in rows)
    assert json.loads((tmp_path / "out/summary.json").read_text())["log_likelihood"] == pytest.approx(
        expected, abs=0.02
    )
    assert list(arviz.from_netcdf(tmp_path / "out/posterior.nc").posterior["stratum"]) == ["young", "old"]


def test_a_region_of_zeros_counts():
    table = pd.DataFrame({"a": CASES[:20.0], "b": 0})
    free = {"initial.I": hj.Free(by="region", prior_sd=10)}
    study = STUDY.set({"parameters.beta": 0.25}).replace(regions=["a", "b"])
    fit = hj.fit(study, hj.Observation(table, kind="daily", loss="poisson"), free, starts=1)
    assert fit.estimates["estimate"][0] == pytest.approx(100, rel=0.05)
    assert fit.estimates["estimate"][1] < 0.01


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("gamma(3, 20)", stats.gamma(3, scale=1 / 20)),
        ("lognormal(-2, 0.5)", stats.lognorm(0.5, scale=np.exp(-2))),
        ("normal(0.1, 0.2)", stats.truncnorm(-0.5, np.inf, 0.1, 0.2)),
        ("uniform(1/20, 0.3)", stats.uniform(0.05, 0.25)),
        (stats.beta(2, 5), stats.beta(2, 5)),
    ],
)
def test_a_value_that_the_data_leave_open_has_its_priors_quantiles(prior, law):
    """With no transmission, the susceptible say nothing of recovery."""
    study = STUDY.set({"parameters.beta": 0})
    with pytest.warns(RuntimeWarning, match="changes nothing"):
        fit = hj.fit(study, hj.Observation(np.full(5, 1e6), "S", sd=1), {"gamma": hj.Free(prior=prior)}, starts=1)
    found = fit.estimates.loc[0, ["lower", "estimate", "upper"]].to_list()
    np.testing.assert_allclose(found, law.ppf([0.05, 0.5, 0.95]), rtol=1e-3)


def test_constant_piecewise_smooth_and_pooled_values_in_one_fit():
    def ill(beta):
        first = reference.sir([beta], [0, 30], DAYS[:31], gamma=0.1)[1]
        return np.append(first, first[-1] * np.exp((beta - 0.2) * DAYS[1:31]))  # few have been infected

    table = pd.DataFrame({"a": ill(0.12), "b": ill(0.13)})
    study = STUDY.replace(regions=["a", "b"]).set({"initial.I": 50})
    cases = hj.Observation(table * [0.12, 0.13], "incidence(infection)", loss="log", sd=0.01, name="rate")
    free = {
        "beta": hj.Free(smooth=True, by="region", pooled=True),
        "gamma": hj.Free(piecewise=True),
        "initial.I": hj.Free(),
    }
    fit = hj.fit(study, [hj.Observation(table, loss="log", sd=0.01), cases], free, breakpoints=[30])
    found = fit.estimates.set_index("name")
    np.testing.assert_allclose(found.loc["gamma", ["end", "estimate"]], [[30, 0.1], [61, 0.2]], rtol=0.02)
    np.testing.assert_allclose(found.loc["beta[b]", "estimate"], 0.13, rtol=0.02)
    np.testing.assert_allclose(hj.simulate(fit.study, times=DAYS)["I"], table, rtol=0.02)
    assert fit.posterior["beta"].dims == ("chain", "draw", "interval", "region")
    profile = fit.profile("gamma", 1)
    ends = np.interp([-1.645, 1.645], profile["z"], profile["value"])
    np.testing.assert_allclose(np.ptp(ends), np.ptp(found.loc["gamma"].iloc[1][["lower", "upper"]]), rtol=0.15)


def test_draws_of_any_fit_open_in_arviz_by_their_axes():
    strata = hj.Strata({"age": ["young", "old"], "vaccine": ["no", "yes"]})
    model = hj.Model(["I"], [hj.Flow("I", None, "(a + b) * I")], infected="I")
    study = hj.Study(model, {"I": 1000}, {"a": 0.05, "b": 0.05}, hj.Timeline(end=9), strata=strata)
    table = pd.DataFrame(dict.fromkeys(["young", "old", "no", "yes"], 2000 * np.exp(-0.1 * DAYS[:10])))
    free = {"a": hj.Free(by="age", prior_sd=0.1), "b": hj.Free(by="vaccine", prior_sd=0.1)}
    with pytest.warns(RuntimeWarning, match="R is left empty"):
        fit = hj.fit(study, hj.Observation(table, loss="log", sd=0.02), free, starts=1)
    summary = arviz.summary(fit.posterior, kind="stats")
    assert list(summary.index) == ["a[young]", "a[old]", "b[no]", "b[yes]"]
    np.testing.assert_allclose(summary["mean"], 0.05, atol=0.002)


@pytest.mark.parametrize("optimizer", ["optax", optax.adam(optax.exponential_decay(0.03, 300, 0.3))])
def test_optax_finds_the_minimum_alone(optimizer, monkeypatch):
    from scipy.optimize import minimize_scalar

    def cost(beta):
        return -stats.poisson.logpmf(CASES, -np.diff(reference.sir([beta], [0, 60], DAYS)[0])).sum()

    best = minimize_scalar(cost, bounds=(0.2, 0.3), options={"xatol": 1e-9})
    monkeypatch.setattr("scipy.optimize.least_squares", None)
    fit = hj.fit(STUDY, COUNTED, ["beta"], starts=1, optimizer=optimizer)
    assert fit.converged
    assert beta_of(fit) == pytest.approx(best.x, rel=1e-5)


def test_an_optimiser_that_does_not_move_has_not_converged():
    with pytest.warns(RuntimeWarning) as caught:
        fit = hj.fit(STUDY, COUNTED, ["beta"], starts=1, optimizer=optax.adam(0.0))
    assert beta_of(fit) == pytest.approx(0.2)
    assert any("did not converge" in str(warning.message) for warning in caught)


def test_adam_alone_gets_near_the_data():
    """One round of L-BFGS could not make up for a first stage that stood still."""
    from hybridjax.calibration.descent import Optax

    adam = Optax.of("optax").first
    with pytest.warns(RuntimeWarning):
        fit = hj.fit(STUDY, COUNTED, ["beta"], starts=1, optimizer=adam, max_steps=1)
    assert beta_of(fit) == pytest.approx(0.25, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"optimizer": "optax"}, {"uncertainty": "nuts", "draws": 200}])
def test_a_smooth_value_goes_with_optax_and_nuts(options):
    fit = hj.fit(STUDY, COUNTED, {"beta": hj.Free(smooth=True)}, **options)
    assert fit.converged
    assert fit.estimates["lower"].lt(0.25).mean() > 0.7 and fit.estimates["upper"].gt(0.25).mean() > 0.7
    assert (fit.estimates["upper"] / fit.estimates["lower"]).max() < 1.2


@pytest.mark.long
@pytest.mark.parametrize("solver", ["", 'solver.method = "kvaerno5"'])
def test_a_stiff_model_is_fitted(tmp_path, solver):
    (tmp_path / "stiff.toml").write_text(
        'model = "seir"\ntimeline.end = 20\nparameters = { beta = 0.2, gamma = 0.1, sigma = 2000 }\n'
        f"initial = {{ S = 1e6, I = 100 }}\n{solver}"
    )
    fit = hj.fit(hj.load(tmp_path / "stiff.toml"), hj.Observation(I[:21], "I"), ["beta"], starts=1, draws=10)
    assert beta_of(fit) == pytest.approx(0.25, rel=1e-3)


def test_a_studys_own_fixed_steps_are_the_model(tmp_path):
    """One step of RK4 a day multiplies the infected by the first five terms of exp(β − γ)."""
    (tmp_path / "coarse.toml").write_text(
        'model = "sir"\ntimeline.end = 8\nparameters = { beta = 1.2, gamma = 0.1 }\n'
        "initial = { S = 1e15, I = 1 }\nsolver.substeps = 1"
    )
    factor = 1 + 1.5 + 1.5**2 / 2 + 1.5**3 / 6 + 1.5**4 / 24
    fit = hj.fit(hj.load(tmp_path / "coarse.toml"), factor ** DAYS[:9], ["beta"], starts=1)
    assert beta_of(fit) == pytest.approx(1.6, rel=1e-4)


def test_a_window_reads_dated_inputs_and_running_totals():
    model = hj.Model(list("SIR"), [hj.Flow("S", "I", "beta * c * S * I / N"), hj.Flow("I", "R", "0.1 * I")])
    timeline = hj.Timeline(end=30, date=DATES[0])
    study = hj.Study(model, {"S": 1e6, "I": 100}, {"beta": 0.2}, timeline, inputs={"c": pd.Series(2.0, DATES)})
    observed = hj.Observation(pd.Series(1e6 - S, DATES)[:31], kind="cumulative", loss="log")
    fit = hj.fit(study, observed, {"beta": hj.Free(piecewise=True)}, window=7)
    np.testing.assert_allclose(fit.parameters["beta"], 0.125, rtol=1e-3)


def test_a_forecast_fits_a_threshold():
    rule = hj.When("I", 100_000, "beta", 0.4, off_threshold=10)
    study = hj.Study(hj.SIR, {"S": 1e12, "I": 100}, {"beta": 0.2, "gamma": 0.1}, hj.Timeline(end=39, every=1), rule)
    seen = 100 * np.exp(0.1 * DAYS[:43] - 0.12 * np.maximum(DAYS[:43] - 24, 0))
    ahead = hj.forecast(study, hj.Observation(seen[:40], loss="log"), ["policy.when.threshold"], horizon=3)
    np.testing.assert_allclose(ahead.table["median"], seen[40:], rtol=0.01)


@pytest.mark.parametrize("shown", [False, True])
def test_weekdays_and_outliers_are_options_of_any_fit(shown):
    counts = (CASES * np.array([0.5, 1.3, 1.2, 1.2, 1.2, 1.1, 0.5])[CASES.index.astype(int) % 7]).round()
    counts[20.0] += 3000
    observed = hj.Observation(counts, kind="daily", loss="poisson", weekdays=shown, outliers=shown)
    notes = " ".join(hj.fit(STUDY, observed, ["beta"], starts=1).notes)
    assert ("weekday effects are fitted" in notes) == ("1 row(s) are outliers" in notes) == shown


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"loss": "binomial"}, "go together"),
        ({"loss": "binomial", "trials": 10, "of": "I / N"}, "between 0 and its trials"),
        ({"loss": "binomial", "trials": 1e7}, "must be a share"),
        ({"loss": "binomial", "trials": [1e7, 1e7], "of": "I / N"}, "one for each row"),
        ({"of": "I / M"}, "'M'"),
        ({"of": "2 * I", "kind": "daily"}, r"incidence\(FLOW, DAYS\)"),
        ({"loss": "poisson", "sd": 2}, "`sd` goes with"),
        ({"weekdays": True}, "Only new counts"),
    ],
)
def test_bad_observations(given, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.fit(STUDY, hj.Observation(I.round(), **given), ["beta"])


@pytest.mark.parametrize(
    ("free", "options", "cause"),
    [
        ({"beta": hj.Free(prior="gama(1, 2)")}, {}, "Did you mean 'gamma'"),
        ({"beta": hj.Free(prior="gamma(1)")}, {}, r"gamma\(shape, rate\)"),
        ({"beta": hj.Free(prior="gamma(-1, 2)")}, {}, "Check its arguments"),
        ({"beta": hj.Free(prior="uniform(-2, -1)")}, {}, "between the bounds"),
        ({"beta": hj.Free(prior=3)}, {}, "must be text"),
        ({"beta": hj.Free(prior="gamma(1, 2)", prior_sd=1)}, {}, "not both"),
        (["beta"], {"optimizer": optax.adam}, "one of Optax's"),
        ({"beta": hj.Free(piecewise=True)}, {"window": 7, "optimizer": "optax"}, "not by Optax"),
        ({"beta": hj.Free(smooth=True), "gamma": hj.Free(piecewise=True)}, {}, "Give breakpoints for gamma"),
    ],
)
def test_bad_options(free, options, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.fit(STUDY, COUNTED, free, **options)
