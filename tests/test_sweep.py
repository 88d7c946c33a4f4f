import jax.numpy as jnp
import numpy as np
import pytest
import reference

import hybridjax as hj

STUDY = hj.load("scenario-1")
T1, T2 = "policy.protection.threshold", "policy.confinement.threshold"
MEASURES = ["final_infected", "peak_infected", "mean_infected"]


def test_every_scenario_is_within_tolerance_even_on_a_close_call():
    # Prevalence at the first decision is within the step's error of 0.032222.
    table = hj.sweep(STUDY, {T1: "0.01:0.05:3", T2: [0.02, 0.029 / 0.9]}).to_pandas()
    expected = [reference.measures(reference.scenario(*pair)) for pair in table[[T1, T2]].to_numpy()]
    np.testing.assert_allclose(table[MEASURES], expected, rtol=1e-4)
    assert list(table) == [T1, T2, *MEASURES, "cost", "error", "status"]
    assert set(table["status"]) == {"ok"}


def test_stiff_scenarios_are_solved_again():
    rates = [1, 15, 400, 1e6]
    result = hj.sweep(STUDY, {"parameters.nu": rates})
    expected = [reference.measures(reference.scenario(nu=nu)) for nu in rates]
    np.testing.assert_allclose(result.to_pandas()[MEASURES], expected, rtol=2e-4, atol=1e-9)


def test_a_scenario_that_blows_up_is_flagged_and_spares_the_rest():
    study = hj.Study(lambda t, x, p: p.a * x**2, 1.0, {"a": 0}, [0, 1])
    result = hj.sweep(study, {"parameters.a": [-1, 0.5, 3]}, measure=lambda run: {"end": run.states[-1]})
    np.testing.assert_allclose(result["end"], [0.5, 2, np.nan], rtol=1e-6)
    assert list(result.status) == ["ok", "ok", "stalled"]


def test_results_do_not_depend_on_chunks_or_workers():
    grid = {T1: "0.005:0.06:41", T2: "0.01:0.08:27"}
    first, second = hj.sweep(STUDY, grid), hj.sweep(STUDY, grid, chunk=32, workers=1)
    np.testing.assert_allclose(first["final_infected"], second["final_infected"], rtol=1e-10)
    cell = first.to_xarray().isel({T1: 40, T2: 26})
    assert float(cell["peak_infected"]) == pytest.approx(reference.scenario(0.06, 0.08).max(), rel=1e-4)


def test_keys_that_move_times_and_keys_of_one_region():
    def end(run):
        return {"first": run["I"][-1, 0], "second": run["I"][-1, 1]}

    study = hj.Study(hj.SIR, {"I": [1, 1]}, {"beta": 0, "gamma": 1}, hj.Timeline(end=1, resolution=0.3))
    table = hj.sweep(study, {"parameters.gamma.2": [0.5, 2], "timeline.end": [0.7, 0.9]}, measure=end).to_pandas()
    np.testing.assert_allclose(table["first"], np.exp(-table["timeline.end"]), rtol=1e-4)
    np.testing.assert_allclose(table["second"], np.exp(-table["timeline.end"] * table["parameters.gamma.2"]), rtol=1e-4)


def test_a_rate_that_couples_regions_does_not_mix_scenarios():
    model = hj.Model(["I"], [hj.Flow("I", None, lambda x, p: p.a * jnp.mean(x.I))])
    result = hj.sweep(hj.Study(model, {"I": [1, 3]}, {"a": 1}, [0, 1]), {"parameters.a": [0.1, 0.6]})
    np.testing.assert_allclose(result["final_infected"], 4 * np.exp([-0.1, -0.6]), rtol=1e-6)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ({}, "keys to vary"),
        ({"parameters.p": "0:2:5"}, r"parameters.p must lie in \[0, 1\]"),
        ({T1: "0:1"}, "LO:HI:N"),
        ({T1: "0:1:0"}, "N in the range"),
        ({T1: "0:1:100000", T2: "0:1:100000"}, "limit"),
        ({"policy.protection.update": [1]}, "update"),
        ({"timeline.steps": [10, 10.5]}, "whole"),
    ],
)
def test_bad_grids(vary, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.sweep(STUDY, vary)
