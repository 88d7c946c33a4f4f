import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import hybridjax as hj

RANGES = {"parameters.gamma": (0.5, 2.5), "initial.I": "10:20"}


def expected(table):
    return table["initial.I"] * np.exp(-table["parameters.gamma"])


def test_a_latin_hypercube_has_one_point_in_each_stratum(decay):
    table = hj.sweep(hj.load(decay), RANGES, design="lhs", samples=1000).to_pandas()
    assert sorted(((table["parameters.gamma"] - 0.5) * 500).astype(int)) == list(range(1000))
    assert sorted(((table["initial.I"] - 10) * 100).astype(int)) == list(range(1000))
    assert abs(table["parameters.gamma"].corr(table["initial.I"])) < 0.1
    np.testing.assert_allclose(table["final_infected"], expected(table), rtol=1e-8)


def test_sobol_is_scipys_sequence_for_the_seed(decay):
    result = hj.sweep(hj.load(decay, {"seed": 7}), RANGES, design="sobol", samples=512, workers=3)
    table = result.to_pandas()
    np.testing.assert_allclose(table[list(RANGES)], qmc.scale(qmc.Sobol(2, seed=7).random(512), [0.5, 10], [2.5, 20]))
    np.testing.assert_allclose(result.to_xarray()["final_infected"], expected(table), rtol=1e-8)


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_the_command_samples_as_python_does_on_any_workers(cli, decay, tmp_path, design):
    vary = ["--vary", "parameters.gamma=0.5:2.5", "--vary", "initial.I=10:20"]
    cli("sweep", decay, *vary, "--design", design, "--samples", 300, "--workers", 5, "--out", tmp_path / "a")
    table = pd.read_csv(tmp_path / "a" / "sweep.csv")
    own = hj.sweep(hj.load(tmp_path / "a" / "study.toml"), workers=1).to_pandas()
    np.testing.assert_allclose(table[[*RANGES, "final_infected"]], own[[*RANGES, "final_infected"]], rtol=1e-12)


def test_a_table_may_mix_times_with_batched_keys(decay):
    rows = pd.DataFrame({"timeline.end": [2, 1, 2, 3, 1], "parameters.gamma": [1, 2, 3, 0.5, 0.1]})
    table = hj.sweep(hj.load(decay), rows).to_pandas()
    np.testing.assert_allclose(table["final_infected"], 100 * np.exp(-rows.prod(axis=1)), rtol=1e-6)


def test_a_file_of_scenarios_as_a_spreadsheet_saves_it(cli, decay, tmp_path):
    text = "Plans\n\nScenario;parameters.gamma;initial.I\n=1+1;0,5;10\nTotal lockdown;2;12,5\n* a footnote\n"
    (tmp_path / "plans.csv").write_text(text, encoding="utf-8-sig", newline="\r\n")
    cli("sweep", decay, "--scenarios", tmp_path / "plans.csv", "--out", tmp_path / "a")
    table = pd.read_csv(tmp_path / "a" / "sweep.csv")
    assert list(table["name"]) == ["'=1+1", "Total lockdown"]
    np.testing.assert_allclose(table["final_infected"], [10 * np.exp(-0.5), 12.5 * np.exp(-2)], rtol=1e-8)
    assert list(json.loads((tmp_path / "a" / "summary.json").read_text())["data_hash"]) == ["plans.csv"]
    assert "Scenarios  " in cli("sweep", tmp_path / "a" / "study.toml", "--vary", "initial.I=1,2")


def test_a_column_of_remarks_is_skipped(cli, decay, tmp_path):
    (tmp_path / "plans.csv").write_text("parameters.gamma,notes\n1,checked\n2,\n")
    cli("sweep", decay, "--scenarios", tmp_path / "plans.csv", "--out", tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "sweep.csv")["final_infected"], 100 * np.exp([-1, -2]), 1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("parameters.gama\n1\n", "Did you mean 'parameters.gamma'"),
        ("parameters.gamma,initial.I\n1,\n", "line 2: 'initial.I' has no value"),
        ("parameters.gamma\n1\nfast\n", "line 3: cannot read 'fast'"),
        ("parameters.gamma\n-1\n", "must not be negative"),
        ("parameters.gamma,parameters.gamma\n1,2\n", "twice"),
        ("parameters.gamma\n", "no scenarios"),
        ("parameters.gamma,beta\n1,2\n", "'beta'"),
    ],
)
def test_bad_files(cli, decay, tmp_path, text, cause):
    (tmp_path / "plans.csv").write_text(text)
    assert cause in cli("sweep", decay, "--scenarios", tmp_path / "plans.csv", status=2)


@pytest.mark.parametrize(
    ("vary", "options", "cause"),
    [
        (RANGES, {"design": "lhs"}, "number of samples"),
        ({"initial.I": [1]}, {"samples": 4}, "number of samples"),
        ({"initial.I": "1:2:3"}, {"design": "sobol", "samples": 4}, "LO:HI with"),
        ({"seed": "1:9"}, {"design": "sobol", "samples": 4}, "whole number"),
        ({"initial.I": [1], "initial.S": [1, 2]}, {"design": "rows"}, "one length"),
        ({"initial.I": [1]}, {"measure": lambda run: {"error": run.total()[-1]}}, "taken"),
        ({"initial.I": [1]}, {"precision": "half"}, "precision"),
    ],
)
def test_bad_designs(decay, vary, options, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.sweep(hj.load(decay), vary, **options)
