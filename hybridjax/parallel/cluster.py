"""The workers of a Dask cluster, which may join at any time, and with any versions."""

from typing import TYPE_CHECKING, cast

from ..notes import warn

if TYPE_CHECKING:
    from distributed import Client

_PACKAGES = ("hybridjax", "jax", "jaxlib")


class Cluster:
    def __init__(self, client: "Client") -> None:
        self.client = client
        self._met: set[str] = set()
        self._warned = False

    def threads(self) -> int:
        """How many there are now. Workers new since the last count have their versions checked."""
        by_worker = cast(dict[str, int], self.client.nthreads())
        new = by_worker.keys() - self._met
        if new and not self._warned:
            self._met |= new
            self._check_versions(sorted(new))
        return sum(by_worker.values())

    def _check_versions(self, workers: list[str]) -> None:
        # An inner function is sent whole, so it runs on a worker whose hybridjax lacks it.
        def versions() -> dict[str, str]:
            from importlib import import_module, util

            return {
                name: import_module(name).__version__ if util.find_spec(name) else "absent"
                for name in _PACKAGES
            }

        ours = versions()
        answers = self.client.run(versions, workers=workers, on_error="ignore")
        for address, theirs in cast(dict[str, dict[str, str]], answers).items():
            differences = [
                f"{name} {theirs[name]} (here {ours[name]})"
                for name in ours
                if theirs[name] != ours[name]
            ]
            if differences:
                self._warned = True
                warn(
                    f"The Dask worker at {address} has other versions: {', '.join(differences)}. "
                    "Results may depend on which worker computes them. Install the same versions "
                    "on every machine."
                )
                return
