"""A sweep of two strains in 200 regions with travel, over 256 scenarios."""

import numpy as np
from peers import strains as given

from .entrants import Work, peer, swept
from .race import race, report


def ours() -> Work:
    import hybridjax as hj

    hj.configure()
    flows = [hj.Flow("R1", "E2", "escape * beta2 * R1 * I2 / N")]
    for strain in "12":
        flows += [
            hj.Flow("S", f"E{strain}", f"beta{strain} * S * I{strain} / N"),
            hj.Flow(f"E{strain}", f"I{strain}", f"E{strain} / {given.LATENT}"),
            hj.Flow(f"I{strain}", f"R{strain}", f"I{strain} / {given.INFECTIOUS}"),
            hj.Flow(f"R{strain}", "S", f"R{strain} / {given.IMMUNITY}"),
        ]
    regions = [f"region {number}" for number in range(given.REGIONS)]
    targets = np.tile(np.arange(given.REGIONS), len(given.SOURCES))
    study = hj.Study(
        hj.Model(given.COMPARTMENTS, flows, infected=["I1", "I2"]),
        dict(zip(given.COMPARTMENTS, given.X0, strict=True)),
        {"beta1": given.BETA1, "beta2": 0.4, "escape": 0.3},
        hj.Timeline(end=given.DAYS),
        network=hj.Network.from_edges(regions, given.SOURCES.ravel(), targets, given.WEIGHTS.ravel()),
        outcomes={"first": "final(R1)", "second": "final(R2)"},
    )
    return swept(study, given.AXES, ["first", "second"])


ENTRIES = {
    "hybridjax.sweep": ours,
    # RK4 with no check. Steps of 1.5 days are the longest that get every row right.
    "JAX by hand, steps of 1.5 days": peer("strains_jax", "sweep", given.ROWS, 1.5),
}


def main() -> None:
    report(race(__name__, list(ENTRIES)), np.asarray(peer("strains_jax", "sweep", given.ROWS, 0.25)()()))
