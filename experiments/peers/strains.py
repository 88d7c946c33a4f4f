"""Two strains with partial cross-immunity, in 200 regions with travel: the numbers of a made-up study.

Each region receives travellers from the eight that are nearest on a ring, and from two at random.
"""

import numpy as np

REGIONS, DAYS = 200, 360
COMPARTMENTS = ["S", "E1", "I1", "R1", "E2", "I2", "R2"]
LATENT, INFECTIOUS, IMMUNITY = 4.0, 6.0, 300.0

_random = np.random.default_rng(0)
_offsets = np.array([-4, -3, -2, -1, 1, 2, 3, 4])[:, None] + np.zeros(REGIONS, int)
SOURCES = (np.arange(REGIONS) + np.vstack([_offsets, _random.integers(5, REGIONS - 4, (2, REGIONS))])) % REGIONS
"""A row for each of a region's ten edges in."""
WEIGHTS = _random.uniform(0, 0.002, SOURCES.shape)
LEAVING = np.bincount(SOURCES.ravel(), WEIGHTS.ravel(), REGIONS)

X0 = np.zeros((len(COMPARTMENTS), REGIONS))
X0[0], X0[2, 0], X0[5, 100] = _random.uniform(5e4, 5e5, REGIONS), 200, 2

AXES = {"parameters.beta2": np.linspace(0.3, 0.45, 32), "parameters.escape": np.linspace(0.1, 0.6, 8)}
ROWS = np.stack(np.meshgrid(*AXES.values(), indexing="ij"), axis=-1).reshape(-1, 2)
BETA1 = 0.3
