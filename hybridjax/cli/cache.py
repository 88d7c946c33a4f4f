"""The command line keeps what XLA compiles, so that a second command of the same shape starts at once."""

import contextlib
import os
import re
from pathlib import Path

from ..config import cache_folder

_MOST_BYTES = 500_000_000
_FAILED = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'")


def _folder() -> Path:
    return cache_folder() / "compiled"


def use_compilation_cache() -> None:
    """JAX's own settings, if there are any, come first. A folder that cannot be written is done without."""
    import jax

    if (
        jax.config.values["jax_compilation_cache_dir"]
        or not jax.config.values["jax_enable_compilation_cache"]
    ):
        return
    with contextlib.suppress(OSError):
        # Entries are machine code, so nobody else may write there.
        (folder := _folder()).mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _trim(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _trim(folder: Path) -> None:
    """JAX can do this too, but it then locks and scans the folder at each write."""
    kept = 0
    for entry in sorted(os.scandir(folder), key=lambda entry: -entry.stat().st_mtime):
        if (kept := kept + entry.stat().st_size) > _MOST_BYTES:
            os.unlink(entry)


def mends(warning: str) -> bool:
    """Whether it is JAX's warning of a damaged entry. JAX never replaces one, so it is removed here."""
    if failed := _FAILED.match(warning):
        with contextlib.suppress(OSError):
            for path in _folder().glob(f"{failed[1]}-*"):
                path.unlink()
    return bool(failed)
