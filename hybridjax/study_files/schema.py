"""Typed access to a table of a study file, with errors that give the whole key."""

import datetime
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

from ..aliases import NumbersLike, Options
from ..arrays import is_date
from ..errors import InputError, brief, one_of
from ..models.expressions import constant

_MOST_ENTRIES = 1000

Checked: TypeAlias = Any
"""What a reader returns. Its type depends on the key, which no checker can follow."""

Reader = Callable[[str, object], Checked]
"""Checks and converts the value at a key."""


def table(key: str, value: object) -> dict[str, object]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table, as in [{key}]; got {brief(value)}.")
    return dict(value)


def read(
    key: str, value: object, readers: Mapping[str, Reader], required: tuple[str, ...] = ()
) -> Options:
    """A table that may have only the keys of `readers`."""
    given = table(key, value)
    prefix = f"{key}." if key else ""
    for name in given:
        one_of("key", name, readers, prefix)
    for name in required:
        if name not in given:
            raise InputError(f"The study needs the key {prefix}{name}.")
    return {name: readers[name](prefix + name, entry) for name, entry in given.items()}


def anything(key: str, value: object) -> object:
    """For values that whatever is built from them will check."""
    return value


def numeric(key: str, value: object) -> NumbersLike:
    """Numbers, alone or in lists and tables, any of which may be arithmetic in quotes."""
    if isinstance(value, Mapping):
        return {name: numeric(f"{key}.{name}", entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [numeric(key, entry) for entry in value]
    if isinstance(value, bool | datetime.date | datetime.time):
        raise InputError(f"{key} must be a number; got {brief(value)}.")
    return constant(key, value) if isinstance(value, str) else value


def time_or_date(key: str, value: object) -> NumbersLike:
    """As `numeric`, where any entry may be a date."""
    if isinstance(value, Mapping):
        return {name: time_or_date(f"{key}.{name}", entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [time_or_date(key, entry) for entry in value]
    return value if is_date(value) else numeric(key, value)


def text(key: str, value: object) -> str:
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise InputError(f"{key} must be text; got {brief(value)}.")
    return str(value)


def text_or_number(key: str, value: object) -> str:
    """A constant rate needs no quotes."""
    return str(value) if type(value) is float else text(key, value)


def texts(key: str, value: object) -> list[str]:
    entries = value if isinstance(value, list) else [value]
    return [text(key, entry) for entry in entries]


def flag(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false; got {brief(value)}.")
    return value


def each(reader: Reader) -> Reader:
    """The reader of a table with keys of the user's choosing."""

    def read_each(key: str, value: object) -> Options:
        return {name: reader(f"{key}.{name}", entry) for name, entry in table(key, value).items()}

    return read_each


def table_of(**readers: Reader) -> Reader:
    """The reader of a table that may have only these keys."""
    return partial(read, readers=readers)


def listed(key: str, value: object) -> Iterator[tuple[str, object]]:
    """Each entry of a list, with its own key."""
    if not isinstance(value, list):
        raise InputError(f"{key} must be a list; got {brief(value)}.")
    return ((f"{key}[{position}]", entry) for position, entry in enumerate(value, 1))


def dotted(key: str, value: object, is_entry: Callable[[Mapping], bool]) -> dict[str, object]:
    """A table whose keys are study keys, whether or not they were written in quotes."""
    flat = {}
    for name, entry in table(key, value).items():
        if isinstance(entry, Mapping) and not is_entry(entry):
            for rest, inner in dotted(f"{key}.{name}", entry, is_entry).items():
                flat[f"{name}.{rest}"] = inner
        else:
            flat[name] = entry
    return flat


def check_count(key: str, entries: object) -> None:
    """Each compartment, flow and rule is code to compile, unlike a region, so they must be few."""
    if isinstance(entries, list | dict) and len(entries) > _MOST_ENTRIES:
        raise InputError(f"{key} has {len(entries):,} entries; the limit is {_MOST_ENTRIES:,}.")


SERIES_OPTIONS: dict[str, Reader] = {
    "column": texts,
    "where": each(texts),
    "start": anything,
    "end": anything,
    "sum_rows": flag,
    "date_column": text,
    "date_order": text,
    "decimal": text,
    "encoding": text,
    "sheet": text,
    "weeks": text,
    "count_rows": flag,
    "skip_bad_rows": flag,
    "totals": flag,
    "missing": text,
}
"""The arguments of `read_series`."""
