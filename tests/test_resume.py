"""Sweeps that are stored as they go."""

import errno
import json
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.sweeps import store
from hybridjax.sweeps.refinement import Refiner

VARY = {"parameters.gamma": "0:2:50000"}
EXPECTED = 100 * np.exp(-np.linspace(0, 2, 50000))


@pytest.fixture
def solved(monkeypatch):
    """The size of each part that is solved, apart from a store's probes, which must be few."""
    sizes, solve, check = [], Refiner.__call__, store.first_disagreement

    def probed(job, design, parts, count):
        before = len(sizes)
        found = check(job, design, parts, count)
        assert 0 < sum(sizes[before:]) < count / 100
        del sizes[before:]
        return found

    monkeypatch.setattr(Refiner, "__call__", lambda *given: sizes.append(given[1].shape[1]) or solve(*given))
    monkeypatch.setattr(store, "first_disagreement", probed)
    return sizes


@pytest.mark.long
def test_a_killed_command_resumes_and_a_changed_one_is_refused(cli, decay, tmp_path, solved):
    out, count = tmp_path / "out", 400_000
    command = ["sweep", decay, "--vary", f"parameters.gamma=0:2:{count}", "--out", out]
    with subprocess.Popen([sys.executable, "-m", "hybridjax", *command, "--workers", "1"]) as process:
        while len(list(out.glob("parts/*.npz"))) < 2 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    stored = {path: path.read_bytes() for path in out.glob("parts/*.npz")}
    assert stored
    assert not (out / "sweep.csv").exists()

    assert "differs in: study" in cli(*command, "--set", "initial.I=99", status=2)
    assert "differs in: design" in cli(*command[:3], "parameters.gamma=0:2:9", *command[4:], status=2)
    assert "differs in: accuracy" in cli(*command, "--set", "sweep.rtol=1e-6", status=2)
    assert stored == {path: path.read_bytes() for path in out.glob("parts/*.npz")}

    cli(*command)
    assert count - sum(solved) == len(stored) * 16_384 == json.loads((out / "summary.json").read_text())["resumed"]
    table = pd.read_csv(out / "sweep.csv")
    np.testing.assert_allclose(table["final_infected"], 100 * np.exp(-np.linspace(0, 2, count)), rtol=1e-8)
    assert sorted(path.name for path in out.iterdir()) == ["report.html", "study.toml", "summary.json", "sweep.csv"]


def test_a_full_disk_keeps_what_was_stored(decay, tmp_path, monkeypatch, solved):
    study, store, sync = hj.load(decay), tmp_path / "parts", os.fsync

    def filling(stream):
        if len(list(store.glob("*.npz"))) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(stream)

    monkeypatch.setattr(os, "fsync", filling)
    with pytest.raises(hj.ComputationError, match=r"No space left.*2 part"):
        hj.sweep(study, VARY, store=store, workers=1)
    assert len(list(store.iterdir())) == 3
    monkeypatch.setattr(os, "fsync", sync)
    solved.clear()
    np.testing.assert_allclose(hj.sweep(study, VARY, store=store, workers=3)["final_infected"], EXPECTED, rtol=1e-8)
    assert sum(solved) == 50_000 - 2 * 16_384


def test_a_damaged_part_is_solved_again(decay, tmp_path, solved):
    hj.sweep(hj.load(decay), VARY, store=tmp_path / "parts", workers=1)
    cut, flipped, *_ = sorted(tmp_path.glob("parts/*.npz"))
    cut.write_bytes(cut.read_bytes()[:1000])
    flipped.write_bytes(flipped.read_bytes()[:5000] + b"rot" + flipped.read_bytes()[5003:])
    solved.clear()
    result = hj.sweep(hj.load(decay), VARY, store=tmp_path / "parts")
    np.testing.assert_allclose(result["final_infected"], EXPECTED, rtol=1e-8)
    assert sum(solved) == 2 * 16_384


def test_a_changed_function_is_a_changed_study(tmp_path):
    def swept(power):
        model = hj.Model(["I"], [hj.Flow("I", None, lambda x, p: p.a * x.I**power)])
        return hj.sweep(hj.Study(model, {"I": 1}, {"a": 1}, [0, 1]), {"parameters.a": [1]}, store=tmp_path)

    assert swept(2)["final_infected"] == swept(2)["final_infected"] == pytest.approx(0.5)
    with pytest.raises(hj.InputError, match="another sweep"):
        swept(3)
