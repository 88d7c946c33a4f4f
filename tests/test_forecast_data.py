"""Which data a forecast sees, and the units and horizons in which it answers."""

import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.forecasting.inputs import forecast_problem
from hybridjax.forecasting.revisions import Revisions

DAYS = np.arange(1, 71)
CASES = pd.Series(np.random.default_rng(0).poisson(20 * np.exp(0.05 * DAYS)), DAYS)
STUDY = hj.Study(hj.SIR, {"S": 1e6, "I": 130}, {"beta": 0.15, "gamma": 0.1}, hj.Timeline(end=70))
ORIGINS = np.array([49.0, 56.0, 63.0])
BETA = {"beta": hj.Free(smooth=True)}


def daily(values, **options):
    return hj.Observation(values, kind="daily", loss="poisson", name="cases", **options)


def vintages(*days):
    """On each of these days, the last three counts were half of what they became."""
    rows = [("cases", day, date, CASES[date] // 2) for day in days for date in range(day - 2, day + 1)]
    return pd.DataFrame(rows, columns=["series", "origin", "date", "value"])


def as_it_stood(day):
    return CASES.loc[:day].where(DAYS[:day] < day - 2, CASES // 2)


def seen(table, origins=ORIGINS):
    """The values at each origin, and the warnings."""
    _, data, _ = forecast_problem(STUDY, daily(CASES), BETA)
    revisions = Revisions.of(table, data, origins[0], origins[1] - origins[0])
    values = [list(revisions.series_at(data.series[0], origin).published[1]) for origin in origins]
    return values, list(revisions.concerns(data, origins))


@pytest.mark.parametrize(
    ("days", "origins", "used"),
    [
        ((49, 56, 63), ORIGINS, (49, 56, 63)),
        ((48, 55, 62), ORIGINS, (48, 55, 62)),
        ((43, 50, 57, 64), ORIGINS, (43, 50, 57)),
        ((49, 56), np.arange(54.0, 58.0), (49, 49, 56, 56)),
    ],
)
def test_each_origin_sees_the_latest_vintage_and_nothing_later(days, origins, used):
    assert seen(vintages(*days), origins) == ([list(as_it_stood(day)) for day in used], [])


def test_final_data_and_old_vintages_are_never_used_silently():
    values, [first, second] = seen(vintages(54))
    assert values == [list(CASES.loc[:49]), list(as_it_stood(54)), list(as_it_stood(54))]
    assert "1 of 3 origins (49" in first
    assert "final data" in first
    assert "old vintage" in second

    values, [skipped] = seen(vintages(49, 56))
    assert values[2] == list(CASES.loc[:63])
    assert "final data" in skipped

    _, [unlisted] = seen(vintages(49, 56, 63).query("date < origin"))
    assert "do not list the latest rows" in unlisted
    _, [empty] = seen(vintages())
    assert "3 of 3 origins" in empty


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"series": "deaths"}, "deaths"),
        ({"series": None}, "empty cell"),
        ({"date": 47}, "several rows"),
        ({"date": [46.5, 47.5, 48.5]}, "No date"),
        ({"origin": pd.Timestamp("2020-01-01")}, "origin of the revisions must hold numbers"),
        ({"value": "many"}, "value of the revisions must hold numbers"),
    ],
)
def test_bad_revisions_are_refused(change, cause):
    with pytest.raises(hj.InputError, match=cause):
        seen(vintages(49).assign(**change))


def test_a_backtest_uses_a_vintage_of_the_day_before():
    with pytest.warns(RuntimeWarning, match="At 1 of 3 origins"):
        found = hj.backtest(STUDY, daily(CASES), BETA, horizons=[7], first=49, revisions=vintages(55, 62))
    persistence = found.forecasts.query("method == 'persistence'")["median"]
    np.testing.assert_allclose(persistence, [CASES[49], CASES[55] // 2, CASES[62] // 2])


def test_a_model_in_shares_forecasts_as_one_in_people():
    in_shares = STUDY.set({"initial.S": 1.0, "initial.I": 130e-6})
    people = hj.forecast(STUDY, daily(CASES), BETA, horizon=28).table
    shares = hj.forecast(in_shares, daily(CASES, reporting=1e6), BETA, horizon=28).table
    columns = ["median", "lower", "upper"]
    np.testing.assert_allclose(shares[columns], people[columns], rtol=0.01)


def test_a_hubs_horizons_count_from_the_reference_date():
    study = STUDY.replace(timeline=hj.Timeline(end=70, date="2023-09-02"))
    weeks = pd.Series(CASES.to_numpy().reshape(-1, 7).sum(axis=1), pd.date_range("2023-09-09", periods=10, freq="7D"))
    late = hj.Observation(weeks[:-2] * 2 // 3, of="recovery", kind="daily", loss="poisson", name="late")
    table = hj.forecast(study, [daily(weeks), late], BETA, horizon=14).quantiles
    assert ((table["target_end_date"] - table["reference_date"]).dt.days == 7 * table["horizon"]).all()
    assert set(table.query("target == 'late'")["horizon"]) == {-1, 0, 1, 2}


def test_a_forecast_names_the_rows_that_it_discounts():
    dumped = CASES.where(DAYS != 60, 20 * CASES)
    notes = hj.forecast(STUDY, hj.Observation(dumped, kind="daily", loss="auto"), BETA).notes
    assert any("outliers" in note and "60.0" in note for note in notes)
    assert not any("outliers" in note for note in hj.forecast(STUDY, daily(dumped), BETA).notes)
