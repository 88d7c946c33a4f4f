import numpy as np
import pandas as pd
import pytest
import reference

import hybridjax as hj
from hybridjax.forecasting.scores import weighted_interval_score

DAYS = np.arange(100.0)
TRUTH = reference.sir([0.22, 0.07], [0, 40, 99], DAYS)[1]
SEEN = TRUTH * np.random.default_rng(0).lognormal(0, 0.02, len(DAYS))
STUDY = hj.Study(hj.SIR, {"S": 1e6, "I": 100}, {"beta": 0.15, "gamma": 0.1}, hj.Timeline(end=50))
BETA = {"beta": hj.Free(piecewise=True)}


def test_a_forecast_follows_the_truth_with_widening_intervals():
    table = hj.forecast(STUDY, SEEN[:86], BETA, horizon=14).table
    np.testing.assert_allclose(table["median"], TRUTH[86:], rtol=0.12)
    assert ((table["lower"] < TRUTH[86:]) & (TRUTH[86:] < table["upper"])).all()
    assert (table["upper"] / table["lower"]).is_monotonic_increasing


def test_a_backtest_never_sees_the_future():
    changed = np.where(DAYS > 64, 50 * SEEN[::-1], SEEN)
    first, second = (hj.backtest(STUDY, series, BETA).forecasts for series in (SEEN, changed))
    early, predicted = first["origin"] <= 64, first.columns.drop(["observed", "wis"])
    assert early.sum() == 3 * 2 * 3
    pd.testing.assert_frame_equal(first.loc[early, predicted], second.loc[early, predicted])
    assert not np.allclose(first["median"], second["median"])


def test_the_baselines_are_what_they_claim():
    growth = 100 * np.exp(0.05 * DAYS)
    result = hj.backtest(STUDY, 1000 * growth / growth[0], BETA | {"initial.I": hj.Free()}, horizons=[7])
    rows = result.forecasts.set_index("method")
    np.testing.assert_allclose(rows.loc["log-linear", "median"], rows.loc["log-linear", "observed"], rtol=1e-3)
    np.testing.assert_allclose(rows.loc["persistence", "median"], rows.loc["persistence", "observed"] * np.exp(-0.35))
    errors = rows.loc["persistence", "observed"] * (1 - np.exp(-0.35))
    assert result.scores.set_index("method").loc["persistence", "mae"] == pytest.approx(errors.mean())


def test_weighted_interval_score_is_the_published_sum():
    intervals, y = {50: (9, 12), 80: (7, 14), 90: (6, 16), 95: (2, 20)}, 15
    row = {"observed": y, "median": 10} | {
        f"{s}_{n}": v for n, pair in intervals.items() for s, v in zip(("lower", "upper"), pair, strict=True)
    }
    total = abs(y - 10) / 2
    for level, (lower, upper) in intervals.items():
        alpha = 1 - level / 100
        total += alpha / 2 * (upper - lower + 2 / alpha * max(y - upper, 0))
    assert weighted_interval_score(pd.DataFrame([row]))[0] == pytest.approx(total / 4.5)


@pytest.mark.parametrize(("name", "table"), [("forecast", "forecast.csv"), ("backtest", "forecasts.csv")])
def test_from_the_command_line(command, tmp_path, name, table):
    pd.DataFrame({"day": DAYS, "ill": SEEN})[:86].to_csv(tmp_path / "ill.csv", index=False)
    command(
        name, "--data", tmp_path / "ill.csv", "--population", 1e6, "--model", "sir", "--horizon", 7, "--out", tmp_path
    )
    last = pd.read_csv(tmp_path / table).query("horizon == 7").tail(3).iloc[0]
    assert last["median"] == pytest.approx(TRUTH[int(last["date"])], rel=0.1)
