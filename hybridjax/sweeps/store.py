"""The finished parts of a sweep, in a folder.

A part is whole or absent, whenever the process is killed.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ..errors import ComputationError, InputError, listing
from ..notes import warn
from ..simulation.sizes import Range
from .identity import Identity
from .measured import Measured
from .probes import first_disagreement

_FORMAT_VERSION = 3
_OLDER_FORMATS = (1, 2)
"""In these, two models could share a manifest, and so fill one store together."""
_MANIFEST = "manifest.json"
_PART = re.compile(r"(?P<first>\d{9})-(?P<last>\d{9})\.npz")
_UNFINISHED = ".writing-"


class Store:
    """Parts named by their range of scenarios, beside a manifest of what they belong to."""

    def __init__(self, folder: Path, identity: dict[str, str]) -> None:
        self.folder = folder
        self.manifest = {"format_version": _FORMAT_VERSION} | identity
        self._is_claimed = False
        # Each part bears it too, since two sweeps may start in one empty folder at the same time.
        self._stamp = hashlib.sha256(json.dumps(self.manifest).encode()).hexdigest()
        if os.path.lexists(folder) and not folder.is_dir():
            raise InputError(f"Cannot store a sweep's parts in {folder}: it is not a folder.")
        if self._ranges():
            self._check_parts(identity)
        self.found = self._count()
        """How many scenarios were there at first."""

    def _check_parts(self, identity: dict[str, str]) -> None:
        """Refuse another sweep's, and set aside any that cannot be shown to be this one's."""
        version = self._stored_manifest().get("format_version")
        if version in _OLDER_FORMATS:
            reason = "in an older format, which cannot show that they are this sweep's"
            self._set_aside(f"format-{version}", reason)
            return
        self._check_manifest()
        assert isinstance(identity, Identity), "Stored parts are never served on digests alone."
        if identity.unread:
            unread = listing(sorted(identity.unread))
            reason = f"that cannot be shown to be this sweep's, since {unread} cannot be read"
            self._set_aside("unproven", reason)
            return
        job, design = identity.job, identity.design
        disagreement = first_disagreement(job, design, self.parts(), self._count())
        if disagreement is not None:
            raise self._refusal(f"of another sweep ({disagreement})")

    def _count(self) -> int:
        return sum(last - first for first, last in self._ranges())

    def _stored_manifest(self) -> dict[str, object]:
        try:
            return dict(json.loads((self.folder / _MANIFEST).read_text("utf-8")))
        except (OSError, ValueError, TypeError, RecursionError):
            raise self._refusal(f"with no readable {_MANIFEST}") from None

    def _check_manifest(self) -> None:
        stored = self._stored_manifest()
        changed = [name for name, value in self.manifest.items() if stored.get(name) != value]
        if changed:
            raise self._refusal(f"of another sweep (it differs in: {listing(changed)})")

    def _set_aside(self, name: str, reason: str) -> None:
        """The parts are kept in a folder of this name, but never served."""
        aside = self.folder / name
        try:
            aside.mkdir(exist_ok=True)
            shutil.copy(self.folder / _MANIFEST, aside)
            for path in self._paths():
                os.replace(path, aside / path.name)
        except OSError as error:
            raise ComputationError(
                f"Cannot move the older parts in {self.folder}: {error.strerror}."
            ) from None
        warn(
            f"{self.folder} held parts {reason}. They are kept in {aside}, and the sweep is solved "
            "again."
        )

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.folder} holds parts {reason}. Run that sweep to finish it, write this one "
            "elsewhere, or delete that folder to start again."
        )

    def _ranges(self) -> list[Range]:
        matches = (_PART.fullmatch(path.name) for path in self.folder.glob("*.npz"))
        return sorted((int(match["first"]), int(match["last"])) for match in matches if match)

    def _paths(self) -> list[Path]:
        return [self._path(first, last) for first, last in self._ranges()]

    def _path(self, first: int, last: int) -> Path:
        return self.folder / f"{first:09}-{last:09}.npz"

    def parts(self) -> Iterator[tuple[int, Measured]]:
        """Each part with its first scenario, in order.

        One that is damaged, or overlaps another, is removed.
        """
        reached = 0
        for first, last in self._ranges():
            part = self._read(first, last) if first >= reached else None
            if part is None:
                self._path(first, last).unlink(missing_ok=True)
            else:
                reached = last
                yield first, part

    def _read(self, first: int, last: int) -> Measured | None:
        """`None` if it is damaged."""
        path = self._path(first, last)
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                names = tuple(arrays["names"].tolist())
                part = Measured(names, arrays["values"], arrays["error"], arrays["status"])
                stamp = str(arrays["stamp"]) if "stamp" in arrays else None
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError):
            return None
        except OSError as error:
            raise ComputationError(f"Cannot read {path}: {error.strerror}.") from None
        if stamp != self._stamp:
            raise self._refusal(f"of another sweep (such as {path.name})")
        is_whole = part.values.shape[1:] == (last - first,) and len(part.values) >= len(part.names)
        return part if is_whole else None

    def put(self, first: int, part: Measured) -> None:
        path = self._path(first, first + len(part.error))
        try:
            if not self._is_claimed:
                self._claim()
            self._write(path, lambda stream: np.savez(stream, stamp=self._stamp, **part._asdict()))
        except OSError as error:
            raise ComputationError(
                f"Cannot store the sweep in {self.folder}: {error.strerror}. "
                f"The {len(self._ranges()):,} part(s) stored so far are kept: make room, and run "
                "the same command to go on."
            ) from None

    def _claim(self) -> None:
        """Write the manifest; or check it, if there are parts by now."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._ranges():
            self._check_manifest()
        else:
            manifest = json.dumps(self.manifest).encode()
            self._write(self.folder / _MANIFEST, lambda stream: stream.write(manifest))
        self._is_claimed = True

    def _write(self, path: Path, write: Callable[[IO[bytes]], object]) -> None:
        # `tempfile` would make it private, whatever the umask.
        staged = self.folder / f"{_UNFINISHED}{uuid.uuid4().hex}"
        try:
            with staged.open("xb") as stream:
                write(stream)
                stream.flush()
                os.fsync(stream)
            os.replace(staged, path)
        finally:
            staged.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the store's own files, and the folder if nothing else is in it."""
        unfinished = self.folder.glob(f"{_UNFINISHED}*")
        for path in [*self._paths(), *unfinished, self.folder / _MANIFEST]:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
