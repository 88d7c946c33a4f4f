"""The atlas of thresholds, and sweeps that share histories, against closed forms and a loop in NumPy."""

import json

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import hybridjax as hj
from hybridjax.sweeps.cells import CellSolver
from hybridjax.sweeps.job import SweepJob
from hybridjax.sweeps.plan import Plan

ON, OFF = "policy.when.threshold", "policy.when.off_threshold"
GROWTH = hj.Model(["I"], [hj.Flow(None, "I", "beta * I"), hj.Flow("I", None, "gamma * I")], infected="I")
STARTS, BETAS = np.array([1.0, 1.7]), np.array([0.5, 0.43])


def growing(rule, regions=1, steps=12, **more):
    """Exponential growth, which a rule turns into decay. So each interval has a closed form."""
    parameters = {"beta": BETAS[:regions], "gamma": 0.3}
    timeline = hj.Timeline(end=steps, steps=steps, resolution=0.25)
    return hj.Study(GROWTH, {"I": STARTS[:regions]}, parameters, timeline, rule, **more)


def by_hand(on_at, off_at=None, scope="region", delay=0, least=0, first=0, sign=1, regions=2, beta=None):
    """The final infected, after twelve daily decisions."""
    past, on, age = [STARTS[:regions]], np.zeros(regions, bool), np.zeros(regions)
    for day in range(1, 13):
        past.append(past[-1] * np.exp((BETAS[:regions] if beta is None else beta) * np.where(on, 0.13, 1) - 0.3))
        seen = sign * past[max(day - delay, 0)]
        staying = np.minimum(sign * np.asarray(on_at if off_at is None else off_at), sign * np.asarray(on_at))
        passes = seen > np.where(on, staying, sign * np.asarray(on_at))
        age = np.where(on, age + 1, 0)
        on = ((passes.any() if scope == "any" else passes) | (on & (age < least))) & (day >= first)
    return past[-1].sum()


def assert_tiles(found, box):
    table = pd.concat([found.cells, found.unexplored])
    lower, upper = (table[[f"{key}.{end}" for key in box]].to_numpy() for end in ("lower", "upper"))
    ends = np.array(list(box.values()))
    assert np.prod(upper - lower, axis=1).sum() == pytest.approx(np.prod(np.diff(ends)), rel=1e-12)
    assert (lower.min(axis=0) == ends[:, 0]).all()
    assert (upper.max(axis=0) == ends[:, 1]).all()
    overlaps = (np.maximum(lower[:, None], lower) < np.minimum(upper[:, None], upper)).all(axis=2)
    assert (overlaps == np.eye(len(table))).all()


def test_the_edges_are_the_measures_at_the_decisions():
    found = hj.atlas(growing(hj.When("I", 2, "beta", 0.0, update="multiply"), steps=5), {ON: (1, 3)})
    edges = np.exp(0.2 * np.arange(5))  # the last decision changes nothing
    np.testing.assert_allclose(found.cells[f"{ON}.lower"], edges, rtol=1e-7)
    assert np.abs(found.cells[f"{ON}.lower"] - edges).max() <= found.edge_error[ON] < 1e-6
    days = np.arange(1, 6)
    np.testing.assert_allclose(found.cells["final_infected"], np.exp(0.2 * days - 0.3 * (5 - days)), rtol=1e-7)
    assert found.complete
    assert found.best[ON] == pytest.approx((1 + edges[1]) / 2)
    assert found.leeway()[ON] == pytest.approx((edges[1] - 1) / 2)
    assert found.roomiest(within=10)[ON] == pytest.approx((edges[-1] + 3) / 2)


CASES = {
    "hysteresis": (
        {"off_threshold": 1.0},
        {ON: (1.5, 6), OFF: (1, 4)},
        by_hand,
    ),
    "delay, duration and a start": (
        {"delay": 2, "min_duration": 3, "not_before": 4},
        {ON: (1, 6)},
        lambda on: by_hand(on, delay=2, least=3, first=4),
    ),
    "any region, each at its own level": (
        {"scope": "any", "off_threshold": 1.5},
        {f"{ON}.1": (1.5, 4), f"{ON}.2": (1.5, 6)},
        lambda *on: by_hand(np.array(on), 1.5, "any"),
    ),
    "one region of two": (
        {"scope": "any"},
        {f"{ON}.1": (1, 4)},
        lambda on: by_hand(np.array([on, 3.0]), scope="any"),
    ),
    "below": (
        {"direction": "below", "off_threshold": 4.0},
        {ON: (0.5, 3), OFF: (1, 4)},
        lambda on, off: by_hand(on, off, sign=-1),
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_atlases_and_shared_sweeps_of_every_kind_of_rule(case):
    options, box, exact = CASES[case]
    study = growing(hj.When("I", 3.0, "beta", 0.13, **options), regions=2)
    found = hj.atlas(study, box)
    assert_tiles(found, box)
    swept = hj.sweep(study, box, design="lhs", samples=3000, workers=1)
    points = np.column_stack(list(swept.axes.values()))
    expected = [exact(*point) for point in points]
    np.testing.assert_allclose(swept["final_infected"], expected, rtol=1e-4)
    charted = [found.at(dict(zip(box, point, strict=True)))["final_infected"] for point in points[:200]]
    np.testing.assert_allclose(charted, expected[:200], rtol=1e-6)
    assert found.cost <= swept["cost"].min() * (1 + 1e-4)
    study.set(found.best)  # which refuses an off_threshold on the wrong side


def test_a_sweep_solves_each_history_once_beside_other_keys(monkeypatch):
    runs, checked = [], CellSolver.checked
    monkeypatch.setattr(CellSolver, "checked", lambda *given: runs.append(len(given[1].status)) or checked(*given))
    study = growing(hj.When("I", 3.0, "beta", 0.13))
    vary = {ON: np.linspace(1, 6, 3000), "parameters.beta": [0.4, 0.5, 0.55]}
    grid = hj.sweep(study, vary, trajectories=3, workers=1)
    assert sum(runs) < 200
    expected = [[by_hand(on, regions=1, beta=beta) for beta in vary["parameters.beta"]] for on in vary[ON][::7]]
    np.testing.assert_allclose(grid["final_infected"][::7], expected, rtol=1e-4)
    np.testing.assert_array_equal(grid.trajectories["I"][..., -1], grid["final_infected"])
    few = hj.sweep(study, {ON: vary[ON][::500], "parameters.beta": [0.5]}, trajectories=3, workers=2)
    np.testing.assert_array_equal(few.error[:, 0], grid.error[::500, 1])

    job = Plan(study, vary=vary)._job
    assert isinstance(job, SweepJob)
    on_a_gpu = job({ON: vary[ON][::7], "parameters.beta": np.full(len(expected), 0.5)}, "gpu")
    np.testing.assert_allclose(on_a_gpu.by_name()["final_infected"], np.array(expected)[:, 1], rtol=1e-4)


def test_a_history_that_its_check_decides_otherwise_is_not_trusted(monkeypatch):
    calls, checked = [], CellSolver.checked
    monkeypatch.setattr(CellSolver, "checked", lambda *given: calls.append(given) or checked(*given))
    hj.sweep(growing(hj.When("I", 3.0, "beta", 0.13)), {ON: np.linspace(1, 6, 3000)}, workers=1)
    solver, runs, level = calls[0]
    assert np.isfinite(checked(solver, runs, level).error).all()

    def with_other_decisions(*given, solved=solver.solved):
        check = solved(*given)
        return eqx.tree_at(lambda runs: runs.measures.cuts.history, check, ~check.measures.cuts.history)

    monkeypatch.setattr(solver, "solved", with_other_decisions)
    assert np.isinf(checked(solver, runs, level).error).all()


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_shared_scenario_within_the_error_of_an_edge_is_solved_again(precision):
    thresholds = np.exp(0.2 * 3) * (1 + np.array([-1e-3, -1e-8, -1e-10, 1e-10, 1e-8, 1e-3]))
    grid = hj.sweep(growing(hj.When("I", 3.0, "beta", 0.13)), {ON: thresholds}, precision=precision)
    np.testing.assert_allclose(grid["final_infected"], [by_hand(on, regions=1) for on in thresholds], rtol=1e-4)
    assert set(grid.status) == {"ok"}


class InProportion(hj.AbstractThresholdRule):
    reads: bool = eqx.field(static=True, default=True, kw_only=True)

    def watch(self, moment):
        return moment.x.I

    def respond(self, moment, on):
        return hj.Decision({"beta": 0.5 - on * (0.1 * self.threshold if self.reads else 0.435)})


def test_code_that_reads_the_threshold_is_not_shared():
    key, thresholds = "policy.inproportion.threshold", np.array([0.1, 0.2, 0.3])
    study = growing(InProportion(0.1))
    np.testing.assert_allclose(
        hj.sweep(study, {key: thresholds})["final_infected"], np.exp(2.4 - 1.1 * thresholds), 1e-4
    )
    with pytest.raises(hj.InputError, match="reads the threshold"):
        hj.atlas(study, {key: (0.1, 0.3)})

    study = growing(InProportion(0.1, reads=False))
    assert hj.atlas(study, {key: (1, 3)}).at({key: 2})["final_infected"] == pytest.approx(by_hand(2, regions=1))
    own = hj.sweep(study, {key: thresholds}, measure=lambda run: {"level": run.study.get(key)})
    np.testing.assert_array_equal(own["level"], thresholds)


def test_constraints_the_front_and_a_global_optimum():
    study = growing(hj.When("I", 3.0, "beta", 0.13, off_threshold=1.0), outcomes={"days": "time_on(when)"})
    box, goal = {ON: (1.5, 6), OFF: (1, 1.5)}, {"minimize": "days", "subject_to": "final(I) <= 2"}
    found = hj.atlas(study, box, **goal)
    # Each day of lockdown takes 0.435 off the exponent 2.4.
    assert found.cost == pytest.approx(np.ceil((2.4 - np.log(2)) / 0.435))
    assert by_hand(*found.best.values(), regions=1) <= 2
    front = found.pareto("final(I)", "days")
    np.testing.assert_allclose(front["final(I)"], np.exp(2.4 - 0.435 * front["days"]), rtol=1e-6)
    assert sorted(set(found.cells.query("feasible")["days"].round())) == front["days"].round().tolist()

    best = hj.optimize(study, box, **goal)
    assert best.is_global
    assert best.cost == pytest.approx(found.cost)
    exact = hj.pareto(study, box, between=["final(I)", "days"])
    assert exact["days"].round().tolist() == sorted(set(found.cells["days"].round()))
    with pytest.warns(RuntimeWarning, match="no cell in which"):
        assert not hj.atlas(study, box, minimize="days", subject_to="final(I) <= 0.01").feasible


def test_a_budget_says_what_is_left():
    options, box, _ = CASES["hysteresis"]
    study = growing(hj.When("I", 3.0, "beta", 0.13, **options), regions=2)
    with pytest.warns(RuntimeWarning, match="stopped at 20 cells"):
        found = hj.atlas(study, box, max_cells=20)
    assert (len(found.cells), found.complete) == (20, False)
    assert_tiles(found, box)
    left = found.unexplored.iloc[0]
    with pytest.raises(hj.InputError, match="unexplored"):
        found.at({key: (left[f"{key}.lower"] + left[f"{key}.upper"]) / 2 for key in box})


@pytest.mark.parametrize(
    ("options", "key", "cause"),
    [
        ({}, "parameters.beta", "parameters.beta: it is not the threshold"),
        ({}, "policy.when.value", "policy.when.value: it is not the threshold"),
        ({}, "policy.wen.threshold", "policy.when"),
        ({"timing": "crossing"}, ON, "crossing"),
        ({"switch": hj.Sigmoid()}, ON, "Sigmoid"),
    ],
)
def test_what_cannot_be_split_is_refused_by_name(options, key, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.atlas(growing(hj.When("I", 3.0, "beta", 0.13, **options)), {key: (0.1, 0.9)})


def test_a_stiff_model_beside_a_schedule_and_a_crossing_rule():
    flows = [*GROWTH.flows, hj.Flow("A", "B", "fast * A"), hj.Flow("B", "A", "fast * B")]
    policy = hj.Policy(
        when=hj.When("I", 3.0, "beta", 0.13),
        plan=hj.Schedule([0.5], fast=[400]),
        mixing=hj.When("I", 1.1, "fast", 1.5, timing="crossing"),
    )
    model = hj.Model(["I", "A", "B"], flows, infected="I")
    parameters = {"beta": 0.5, "gamma": 0.3, "fast": 300}
    study = hj.Study(model, {"I": 1, "A": 1}, parameters, hj.Timeline(end=12, steps=12, resolution=1), policy)
    cells = hj.atlas(study, {ON: (1.5, 3)}).cells
    centres = (cells[f"{ON}.lower"] + cells[f"{ON}.upper"]) / 2
    np.testing.assert_allclose(cells["final_infected"], [by_hand(on, regions=1) for on in centres], rtol=1e-5)


def test_the_command_runs_again_from_its_own_study_file(cli, tmp_path):
    (tmp_path / "mine.toml").write_text(
        'model = "sir"\ntimeline = { end = 120, every = 7, date = 2021-03-01 }\n'
        'strata = { names = ["young", "old"], contacts = [[1, 0.5], [0.5, 1]] }\n'
        "parameters = { beta = 0.2, gamma = 0.1 }\ninitial = { S = 5e4, I = 10 }\n"
        'policy.lockdown = { measure = "I", threshold = 500, parameter = "beta", value = 0.2 }\n'
    )
    goal = ["--minimize", "time_on(lockdown)", "--subject-to", "peak_infected <= 9000"]
    cli("atlas", tmp_path / "mine.toml", "--vary", "policy.lockdown.threshold=50:9000", *goal, "--out", tmp_path / "a")
    cli("atlas", tmp_path / "a/study.toml", "--out", tmp_path / "b")
    assert (tmp_path / "a/cells.csv").read_text() == (tmp_path / "b/cells.csv").read_text()
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    run = hj.simulate(hj.load(tmp_path / "a/best.toml"))
    assert summary["complete"]
    assert summary["cost"] == pytest.approx(sum(end - start for start, end in run.confinement()))
    assert run.measures()["peak_infected"] <= 9000


def test_ranges_that_overlap_and_pass_the_studys_own_values():
    study = growing(hj.Policy(lockdown=hj.When("I", 5.0, "beta", 0.13, off_threshold=3.0)))
    on, off = "policy.lockdown.threshold", "policy.lockdown.off_threshold"
    found = hj.atlas(study, {on: (1.5, 6), off: (1, 4)})
    assert found.at({on: 2, off: 3})["final_infected"] == pytest.approx(by_hand(2, 2, regions=1))
    assert study.set({on: 2, off: 1}).get(off) == 1
    with pytest.raises(hj.InputError, match=r"lockdown\.off_threshold must not be above .* 3\.0 and 2\.0"):
        study.set({on: 2})
    with pytest.raises(hj.InputError, match=r"policy\.lockdown\.delay"):
        study.set({"policy.lockdown.delay": -1})


def test_a_rule_in_many_regions():
    rule = hj.When("I", 3.0, "beta", 0.13)
    study = growing(rule).replace(regions=None, initial={"I": np.ones(20)}, parameters={"beta": 0.5, "gamma": 0.3})
    grid = hj.sweep(study, {ON: [1.5, 2, 2.1, 4]})
    np.testing.assert_allclose(grid["final_infected"], [20 * by_hand(on, regions=1) for on in grid.axes[ON]], 1e-4)
