"""An output folder is all old or all new."""

import itertools
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import hybridjax as hj
from hybridjax.output.folder import check_writable, summary_text, write_folder

OWN = {"notes.txt": "mine", "parts/manifest.json": "a sweep's", "fit/mine.csv": "mine"}


def results(age, *tables):
    return dict.fromkeys(tables, age) | {"summary.json": summary_text("simulate", 0, {}, {"age": age})}


OLD = results("old", "a.csv", "stale.csv", "fit/b.csv", "gone/c.csv")
NEW = results("new", "a.csv", "fresh.csv", "fit/b.csv", "come/d.csv")
MOVES = 10


def held(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path, OWN)
    write_folder(tmp_path, OLD)
    return tmp_path


def failing(monkeypatch, numbers, error):
    """Moves of files fail if their number, from 0, is among `numbers`."""
    count = itertools.count()

    def move(source, target, real=os.replace):
        if next(count) in numbers:
            raise error
        real(source, target)

    monkeypatch.setattr(os, "replace", move)
    monkeypatch.setattr(os, "rename", move)


def test_new_results_replace_all_the_old_and_nothing_else(umask, folder):
    write_folder(folder, NEW)
    assert held(folder).keys() == (OWN | NEW).keys()
    assert {path.name for path in folder.iterdir() if path.is_dir()} == {"parts", "fit", "come"}
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.rglob("*")} == {0o640, 0o750}


@pytest.mark.parametrize("move", range(MOVES))
@pytest.mark.parametrize(
    "error", [OSError(5, "Input/output error"), KeyboardInterrupt()], ids=["failed", "interrupted"]
)
def test_a_move_that_fails_leaves_the_old(folder, monkeypatch, move, error):
    before = held(folder)
    failing(monkeypatch, [move], error)
    with pytest.raises(hj.ComputationError if isinstance(error, OSError) else KeyboardInterrupt):
        write_folder(folder, NEW)
    assert held(folder) == before


@pytest.mark.parametrize("move", range(1, MOVES))
def test_old_and_new_are_never_side_by_side_and_the_next_command_restores_the_old(folder, monkeypatch, move):
    before = held(folder)
    with monkeypatch.context() as broken:
        failing(broken, range(move, 99), OSError(30, "Read-only file system"))
        with pytest.raises(hj.ComputationError, match="Cannot put the earlier results back"):
            write_folder(folder, NEW)
    visible = {name: text for name, text in held(folder).items() if not name.startswith(".")}
    assert not {"old", "new"} <= set(visible.values())
    assert "summary.json" not in visible
    check_writable(folder)
    assert held(folder) == before


def test_a_killed_write_is_undone(folder):
    before = held(folder)
    code = (
        "import os, pathlib, sys; from hybridjax.output.folder import write_folder; move = os.replace\n"
        "os.replace = lambda *ends: (move(*ends), os._exit(9))\n"
        f"write_folder(pathlib.Path(sys.argv[1]), {NEW!r})"
    )
    assert subprocess.run([sys.executable, "-c", code, folder]).returncode == 9
    check_writable(folder)
    assert held(folder) == before


def test_an_edited_table_and_a_folder_in_the_way_are_the_users(folder):
    (folder / "stale.csv").write_text("edited")
    write_folder(folder, NEW)
    assert held(folder)["stale.csv"] == "edited"
    with pytest.raises(hj.ComputationError, match="parts is a folder"):
        write_folder(folder, {"parts": "a file"})
    assert held(folder).items() >= OWN.items()


def test_a_summary_cannot_name_files_outside_its_folder(folder):
    summary = json.loads((folder / "summary.json").read_text())
    summary["files"] = {"../a.csv": summary["files"]["a.csv"], str(folder / "a.csv"): summary["files"]["a.csv"]}
    (folder / "fit" / "summary.json").write_text(json.dumps(summary))
    write_folder(folder / "fit", NEW)
    assert (folder / "a.csv").exists()


def test_the_tables_of_a_summary_that_lists_none_go_too(tmp_path):
    out = shutil.copytree(Path(__file__).parent / "format-1" / "result", tmp_path / "out", copy_function=shutil.copy)
    (out / "ensemble.csv").write_text("mine: that run had no replicates")
    write_folder(out, results("new", "study.toml"))
    assert held(out).keys() == {"ensemble.csv", "study.toml", "summary.json"}


def test_a_command_clears_away_the_last_ones_tables_but_not_its_own_input(cli, decay, tmp_path):
    write_folder(out := tmp_path / "out", results(decay.read_text(), "fitted.toml", "fit.csv"))
    cli("simulate", out / "fitted.toml", "--out", out)
    tables = {"fitted.toml", "trajectory.csv", "decisions.csv", "switches.csv", "incidence.csv"}
    assert held(out).keys() == tables | {"study.toml", "report.html", "summary.json"}
