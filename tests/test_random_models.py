"""Seeded random studies, with flows, strata, networks, schedules and rules, against a SciPy solver written here."""

import os
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridjax as hj

pytestmark = pytest.mark.filterwarnings("ignore:.*he recorded times miss the peak")

SEEDS = range(int(os.environ.get("HYBRIDJAX_RANDOM_MODELS", 4)))
END, STEPS = 60.0, 8
NAMES = ["S", "E", "I", "R", "V"]
# Each flow twice: as text, and in NumPy for values `v` and the mixing function `mix`.
INFECTIONS = [
    ("beta * S * mixed(I / N)", lambda v, mix: v["beta"] * v["S"] * mix(v["I"] / v["N"])),
    (
        "beta * S * mixed(prevalence)",
        lambda v, mix: v["beta"] * v["S"] * mix(0 * v["S"] + v["I"].sum(0) / v["N"].sum(0)),
    ),
    (
        "beta * (1 + 0.4 * cos(t / 3)) * S * mixed((I + E / 2) / N)",
        lambda v, mix: v["beta"] * (1 + 0.4 * np.cos(v["t"] / 3)) * v["S"] * mix((v["I"] + v["E"] / 2) / v["N"]),
    ),
    (
        "beta * (1 - 0.5 * after(21.3)) * S * mixed(I / N)",
        lambda v, mix: v["beta"] * (1 - 0.5 * (v["began"] >= 21.3)) * v["S"] * mix(v["I"] / v["N"]),
    ),
]
COURSE = [("E", "I", "E / 2", lambda v, _: v["E"] / 2), ("I", "R", "gamma * I", lambda v, _: v["gamma"] * v["I"])]
EXTRAS = [
    ("R", "S", "R / 40", lambda v, _: v["R"] / 40),
    ("S", "V", "min(60, S / 5)", lambda v, _: np.minimum(60, v["S"] / 5)),
    (None, "S", "N / 900", lambda v, _: v["N"] / 900),
    ("I", None, "I^2 / N", lambda v, _: v["I"] ** 2 / v["N"]),
    ("V", "E", "beta / 5 * V * mixed(I / N)", lambda v, mix: v["beta"] / 5 * v["V"] * mix(v["I"] / v["N"])),
    (None, "E", "9 * max(0, 1 - 5 * abs(t - 33.3))", lambda v, _: 9 * max(0, 1 - 5 * abs(v["t"] - 33.3))),
]
CORNERS = [21.3, 33.1, 33.3, 33.5]


@dataclass
class Drawn:
    flows: list
    values: dict
    """DataFrames by stratum and region."""
    contacts: pd.DataFrame
    edges: list
    mobility: dict
    times: np.ndarray
    gammas: list
    thresholds: pd.Series

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        strata, regions = ["young", "middle", "old"][: 1 + seed % 3], list("ABC")[: random.integers(2, 4)]

        def table(low, high):
            return pd.DataFrame(random.uniform(low, high, (len(strata), len(regions))), strata, regions)

        flows = [("S", "E", *INFECTIONS[seed % 4]), *COURSE, *(flow for flow in EXTRAS if random.random() < 0.5)]
        values = {"S": table(2e3, 2e4), "I": table(0, 20), "beta": table(0.3, 0.9), "gamma": table(0.1, 0.3)}
        contacts = pd.DataFrame(random.dirichlet(np.ones(len(strata)), len(strata)), strata, strata)
        edges = [
            (a, b, random.uniform(0.01, 0.2)) for a in regions for b in regions if a != b and random.random() < 0.7
        ]
        mobility = {name: random.uniform(0.1, 1) for name in NAMES if random.random() < 0.6}
        times, gammas = np.sort(random.uniform(1, END - 1, 2)), [table(0.1, 0.4), table(0.1, 0.4)]
        thresholds = pd.Series(random.uniform(0.002, 0.01, len(regions)), regions)
        return cls(flows, values, contacts, edges, mobility, times, gammas, thresholds)

    def study(self, random):
        """With the regions and the strata in a random order, and each value in another."""

        def shuffled(table):
            table = table.iloc[random.permutation(len(table))]
            return table if table.ndim == 1 else table.iloc[:, random.permutation(table.shape[1])]

        graph = nx.DiGraph()
        graph.add_nodes_from(shuffled(self.thresholds).index)
        graph.add_weighted_edges_from(self.edges)
        lockdown = hj.When("gamma * I / N", shuffled(self.thresholds), "beta", 0.4, off_threshold=self.thresholds / 2)
        return hj.Study(
            hj.Model(NAMES, [hj.Flow(*flow[:3]) for flow in self.flows]),
            {name: shuffled(self.values[name]) for name in ("S", "I")},
            {"beta": shuffled(self.values["beta"]).to_dict(), "gamma": shuffled(self.values["gamma"]).T},
            hj.Timeline(end=END, steps=STEPS),
            [hj.Schedule(self.times, gamma=[shuffled(table) for table in self.gammas]), lockdown],
            network=hj.Network(graph, self.mobility),
            strata=hj.Strata(shuffled(self.contacts).index, shuffled(self.contacts)),
            regions=shuffled(self.thresholds).index,
        )

    def by_scipy(self, times, beta=None):
        """The state with axes (time, compartment, stratum, region)."""
        regions, shape = list(self.thresholds.index), (len(NAMES), *self.values["S"].shape)
        travel = np.zeros((len(regions),) * 2)
        for a, b, weight in self.edges:
            travel[regions.index(a), regions.index(b)] += weight
            travel[regions.index(a), regions.index(a)] -= weight

        def slope(t, flat, parameters):
            x = flat.reshape(shape)
            v = dict(zip(NAMES, x, strict=True)) | parameters | {"N": x.sum(axis=0), "t": t}
            change = {name: self.mobility.get(name, 0) * v[name] @ travel for name in NAMES} | {None: 0}
            for source, target, _, rate in self.flows:
                people = rate(v, lambda shares: self.contacts.to_numpy() @ shares)
                change[source], change[target] = change[source] - people, change[target] + people
            return np.ravel([change[name] for name in NAMES])

        x = np.array([self.values.get(name, 0 * self.values["S"]) for name in NAMES])
        beta, gamma = self.values["beta"].to_numpy() if beta is None else beta, self.values["gamma"].to_numpy()
        decisions, on, rows = np.linspace(0, END, STEPS + 1), np.zeros(len(regions), bool), {}
        for start, end in pairwise(np.unique([*decisions, *self.times, *CORNERS])):
            parameters = {"beta": beta * np.where(on, 0.4, 1), "gamma": gamma, "began": start}
            solved = solve_ivp(
                slope, (start, end), x.ravel(), "DOP853", None, True, args=(parameters,), rtol=1e-12, atol=1e-12
            )
            rows |= {t: solved.sol(t).reshape(shape) for t in times if start <= t <= end}
            x = solved.y[:, -1].reshape(shape)
            if end in self.times:
                gamma = self.gammas[list(self.times).index(end)].to_numpy()
            if end in decisions:
                on = (gamma * x[2]).sum(axis=0) / x.sum(axis=(0, 1)) > self.thresholds.to_numpy() / np.where(on, 2, 1)
        return np.array([rows[t] for t in times])

    def in_order(self, run):
        labelled = run.to_xarray().sel(stratum=list(self.contacts.index), region=list(self.thresholds.index))
        return np.stack([labelled[name] for name in NAMES], axis=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_simulate_sweep_and_scipy_agree_in_any_order_and_at_any_times(seed):
    drawn, random = Drawn.of(seed), np.random.default_rng(seed)
    study = drawn.study(random)
    run = hj.simulate(study)
    np.testing.assert_allclose(drawn.in_order(run), drawn.by_scipy(np.asarray(run.times)), rtol=1e-5, atol=1e-6)

    few = np.sort(random.uniform(0, END, 3))
    backwards = hj.Strata(study.strata.names[::-1], study.strata.contacts[::-1, ::-1])
    turned = study.replace(regions=study.regions[::-1], strata=backwards)
    np.testing.assert_allclose(
        drawn.in_order(hj.simulate(turned, times=few)), drawn.by_scipy(few), rtol=1e-5, atol=1e-6
    )

    betas = random.uniform(0.2, 2.5, 12)
    found = hj.sweep(study, {"parameters.beta": betas})
    assert set(found.status) == {"ok"}
    for at, beta in enumerate(betas):
        expected = hj.simulate(study.set({"parameters.beta": np.full(study.shape, beta)}), rtol=1e-11).measures()
        for name, value in expected.items():
            assert found[name][at] == pytest.approx(float(value), rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("form", ["closure", "object"])
def test_a_rate_may_hold_numpy_arrays_in_every_task(form):
    weights = np.array([1.0, 0.5])

    @dataclass
    class Weighted:
        weights: np.ndarray

        def __call__(self, x, p):
            return self.weights * p.gamma * x.I

    rate = Weighted(weights) if form == "object" else lambda x, p: weights * p.gamma * x.I
    model = hj.Model(["S", "I"], [hj.Flow("S", "I", "beta * S * I / N"), hj.Flow("I", "S", rate)])
    rule = hj.When(lambda x, p: weights * x.I, 1e9, "gamma", 2)
    study = hj.Study(model, {"S": 0, "I": [100, 100]}, {"beta": 0, "gamma": 1}, [0, 1, 2], rule)
    times = np.linspace(0, 2, 9)
    exact = 100 * np.exp(-np.outer(times, weights)).sum(axis=1)
    found = hj.sweep(study, {"parameters.gamma": [1]}, precision="float32")
    assert found["final_infected"] == pytest.approx(exact[-1], rel=1e-6)
    analysis = hj.analyze(study.set({"parameters.beta": 3}))
    assert [part.r0 for part in analysis.regions.values()] == pytest.approx([3, 6])
    if form == "closure":
        assert hj.ensemble(study, 2).total()[:, -1] == pytest.approx(exact[-1])
        assert hj.optimize(study, {"parameters.gamma": (0.5, 1)}, starts=1, steps=4).best["parameters.gamma"] == 1
        fit = hj.fit(study, pd.Series(exact, times), {"gamma": hj.Free(0.5)}, starts=1)
        assert fit.estimates["estimate"][0] == pytest.approx(1, rel=1e-3)
