"""The memory and cores that a container, or a limit on the process, leaves."""

import os
import sys

import jax
import jax.numpy as jnp
import pytest

import hybridjax as hj
from hybridjax import cgroups
from hybridjax.config import cores, memory
from hybridjax.parallel.workers import Workers

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
VERSION_2 = ("0::/jobs/mine", "/ {}/tree rw - cgroup2 cgroup2 rw")
VERSION_1 = ("5:pids:/\n4:cpu,cpuacct,memory:/jobs/mine", "/ {}/tree rw shared:9 - cgroup cgroup rw,cpu,cpuacct,memory")
IN_DOCKER = ("4:cpu,memory:/docker/1f/jobs/mine", "/docker/1f {}/tree ro - cgroup cgroup rw,cpu,memory")


@pytest.fixture
def container(tmp_path, monkeypatch):
    def build(layout, files):
        groups, mount = layout
        files = {f"tree/{name}": text for name, text in files.items()}
        files |= {"cgroup": groups, "mountinfo": "36 32 0:33 " + mount.format(tmp_path), "status": "RssAnon:\t1000 kB"}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return build


@pytest.mark.parametrize("limited", ["", "jobs/", "jobs/mine/"])
@pytest.mark.parametrize("layout", [VERSION_2, VERSION_1, IN_DOCKER], ids=["v2", "v1", "docker"])
def test_the_limits_of_every_group_above_count(container, layout, limited):
    if layout == VERSION_2:
        free = {"memory.max": "max", "cpu.max": "max 100000"}
        tight = {"memory.max": 500_000_000, "cpu.max": "250000 100000"}
    else:
        free = {"memory.limit_in_bytes": 2**63 - 4096, "cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100_000}
        tight = free | {"memory.limit_in_bytes": 500_000_000, "cpu.cfs_quota_us": 250_000}
    container(layout, {group + name: text for group in ("", "jobs/", "jobs/mine/") for name, text in free.items()})
    assert cores() == 64
    assert memory() > 500_000_000
    container(layout, {limited + name: text for name, text in tight.items()})
    assert cores() == 3
    assert memory() == 500_000_000 - 1_024_000


def test_a_run_or_an_ensemble_beyond_the_containers_memory_is_refused(container, cli, decay):
    container(VERSION_2, {"memory.max": 20_000_000})
    printed = cli("simulate", decay, "--set", f"initial.I={[1] * 100}", "--set", "timeline.resolution=1e-4", status=1)
    assert printed.count("\n") == 1
    assert "may use 0.02 GB" in printed
    with pytest.raises(hj.ComputationError, match=r"10,000 replicates takes 0\.10 GB"):
        hj.ensemble(hj.load(decay), 10_000)


@on_linux
@pytest.mark.parametrize("flag", ["-v", "-d"], ids=["address space", "data"])
def test_a_limit_on_the_process_is_one_error(command, decay, flag):
    large = ["--set", f"initial.I={[1] * 4000}", "--set", "timeline.resolution=1e-5"]  # 9.6 GB
    printed = command("simulate", decay, *large, status=1, ulimit=f"{flag} 8000000")
    assert printed.count("\n") == 1
    assert "of memory" in printed


def exhausting(t):
    """It needs more than a processor can address, so nothing is ever taken."""
    rounds = jnp.asarray(t).astype(int) + 2
    return jax.lax.fori_loop(0, rounds, lambda at, x: x.at[at].set(x[at + 1] + t), jnp.full(2**46, t))[1]


def test_running_out_inside_xla_is_a_computation_error():
    with pytest.raises(hj.ComputationError, match="out of memory"):
        hj.simulate(hj.Study(lambda t, x, p: exhausting(t), 1.0, {}, [0, 1]), substeps=1)
    with pytest.raises(hj.ComputationError, match="out of memory"):
        list(Workers.local(2).map(lambda t, _: float(jax.jit(exhausting)(t) + 1), [("one", 1.0)]))


def test_the_command_reports_it_wherever_it_surfaces(cli, decay, monkeypatch):
    monkeypatch.setattr("hybridjax.cli.simulate.measured", lambda _: float(jax.jit(exhausting)(1.0)))
    printed = cli("simulate", decay, status=1)
    assert printed.startswith("hybridjax: error: The computation ran out of memory")
    assert printed.count("\n") == 1
