"""Replace some files of a folder, all or none, and leave the others alone.

New files are written in a hidden folder. Then every old file moves out before any new one moves in,
so old and new are never side by side, even if the process is killed. A journal says what to move
back.
"""

import contextlib
import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

from ..errors import ComputationError

_HIDDEN = ".writing-"
_JOURNAL = "journal.json"


class Swap:
    """Names are relative to the folder.

    The first to leave and the last to enter mark a set as whole.
    """

    def __init__(self, folder: Path, hidden: Path) -> None:
        self.folder = folder
        self.hidden = hidden
        self.new = hidden / "new"
        self.old = hidden / "old"

    def staged(self, name: str) -> Path:
        """Where to write a new file."""
        return _with_parent(self.new / name)

    def commit(self, leaving: Sequence[str], entering: Sequence[str]) -> None:
        for name in entering:
            if (self.folder / name).is_dir() and not (self.folder / name).is_symlink():
                raise IsADirectoryError(errno.EISDIR, f"{name} is a folder")
        leaving = [name for name in leaving if os.path.lexists(self.folder / name)]
        with (self.hidden / _JOURNAL).open("w", encoding="utf-8") as stream:
            json.dump([leaving, entering], stream)
            stream.flush()
            os.fsync(stream)
        for name in leaving:
            os.rename(self.folder / name, _with_parent(self.old / name))
        for name in entering:
            os.replace(self.new / name, _with_parent(self.folder / name))
        (self.hidden / _JOURNAL).unlink()
        self._remove_emptied(leaving)

    def close(self) -> None:
        """Undo a commit that did not finish. If this is cut short too, it can be run again."""
        leaving, entering = self._journal()
        try:
            for name in reversed(entering):
                if not (self.new / name).exists() and (self.folder / name).is_file():
                    os.rename(self.folder / name, self.new / name)
            for name in reversed(leaving):
                if os.path.lexists(self.old / name):
                    os.rename(self.old / name, _with_parent(self.folder / name))
            (self.hidden / _JOURNAL).unlink(missing_ok=True)
        except OSError as error:
            raise ComputationError(
                f"Cannot put the earlier results back in {self.folder}: {error.strerror}. They are "
                f"kept in {self.old}, and the next command that writes to this folder restores "
                "them."
            ) from None
        self._remove_emptied(entering)
        shutil.rmtree(self.hidden, ignore_errors=True)

    def _journal(self) -> tuple[list[str], list[str]]:
        try:
            leaving, entering = json.loads((self.hidden / _JOURNAL).read_text("utf-8"))
        except (FileNotFoundError, ValueError):  # nothing moves until the journal is whole
            return [], []
        return list(filter(is_inside, leaving)), list(filter(is_inside, entering))

    def _remove_emptied(self, names: Sequence[str]) -> None:
        subfolders = {PurePath(name).parent for name in names} - {PurePath()}
        for subfolder in sorted(subfolders, reverse=True):  # the inner ones first
            with contextlib.suppress(OSError):
                (self.folder / subfolder).rmdir()


@contextlib.contextmanager
def swapping(folder: Path) -> Iterator[Swap]:
    """Unless its `commit` finishes, the folder stays as it was."""
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        _undo_unfinished(folder)
        swap = Swap(folder, folder / f"{_HIDDEN}{uuid.uuid4().hex}")
        swap.new.mkdir(parents=True)
        try:
            yield swap
        finally:
            swap.close()


def recover(folder: Path) -> None:
    """Put back what the folder held before a write that was killed."""
    if any(folder.glob(f"{_HIDDEN}*")):
        with _locked(folder):
            _undo_unfinished(folder)


def is_inside(name: str) -> bool:
    """Whether a name that was read from a file stays within its folder."""
    return not PurePath(name).anchor and ".." not in PurePath(name).parts


def _undo_unfinished(folder: Path) -> None:
    for hidden in folder.glob(f"{_HIDDEN}{'[0-9a-f]' * 32}"):
        if hidden.is_dir():
            Swap(folder, hidden).close()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One writer at a time, where the system can lock a folder. The lock ends with its process."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _with_parent(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
