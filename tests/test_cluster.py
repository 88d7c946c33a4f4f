"""A real Dask cluster of two processes, on loopback."""

import contextlib
import json
import os
import signal
import socket
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, default_client

import hybridjax as hj
from hybridjax.parallel import workers


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        with pytest.raises(ValueError, match="No clients"):
            default_client()
        yield own


def test_a_sweep_survives_a_killed_worker(client, decay, tmp_path):
    count, store, stored_at_the_kill = 1_000_000, tmp_path / "parts", []
    victim = next(iter(client.run(os.getpid).values()))

    def kill():
        while (stored := len(list(store.glob("*.npz")))) < 3:
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)
        stored_at_the_kill.append(stored)

    threading.Thread(target=kill, daemon=True).start()
    result = hj.sweep(hj.load(decay), {"parameters.gamma": f"0:2:{count}"}, client=client, store=store)
    np.testing.assert_allclose(result["final_infected"], 100 * np.exp(-np.linspace(0, 2, count)), rtol=1e-8)
    assert stored_at_the_kill[0] < count / 16_384 - 10
    client.wait_for_workers(2, timeout=60)
    assert victim not in client.run(os.getpid).values()


def test_the_command_takes_an_address(client, cli, command, decay, tmp_path):
    sweep = ["sweep", decay, "--vary", "parameters.gamma=0:2:200", "--out"]
    cli(*sweep, tmp_path / "here", "--workers", 1)
    assert "warning" not in command(*sweep, tmp_path / "there", "--scheduler", client.scheduler.address)
    assert (tmp_path / "here" / "sweep.csv").read_bytes() == (tmp_path / "there" / "sweep.csv").read_bytes()
    found = pd.read_csv(tmp_path / "there" / "sweep.csv")["final_infected"]
    np.testing.assert_allclose(found, 100 * np.exp(-np.linspace(0, 2, 200)), rtol=1e-8)


def test_replicates_by_the_command(client, command, decay, tmp_path):
    command("simulate", decay, "--replicates", 3, "--scheduler", client.scheduler.address, "--out", tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "replicates.csv")["final_infected"], [100 / np.e] * 3, rtol=1e-6)


def test_topologies_by_the_command(client, command, decay, tmp_path):
    """With the same recovery everywhere, travel leaves the mean of the infected as it is."""
    travel = ["--set", "network.matrix=[[0, 1], [1, 0]]", "--set", "network.mobility=0.1"]
    command("topology", decay, *travel, "--scheduler", client.scheduler.address, "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())
    assert found["evaluated"] == 4
    assert [found["best"], found["worst"]] == pytest.approx([200 * (1 - 1 / np.e)] * 2, rel=1e-4)


@contextlib.contextmanager
def claiming_version(client, package, addresses=None):
    def claim(version):
        sys.modules[package].__version__ = version

    client.run(lambda: __import__(package).__name__)
    client.run(claim, "0.0.1", workers=addresses)
    yield
    client.run(claim, sys.modules[package].__version__)


def test_workers_with_another_version_get_one_warning(client, command, decay, tmp_path):
    with claiming_version(client, "hybridjax"):
        address = client.scheduler.address
        printed = command("sweep", decay, "--vary", "initial.I=1,2", "--scheduler", address, "--out", tmp_path)
    assert printed.count("warning") == printed.count("hybridjax 0.0.1") == 1
    assert "hybridjax 0.0.1" in json.loads((tmp_path / "summary.json").read_text())["notes"][0]


def test_a_worker_that_joins_late_is_checked_too(client, monkeypatch):
    early, late = client.nthreads()
    with claiming_version(client, "jax", [late]), monkeypatch.context() as before, contextlib.ExitStack() as stack:
        before.setattr(client, "nthreads", lambda: {early: 1})
        pool = stack.enter_context(workers.working(client=client))
        before.undo()
        with pytest.warns(RuntimeWarning, match="jax 0.0.1") as caught:
            squares = dict(pool.map(lambda number, _: number**2, enumerate(range(20))))
    assert squares == {number: number**2 for number in range(20)}
    assert len(caught) == 1


def test_random_streams_do_not_depend_on_the_workers(client):
    study = hj.Study(hj.SIR, {"S": 90, "I": 10}, {"beta": 2, "gamma": 1}, [0, 1, 2], hj.When("I", 12, "beta", 0.5))
    here = hj.ensemble(study, 150, solver=hj.Gillespie(), workers=1)
    there = hj.ensemble(study, 150, solver=hj.Gillespie(), client=client)
    np.testing.assert_array_equal(here["I"], there["I"])
    assert len(set(here["I"][:, -1, 0])) > 10


@pytest.mark.filterwarnings("ignore:.*leans on that end")
def test_futures_do_not_depend_on_the_workers(client):
    model, timeline = hj.Model(["X"], [hj.Flow(None, "X", "rate * kept")], infected="X"), hj.Timeline(end=2, every=1)
    drift = {"rate": hj.Drift(0.5, 1)}
    study = hj.Study(model, {"X": 0}, {"rate": 1, "kept": 1}, timeline, drift=drift, outcomes={"end": "final(X)"})
    goal = {"minimize": "1 - kept", "subject_to": "end <= 1", "probability": 0.9, "replicates": 400, "starts": 1}
    here, there = (hj.optimize(study, {"parameters.kept": (0.05, 1)}, client=one, **goal) for one in (None, client))
    assert there.best == here.best
    assert there.best["parameters.kept"] == pytest.approx(1 / (1 + np.exp(0.5 * 1.2816)), rel=0.04)
    here, there = (hj.sweep(study, {"parameters.kept": [0.5, 1]}, client=one)["end"] for one in (None, client))
    np.testing.assert_allclose(there, here)


def test_topologies(client):
    network = hj.Network(np.ones((3, 3)) - np.eye(3), 0.1)
    study = hj.Study(hj.SIR, {"S": 99, "I": [1, 0, 0]}, {"beta": [1, 2, 3], "gamma": 1}, [0, 5], network=network)
    pd.testing.assert_frame_equal(hj.topology(study, client=client).to_pandas(), hj.topology(study).to_pandas())


def test_a_mistake_found_on_a_worker_is_still_bad_input(client, decay):
    with pytest.raises(hj.InputError, match="dict of single numbers"):
        hj.sweep(hj.load(decay), {"initial.I": [1]}, measure=lambda run: run.total(), client=client)


def test_a_scheduler_that_does_not_answer(cli, decay, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        printed = cli("sweep", decay, "--vary", "initial.I=1,2", "--scheduler", address, status=2)
    assert printed.startswith("hybridjax: error: Cannot reach a Dask scheduler")
    assert printed.count("\n") == 1
