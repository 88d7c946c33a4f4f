"""Several devices, CUDA without one, float32, and what is compiled when."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
import reference

import hybridjax as hj
from hybridjax.compiling.programs import Program
from hybridjax.ensembles.futures import Futures
from hybridjax.parallel import workers
from hybridjax.simulation.error_control import Solve
from hybridjax.simulation.solvers.rk4 import RK4
from hybridjax.simulation.solvers.stepper import Fixed
from hybridjax.study.draws import Draws
from hybridjax.sweeps.accuracy import Accuracy
from hybridjax.sweeps.refinement import Refiner

STUDY = hj.load("scenario-1")
T1, T2 = "policy.protection.threshold", "policy.confinement.threshold"

ON_THREE_DEVICES = """
import sys, jax, numpy as np, hybridjax as hj
from hybridjax.compiling.programs import Program

hj.configure()
used, call = set(), Program.__call__

def spied(*arguments):
    found = call(*arguments)
    used.update(jax.tree.leaves(found)[0].devices())
    return found

Program.__call__ = spied
result = hj.sweep(hj.load(sys.argv[1]), {"parameters.gamma": "0:2:600"})
np.testing.assert_allclose(result["final_infected"], 100 * np.exp(-np.linspace(0, 2, 600)), rtol=1e-8)
print(sorted(device.id for device in used))
"""


def test_a_sweep_uses_every_device(decay):
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    assert subprocess.check_output([sys.executable, "-c", ON_THREE_DEVICES, decay], env=env, text=True) == "[0, 1, 2]\n"


def lowered_for_cuda(function, *arguments):
    exported = jax.export.export(function, platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    return exported


@pytest.mark.parametrize("solver", [{}, {"substeps": 1}], ids=["adaptive", "fixed"])
def test_simulate_and_its_gradient_lower_for_cuda(solver):
    smooth = STUDY.replace(policy=STUDY.policy.smoothed())

    def cost(threshold):
        return hj.simulate(smooth.set({T1: threshold}), **solver).measures()["cost"]

    for function in (cost, jax.grad(cost)):
        assert lowered_for_cuda(jax.jit(function), np.array(0.02)).out_avals[0].shape == ()


@pytest.mark.parametrize(("name", "setting"), [("fixed", 1), ("check", 0.5), ("explicit", 1e-7), ("implicit", 1e-7)])
def test_the_sweep_lowers_for_cuda(name, setting):
    solver, solve = (
        Refiner(STUDY, (T1, T2), hj.Result.measures, True, Accuracy()).solver,
        Solve(name, setting, name != "check"),
    )
    with jax.enable_x64(solve.float64):
        call = solver.call(np.full((2, 3), 0.02), solve, "gpu")
        exported = lowered_for_cuda(
            jax.jit(lambda *given: jax.tree.leaves(call.program.plain(*given))), *call.arguments
        )
    assert exported.out_avals[0].shape == (4, 64)


@pytest.mark.parametrize("name", ["fixed", "explicit"])
@pytest.mark.parametrize(("scenarios", "lanes"), [(64, 64), (65, 256), (3000, 4096), (100_000, 16_384)])
def test_an_accelerators_batch_goes_by_the_work(name, scenarios, lanes):
    solver = Refiner(STUDY, (T1, T2), hj.Result.measures, True, Accuracy()).solver
    call = solver.call(np.full((2, scenarios), 0.02), Solve(name, 1), "gpu")
    assert (call.arguments[3].shape[1], call.scenarios) == (lanes, min(scenarios, lanes))


@pytest.fixture
def calls(monkeypatch):
    """The scenarios of each call, with a CPU that passes for a GPU."""
    counts, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda *given: counts.append(int(given[1])) or call(*given))
    monkeypatch.setattr(workers, "_on_a_device", lambda job, piece: job(piece, "gpu"))
    monkeypatch.setattr(workers.Workers, "platform", "gpu")
    return counts


@pytest.mark.long
def test_a_shared_sweep_sends_an_accelerator_a_few_large_calls(calls):
    vary = {T1: "0.005:0.06:300", T2: "0.005:0.06:300"}
    found = hj.sweep(STUDY, vary, workers=1)
    assert 90_000 in calls and len(calls) <= 12
    table = found.to_pandas()[::4001]
    expected = [reference.measures(reference.scenario(*pair)) for pair in table[[T1, T2]].to_numpy()]
    np.testing.assert_allclose(table[["final_infected", "peak_infected", "mean_infected"]], expected, rtol=1e-4)


@pytest.mark.long
def test_an_atlas_sends_an_accelerator_each_round_whole(calls):
    found = hj.atlas(STUDY, {T1: (0.005, 0.06), T2: (0.005, 0.06)})
    assert max(calls) > 1000 and len(found.to_pandas()) > 100 * len(calls)


def test_a_search_sends_an_accelerator_its_futures_together(calls):
    model = hj.Model(["I", "R"], [hj.Flow("I", "R", "gamma * I")])
    study = hj.Study(model, {"I": 100}, {"gamma": 1}, hj.Timeline(end=1), drift={"gamma": hj.Drift(0.1, 0.5)})
    job = Futures(study, FinalInfected(), ("seed",), Fixed(RK4(), 1), pooled=True, resumes=False)
    futures = Draws(("seed",), np.arange(3000.0)[None])
    [found] = job.run(workers.Workers(1, None), np.zeros((1, 1)), futures)
    assert calls == [3000]
    second_half = -2 * np.log(found / 100) - 1
    assert np.std(np.log(second_half)) == pytest.approx(0.1, rel=0.05)


class FinalInfected(eqx.Module):
    def applied(self, study, point):
        return study

    def read(self, result):
        return result.total()[-1]


BESIDE_A_GPU = """
import jax, numpy as np, pandas as pd, hybridjax as hj
from hybridjax.calibration import forward
from hybridjax.parallel import placement

hj.configure()
gpu, cpu = jax.devices()  # the first is the default, as a GPU would be
jax.default_backend = lambda: "gpu"
jax.local_devices = lambda backend=None: [cpu] if backend == "cpu" else [gpu]
study = hj.Study(hj.Model(["I", "R"], [hj.Flow("I", "R", "gamma * I")]), {"I": 100}, {"gamma": 1}, hj.Timeline(end=4))

def of_a_run():
    return hj.simulate(study, substeps=1)["I"].devices()

def of_a_fit():
    used, compiled = set(), forward._compiled

    def spied(function):
        def call(*arguments):
            found = function(*arguments)
            used.update(found[0].devices())
            return found
        return call

    forward._compiled = lambda *key: tuple(map(spied, compiled(*key)))
    times = np.arange(1.0, 5)
    hj.fit(study, pd.Series(100 * np.exp(-0.5 * times), times), {"gamma": hj.Free(0.7)}, starts=1)
    forward._compiled = compiled
    return used

assert of_a_run() == of_a_fit() == {cpu}
with jax.default_device(gpu):
    assert of_a_run() == of_a_fit() == {gpu}
placement._LARGEST_SMALL_FIT = 1
assert of_a_run() == {cpu} and of_a_fit() == {gpu}
"""


def test_single_runs_and_small_fits_stay_on_the_cpu_unless_asked():
    env = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", BESIDE_A_GPU], env=env, check=True)


def test_an_accelerator_falls_back_in_batches():
    flows = [hj.Flow("I", "R", lambda x, p: jax.numpy.where(x.I > 50, 2.0, 1.0) * p.gamma * x.I)]
    study = hj.Study(hj.Model(["I", "R"], flows), {"I": 100}, {"gamma": 1}, hj.Timeline(end=1))
    rates = np.linspace(1, 2, 5)
    found = Refiner(study, ("parameters.gamma",), hj.Result.measures, True, Accuracy())(rates[None], "gpu")
    np.testing.assert_allclose(found.by_name()["final_infected"], 50 * np.exp(np.log(2) / 2 - rates), rtol=1e-4)


def test_python_users_can_keep_compiled_programs(decay, tmp_path):
    script = "import sys, hybridjax as hj; hj.configure(cache=True); hj.simulate(hj.load(sys.argv[1]), substeps=1)"
    subprocess.run(
        [sys.executable, "-c", script, decay], env=os.environ | {"HYBRIDJAX_CACHE": str(tmp_path)}, check=True
    )
    assert list(tmp_path.glob("compiled/*"))


def test_an_accelerators_kernels_give_the_same_numbers(decay):
    rates = np.linspace(0, 2, 100)
    found = Refiner(hj.load(decay), ("parameters.gamma",), hj.Result.measures, True, Accuracy())(rates[None], "gpu")
    np.testing.assert_allclose(found.by_name()["final_infected"], 100 * np.exp(-rates), rtol=1e-8)


def test_float32_meets_the_tolerance_even_on_a_close_call():
    table = hj.sweep(STUDY, {T1: "0.01:0.05:3", T2: [0.02, 0.029 / 0.9]}, precision="float32").to_pandas()
    expected = [reference.measures(reference.scenario(*pair)) for pair in table[[T1, T2]].to_numpy()]
    np.testing.assert_allclose(table[["final_infected", "peak_infected", "mean_infected"]], expected, rtol=1e-4)


def test_new_values_trace_nothing():
    traces = []

    def recovery(x, p):
        traces.append(None)
        return p.gamma * x.I

    model = hj.Model(["S", "I"], [hj.Flow("S", "I", "beta * S * I / N"), hj.Flow("I", "S", recovery)])

    def work(scale, count):
        rule = hj.When("I", 50 * scale, "beta", scale / 2)
        network, timeline = hj.Network([[0, scale], [1, 0]], 0.1 * scale), hj.Timeline(end=scale, steps=2)
        parameters = {"beta": [2 * scale, 1], "gamma": scale}
        study = hj.Study(model, {"S": 90 * scale, "I": 10}, parameters, timeline, rule, network=network, seed=count)
        hj.simulate(study, substeps=2)
        hj.simulate(study, rtol=1e-6 * scale)
        hj.sweep(study, {"parameters.gamma": f"{scale}:2:{count}"}, rtol=1e-4 * scale)
        return len(traces)

    assert 0 < work(1, 3) == work(1.5, 5000)


@pytest.mark.long
def test_the_command_line_compiles_once_and_mends_its_cache(decay, tmp_path):
    def entries(*changes):
        env = os.environ | {"HYBRIDJAX_CACHE": str(tmp_path)}
        command = [sys.executable, "-m", "hybridjax", "simulate", decay, "--set", "solver.substeps=1", *changes]
        assert subprocess.run(command, env=env, capture_output=True, text=True, check=True).stderr == ""
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("compiled/*")}

    first = entries()
    assert first == entries("--set", "parameters.gamma=2", "--set", "timeline.end=3")
    damaged = max(first, key=lambda path: path.stat().st_size)
    damaged.write_bytes(b"cut short")
    entries()
    assert not damaged.exists() or damaged.stat().st_size > 1000
