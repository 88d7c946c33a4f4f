"""Typed access to a table of a study file, with errors that give the whole key."""

import datetime
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..errors import InputError, brief, one_of
from ..models.expressions import constant

Reader = Callable[[str, Any], Any]
"""Checks and converts the value at a key."""


def table(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table, as in [{key}]; got {brief(value)}.")
    return dict(value)


def read(
    key: str, value: Any, readers: Mapping[str, Reader], required: tuple[str, ...] = ()
) -> dict[str, Any]:
    """A table that may have only the keys of `readers`."""
    given, prefix = table(key, value), f"{key}." if key else ""
    for name in given:
        one_of("key", name, readers, prefix)
    for name in required:
        if name not in given:
            raise InputError(f"The study needs the key {prefix}{name}.")
    return {name: readers[name](prefix + name, entry) for name, entry in given.items()}


def anything(key: str, value: Any) -> Any:
    """For values that whatever is built from them will check."""
    return value


def numeric(key: str, value: Any) -> Any:
    """Numbers, alone or in lists and tables, any of which may be arithmetic in quotes."""
    if isinstance(value, Mapping):
        return {name: numeric(f"{key}.{name}", entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [numeric(key, entry) for entry in value]
    if isinstance(value, bool | datetime.date | datetime.time):
        raise InputError(f"{key} must be a number; got {brief(value)}.")
    return constant(key, value) if isinstance(value, str) else value


def text(key: str, value: Any) -> str:
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise InputError(f"{key} must be text; got {brief(value)}.")
    return str(value)


def texts(key: str, value: Any) -> list[str]:
    return [text(key, entry) for entry in (value if isinstance(value, list) else [value])]


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false; got {brief(value)}.")
    return value


def each(reader: Reader) -> Reader:
    """A table with keys of the user's choosing."""
    return lambda key, value: {
        name: reader(f"{key}.{name}", entry) for name, entry in table(key, value).items()
    }


def listed(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, list):
        raise InputError(f"{key} must be a list; got {brief(value)}.")
    return ((f"{key}[{position}]", entry) for position, entry in enumerate(value, 1))


def dotted(key: str, value: Any, is_entry: Callable[[Any], bool]) -> dict[str, Any]:
    """A table whose keys are study keys, whether or not they were written in quotes."""
    flat = {}
    for name, entry in table(key, value).items():
        if isinstance(entry, Mapping) and not is_entry(entry):
            flat |= {
                f"{name}.{rest}": v for rest, v in dotted(f"{key}.{name}", entry, is_entry).items()
            }
        else:
            flat[name] = entry
    return flat
