"""A count covers its period. A zero is a zero, and NaN is missing, unless a pattern of reporting shows otherwise."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridjax as hj
from hybridjax.calibration.data.loading import load_data
from hybridjax.forecasting.inputs import by_week

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DATES = pd.date_range("2021-01-01", "2021-12-31")
STUDY = hj.Study(hj.SIR, {"S": 1e6, "I": 50}, {"beta": 0.2, "gamma": 1 / 7}, hj.Timeline(end=365, date="2020-12-31"))
SMOOTH = {"beta": hj.Free(smooth=True), "initial.I": hj.Free()}


def new_cases(beta=0.2):
    def slope(t, x):
        return [-beta * x[0] * x[1] / 1_000_100, beta * x[0] * x[1] / 1_000_100 - x[1] / 7]

    return pd.Series(
        -np.diff(solve_ivp(slope, (0, 365), [1e6, 100], t_eval=range(366), rtol=1e-11, atol=1e-9).y[0]), DATES
    )


CASES = new_cases()
MONTHS = CASES.resample("ME").sum()
WEEKS = CASES["2021-01-04":"2021-12-26"].resample("W-SUN").sum()
MONDAYS = WEEKS.shift(-6, freq="D")


def loaded(series, study=STUDY, kind="daily", **options):
    [found] = load_data(study, hj.Observation(series, kind=kind, **options)).series
    return found


def assert_covers_its_periods(series):
    """Each value is what the epidemic had between the start and the time of its row."""
    total = np.append(0, CASES.cumsum())
    starts, ends = (np.round(times / series.day).astype(int) for times in (series.starts, series.times))
    np.testing.assert_allclose(series.values, total[ends] - total[starts], rtol=1e-6)


def read(series, title, form):
    return hj.read_series(pd.DataFrame({title: series.index.strftime(form), "n": series.to_numpy()}))


@pytest.mark.parametrize(
    ("series", "options"),
    [
        (MONTHS, {}),
        (MONTHS.to_period("M"), {}),
        (MONTHS.set_axis(MONTHS.index.strftime("%Y-%m")), {}),
        (MONTHS.drop(MONTHS.index[3]).to_period("M"), {}),
        (CASES.resample("QE").sum().to_period("Q"), {}),
        (CASES.resample("MS").sum(), {"dated": "start"}),
        (read(MONTHS, "when", "%Y-%m"), {}),
        (read(MONTHS, "when", "%B %Y"), {}),
        (read(MONTHS, "month", "%Y-%m-01"), {}),
        (WEEKS, {}),
        (WEEKS.to_period("W-SUN"), {}),
        (CASES.to_period("D"), {}),
        (MONDAYS, {"dated": "start"}),
        (MONDAYS.rename_axis("week_start"), {}),
        (read(MONDAYS, "Week commencing", "%Y-%m-%d"), {}),
        (read(MONDAYS, "when", "%G-W%V"), {}),
        (read(WEEKS, "weekEndingDate", "%Y-%m-%d"), {}),
        (pd.Series(WEEKS.to_numpy(), 3 + 7 * np.arange(len(WEEKS))), {"dated": "start"}),
    ],
)
def test_a_count_covers_its_period(series, options):
    found = loaded(series, **options)
    assert len(found.times) == len(series)
    assert_covers_its_periods(found)


@pytest.mark.parametrize("series", [CASES.resample("MS").sum(), MONDAYS.rename_axis("week")])
def test_dates_that_are_probably_starts_warn(series):
    with pytest.warns(RuntimeWarning, match="start of its period.*dated="):
        assert_covers_its_periods(loaded(series))
    assert loaded(series, dated="end").times[-1] == series.index[-1].day_of_year


def test_running_totals_are_at_the_end_of_their_period():
    assert loaded(MONTHS.cumsum().to_period("M"), kind="cumulative").shown.times[:2].tolist() == [31, 59]


def test_a_month_that_begins_with_the_study_is_kept():
    found = loaded(MONTHS.to_period("M"), STUDY.replace(timeline=hj.Timeline(end=365, date="2021-01-01")))
    assert (found.starts[:2].tolist(), found.times[:2].tolist()) == ([0, 30], [30, 58])


def test_monthly_counts_give_the_seed():
    observed = hj.Observation(MONTHS.round().to_period("M")[:8], kind="daily", loss="poisson")
    assert hj.fit(STUDY, observed, ["initial.I"], starts=1).study.get("initial.I") == pytest.approx(100, rel=0.005)


@pytest.mark.parametrize("size", [0.3, 1, 10])
def test_zeros_by_chance_are_seldom_taken_for_batches(size):
    """Of 200 series a law, with means from 1 to 300, at most 2."""
    random = np.random.default_rng(0)
    misread = 0
    for mean in np.geomspace(1, 300, 200):
        means = mean * np.exp(np.sin(np.arange(200) / random.uniform(10, 40)))
        counts = pd.Series(random.negative_binomial(size, size / (size + means)), DATES[:200])
        with warnings.catch_warnings(action="ignore"):
            misread += len(loaded(counts).times) < 200
    assert misread <= 2


def test_missing_rows_are_seldom_taken_for_batches():
    random = np.random.default_rng(0)
    for share in np.linspace(0.02, 0.25, 100):
        counts = pd.Series(random.negative_binomial(5, 5 / (5 + WEEKS[:30])), WEEKS.index[:30]) + 1
        with warnings.catch_warnings(action="ignore"):
            assert set(loaded(counts.where(random.random(30) > share)).spans) == {7}


@pytest.mark.parametrize("row", range(1, 12))
def test_one_missing_week_is_missing(row):
    weeks = new_cases(0.5)["2021-01-04":"2021-04-04"].resample("W-SUN").sum().round()
    weeks.iloc[row] = np.nan
    assert set(loaded(weeks, batches=None if weeks.min() > 0 else False).spans) == {7}


def held_until(is_reported):
    total = CASES.cumsum()[is_reported]
    return total.diff().fillna(total.iloc[0])


PATTERNS = {
    "weekends": held_until(DATES.day_of_week < 5),
    "weekly": held_until(DATES.day_of_week == 3),
    "uneven": held_until(np.random.default_rng(0).random(365) < 0.4),
}


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_pattern_of_batches_warns_and_the_option_settles_it(pattern, blank):
    reports = PATTERNS[pattern].reindex(DATES, fill_value=blank)["2021-02-05":"2021-07-01"]
    with pytest.warns(RuntimeWarning, match="batches=True or False"):
        guessed = loaded(reports)
    for found in (guessed, loaded(reports, batches=True)):
        np.testing.assert_allclose(found.starts[1:], found.times[:-1])
        assert found.values.all()
    assert set(loaded(reports, batches=False).spans) == {1}


def test_last_zeros_await_a_batch_only_as_long_as_the_pattern_says():
    reports = PATTERNS["weekends"].round().reindex(DATES, fill_value=0)
    with pytest.warns(RuntimeWarning, match="zeros of 2021-05-01, 2021-05-02 are taken as not yet|no report"):
        assert loaded(reports[:"2021-05-02"]).times[-1] == 120
    reports["2021-05-01":] = 0
    with pytest.warns(RuntimeWarning):
        assert loaded(reports[:"2021-05-21"]).times[-1] == 141


def test_a_lone_zero_among_large_counts_is_kept_with_a_warning():
    reports = CASES.round()[:150]
    reports.iloc[100] = 0
    with pytest.warns(RuntimeWarning, match="zeros of 2021-04-11 .* are kept"):
        assert len(loaded(reports).times) == 150
    assert loaded(reports, batches=True).spans[100] == 2


def test_the_differences_of_a_running_total_hold_their_gaps(tmp_path):
    from hybridjax.study_files.fit_table import read_observed

    CASES.cumsum().drop(DATES[[50, 90, 91]]).to_csv(tmp_path / "in.csv")
    assert_covers_its_periods(loaded(read_observed(tmp_path / "in.csv", differences=True)))


def test_after_true_zeros_the_forecast_is_near_zero():
    reports = pd.Series(np.r_[np.random.default_rng(0).poisson(8, 60), np.zeros(60)], DATES[:120])
    ahead = hj.forecast(STUDY, hj.Observation(reports, kind="daily", loss="poisson"), SMOOTH, horizon=7)
    assert len(ahead.history) == 120
    assert ahead.table["median"].max() < 0.5


def test_monthly_counts_are_forecast_by_calendar_months():
    observed = hj.Observation(MONTHS.round().to_period("M")[:6], kind="daily", loss="poisson")
    ahead = hj.forecast(STUDY, observed, ["beta", "initial.I"], horizon=90).table
    assert ahead["date"].tolist() == MONTHS.index[6:9].tolist()
    np.testing.assert_allclose(ahead["median"], MONTHS[6:9], rtol=0.01)


def test_stray_cases_join_a_batch_only_on_regular_days_off():
    reports = CASES.round()[60:150]
    reports.iloc[40] = 3
    assert len(loaded(reports).times) == 90
    reports = reports.where(reports.index.day_of_week != 6, 3)
    with pytest.warns(RuntimeWarning, match="no report"):
        found = loaded(reports[:-1])
    assert (found.values.sum(), found.values.min() > 3) == (reports[:-1].sum(), True)


@pytest.mark.parametrize("title", ["days_since_start", "day (from start)", "start"])
def test_days_from_a_start_are_no_starts(title):
    assert loaded(pd.Series([1, 2, 3], pd.Index([7, 14, 21], name=title))).times.tolist() == [7, 14, 21]


def test_week_codes_keep_their_meaning_in_a_dataframe_and_lose_it_when_resampled():
    weekly = read(MONDAYS, "when", "%G-W%V")
    assert_covers_its_periods(loaded(pd.DataFrame({"1": weekly})))
    assert loaded(weekly.resample("ME").sum()).times[0] == 31
    assert weekly.reset_index().columns[0] == "date"


def test_the_flag_for_running_totals_spares_new_counts(tmp_path):
    from hybridjax.cli.observations import document_with_data
    from hybridjax.cli.parser import build_parser

    cases = np.random.default_rng(0).poisson(50, 60)
    pd.DataFrame({"date": DATES[:60], "a": cases, "b": cases.cumsum()}).to_csv(tmp_path / "in.csv", index=False)
    flags = f"fit --data {tmp_path}/in.csv --series a=cases --series b=deaths --population 1e6 --observe cumulative"
    found = document_with_data(build_parser().parse_args(flags.split()))["fit"]["observations"]
    assert [name for name in found if found[name].get("differences")] == ["b"]


@pytest.mark.parametrize("weeks", [3, 10])
def test_a_change_from_daily_to_weekly_rows(weeks):
    total = CASES.cumsum()
    reports = pd.concat([total[:60], total[66::7][:weeks]]).diff().dropna()
    with pytest.warns(RuntimeWarning, match="hold those too"):
        assert_covers_its_periods(loaded(reports))


def test_absent_weekends_are_never_passed_over_in_silence():
    """A busy Monday holds no weekend."""
    random = np.random.default_rng(0)
    days = DATES[3:31][DATES[3:31].day_of_week < 5]
    for monday, size, least in [(3, 10, 45), (1.2, 1000, 0)]:
        held = 0
        for _ in range(50):
            means = 200 * np.where(days.day_of_week == 0, monday, 1)
            with pytest.warns(RuntimeWarning, match="follow gaps"):
                held += loaded(pd.Series(random.negative_binomial(size, size / (size + means)), days)).spans.max() == 3
        assert held >= least if least else held == 0


def test_a_stated_period_holds_when_most_rows_are_absent():
    for series in (WEEKS.to_period("W-SUN")[::2], read(MONDAYS[::2], "when", "%G-W%V"), MONTHS.to_period("M")[::2]):
        assert_covers_its_periods(found := loaded(series, batches=False))
        assert found.spans.max() <= 31


def test_small_counts_show_their_weekdays_too_and_a_long_silence_is_no_batch():
    reports = pd.Series(np.resize([15, 5, 5, 5, 5, 0, 0], 140), DATES[3:143])
    reports.iloc[70:98] = 0
    with warnings.catch_warnings(action="ignore"):
        found = loaded(reports)
    assert (found.spans.max(), np.sum(found.values == 0)) == (3, 2 + 28)
    assert found.times[0] == 5  # the first Monday holds a weekend that is not in the data


def test_monthly_counts_in_a_study_in_months():
    month = 365.25 / 12
    timeline = hj.Timeline(end=12, date="2020-12-30", unit="months")
    study = STUDY.replace(timeline=timeline, parameters={"beta": 0.2 * month, "gamma": month / 7})
    observed = hj.Observation(MONTHS.round()[:9], kind="daily", loss="poisson")
    tested = hj.backtest(study, observed, ["beta", "initial.I"], horizons=[1, 2], first="2021-06-30").forecasts
    own = tested.query("method == 'model'")
    assert len(own) == 5
    np.testing.assert_allclose(own["median"], MONTHS[own["date"]], rtol=0.01)


def test_weekly_totals_leave_out_a_week_that_lacks_a_day():
    reports = pd.Series(1.0, DATES[2:30]).drop(DATES[12])
    found = loaded(reports)
    assert [list(part) for part in by_week(found, found.values, 2)] == [[9, 23, 30], [7, 7, 7]]


def test_a_running_total_on_the_firsts_of_months_is_not_moved(tmp_path):
    from hybridjax.study_files.fit_table import read_observed

    CASES.cumsum()[DATES.day == 1].rename_axis("date").to_csv(tmp_path / "in.csv")
    found = loaded(read_observed(tmp_path / "in.csv", differences=True))
    days = DATES[DATES.day == 1].day_of_year.tolist()
    assert (found.times.tolist(), found.starts[1:].tolist()) == (days[1:], days[1:-1])
