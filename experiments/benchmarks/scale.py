"""`hybridjax sweep` of scenario 1 as a whole command with a warm cache, to sweep.csv. It needs 2 GB of disk."""

import tempfile

from peers.scenario import AXES

from .timing import HYBRIDJAX, command


def main() -> None:
    first, second = AXES
    with tempfile.TemporaryDirectory() as cache:
        for rows in (1, 100, 1000, 10_000):
            with tempfile.TemporaryDirectory() as out:
                vary = ["--vary", f"{first}=0.005:0.06:{rows}", "--vary", f"{second}=0.01:0.08:1000"]
                seconds, _, peak = command(*HYBRIDJAX, "sweep", "scenario-1", *vary, "--out", out, cache=cache)
            if rows > 1:  # the first fills the cache
                print(f"  {rows * 1000:>10,} scenarios: {seconds:6.1f} s, peak memory {peak:.2f} GB", flush=True)
