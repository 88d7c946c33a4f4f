"""Counts as agencies publish them, smooth and pooled fits, and weekly forecasts. SciPy makes the epidemics."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import hybridjax as hj
from hybridjax.calibration.arrow import Gaussian

DATES = pd.date_range("2022-10-03", periods=140)
STUDY = hj.Study(
    hj.SIR,
    {"S": 1e6, "I": 30},
    {"beta": 0.15, "gamma": 0.1},
    hj.Timeline(end=140, date=DATES[0] - pd.Timedelta(days=1)),
)
CONSTANT = {"beta": hj.Free(), "initial.I": hj.Free()}
SMOOTH = {"beta": hj.Free(smooth=True), "initial.I": hj.Free()}
WEEKDAYS = np.array([0.6, 1.3, 1.2, 1.2, 1.2, 1.0, 0.5])


def epidemic(beta=lambda t: 0.2, infected=40.0):
    """New cases on each date, and R on it, for an SIR in a million people."""

    def slope(t, x):
        infections = beta(t) * x[0] * x[1] / (1e6 + infected)
        return [-infections, infections - 0.1 * x[1]]

    days = np.arange(len(DATES) + 1)
    susceptible, _ = solve_ivp(slope, (0, days[-1]), [1e6, infected], t_eval=days, rtol=1e-10, atol=1e-8).y
    reproduction = np.array([beta(day) for day in days]) * susceptible / 1e5
    return pd.Series(-np.diff(susceptible), DATES, name="cases"), pd.Series(reproduction[1:], DATES)


CASES, _ = epidemic()


def held_until(days):
    """The cases, reported on these days only."""
    return CASES.cumsum()[days].diff().fillna(CASES.cumsum()[days].iloc[0]).round()


def daily(series, **options):
    return hj.Observation(series, kind="daily", loss="auto", **options)


def noisy(cases, seed=0):
    return pd.Series(np.random.default_rng(seed).negative_binomial(100, 100 / (100 + cases)), cases.index, name="cases")


REPORTS = {
    "weekly batches": held_until(DATES.day_of_week == 6).reindex(DATES, fill_value=0),
    "no rows at weekends": held_until(DATES.day_of_week < 5),
    "uneven batches": held_until(np.random.default_rng(0).random(140) < 0.3).reindex(DATES, fill_value=0),
    "missing days": CASES.round()[np.random.default_rng(0).random(140) < 0.8],
}


@pytest.mark.parametrize("reports", REPORTS.values(), ids=REPORTS)
def test_each_row_is_fitted_to_the_days_that_it_holds(reports):
    fit = hj.fit(STUDY, daily(reports), CONSTANT, starts=1)
    np.testing.assert_allclose(fit.estimates["estimate"], [0.2, 40], rtol=0.01)
    assert fit.curves["fitted"].sum() == pytest.approx(reports.sum(), rel=1e-3)


def test_a_delay_in_reporting():
    shares = np.diff(gamma(4, scale=6 / 4).cdf(np.arange(-0.5, 40)))
    late = pd.Series(np.convolve(CASES, shares)[:140], DATES)
    fit = hj.fit(STUDY, hj.Observation(late, kind="daily", delay=6), CONSTANT, starts=1)
    np.testing.assert_allclose(fit.estimates["estimate"], [0.2, 40], rtol=0.02)


def test_a_fit_says_where_it_is_far_from_the_data():
    with pytest.warns(RuntimeWarning):
        fit = hj.fit(STUDY.set({"initial.S": 4e5}), daily(CASES.round()), CONSTANT, starts=1)
    assert any("in all, and the data" in check for check in fit.failed_checks)
    assert any("the last weeks" in check for check in fit.failed_checks)


def test_smooth_transmission_through_weekday_effects_and_a_bulk_report():
    cases, reproduction = epidemic(lambda t: 0.14 + 0.07 * np.cos(t / 18), infected=2000)
    reports = noisy(cases * WEEKDAYS[DATES.day_of_week])
    reports.iloc[70] += 20_000
    fit = hj.fit(STUDY, daily(reports), SMOOTH)
    found = fit.reproduction.set_index("date").loc[DATES]
    assert (found["R"] - reproduction).abs().mean() < 0.07
    assert reproduction.between(found["lower"], found["upper"]).mean() > 0.7
    np.testing.assert_allclose(fit.curves["fitted"], cases, rtol=0.2)
    assert any("outliers" in note for note in fit.notes)

    runs = hj.ensemble(fit.study.set({"timeline.resolution": 1}), draws=fit).total("S")
    drawn = np.quantile(-np.diff(runs), [0.05, 0.95], axis=0)[:, 10:]
    np.testing.assert_allclose(drawn, fit.curves[["lower", "upper"]].to_numpy().T[:, 10:], rtol=0.04)


def test_blocks_that_share_unknowns_equal_one_dense_problem():
    random = np.random.default_rng(0)
    blocks, gradients = random.normal(size=(3, 9, 4)), random.normal(size=(3, 4))
    places = [[0, 1, 6, 7], [2, 3, 6, 7], [4, 5, 6, 7]]
    dense, total = np.zeros((3, 9, 8)), np.zeros(8)
    for block, columns in enumerate(places):
        dense[block][:, columns] = blocks[block]
        total[columns] += gradients[block]
    covariance = np.linalg.inv(np.einsum("bri,brj->ij", dense, dense))
    posterior = Gaussian.of(list(blocks), own=2)
    np.testing.assert_allclose(posterior.solved(gradients), (covariance @ total)[places])
    np.testing.assert_allclose(posterior.variances(1, np.eye(4)), np.diag(covariance)[places[1]])


@pytest.mark.parametrize("travel", [None, pytest.param(1e-9, marks=pytest.mark.long)])
def test_pooling_learns_the_spread_and_fills_in_a_region_with_few_data(travel):
    names = [f"r{number}" for number in range(12)]
    betas = 0.15 * np.random.default_rng(1).lognormal(0, 0.1, 12)
    table = pd.DataFrame({name: noisy(epidemic(lambda t, b=b: b)[0]) for name, b in zip(names, betas, strict=True)})
    table.iloc[3:, 0] = np.nan
    network = travel and hj.Network.from_edges(names, [0], [1], [travel])
    study = STUDY.replace(regions=names, network=network, initial={"S": 1e6, "I": 40})
    fit = hj.fit(study, daily(table), {"beta": hj.Free(by="region", pooled=True)})
    sparse, *_ = fit.estimates.to_dict("records")
    np.testing.assert_allclose(fit.estimates["estimate"][1:], betas[1:], rtol=0.01)
    assert sparse["lower"] < betas[0] < sparse["upper"] < 1.5 * sparse["lower"]
    assert sparse["identified"]
    [spread] = [note for note in fit.notes if "from place to place" in note]
    assert float(spread.split()[-1][:-2]) / 100 == pytest.approx(np.log(betas).std(), rel=0.35)
    assert ("region" in fit.reproduction) == (travel is None)


@pytest.mark.parametrize(
    ("free", "options", "cause"),
    [
        (SMOOTH, {"segments": 3}, "no breakpoints, segments"),
        (SMOOTH, {"window": 14}, "no window"),
        ({"beta": hj.Free(pooled=True)}, {}, "say over what"),
        ({"initial.I": hj.Free(smooth=True)}, {}, "whole parameter"),
        ({"beta": hj.Free(smooth=-1)}, {}, "`smooth` of beta"),
    ],
)
def test_what_a_smooth_fit_cannot_do_is_refused(free, options, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.fit(STUDY, daily(CASES), free, **options)


def test_weekly_totals_in_the_hubs_format():
    """The data end on a Tuesday, and transmission has never changed, so growth does not fade."""
    found = hj.forecast(STUDY, daily(CASES.round()[:"2022-12-06"]), SMOOTH, weekly=True, horizon=28).quantiles
    assert set(found["reference_date"]) == {pd.Timestamp("2022-12-03")}
    assert len(found) == 4 * 23
    medians = found.query("output_type_id == 0.5").set_index("target_end_date")
    assert medians["horizon"].to_list() == [1, 2, 3, 4]
    np.testing.assert_allclose(medians["value"], CASES.resample("W-SAT").sum()[medians.index], rtol=0.1)
    assert found.groupby("horizon")["value"].is_monotonic_increasing.all()


def test_restless_growth_fades_and_no_bound_passes_the_population():
    cases, _ = epidemic(lambda t: 0.3 if t > 115 else 0.1 + 0.05 * np.sin(t / 5), infected=500)
    ahead = hj.forecast(STUDY, daily(noisy(cases)[:133]), SMOOTH, weekly=True, horizon=70, quantiles=[0.5, 0.9999])
    medians, highest = ahead.quantiles["value"].to_numpy().reshape(-1, 2).T
    assert np.log(medians[1] / medians[0]) < 0.7 * 7 * 0.19
    assert 1e5 < highest.max() <= 1e6 + 30


def test_a_backtest_sees_the_data_and_the_schedules_as_they_stood():
    reports = noisy(CASES)[:83]
    origin = DATES[68]
    revisions = pd.DataFrame({"series": "cases", "origin": origin, "date": DATES[62:69], "value": reports[62:69] // 2})
    planned = STUDY.replace(
        policy=hj.Policy(fitted=hj.Schedule([30], gamma=[0.3]), plan=hj.Schedule([72], gamma=[0.5]))
    )
    with pytest.warns(RuntimeWarning, match="policy.fitted was fitted to later data"):
        tested = hj.backtest(planned, daily(reports), SMOOTH, first=origin.date(), weekly=True, revisions=revisions)
    as_it_stood = pd.concat([reports[:62], reports[62:69] // 2])
    alone = hj.forecast(STUDY, daily(as_it_stood), SMOOTH, weekly=True).quantiles
    np.testing.assert_allclose(tested.quantiles["value"][: len(alone)], alone["value"], rtol=0.05)
    assert tested.forecasts["observed"].iloc[0] == reports[69:76].sum()


def test_a_title_that_says_new_cases_or_deaths_is_heeded(cli, tmp_path):
    table = pd.DataFrame({"new_cases": CASES.round(), "deaths": (CASES / 100).round()}).rename_axis("date")
    table.to_csv(tmp_path / "counts.csv")
    flags = ["--data", tmp_path / "counts.csv", "--population", 1e6, "--model", "sir", "--segments", 1]
    cli("fit", *flags, "--column", "new_cases", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "reproduction.csv")["R"][0] == pytest.approx(2, rel=0.01)
    assert "seems to count deaths" in cli("fit", *flags, "--column", "deaths")
    assert "has no deaths" in cli("fit", *flags, "--series", "deaths=deaths", status=2)
    assert "Did you mean 'cases'" in cli("fit", *flags, "--series", "new_cases=case", status=2)


@pytest.mark.long
def test_named_series_from_a_file_to_a_comparison(command, tmp_path):
    """The deaths are a running total, and their ratio to the cases halves."""
    cases = 500 * np.exp(0.02 * np.arange(140))
    deaths = np.cumsum(np.round(cases * np.geomspace(0.04, 0.02, 140)))
    pd.DataFrame({"date": DATES, "positive": cases.round(), "dead": deaths}).to_csv(tmp_path / "in.csv", index=False)
    flags = [
        "--data",
        tmp_path / "in.csv",
        "--series",
        "positive=cases",
        "--series",
        "dead=deaths",
        "--population",
        1e9,
    ]
    command("fit", *flags, "--generation-time", 4, "--out", tmp_path / "fit")
    assert json.loads((tmp_path / "fit/summary.json").read_text())["failed_checks"] == []
    # Two equal stages of 2 days, and growth of 2% a day.
    np.testing.assert_allclose(pd.read_csv(tmp_path / "fit/reproduction.csv")["R"][7:], 1.04**2, rtol=0.01)
    fatality = pd.read_csv(tmp_path / "fit/parameters.csv")["fatality"].to_numpy()
    assert fatality[-2] / fatality[-17] == pytest.approx(0.5 ** (105 / 140), rel=0.1)

    command("simulate", tmp_path / "fit/fitted.toml", "--draws", tmp_path / "fit/draws.csv")
    command("backtest", *flags, "--first", "2023-01-16", "--weekly", "--format", "hubverse", "--out", tmp_path / "back")
    hub = pd.read_csv(tmp_path / "back/hub.csv")
    assert sorted(set(hub["reference_date"])) == ["2023-01-21", "2023-01-28", "2023-02-04", "2023-02-11"]
    assert set(hub["target"]) == {"positive", "dead"}


def test_germanys_r_is_the_rkis(data, cli, tmp_path):
    flags = ["--where", "location=DE", "--end", "2020-12-31", "--population", 82_695_000, "--generation-time", 4]
    cli("fit", "--data", data / "hub/daily.csv", "--series", "cases=cases", *flags, "--out", tmp_path)
    theirs = pd.read_csv(data / "hub/rki-r.csv", index_col="date", parse_dates=True)["r7"]["2020-04-01":"2020-12-15"]
    ours = pd.read_csv(tmp_path / "reproduction.csv", index_col="date", parse_dates=True)["R"]
    by_onset = ours.shift(2, freq="D")[theirs.index]
    assert by_onset.corr(theirs) > 0.85
    assert (by_onset - theirs).abs().mean() < 0.07


def test_italys_daily_intervals_hold_on_every_weekday(data, cli, tmp_path):
    flags = ["--series", "nuovi_positivi=cases", "--end", "2021-12-31", "--population", 60e6]
    horizons = [word for days in range(1, 8) for word in ("--horizon", days)]
    cli("backtest", "--data", data / "italy-national.csv", *flags, *horizons, "--out", tmp_path)
    table = pd.read_csv(tmp_path / "forecasts.csv", parse_dates=["date"]).query("method == 'model'")
    holds = table["observed"].between(table["lower_90"], table["upper_90"])
    assert holds.groupby(table["date"].dt.day_of_week).mean().min() >= 0.75


def test_the_hubs_scores(data):
    import european_hub

    folder = Path(data, "hub")
    own = european_hub.ours(folder, 53, "PL")
    scores = european_hub.scored(folder, pd.concat([european_hub.hub_forecasts(folder), own]))
    published = scores.query("model != 'hybridjax'").groupby(["model", "target"])["log WIS"].mean()
    np.testing.assert_allclose(published, [0.624, 0.444, 0.346, 0.193], atol=6e-4)
    shared = scores.merge(scores.query("model == 'hybridjax'")[european_hub.KEYS])
    means = shared.groupby("model")["log WIS"].mean()
    assert means["hybridjax"] < means["ensemble"]
