"""The manual's own likelihood, threshold rule and switch, against SciPy."""

import warnings

import jax
import numpy as np
import pytest
import reference
from manual import run_examples

import hybridjax as hj

TIMELINE = hj.Timeline(end=140, steps=20)
START = {"S": 1e6, "I": 100}


@pytest.fixture(scope="module")
def manual():
    """What the page defines and computes. It must raise no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return run_examples("docs/extending.md")


def by_scipy(threshold=1000, width=1.0, beta=0.3, cut=0.5, isolation=0.05, off_threshold=300):
    """The infected ten times a week, and how far the rule is on each week. A width of 0 is the hard switch."""

    def switch(value, level):
        return np.clip(0.5 + (value / level - 1) / width, 0, 1) if width else float(value > level)

    def slope(_, x, on):
        new = beta * (1 - on * cut) * x[0] * x[1] / x.sum()
        removed = (0.1 + on * isolation) * x[1]
        return [-new, new - removed, removed]

    x, infected, levels = np.array([1e6, 100, 0]), [100.0], [0.0]
    for _ in range(20):
        path = reference.piecewise(slope, x, [0, 7], levels[-1:], np.linspace(0, 7, 11))
        x = path[-1]
        value, was_on = 1e5 * x[1] / x.sum(), levels[-1]
        levels.append(was_on * switch(value, off_threshold) + (1 - was_on) * switch(value, threshold))
        infected += list(path[1:, 1])
    return np.array(infected), np.array(levels)


def cost_by_scipy(threshold, **values):
    infected, on = by_scipy(threshold, **values)
    return np.trapezoid(infected) / 200 / 1_000_100 + 0.05 * on[:-1].mean()


def fitted_values(manual):
    study = manual.fit.study
    return {"beta": np.asarray(study.parameters["beta"]).item(), "cut": np.asarray(study.policy.tracing.cut).item()}


@pytest.mark.parametrize("width", [0, 1.0])
def test_the_rule_has_hysteresis_under_either_switch(manual, width):
    switch = manual.Ramp(width) if width else hj.Hard()
    run = hj.simulate(manual.study.replace(policy=manual.Tracing(1000, cut=0.8, off_threshold=300, switch=switch)))
    infected, on = by_scipy(width=width, cut=0.8)
    assert ((on > 0.99) & (infected[::10] < 7000)).any()  # still on, well below the threshold
    np.testing.assert_allclose(run.total(), infected, rtol=1e-6)
    np.testing.assert_allclose(run.decisions_to_pandas()["tracing_on"][1:], on[1:], atol=1e-6)
    assert run.cost_terms()["confinement"] == pytest.approx(on[:-1].mean())


def test_the_fit_sees_through_the_backlogs(manual):
    assert manual.fit.losses == {"observed": "StudentT"}
    assert fitted_values(manual) == pytest.approx({"beta": 0.3, "cut": 0.6}, rel=2e-3)


def test_the_sweep_reaches_inside_the_rule_and_the_switch(manual):
    table = manual.grid.to_pandas()
    assert list(table["status"]) == ["ok"] * 6
    for _, row in table.iterrows():
        at = row[["policy.tracing.threshold", "policy.tracing.switch.width"]]
        infected, _ = by_scipy(*at, **fitted_values(manual))
        assert row["peak_infected"] == pytest.approx(infected.max(), rel=1e-3)


def test_the_search_keeps_the_users_switch(manual):
    values = fitted_values(manual)
    threshold = manual.best.best["policy.tracing.threshold"]
    assert manual.best.cost == pytest.approx(cost_by_scipy(threshold, **values), rel=1e-5)
    assert manual.best.cost < 1.001 * min(cost_by_scipy(level, **values) for level in np.geomspace(300, 10_000, 40))


def test_the_gradient_passes_through_the_users_switch(manual):
    def peak(threshold):
        return hj.simulate(manual.study.set({"policy.tracing.threshold": threshold})).measures()["peak_infected"]

    level = 1e5 * by_scipy()[0][30] / 1_000_100 * 0.9  # the third decision is on the ramp
    expected = (by_scipy(level + 0.01)[0].max() - by_scipy(level - 0.01)[0].max()) / 0.02
    assert abs(expected) > 0.1
    assert jax.grad(peak)(level) == pytest.approx(expected, rel=1e-4)


def test_the_rule_works_by_region_and_with_strata(manual):
    rule = manual.Tracing({"north": 1000, "south": 3000}, off_threshold=300, switch=manual.Ramp())
    strata = hj.Strata(["young", "old"], [[0.5, 0.5], [0.5, 0.5]])
    initial = {"S": 5e5, "I": 50}
    study = hj.Study(
        hj.SIR, initial, {"beta": 0.3, "gamma": 0.1}, TIMELINE, rule, regions=["south", "north"], strata=strata
    )
    expected = np.column_stack([by_scipy(3000)[0], by_scipy(1000)[0]])
    np.testing.assert_allclose(hj.simulate(study)["I"].sum(axis=1), expected, rtol=1e-6)


def test_the_readmes_lockdown_is_shaded_and_counted():
    lockdown = hj.When("I / N", 0.01, "beta", 0.2, off_threshold=0.003)
    study = hj.Study(hj.SIR, START, {"beta": 0.3, "gamma": 0.1}, TIMELINE, lockdown, cost=hj.Cost(0, 0, 1))
    run = hj.simulate(study)
    _, on = by_scipy(width=0, cut=0.8, isolation=0)
    edges = 7 * np.flatnonzero(np.diff([0, *on[:-1], 0])).reshape(-1, 2)
    assert len(edges) > 1
    np.testing.assert_allclose(run.confinement(), edges)
    assert run.measures()["cost"] == pytest.approx(on[:-1].mean())
    shaded = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in run.plot().axes[0].patches]
    np.testing.assert_allclose(shaded, edges)
