"""Fits to public data. They skip where the files are absent."""

import json

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def fit(cli, data, tmp_path):
    def run(*arguments):
        cli("fit", *arguments, "--out", tmp_path)
        curves, summary = pd.read_csv(tmp_path / "fit.csv"), json.loads((tmp_path / "summary.json").read_text())
        assert summary["rmse"] == pytest.approx(np.sqrt(np.mean((curves["fitted"] - curves["observed"]) ** 2)))
        assert summary["converged"]
        return summary, curves, pd.read_csv(tmp_path / "parameters.csv")

    return run


def test_portugal(fit, cli, tmp_path):
    summary, curves, parameters = fit("portugal")
    assert summary["rmse"] <= 3600
    assert summary["reference_rmse"] == pytest.approx(6480, abs=0.5)
    assert (len(curves), curves["date"][333], curves["observed"][333]) == (410, "2021-01-29", 181811)
    assert list(parameters["end"]) == [73, 90, 130, 163, 200, 253, 304, 329, 410]
    assert parameters[["p", "f"]].stack().between(0.01, 0.99).all()
    cli("simulate", tmp_path / "fitted.toml", "--out", tmp_path / "again")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "again" / "trajectory.csv")["I"], curves["fitted"], rtol=1e-3)


def test_portugal_by_optax_alone(fit, monkeypatch):
    monkeypatch.setattr("scipy.optimize.least_squares", None)
    summary, _, _ = fit("portugal", "--optimizer", "optax", "--set", "fit.draws=10")
    assert summary["rmse"] <= 3600


def test_ebolas_running_totals_at_uneven_dates(fit, data):
    series = ["--series", "Cases_SierraLeone=cases", "--series", "Deaths_SierraLeone=deaths"]
    flags = ["--date-column", "Date", "--population", 7e6, "--generation-time", 15]
    _, curves, _ = fit("--data", data / "ebola-west-africa.csv", *series, *flags)
    totals = curves.groupby("series")[["fitted", "observed"]].sum()
    np.testing.assert_allclose(totals["fitted"], totals["observed"], rtol=0.2)


@pytest.mark.parametrize(("flags", "most"), [([], 3450), (["--move-breakpoints"], 3300), (["--segments", 9], 3300)])
def test_portugal_without_the_prior(fit, flags, most):
    summary, _, parameters = fit("portugal", "--no-prior", *flags)
    assert summary["rmse"] <= most
    assert len(parameters) == 9


@pytest.mark.parametrize(
    ("file", "flags", "share"),
    [
        ("italy-national.csv", "--column totale_positivi --end 2021-05-18 --population 60e6", 0.03),
        ("jhu-confirmed.csv", "--where Country/Region=Germany --end 2020-12-31 --population 83e6", 0.03),
        ("flu-1978.csv", "--column in_bed --population 763 --model sir", 0.06),
    ],
    ids=["italy", "germany", "influenza"],
)
def test_with_no_study(fit, data, file, flags, share):
    summary, curves, _ = fit("--data", data / file, *flags.split())
    assert summary["rmse"] <= share * curves["observed"].max()


def test_isere(fit, tmp_path):
    summary, curves, _ = fit("isere")
    peaks = curves.groupby("series")["observed"].max()
    assert all(summary["rmse_by_series"][name] < 0.1 * peak for name, peak in peaks.items())
    reproduction = pd.read_csv(tmp_path / "reproduction.csv", index_col="date")["R"]
    assert reproduction["2020-10-01":"2020-10-20"].min() > 1 > reproduction["2020-11-05":"2020-11-25"].max()
