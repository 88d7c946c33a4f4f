import json
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
import reference

import hybridjax as hj
from hybridjax.output.folder import write_folder
from hybridjax.study_files.document import bundled


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_help_and_a_bare_import_load_no_jax():
    code = "import sys, hybridjax.cli.main as m\ntry: m.main(['--help'])\nfinally: print('jax' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "simulate" in printed
    assert printed.endswith("False\n")


def test_float32_gets_a_warning_and_importing_changes_nothing():
    code = "import hybridjax as hj; print(hj.simulate(hj.load('scenario-2'))['I'][-1, 0].dtype)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "float32\n"
    assert "hybridjax.configure()" in done.stderr


def test_simulate_writes_a_folder_that_runs_again(cli, command, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    command(
        "simulate",
        "scenario-1",
        "--set",
        "policy.protection.threshold=0.03",
        "--set",
        "parameters.beta.2=2.5",
        "--out",
        first,
    )
    expected = reference.scenario(0.03, beta=[2, 2.5, 2, 0.1, 0.1])
    found = summary(first)
    np.testing.assert_allclose(
        [found[f"{m}_infected"] for m in ("final", "peak", "mean")], reference.measures(expected), rtol=1e-6
    )
    assert {"format_version", "versions", "seed", "data_hash", "cost", "confinement"} <= set(found)
    trajectory = pd.read_csv(first / "trajectory.csv")
    assert list(trajectory) == ["time", "region", *"SAIRP"]
    np.testing.assert_allclose(trajectory.groupby("time")["I"].sum(), expected, rtol=1e-6)
    assert len(pd.read_csv(first / "decisions.csv")) == 61 * 5
    cli("simulate", first / "study.toml", "--out", second)
    assert (first / "trajectory.csv").read_bytes() == (second / "trajectory.csv").read_bytes()


def test_sweep_writes_a_folder_that_runs_again(cli, command, tmp_path):
    command("sweep", "scenario-1", "--vary", "policy.protection.threshold=0.02:0.04:2", "--out", tmp_path / "a")
    table = pd.read_csv(tmp_path / "a" / "sweep.csv")
    np.testing.assert_allclose(table["final_infected"], [reference.scenario(t)[-1] for t in (0.02, 0.04)], rtol=1e-4)
    cli("sweep", tmp_path / "a" / "study.toml", "--out", tmp_path / "b")
    pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / "b" / "sweep.csv"))


def test_names_stay_text_in_pages_and_spreadsheets(cli, tmp_path):
    (tmp_path / "names.toml").write_text(
        'title = "<script>alert(1)</script>"\nmodel = "sir"\nregions = ["<script>", "=1+1", "$\\\\frac$"]\n'
        "timeline.end = 5\nparameters = { beta = 1, gamma = 1 }\ninitial = { S = 9, I = 1 }"
    )
    cli("simulate", tmp_path / "names.toml", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "http" not in page.replace("base64,", "\n#").split("\n#")[0]
    assert list(pd.read_csv(tmp_path / "trajectory.csv")["region"][:2]) == ["<script>", "'=1+1"]


@pytest.mark.parametrize("name", bundled())
def test_init_prints_a_commented_study_that_loads(cli, tmp_path, name):
    text = cli("init", name)
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    assert text.startswith("#")
    assert hj.load(tmp_path / "mine.toml").regions
    assert tomllib.loads(text)["title"] in cli("studies")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "scenario1"], "Did you mean 'scenario-"),
        (["simulate", "absent.toml"], "absent.toml"),
        (["simulate", "waves", "--set", "seed"], "KEY=VALUE"),
        (["simulate", "waves", "--set", "timelin.end=3"], "Did you mean 'timeline'"),
        (["simulate", "waves", "--set", "timeline.end.x=3"], "not a table"),
        (["simulate", "waves", "--out", __file__], "not a folder"),
        (["sweep", "waves"], "--vary"),
        (["fit", "waves"], "nothing to fit"),
        (["fit", "--data", "cases.csv"], "--population"),
        (["fit", "portugal"], "set HYBRIDJAX_DATA"),
        (["datasets", "portugal"], "Did you mean 'portugal-dgs'"),
        (["simulate"], "STUDY"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, monkeypatch, arguments, cause):
    monkeypatch.delenv("HYBRIDJAX_DATA", raising=False)
    printed = cli(*arguments, status=2)
    assert cause in printed
    assert printed.count("\n") == 1


def test_a_failed_solve_is_status_1_and_writes_nothing(cli, tmp_path):
    assert "stiff" in cli("simulate", "scenario-1", "--set", "parameters.nu=1e9", "--out", tmp_path / "out", status=1)
    assert not (tmp_path / "out").exists()


def test_a_failed_write_keeps_the_earlier_results(tmp_path):
    def full(path):
        raise OSError(28, "No space left on device")

    write_folder(tmp_path, {"a.csv": "old"})
    with pytest.raises(hj.ComputationError, match="No space left"):
        write_folder(tmp_path, {"a.csv": "new", "b.csv": full})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "old")]


@pytest.mark.long
def test_the_demo_says_when_its_series_is_synthetic(command, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")  # it runs for long enough to need them
    monkeypatch.delenv("HYBRIDJAX_DATA", raising=False)
    assert "SYNTHETIC" in command("demo", "--out", tmp_path)
    assert "SYNTHETIC" in (tmp_path / "report.html").read_text()
    noise = 0.03 * np.sqrt(np.mean(pd.read_csv(tmp_path / "synthetic.csv")["active"] ** 2))
    assert summary(tmp_path)["fit"]["rmse"] == pytest.approx(noise, rel=0.25)
    assert '"inputs/synthetic.csv"' in (tmp_path / "fit" / "study.toml").read_text()
    assert (tmp_path / "trigger/inputs/draws.csv").read_text() == (tmp_path / "plan/draws.csv").read_text()
    assert not any('"/' in path.read_text() for path in tmp_path.rglob("*.toml"))
    assert list(summary(tmp_path / "sweep")["files"]) == ["sweep.csv"]
    assert {"synthetic.csv", "fit/fit.csv", "fit/summary.json"} <= set(summary(tmp_path)["files"])


def test_the_commands_that_only_print(command, tmp_path, monkeypatch):
    monkeypatch.delenv("HYBRIDJAX_DATA", raising=False)
    (tmp_path / "cases.csv").write_text("date;cases\n13/03/2020;1,5\n14/03/2020;4\n")
    assert command("data", tmp_path / "cases.csv").splitlines()[:3] == ["date,value", "2020-03-13,1.5", "2020-03-14,4"]
    study = tomllib.loads(command("init", "scenario-1"))
    assert study["parameters"]["beta"] == [2, 2, 2, 0.1, 0.1]
    assert ["scenario-1", study["title"]] in [line.split(maxsplit=1) for line in command("studies").splitlines()]
    assert "italy-national\n  Dipartimento della Protezione Civile; CC BY 4.0\n  not here yet" in command("datasets")
