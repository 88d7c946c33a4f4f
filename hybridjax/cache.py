"""Keep what XLA compiles, so that the next process with such a study starts at once."""

import contextlib
import importlib
import os
import re
import stat
import tempfile
import warnings
from pathlib import Path

_MOST_BYTES = 500_000_000
_FAILED = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'")
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
"""The magic number of that format (RFC 8878). JAX uses it if it is installed, and else zlib."""


def cache_folder() -> Path:
    if folder := os.environ.get("HYBRIDJAX_CACHE"):
        return Path(folder).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("hybridjax")


def _folder() -> Path:
    return cache_folder().absolute() / "compiled"


def use_compilation_cache() -> None:
    """JAX's own settings come first. A folder that cannot be written is done without."""
    import jax

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError):
        named = _folder()
        named.parent.mkdir(0o700, parents=True, exist_ok=True)
        named.mkdir(0o700, exist_ok=True)
        folder = named.resolve()  # so a link that is changed later leads nowhere new
        if danger := _why_unsafe(named, folder):
            warnings.warn(
                f"Compiled programs are not kept in {named}, since {danger}, and what is there "
                "would be run. Set HYBRIDJAX_CACHE to a folder that only you can change.",
                stacklevel=3,
            )
        elif os.access(folder, os.W_OK):
            folder.chmod(0o700)  # JAX's entries follow the umask
            _tidy(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _why_unsafe(named: Path, folder: Path) -> str | None:
    """How another user could put machine code there, or put another folder in its place."""
    if not hasattr(os, "geteuid"):  # Windows has no such modes
        return None
    if folder.stat().st_uid != os.geteuid():
        return f"another user owns {folder}"
    if folder.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return f"others can write to {folder}"
    for path in (named, *named.parents, *folder.parents):
        status = path.lstat()
        if status.st_uid not in {0, os.geteuid()}:
            return f"another user owns {path}"
        # In a sticky folder, such as /tmp, nobody can move what is somebody else's.
        if stat.S_ISDIR(status.st_mode) and not status.st_mode & stat.S_ISVTX:
            is_shared = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
            if is_shared or status.st_mode & stat.S_IWOTH:
                return f"others can write to {path}"
    return None


def _is_own_group(number: int) -> bool:
    """Many systems give each user a private group, and let it write to the user's folders."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


def _tidy(folder: Path) -> None:
    """Keep the newest files that are the user's own and whole.

    JAX can trim too, but then locks and scans the folder at each write. It never replaces a damaged
    entry, so each that has changed since the last tidying is read here, once.
    """
    files = {}
    for parent, _, names in os.walk(folder):  # on a GPU, XLA keeps a subfolder there
        for name in names:
            with contextlib.suppress(FileNotFoundError):  # another process is tidying too
                files[Path(parent, name)] = Path(parent, name).lstat()
    record = folder.with_name(f"{folder.name}.checked")
    checked = _recorded(record)
    owner = folder.stat().st_uid
    total = 0
    for path, status in sorted(files.items(), key=lambda item: -item[1].st_mtime):
        is_own = stat.S_ISREG(status.st_mode) and status.st_uid == owner
        fits = total + status.st_size <= _MOST_BYTES
        if is_own and fits and (status.st_ctime_ns <= checked or _is_whole(path)):
            total += status.st_size
        else:
            path.unlink(missing_ok=True)
    latest = max((status.st_ctime_ns for status in files.values()), default=0)
    if latest > checked:
        _record(record, latest)


def _recorded(record: Path) -> int:
    """When the latest entry that has been checked was changed, in nanoseconds."""
    try:
        return int(record.read_text("ascii"))
    except (OSError, ValueError):
        return 0


def _record(record: Path, time: int) -> None:
    """It is replaced and never opened, since its folder may be as public as /tmp."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=record.parent) as private:
        staged = Path(private, record.name)
        staged.write_text(str(time), "ascii")
        staged.replace(record)


def _is_whole(path: Path) -> bool:
    """Whether an entry decompresses. Any other file, or one that cannot be tried here, passes."""
    if not _ENTRY.fullmatch(path.name):
        return True
    try:
        content = path.read_bytes()
        libraries = ["compression.zstd", "zstandard"] if content[:4] == _ZSTANDARD else ["zlib"]
        for library in libraries:
            with contextlib.suppress(ImportError):
                return bool(importlib.import_module(library).decompress(content))
    except Exception:  # each library has errors of its own
        return False
    return True


def remove_damaged_entry(warning: str) -> bool:
    """Whether it is JAX's warning of an entry that failed in this process, which is removed."""
    failed = _FAILED.match(warning)
    if failed is None:
        return False
    with contextlib.suppress(OSError):
        for path in _folder().glob(f"{failed.group(1)}-*"):
            path.unlink()
    return True
