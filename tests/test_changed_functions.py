"""A function that reads something else now is another function: to what is compiled, and to a sweep's store."""

import functools
import json
import os
import shutil
import stat
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.compiling.fingerprint import captured
from hybridjax.sweeps.plan import Plan

LEVEL = 1.0
VARY = {"parameters.a": [1.0]}

pytestmark = pytest.mark.filterwarnings("ignore:A rate passes the time")


def decaying(factor, policy=None):
    """The infected end at 100 exp(-a * factor), if `factor(t)` is constant."""
    model = hj.Model(["I"], [hj.Flow("I", None, lambda x, p: p.a * factor(x.t) * x.I)])
    return hj.Study(model, {"I": 100}, {"a": 1}, [0, 1], policy)


def identity(study, vary=VARY, **options):
    found = Plan(study, vary=vary, **options).identity()
    assert not found.unread
    return found


def final(study, **options):
    return hj.sweep(study, VARY, **options)["final_infected"].item()


def in_jit(table):
    return jax.jit(lambda t: jnp.interp(t, jnp.linspace(0, 1, len(table)), table))


def in_scan(table):
    return jax.jit(lambda t: jax.lax.scan(lambda c, _: (c + (table * t).mean(), None), 0 * t, length=2)[0])


def in_cond(table):
    return lambda t: jax.lax.cond(t < 0.5, in_jit(table), lambda t: t, t)


def in_custom_jvp(table):
    factor = jax.custom_jvp(lambda t: (table * t).mean())
    factor.defjvp(lambda primals, tangents: (factor(*primals), tangents[0]))
    return factor


def in_callback(table):
    return lambda t: jax.pure_callback(lambda t: table.mean(), t, t, vmap_method="sequential")


def in_checked(table):
    return lambda t: eqx.error_if(in_jit(table)(t), t < 0, "before the start")


def in_checkpoint(table):
    return jax.checkpoint(in_jit(table))


def in_while(table):
    return lambda t: jax.lax.while_loop(lambda c: c < 0, lambda c: in_jit(table)(c), t)


def in_custom_vmap(table):
    factor = jax.custom_batching.custom_vmap(lambda t: t)
    factor.def_vmap(lambda size, batched, t: (t * table.mean(), batched[0]))
    return factor


HIDING_PLACES = [in_jit, in_scan, in_cond, in_custom_jvp, in_callback, in_checked]
HIDING_PLACES += [in_checkpoint, in_while, in_custom_vmap]


@pytest.mark.parametrize("hidden", HIDING_PLACES)
def test_one_number_deep_in_a_long_table_changes_the_identity(hidden):
    first, same, other = np.ones((3, 2001))
    other[1000] += 1e-12
    assert identity(decaying(hidden(first))) == identity(decaying(hidden(same))) != identity(decaying(hidden(other)))


def on_a_graph(neighbours):
    rule = hj.Opposition(0.1, 0.1, agents="graph", graph=lambda n, seed: nx.circulant_graph(n, range(1, neighbours)))
    return hj.load("scenario-1").replace(policy=rule)


def test_a_graph_generator_is_part_of_the_identity():
    first, same, other = (identity(on_a_graph(count), {"parameters.beta": [1]}) for count in (2, 2, 3))
    assert first == same != other


def identities():
    labels = {"north", "south", "east", "west"}

    def with_a_set(t):
        return jax.pure_callback(lambda t: np.float64(len(labels)), t, t, vmap_method="sequential")

    found = [identity(decaying(hidden(np.ones(5)))) for hidden in HIDING_PLACES]
    found += [identity(decaying(with_a_set)), identity(decaying(jnp.cos), {"timeline.end": [1, 2]})]
    found += [identity(study, {"timeline.end": [1]}) for study in (on_a_graph(2), hj.load("scenario-1"))]
    return json.dumps(found)


def test_identities_are_the_same_in_another_process():
    code = f"import hybridjax as hj, {__name__} as tests; hj.configure(); print(tests.identities())"
    env = os.environ | {"PYTHONHASHSEED": "1", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    there = subprocess.check_output([sys.executable, "-c", code], cwd=os.path.dirname(__file__), env=env, text=True)
    assert json.loads(there) == json.loads(identities())


def test_names_and_the_shape_of_a_grid_are_part_of_the_identity(decay):
    study, vary = hj.load(decay), {"initial.I": [1]}
    old, new = (identity(study, vary, measure=lambda run, n=name: {n: run.total()[-1]}) for name in ("old", "new"))
    assert old != new
    wide, tall = {"initial.I": [1, 2], "initial.S": [3, 4, 5]}, {"initial.I": [1, 2, 3], "initial.S": [4, 5]}
    assert identity(study, wide) != identity(study, tall)


def test_what_only_other_times_use_is_part_of_the_identity(decay):
    def weighted(late):
        weights = np.where(np.arange(50) < 10, 1.0, late)
        return lambda run: {"sum": run.total() @ weights[: len(run.times)]}

    vary, study = {"timeline.end": [20]}, hj.load(decay, {"timeline.resolution": 0.5})
    assert identity(study, vary, measure=weighted(1.0)) != identity(study, vary, measure=weighted(2.0))
    assert identity(study, vary) != identity(study.set({"timeline.resolution": 0.51}), vary)


def test_a_store_refuses_another_model_and_its_stray_parts(tmp_path, umask):
    full, half = (decaying(in_jit(jnp.full(101, level))) for level in (1.0, 0.5))
    assert final(full, store=tmp_path / "full") == pytest.approx(100 * np.exp(-1))
    with pytest.raises(hj.InputError, match="differs in: study"):
        final(half, store=tmp_path / "full")
    assert final(half, store=tmp_path / "half") == pytest.approx(100 * np.exp(-0.5))
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("half/*")} == {0o640}
    shutil.copy(next(tmp_path.glob("full/*.npz")), tmp_path / "half")
    with pytest.raises(hj.InputError, match="another sweep"):
        final(half, store=tmp_path / "half")


def test_a_store_of_the_first_format_is_kept_and_solved_again(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 1, "study": "", "design": ""}))
    part = "000000000-000000001.npz"
    np.savez(tmp_path / part, names=["final_infected"], values=[[42.0]], error=[0.0], status=[0])
    plain = hj.Study(hj.Model(["I"], [hj.Flow("I", None, "a * I")]), {"I": 100}, {"a": 1}, [0, 1])
    with pytest.warns(RuntimeWarning, match="older format"):
        assert final(plain, store=tmp_path) == pytest.approx(100 / np.e)
    assert np.load(tmp_path / "format-1" / part)["values"] == 42
    assert final(plain, store=tmp_path) == pytest.approx(100 / np.e)


def test_a_changed_global_or_array_is_compiled_again(monkeypatch, tmp_path):
    table = np.ones(3)
    study = decaying(lambda t: LEVEL * float(table[1]))

    def check(rate):
        expected = pytest.approx(100 * np.exp(-rate))
        assert hj.simulate(study).total()[-1] == expected
        assert final(study, store=tmp_path / str(rate)) == expected

    check(1)
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    check(2)
    table[:] = 0.25
    check(0.5)
    assert hj.ensemble(study, 1).total()[0, -1] == pytest.approx(100 * np.exp(-0.5))


def test_so_is_an_array_that_jax_has_seen():
    table = np.ones(3)
    study = decaying(lambda t: jnp.interp(t, np.arange(3.0), table))
    before = identity(study)
    assert hj.simulate(study, substeps=2).total()[-1] == pytest.approx(100 * np.exp(-1))
    table[:] = 2
    assert hj.simulate(study, substeps=2).total()[-1] == pytest.approx(100 * np.exp(-2))
    assert identity(study) != before


def test_so_is_a_rule_a_vector_field_and_a_measure(monkeypatch, decay):
    class Setting(hj.AbstractRule):
        def __call__(self, moment):
            return hj.Decision({"a": LEVEL})

    def measure(run):
        return {"scaled": LEVEL * run.total()[0]}

    ruled = decaying(lambda t: 1.0, Setting()).replace(timeline=[0, 1, 2])
    field = hj.Study(lambda t, x, p: -LEVEL * x, 1.0, {}, [0, 1])
    for level in (1.0, 2.0):
        monkeypatch.setitem(globals(), "LEVEL", level)
        assert hj.simulate(ruled, substeps=2).total()[-1] == pytest.approx(100 * np.exp(-1 - level))
        assert hj.simulate(field, substeps=2).states[-1] == pytest.approx(np.exp(-level))
        assert hj.sweep(hj.load(decay), {"initial.I": [3]}, measure=measure)["scaled"] == 3 * level


def test_so_is_a_fit_and_a_search(monkeypatch):
    study, seen = decaying(lambda t: LEVEL).replace(timeline=[0, 9]), 100 * np.exp(-0.2 * np.arange(10))
    plain = decaying(lambda t: 1.0)

    def cost(run):
        return (run.total()[-1] - 100 * np.exp(-LEVEL)) ** 2

    for level in (1.0, 2.0):
        monkeypatch.setitem(globals(), "LEVEL", level)
        fitted = hj.fit(study, seen, {"a": hj.Free()}, prior=False, starts=1).study
        assert fitted.parameters["a"] == pytest.approx(0.2 / level, rel=1e-3)
        best = hj.optimize(plain, {"parameters.a": (0.5, 3)}, cost=cost, starts=2).study
        assert best.parameters["a"] == pytest.approx(level, rel=0.02)


def reaching(box):
    """Functions that read `box[0]`, each by another route."""
    module = types.ModuleType("settings")
    module.box = box

    class Holder:
        values = box

        @property
        def level(self):
            return self.values[0]

        def rate(self):
            return self.level

    class Layer(eqx.Module):
        weights: np.ndarray

    def inner():
        return box[0]

    frame, layer, space = pd.DataFrame({"level": box}, copy=False), Layer(box), types.SimpleNamespace(box=box)
    return {
        "default": lambda own=box: own[0],
        "keyword": lambda *, own=box: own[0],
        "helper": lambda: [inner() for _ in range(2)],
        "partial": functools.partial(np.take, box, 0),
        "method": Holder().rate,
        "module": lambda: module.box[0],
        "namespace": lambda: space.box[0],
        "frame": lambda: frame["level"].iloc[0],
        "layer": lambda: layer.weights[0],
        "vmap": jax.vmap(inner, axis_size=1),
        "jit": jax.jit(inner),
        "filter_jit": eqx.filter_jit(inner),
    }


@pytest.mark.parametrize("route", reaching(np.ones(1)))
def test_every_route_to_a_value_is_followed_and_a_call_changes_nothing(route):
    function = reaching(box := np.ones(1))[route]
    model = hj.Model(["I"], [hj.Flow("I", None, function)])
    before = captured(model)
    function()
    assert captured(model) == before
    box[0] = 2
    assert captured(model) != before


def test_so_is_a_relative_import_inside_a_function(monkeypatch):
    settings = types.ModuleType("town.settings")
    monkeypatch.setitem(sys.modules, "town.settings", settings)
    module = {"__name__": "town.rates", "__package__": "town"}
    exec("def rate():\n    from .settings import LEVEL\n    return LEVEL", module)
    settings.LEVEL = 1
    before = captured(module["rate"])
    settings.LEVEL = 2
    assert captured(module["rate"]) != before


def test_an_object_that_cannot_be_read_equals_only_itself():
    first, second = ((level for level in [start]) for start in (1, 2))
    box = {"table": first}

    def rate():
        return next(box["table"])

    before = captured(rate)
    assert captured(rate) == before
    box["table"] = second
    assert captured(rate) != before


def test_a_count_of_calls_is_no_change():
    calls, listed, boxed, space = 0, [], [0], types.SimpleNamespace(calls=0)

    def counting():
        nonlocal calls
        calls += 1
        listed.append(1)
        boxed[0] += 1
        space.calls += 1

    before = captured(counting)
    counting()
    assert captured(counting) == before
