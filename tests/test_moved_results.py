"""A result folder runs again after it has been moved, and its original inputs are gone."""

import json
import shutil
import tomllib
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.cli import warned
from hybridjax.cli.job import Job, Outcome, finish
from hybridjax.config import warn_if_float32
from hybridjax.report.style import panels, time_axis

STUDY = """
model = "sir"
regions = ["a", "b"]
timeline.end = 1
parameters = { beta = 0, gamma = { file = "rates/values.csv" } }
initial.I = { file = "people/values.csv" }
outcomes.left = "final(I)"
"""
LEFT = 100 * np.exp(-1) + 300 * np.exp(-2)


@pytest.fixture
def source(tmp_path):
    """A study that reads two files of one name."""
    folder = tmp_path / "source"
    for name, rows in {"rates": "a,1\nb,2\n", "people": "a,100\nb,300\n"}.items():
        (folder / name).mkdir(parents=True)
        (folder / name / "values.csv").write_text("region,value\n" + rows)
    (folder / "mine.toml").write_text(STUDY)
    return folder


def moved(out, source):
    """The folder in another place, once it is checked that it names neither its inputs' place nor the package's."""
    for path in filter(Path.is_file, out.rglob("*")):
        assert str(source.parent) not in path.read_text(), path
        assert str(Path(hj.__file__).parent) not in path.read_text(), path
    shutil.rmtree(source)
    return out.rename(out.with_name("elsewhere"))


def left(folder):
    return json.loads((folder / "summary.json").read_text())["outcomes"]["left"]


def write_nothing(study, out, command="simulate"):
    """The folder of a command that has no tables."""
    finish(Job.bundled(command, str(study), out=out), Outcome({}, {"a": 1}, dict, list, finding=""))


def test_two_files_of_one_name_and_a_run_into_the_folder_itself(cli, source, tmp_path):
    cli("simulate", source / "mine.toml", "--out", tmp_path / "out")
    folder = moved(tmp_path / "out", source)
    names = sorted(folder.rglob("*"))
    for _ in range(2):
        cli("simulate", folder / "study.toml", "--out", folder)
        assert left(folder) == pytest.approx(LEFT, rel=1e-6)
        assert sorted(folder.rglob("*")) == names


def test_draws_and_scenarios_from_flags(cli, source, tmp_path, monkeypatch):
    monkeypatch.chdir(source)
    Path("draws.csv").write_text("initial.I.a\n100\n300\n")
    Path("plans.csv").write_text("name,parameters.gamma\nslow,1\nfast,3\n")
    cli("compare", "mine.toml", "--scenarios", "plans.csv", "--draws", "draws.csv", "--out", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    cli("compare", moved(tmp_path / "out", source) / "study.toml", "--out", "again")
    np.testing.assert_allclose(pd.read_csv("again/comparison.csv")["mean"], 500 * np.exp([-1, -3]), rtol=1e-5)


def test_the_best_study(cli, source, tmp_path):
    search = ["--vary", "initial.I.a=100:200", "--minimize", "left"]
    cli("optimize", source / "mine.toml", *search, "--out", tmp_path / "out")
    best = hj.load(moved(tmp_path / "out", source) / "best.toml")
    assert hj.simulate(best).outcomes()["left"] == pytest.approx(LEFT, rel=1e-6)


def test_a_bundled_study_takes_its_files_along(source, tmp_path):
    write_nothing("vaccination", tmp_path / "out")
    again, bundled = hj.load(moved(tmp_path / "out", source) / "study.toml"), hj.load("vaccination")
    for key in ("initial.S", "inputs.doses.values", "strata.layers.school", "parameters.fatality"):
        np.testing.assert_array_equal(again.get(key), bundled.get(key))


def test_observations_are_copied_and_a_dataset_stays_a_name(source, tmp_path):
    (source / "ill.txt").write_text("day,ill\n0,1\n1,2\n")
    tables = 'fit.observations = { ill.file = "ill.txt", public.dataset = "portugal-dgs" }'
    (source / "mine.toml").write_text(STUDY + tables)
    write_nothing(source / "mine.toml", tmp_path / "out", "fit")
    folder = moved(tmp_path / "out", source)
    observations = tomllib.loads((folder / "study.toml").read_text())["fit"]["observations"]
    assert observations == {"ill": {"file": "inputs/ill.txt"}, "public": {"dataset": "portugal-dgs"}}
    assert (folder / "inputs/ill.txt").read_text() == "day,ill\n0,1\n1,2\n"


def test_the_study_of_a_towns_region_comes_with_its_own_files(source, tmp_path, decay):
    (source / "town.toml").write_text(decay.read_text() + 'project.region = "mine.toml"')
    write_nothing(source / "town.toml", tmp_path / "out", "project")
    folder = moved(tmp_path / "out", source)
    write_nothing(folder / "study.toml", folder, "project")
    assert tomllib.loads((folder / "study.toml").read_text())["project"] == {"region": "inputs/mine.toml"}
    assert hj.simulate(hj.load(folder / "inputs/mine.toml")).outcomes()["left"] == pytest.approx(LEFT, rel=1e-6)


def test_the_users_own_files_are_neither_replaced_nor_cleared_away(source, tmp_path, decay):
    out = tmp_path / "out"
    (out / "inputs").mkdir(parents=True)
    (out / "inputs/values.csv").write_text("mine")
    write_nothing(source / "mine.toml", out)
    assert hj.load(out / "study.toml").get("initial.I.b") == 300
    write_nothing(decay, out)
    assert [path.read_text() for path in out.glob("inputs*/*")] == ["mine"]

    write_nothing(source / "mine.toml", source)
    write_nothing(decay, source)
    assert sorted(path.parent.name for path in source.rglob("*.csv")) == ["people", "rates"]


def test_an_input_that_a_table_replaces_is_copied_first(cli, decay, tmp_path):
    (tmp_path / "sweep.csv").write_text("parameters.gamma\n1\n2\n")
    cli("sweep", decay, "--scenarios", tmp_path / "sweep.csv", "--out", tmp_path)
    cli("sweep", tmp_path / "study.toml", "--out", tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "sweep.csv")["final_infected"], 100 * np.exp([-1, -2]), rtol=1e-3)


def test_a_file_that_is_not_read_and_is_no_table_is_not_passed_on(source, tmp_path):
    (source / "diary").write_text("private")
    (source / "mine.toml").write_text(STUDY + 'compare.draws.file = "diary"\nsweep.file = "absent.csv"')
    with pytest.warns(RuntimeWarning, match="diary is not copied"):
        write_nothing(source / "mine.toml", tmp_path / "out")
    assert not list(moved(tmp_path / "out", source).rglob("diary"))


def test_a_librarys_warning_is_not_shown_as_ours(capsys):
    with warned.listening():
        warnings.simplefilter("always")
        warnings.warn("of a library", UserWarning, stacklevel=1)
        assert not warned.so_far()
    printed = capsys.readouterr().err
    assert "UserWarning: of a library" in printed
    assert "hybridjax: warning" not in printed


def test_our_warning_of_the_setup_is_ours_but_no_note_on_the_result(capsys):
    with warned.listening(), jax.enable_x64(False):
        warnings.simplefilter("always")
        warn_if_float32()
        assert not warned.so_far()
    assert "hybridjax: warning: JAX is in float32" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_dates_of_any_span_get_ticks():
    _, [axis] = panels([1])
    first = np.datetime64("2020-02-24T00:00")
    time_axis(axis, [first])
    for hours in np.geomspace(1, 500_000, 300):
        axis.set_xlim(first, first + np.timedelta64(int(60 * hours), "m"))
        assert len(axis.get_xticks()) >= 2
