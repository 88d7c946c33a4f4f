"""Keep what XLA compiles, so that the next process with such a study starts at once."""

import contextlib
import os
import re
from pathlib import Path

_MOST_BYTES = 500_000_000
_FAILED = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'")


def cache_folder() -> Path:
    if folder := os.environ.get("HYBRIDJAX_CACHE"):
        return Path(folder).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("hybridjax")


def _folder() -> Path:
    return cache_folder() / "compiled"


def use_compilation_cache() -> None:
    """JAX's own settings come first. A folder that cannot be written is done without."""
    import jax

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError):
        folder = _folder()
        # Entries are machine code, so nobody else may write there.
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _trim(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _trim(folder: Path) -> None:
    """Keep the newest entries. JAX can too, but then locks and scans the folder at each write."""
    total = 0
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.stat().st_mtime, reverse=True):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            os.unlink(entry)


def remove_damaged_entry(warning: str) -> bool:
    """Whether it is JAX's warning of a damaged entry. JAX never replaces one, so it is removed."""
    failed = _FAILED.match(warning)
    if failed is None:
        return False
    with contextlib.suppress(OSError):
        for path in _folder().glob(f"{failed.group(1)}-*"):
            path.unlink()
    return True
