"""A folder of results: those of one command, whole, beside any files of the user's own."""

import json
import math
import os
import platform
import tempfile
from collections.abc import Callable, Collection, Mapping
from importlib import metadata
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import tomli_w

from .. import __version__
from ..aliases import PyTree
from ..errors import ComputationError, InputError
from ..study_files.document import FORMAT_VERSION, Document
from .inventory import SUMMARY, earlier_tables, record_files
from .swap import recover, swapping

Content = str | pd.DataFrame | Callable[[Path], object]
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
    command: str, seed: int, data_hashes: Mapping[str, str], summary: Mapping[str, object]
) -> str:
    versions = {"hybridjax": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _PACKAGES}
    whole = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": versions,
        "seed": seed,
        "data_hash": dict(data_hashes) or None,
        **summary,
    }
    return json.dumps(_for_json(whole), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def study_file(document: Document) -> str:
    return tomli_w.dumps(document)


def _for_json(value: PyTree) -> object:
    """With lists for arrays, and `None` for numbers that are not finite."""
    if isinstance(value, Mapping):
        return {str(key): _for_json(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_for_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _escape_formula(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def write_csv(table: pd.DataFrame, target: Path | TextIO, header: bool = True) -> None:
    if len(table.columns) > 100 and all(table.dtypes == np.float64):  # in one go, as for draws
        cells = _formatted(pd.Series(table.to_numpy().ravel())).to_numpy()
        table = pd.DataFrame(cells.reshape(table.shape), columns=table.columns, dtype=object)
    else:
        table = table.copy(deep=False)
        for name, column in table.items():
            if column.dtype.kind == "O" or column.dtype == np.float64:
                table[name] = _formatted(column)
    table = table.rename(columns=_escape_formula)
    table.to_csv(target, index=False, header=header, lineterminator="\n")


def _formatted(column: pd.Series) -> pd.Series:
    """Each distinct value is formatted once, and by `repr`, which is twice as fast as pandas."""
    codes, values = pd.factorize(column)
    format_value = repr if values.dtype.kind == "f" else _escape_formula
    cells = [format_value(value) for value in values.tolist()]
    cells.append("")  # for missing values, whose code is -1
    return pd.Series(np.array(cells, object)[codes], column.index, object)


def write_folder(folder: Path, files: Mapping[str, Content], inputs: Collection[Path] = ()) -> None:
    """Write all of `files`, or none.

    They take their places in order, so put a summary after what it describes. An earlier command's
    tables go, unless they are among the `inputs` of this one.
    """
    try:
        with swapping(folder) as swap:
            written: list[Path] = []
            for name, content in files.items():
                path = swap.staged(name)
                _write(path, content)
                if path.name == SUMMARY:
                    record_files(path.parent, written)
                with path.open("rb+") as stream:
                    os.fsync(stream)
                written.append(path)
            entering = list(files)
            leaving = [*reversed(entering), *_outdated(folder, files, inputs)]  # the summary first
            swap.commit(list(dict.fromkeys(leaving)), entering)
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
