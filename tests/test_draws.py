"""A fit's joint draws, and fits of the decision layer."""

import hidden_thresholds
import numpy as np
import pandas as pd
import pytest
from hidden_thresholds import STRENGTH, THRESHOLD

import hybridjax as hj


def growth_on_a_ridge(**options):
    """The data fix only beta (1 - p), which is 0.1."""
    model = hj.Model(["I"], [hj.Flow(None, "I", "beta * (1 - p) * I")], infected="I")
    study = hj.Study(model, {"I": 100}, {"beta": 0.2, "p": 0.5}, hj.Timeline(end=39))
    observed = 100 * np.exp(0.1 * np.arange(40) + np.random.default_rng(0).normal(0, 0.05, 40))
    with pytest.warns(RuntimeWarning, match="R"):
        return hj.fit(
            study, hj.Observation(observed, loss="log"), {"beta": hj.Free(), "p": hj.Free(upper=1)}, **options
        )


def test_draws_follow_a_curved_ridge():
    fit = growth_on_a_ridge()
    assert len(fit.draws) == len(fit.fresh_draws) == 200
    draws = pd.concat([fit.draws, fit.fresh_draws])
    rates = draws["parameters.beta"] * (1 - draws["parameters.p"])
    # That of the slope of a line through the origin.
    standard_error = 0.05 / np.linalg.norm(np.arange(40))
    assert rates.std() == pytest.approx(standard_error, rel=0.35)
    assert rates.mean() == pytest.approx(0.1, abs=3 * standard_error)
    assert draws["parameters.p"].std() > 0.2


@pytest.mark.long
def test_nuts_mixes_along_a_curved_ridge():
    """On the ridge, logit p has its own prior times that of the beta which goes with it."""
    fit = growth_on_a_ridge(uncertainty="nuts", draws=1000)
    logits = np.linspace(-15, 15, 3001)
    log_betas = np.log(0.1 * (1 + np.exp(logits)))
    density = np.exp(-(logits**2 + (log_betas - np.log(0.2)) ** 2) / 18)
    mean = np.average(logits, weights=density)
    sd = np.sqrt(np.average((logits - mean) ** 2, weights=density))
    p = fit.posterior["p"].to_numpy()
    drawn = np.log(p / (1 - p))
    assert drawn.mean() == pytest.approx(mean, abs=0.3)
    assert drawn.std() == pytest.approx(sd, rel=0.1)
    assert not any("not mixed" in note for note in fit.notes)


def test_portugals_draws_give_the_fits_band(data):
    fit = hj.fit(hj.load("portugal"))
    runs = hj.ensemble(fit.study, draws=pd.concat([fit.draws, fit.fresh_draws]))
    band = np.log(fit.curves[["lower", "upper"]].to_numpy().T[:, 3:])
    drawn = np.log(np.quantile(runs.total()[:, 3:], [0.05, 0.95], axis=0))
    misses = np.abs(drawn - band) / np.diff(band, axis=0)
    assert np.median(misses) < 0.08
    assert misses.max() < 0.25
    assert (np.diff(band, axis=0)[0, 100:] < 0.8).all()  # draws that left the ridge would spread far wider


def test_a_hard_threshold_is_found_with_its_range():
    table = hidden_thresholds.estimates(0).set_index("name")
    assert table.loc[STRENGTH, "estimate"] == pytest.approx(table.loc[STRENGTH, "truth"], rel=0.02)
    lower, truth, upper = table.loc[THRESHOLD, ["lower", "truth", "upper"]]
    # The infected grow threefold between decisions at most, and any threshold between does as well.
    assert lower < truth < upper < 3.3 * lower


@pytest.mark.long
def test_intervals_and_ranges_hold_hidden_values():
    table = pd.concat(map(hidden_thresholds.estimates, range(50)))
    holds = table["truth"].between(table["lower"], table["upper"])
    assert holds.groupby(table["name"]).mean().min() >= 0.8


@pytest.mark.parametrize(("key", "guess"), [("threshold", 200), ("min_duration", 5)])
def test_a_crossing_rule_is_fitted(key, guess):
    """The infected grow at 0.1 a day to 500, fall at 0.02 for 20 days, and would then grow again."""
    rule = hj.When("I", 500, "beta", 0.4, off_threshold=499, min_duration=20, timing="crossing")
    study = hj.Study(hj.SIR, {"S": 1e12, "I": 100}, {"beta": 0.2, "gamma": 0.1}, hj.Timeline(end=39), rule)
    days, on = np.arange(40), 10 * np.log(5)
    observed = 100 * np.exp(0.1 * days - 0.12 * np.clip(days - on, 0, 20))
    start = study.set({"policy.when.off_threshold": 400 if key == "min_duration" else 150})
    if key == "threshold":
        observed = 100 * np.exp(0.1 * days - 0.12 * np.maximum(days - on, 0))
    fit = hj.fit(start, hj.Observation(observed, loss="log"), {f"policy.when.{key}": hj.Free(guess)})
    assert fit.estimates.loc[0, "estimate"] == pytest.approx(study.get(f"policy.when.{key}"), rel=1e-3)


def test_a_delay_is_fitted():
    """The infected pass 500 on day 16.1. Seen 7 days late, that is acted on at day 24."""
    rule = hj.When("I", 500, "beta", 0.4, off_threshold=10, delay=2)
    study = hj.Study(hj.SIR, {"S": 1e12, "I": 100}, {"beta": 0.2, "gamma": 0.1}, hj.Timeline(end=39, every=1), rule)
    days = np.arange(40)
    observed = 100 * np.exp(0.1 * days - 0.12 * np.maximum(days - 24, 0))
    fit = hj.fit(study, hj.Observation(observed, loss="log"), ["policy.when.delay"])
    np.testing.assert_allclose(fit.estimates.loc[0, ["lower", "upper"]].to_list(), [6.91, 7.91], atol=0.05)
    assert any("gives the same decisions" in note for note in fit.notes)
