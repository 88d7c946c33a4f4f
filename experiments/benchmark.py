"""Time hybridjax beside its peers, in one run. Run nothing else meanwhile.

    python experiments/benchmark.py [PART ...]

It needs the extra `experiments`, and a C compiler with OpenMP. To include summerepi2, install it in an
environment of its own, and set SUMMER_PYTHON to that environment's Python.
"""

import os
import platform
import sys
from importlib import import_module, metadata

PARTS = [
    "sweep",
    "rates",
    "campaign",
    "strains",
    "crossings",
    "futures",
    "run",
    "gradient",
    "fit",
    "optax_fit",
    "regions",
    "control",
    "plans",
    "scale",
    "topology",
    "network",
    "agents",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    machine = f"{os.cpu_count()} {platform.machine()} cores"
    print(f"Python {platform.python_version()}, JAX {metadata.version('jax')}, {machine}")
    for part in sys.argv[1:] or PARTS:
        module = import_module(f"benchmarks.{part}")
        print(f"\n{module.__doc__.splitlines()[0]}", flush=True)
        module.main()
