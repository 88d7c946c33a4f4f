"""The files that a study reads, copied into its result folder so that the folder runs anywhere."""

import os
import posixpath
import shutil
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import count
from pathlib import Path

from ..notes import warn
from ..readers.cells import MAX_BYTES
from ..study_files.document import Document, read_document, region_study, with_paths, without
from .folder import Content, study_file
from .inventory import earlier_tables

_SUBFOLDER = "inputs"
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx"}


class Copies:
    """Gives each file a place in the folder. No file of the user's own is replaced by a copy.

    Attributes:
        files: What has to be written, by its name in the folder.
    """

    def __init__(
        self, folder: Path, outputs: Collection[str], kept: Iterable[Path], read: Iterable[Path]
    ) -> None:
        """Args:
        outputs: The names of the command's other files.
        kept: Files that must stay as they are, even if an earlier command wrote them.
        read: The files that the command itself reads, as against those of the study's other tasks.
        """
        self.files: dict[str, Content] = {}
        self._folder = _real(folder)
        self._outputs = outputs
        self._read = set(map(_real, read))
        self._replaceable = set(earlier_tables(self._folder)) - set(map(_real, kept))
        self._names: dict[Path, str] = {}

    def study_file(self, document: Document, subfolder: str = ".") -> str:
        """The study's text, with the paths that lead to the copies from this subfolder."""

        def relative(path: str) -> str:
            return posixpath.relpath(f"/{self.name_of(Path(path))}", f"/{subfolder}")

        region = region_study(document)
        document = with_paths(document, relative)
        if region is not None:
            document["project"]["region"] = self._name_of_study(region)
        return study_file(document)

    def name_of(self, path: Path) -> str:
        """Where the folder holds this file. One that is there already stays in its place."""
        real = _real(path)
        if real not in self._names:
            self._names[real] = self._name_inside(real) or self._copied(path)
        return self._names[real]

    def _name_inside(self, real: Path) -> str | None:
        name = real.relative_to(self._folder).as_posix() if self._folder in real.parents else None
        return None if name in self._outputs else name

    def _copied(self, path: Path) -> str:
        name = self._free_name(path.name)
        is_read = _real(path) in self._read
        # A result is passed on, so it must not take in just any file that a study may point to.
        is_table = path.suffix.lower() in _TABLE_SUFFIXES
        if _is_readable(path) and (is_read or is_table):
            self.files[name] = partial(shutil.copyfile, path)
        elif is_read or os.path.isfile(path):
            warn(f"{path.name} is not copied to the results. To use it there, save it as {name}.")
        return name

    def _name_of_study(self, path: Path) -> str:
        """Another study file, which has files of its own."""
        real = _real(path)
        if real in self._names or not os.path.isfile(path) or path.suffix.lower() != ".toml":
            return self.name_of(path)
        text = self.study_file(without(read_document(path), {"project"}), _SUBFOLDER)
        name = self._name_inside(real)
        if name is None or name.count("/") != 1 or path.read_text("utf-8", "replace") != text:
            name = self._free_name(path.name)
            self.files[name] = text
        self._names[real] = name
        return name

    def _free_name(self, file_name: str) -> str:
        """A file keeps its own name, so a second one of that name goes into a second subfolder."""
        taken = {name.casefold() for name in self._names.values()}  # as some file systems compare
        names = (f"{subfolder}/{file_name}" for subfolder in self._subfolders())
        return next(name for name in names if name.casefold() not in taken and self._is_free(name))

    def _subfolders(self) -> Iterator[str]:
        for number in count(1):
            path = self._folder / (_SUBFOLDER if number == 1 else f"{_SUBFOLDER}-{number}")
            if not path.is_symlink() and not path.is_file():
                yield path.name

    def _is_free(self, name: str) -> bool:
        path = self._folder / name
        return path in self._replaceable or not os.path.lexists(path)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_readable(path: Path) -> bool:
    """A pipe cannot be read a second time."""
    return os.path.isfile(path) and os.access(path, os.R_OK) and path.stat().st_size <= MAX_BYTES
