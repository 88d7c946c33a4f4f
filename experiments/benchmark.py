"""Time hybridjax beside its peers, in one run. Run nothing else meanwhile.

python experiments/benchmark.py [PART ...]
"""

import platform
import sys
from importlib import import_module, metadata

import hybridjax as hj

PARTS = ["sweep", "fit", "topology", "network", "agents"]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    hj.configure()
    print(f"Python {platform.python_version()}, JAX {metadata.version('jax')}, {platform.machine()}")
    for part in sys.argv[1:] or PARTS:
        module = import_module(f"benchmarks.{part}")
        print(f"\n{module.__doc__.splitlines()[0]}", flush=True)
        module.main()
