"""A store is checked by what the study computes, so it serves no other's results even if its digests are blind."""

import mmap
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from hybridjax.sweeps import identity
from hybridjax.sweeps.plan import Plan

VARY = {"parameters.a": "0.1:1:3000"}
RATES = np.linspace(0.1, 1, 3000)
PLAIN = {"late": 0.0, "lower": 0.0, "upper": 0.0, "weight": 1.0}


def decaying():
    """Unchanged, the infected end at 100 exp(-4a). Each change is a value, so one program serves them all."""

    def rate(x, p):
        in_band = (p.lower < p.a) & (p.a < p.upper)
        return (jnp.where(in_band, 1.001, 1.0) * p.a + p.late * x.after(3.9)) * x.I

    model = hj.Model(["I"], [hj.Flow("I", None, rate)])
    rule = hj.When("I", 5, "a", 1 + 1e-9, direction="below")
    outcomes = {"burden": "integral(weight * I)"}
    return hj.Study(model, {"I": 100}, {"a": 1} | PLAIN, [0, 1, 2, 3, 4], rule, outcomes=outcomes)


STUDY = decaying()


@pytest.fixture
def blind(monkeypatch):
    monkeypatch.setattr(identity.Identity, "digest", lambda *_: "the same")


@pytest.mark.parametrize(
    "change",
    [
        {"parameters.late": 0.01},
        {"parameters.lower": 0.52, "parameters.upper": 0.56},
        {"parameters.lower": 0.9999, "parameters.upper": 2},
        {"parameters.weight": 1.001},
        {"policy.when.value": 0.9},
    ],
    ids=["late times", "a band of scenarios", "the last scenario", "an outcome", "a rule"],
)
def test_a_blind_digest_lets_no_change_through(blind, tmp_path, change):
    hj.sweep(STUDY, VARY, store=tmp_path)
    stored = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(hj.InputError, match=r"another sweep \(\w+ of scenario"):
        hj.sweep(STUDY.set(change), VARY, store=tmp_path)
    again = hj.sweep(STUDY, VARY, store=tmp_path, workers=3)
    np.testing.assert_allclose(again["final_infected"], 100 * np.exp(-4 * RATES), rtol=1e-4)
    assert stored == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_nor_other_measures_or_trajectories(blind, decay, tmp_path):
    study, vary, store = hj.load(decay), {"initial.I": [1, 2]}, tmp_path / "parts"
    options = {"store": store, "measure": lambda run: {"end": run.total("I")[-1]}}
    hj.sweep(study, vary, trajectories=3, **options)
    curves = hj.sweep(study, vary, trajectories=3, **options).trajectories["I"]
    np.testing.assert_allclose(curves, np.outer([1, 2], np.exp([0, -0.5, -1])), rtol=1e-6)
    with pytest.raises(hj.InputError, match="other measures"):
        hj.sweep(study, vary, **options)
    with pytest.raises(hj.InputError, match="a point of the trajectory"):
        hj.sweep(study.set({"initial.R": 5}), vary, trajectories=3, **options)


def on_the_host(level):
    """The infected end at 100 exp(-a * level())."""

    def rate(x, p):
        return jax.pure_callback(lambda: np.uint8(level()), np.uint8(0)).astype(float) * p.a * x.I

    return hj.Study(hj.Model(["I"], [hj.Flow("I", None, rate)]), {"I": 100}, {"a": 1}, [0, 1])


def final(study, store):
    return hj.sweep(study, {"parameters.a": [1.0]}, store=store)["final_infected"].item()


def test_what_a_digest_cannot_read_is_solved_again(tmp_path):
    memory = mmap.mmap(-1, 1)
    study = on_the_host(lambda: memory[0])
    assert final(study, tmp_path) == pytest.approx(100)
    memory[0] = 1
    with pytest.warns(RuntimeWarning, match="a mmap cannot be read"):
        assert final(study, tmp_path) == pytest.approx(100 / np.e)


def test_a_jax_whose_programs_all_look_alike_is_noticed(monkeypatch, decay):
    monkeypatch.setattr(identity, "_jaxpr_parts", lambda program: [program])
    monkeypatch.setattr(identity, "_tells_programs_apart", identity._tells_programs_apart.__wrapped__)
    assert Plan(hj.load(decay), vary={"initial.I": [1]}).identity().unread == {f"the programs of JAX {jax.__version__}"}


@pytest.mark.parametrize("name", ["scenario-1", "vaccination", "distancing", "intensive-care"])
def test_bundled_studies_are_read_whole(name):
    assert not Plan(hj.load(name), vary={"seed": [1]}).identity().unread


@pytest.mark.parametrize("days", [1, 2])
def test_a_store_of_the_released_version_is_kept_and_solved_again(tmp_path, days):
    """It was written for one day, and that version would serve it for two."""
    store = shutil.copytree(Path(__file__).parent / "format-1" / "parts", tmp_path / "parts")
    study = hj.Study(hj.Model(["I"], [hj.Flow("I", None, f"a * I / {days}")]), {"I": 100}, {"a": 1}, [0, 1])
    with pytest.warns(RuntimeWarning, match="older format"):
        found = hj.sweep(study, {"parameters.a": [1.0, 2.0]}, store=store)
    np.testing.assert_allclose(found["final_infected"], 100 * np.exp(-np.array([1, 2]) / days), rtol=1e-6)
    assert list(store.glob("format-2/*.npz"))
