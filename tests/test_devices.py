"""Several devices, CUDA without one, float32, and what is compiled when."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference

import hybridjax as hj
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


@pytest.mark.parametrize(("name", "setting"), [("fixed", 1), ("coarse", 0), ("explicit", 1e-7), ("implicit", 1e-7)])
def test_the_sweep_lowers_for_cuda(name, setting):
    refiner = Refiner(STUDY, (T1, T2), hj.Result.measures, True, Accuracy())
    with jax.enable_x64(name != "coarse"):
        kernel, arguments, _ = refiner.kernel_call(name, np.full((2, 3), 0.02), setting, "gpu", name != "coarse")
        exported = lowered_for_cuda(jax.jit(lambda *given: jax.tree.leaves(kernel._jitted(*given))), *arguments)
    assert exported.out_avals[0].shape == (4, 64)


@pytest.mark.parametrize("name", ["fixed", "explicit"])
@pytest.mark.parametrize(("scenarios", "lanes"), [(64, 64), (65, 256), (3000, 4096), (100_000, 16_384)])
def test_an_accelerators_batch_goes_by_the_work(name, scenarios, lanes):
    refiner = Refiner(STUDY, (T1, T2), hj.Result.measures, True, Accuracy())
    _, (_, _, values, *_), solved = refiner.kernel_call(name, np.full((2, scenarios), 0.02), 1, "gpu", True)
    assert (values.shape[1], solved) == (lanes, min(scenarios, lanes))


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
