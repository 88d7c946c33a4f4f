"""Inside someone else's program: its settings hold on every thread, and are left as they were."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hybridjax as hj
from hybridjax.config import one_blas_thread, paused_collection
from hybridjax.parallel.threads import in_threads
from hybridjax.parallel.workers import Workers

HOST = """
import gc, logging, os, signal, sys, warnings
import distributed, jax, matplotlib, numpy as np, scipy.sparse, scipy.special, threadpoolctl

def settings():
    return {
        "environment": dict(os.environ),
        "jax": {name: jax.config.values[name] for name in flags},
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "pyplot": "matplotlib.pyplot" in sys.modules,
        "warnings": (list(warnings.filters), warnings.showwarning),
        "collection": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE)],
        "logging": (logging.root.level, list(logging.root.handlers)),
        "seed": (np.random.get_state()[1].tolist(), np.random.get_state()[2]),
        "numpy": (np.geterr(), np.get_printoptions()),
        "blas": {library["filepath"]: library["num_threads"] for library in threadpoolctl.threadpool_info()},
    }

def check(before):
    changed = [name for name, value in settings().items() if value != before[name]]
    assert not changed, changed

flags = list(jax.config.values)
before = settings()
import hybridjax as hj
[getattr(hj, name) for name in hj.__all__]
check(before)
jax.config.update("jax_num_cpu_devices", 2)  # refused if importing had started a backend

from hybridjax.compiling.programs import Program
used, call = set(), Program.__call__

def spied(*arguments):
    found = call(*arguments)
    used.update(jax.tree.leaves(found)[0].devices())
    return found

Program.__call__ = spied
device, rates = jax.devices()[1], np.linspace(0, 2, 200)
with distributed.Client(
    processes=False, protocol="tcp://", host="127.0.0.1", n_workers=1, threads_per_worker=1, dashboard_address=None
) as client:
    before = settings()
    with jax.enable_x64(True), jax.default_device(device):
        study = hj.load(sys.argv[1])
        for where in ({"workers": 2}, {"client": client}):
            found = hj.sweep(study, {"parameters.gamma": rates}, **where)
            np.testing.assert_allclose(found["final_infected"], 100 * np.exp(-rates), rtol=1e-8)
        found.plot()._repr_png_()
    assert used == {device}, used
    check(before)
"""


def test_a_float32_program_keeps_its_settings_and_its_device(decay):
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run([sys.executable, "-c", HOST, decay], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def on_threads(function):
    return in_threads(lambda _: function(), range(2))


def on_workers(function):
    return [found for _, found in Workers.local(2).map(lambda *_: function(), enumerate(range(2)))]


@pytest.mark.parametrize("run", [on_threads, on_workers])
def test_threads_take_the_callers_settings(run):
    def seen():
        mixed = jax.numpy.ones(1) * jax.numpy.ones(1, int)
        return mixed.dtype, jax.config.jax_default_matmul_precision, np.geterr()["under"]

    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        np.errstate(under="raise"),
    ):
        assert run(seen) == [(np.float32, "highest", "raise")] * 2


def test_a_sweep_runs_where_numpy_raises_on_everything(decay):
    rates = np.array([0, 1e-50, 3, 300])
    with np.errstate(all="raise"):
        found = hj.sweep(hj.load(decay), {"parameters.gamma": rates})
    np.testing.assert_allclose(found["final_infected"], 100 * np.exp(-rates), rtol=1e-4, atol=1e-9)


def test_tasks_that_overlap_give_back_blas_threads_and_collection():
    """The first to start is the first to end, so the second has seen only the limited state."""
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    @one_blas_thread
    def task(began, ends_after):
        with paused_collection():
            began.set()
            assert ends_after.wait(60)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = threadpool_info()
        first = pool.submit(task, first_began, second_began)
        first_began.wait(60)
        second = pool.submit(task, second_began, first_ended)
        first.result()
        first_ended.set()
        second.result()
        assert threadpool_info() == before
    assert gc.isenabled()
