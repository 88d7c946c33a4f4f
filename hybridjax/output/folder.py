"""A folder of results. It holds those of one command, whole, beside any files of the user's own."""

import json
import math
import os
import platform
import tempfile
from collections.abc import Callable, Collection, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from .. import __version__
from ..errors import ComputationError, InputError
from ..study_files.document import FORMAT_VERSION, Document
from .inventory import SUMMARY, earlier_tables, record_files
from .swap import recover, swapping

Content = str | pd.DataFrame | Callable[[Path], Any]
"""Text, a table, or a function that writes a file at the path it is given."""

_PACKAGES = ["jax", "diffrax", "equinox", "optax", "numpy", "scipy"]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(folder: Path) -> None:
    """Fail before a long computation, not after it. Nothing is created yet."""
    existing = next(path for path in [folder, *folder.absolute().parents] if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"Cannot write results to {folder}: {existing} is not a folder.")
    try:
        tempfile.TemporaryFile(dir=existing).close()
        recover(folder)
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}.") from None


def summary_text(
    command: str, seed: int, data_hashes: Mapping[str, str], summary: Mapping[str, Any]
) -> str:
    versions = {"hybridjax": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _PACKAGES}
    header = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": versions,
        "seed": seed,
    }
    whole = header | {"data_hash": dict(data_hashes) or None} | dict(summary)
    return json.dumps(_for_json(whole), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def study_file(document: Document) -> str:
    return tomli_w.dumps(document)


def _for_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _for_json(entry) for key, entry in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_for_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, with the apostrophe that keeps it text."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
        else cell
    )


def write_csv(table: pd.DataFrame, target: Any, header: bool = True) -> None:
    table = table.copy(deep=False)
    for name in table.columns[[dtype.kind == "O" or dtype == np.float64 for dtype in table.dtypes]]:
        # Each distinct value is formatted once, and by `repr`, which is twice as fast as pandas.
        codes, values = pd.factorize(table[name])
        cells = map(repr if values.dtype.kind == "f" else _inert, values.tolist())
        table[name] = pd.Series(np.array([*cells, ""], object)[codes], table.index, object)
    table.rename(columns=_inert).to_csv(target, index=False, header=header, lineterminator="\n")


def write_folder(folder: Path, files: Mapping[str, Content], inputs: Collection[Path] = ()) -> None:
    """Write all of `files`, or none. They take their places in order, so put a summary after what it describes.

    An earlier command's tables go, unless they are among the `inputs` of this one.
    """
    try:
        with swapping(folder) as swap:
            written: list[Path] = []
            for name, content in files.items():
                _write(path := swap.staged(name), content)
                if path.name == SUMMARY:
                    record_files(path.parent, written)
                with path.open("rb+") as stream:
                    os.fsync(stream)
                written.append(path)
            leaving = dict.fromkeys([*reversed(list(files)), *_outdated(folder, files, inputs)])
            swap.commit(list(leaving), list(files))
    except OSError as error:
        raise ComputationError(
            f"Cannot write results to {folder}: {error.strerror}. What it held is kept."
        ) from None


def _write(path: Path, content: Content) -> None:
    if isinstance(content, str):
        path.write_text(content, encoding="utf-8")
    elif isinstance(content, pd.DataFrame):
        write_csv(content, path)
    else:
        content(path)


def _outdated(folder: Path, names: Collection[str], inputs: Collection[Path]) -> list[str]:
    """The tables of each summary that is about to be replaced."""
    summaries = [folder / name for name in names if Path(name).name == SUMMARY]
    tables = [table for summary in summaries for table in earlier_tables(summary.parent)]
    needed = {os.path.realpath(path) for path in inputs}
    return [
        table.relative_to(folder).as_posix()
        for table in tables
        if os.path.realpath(table) not in needed
    ]
