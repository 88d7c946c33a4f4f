"""A year of weekly decisions on a random network with ten edges a region: the run and its gradient, by daily RK4."""

import equinox as eqx
import numpy as np

import hybridjax as hj

from .timing import apart, own_peak, timed


def measured(size: int) -> str:
    hj.configure()
    random = np.random.default_rng(0)
    sources = np.repeat(np.arange(size), 10)
    targets = (sources + random.integers(1, size, len(sources))) % size
    network = hj.Network.from_edges(range(size), sources, targets, 0.1, {"S": 0.01, "A": 0.01})
    policy = hj.Policy(hj.Protection(0.002, 0.1), hj.Confinement(0.05), hj.Opposition(0.3, 0.01)).smoothed(0.1)
    initial = {"S": random.uniform(1e3, 1e5, size), "I": np.where(np.arange(size) % 20 == 0, 10.0, 0.0)}
    parameters = {"beta": random.uniform(0.5, 1.0, size), "p": 0.3, "u": 0.1, "f": 0.3}
    study = hj.Study(
        hj.SAIRP, initial, parameters, hj.Timeline(end=364, steps=52, resolution=7), policy, network=network
    )

    def cost(study: hj.Study) -> np.ndarray:
        return hj.simulate(study, substeps=7).measures()["cost"]

    run, gradient = eqx.filter_jit(cost), eqx.filter_jit(eqx.filter_grad(cost))
    (forward, _), (backward, slopes) = timed(lambda: run(study)), timed(lambda: gradient(study))
    assert np.isfinite(slopes.network.weights).all()
    peak = own_peak()
    return f"  {size:>6,} regions: run {forward:.3f} s, full gradient {backward:.2f} s, peak memory {peak:.2f} GB"


def main() -> None:
    for size in (100, 1000, 10_000):
        print(apart(measured, size), flush=True)  # so that each has its own peak
