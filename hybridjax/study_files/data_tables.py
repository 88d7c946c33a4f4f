"""The parts of a study file that may point to data: strata, values by label, and inputs."""

from collections.abc import Mapping
from typing import NamedTuple

from ..aliases import Options, PlaceValue
from ..errors import InputError
from ..labels.places import Places
from ..models.strata import Strata
from ..models.transfers import Transfer
from ..notes import warn
from ..study.inputs import Input
from .document import is_file_table
from .schema import (
    SERIES_OPTIONS,
    Reader,
    anything,
    check_count,
    each,
    flag,
    listed,
    numeric,
    read,
    table,
    text,
    text_or_number,
    texts,
    time_or_date,
)

_ANY_FILE: dict[str, Reader] = dict.fromkeys(["file", "decimal", "encoding", "sheet"], text)
_ANY_FILE |= {"where": each(texts), "totals": flag}


def read_strata(key: str, value: object) -> Strata:
    readers = {"names": _names, "contacts": anything, "layers": table, "transfers": _transfers}
    given = read(key, value, readers, required=("names",))
    strata = Strata(given["names"])
    labels = Places((), strata.names, crossed=strata.axes).stratum_labels

    def matrix(key: str, value: object) -> PlaceValue:
        if not is_file_table(value):
            return numeric(key, value)
        from ..readers.contacts import read_matrix

        options = read(key, value, _ANY_FILE | {"transpose": flag, "column": text})
        return read_matrix(options.pop("file"), labels, **options)

    if "contacts" in given:
        given["contacts"] = matrix(f"{key}.contacts", given["contacts"])
    check_count(f"{key}.layers", given.get("layers"))
    given["layers"] = each(matrix)(f"{key}.layers", given.get("layers", {}))
    return Strata(**given)


def _names(key: str, value: object) -> list[str] | Options:
    return each(texts)(key, value) if isinstance(value, Mapping) else texts(key, value)


def _transfers(key: str, value: object) -> list[Transfer]:
    check_count(key, value)
    readers: dict[str, Reader] = dict.fromkeys(["from", "to", "along", "name"], text)
    readers |= dict.fromkeys(["per_head", "people"], text_or_number)
    readers |= {"among": texts, "compartments": texts, "order": _order}
    entries = [read(name, entry, readers) for name, entry in listed(key, value)]
    return [Transfer(entry.pop("from", None), entry.pop("to", None), **entry) for entry in entries]


def _order(key: str, value: object) -> list[list[str]]:
    return [texts(name, tier) for name, tier in listed(key, value)]


class ValueReader(NamedTuple):
    """Reads numbers as `numeric` does, with any `{ file = ... }` among them as its table."""

    places: Places

    def __call__(self, key: str, value: object) -> PlaceValue:
        if not isinstance(value, Mapping):
            return time_or_date(key, value)
        if not is_file_table(value):
            return each(self)(key, value)
        from ..readers.labelled import read_labelled

        options = read(key, value, _ANY_FILE | {"column": texts, "header": flag, "sum_rows": flag})
        options |= {"regions": self.places.regions, "are_people": key.startswith("initial.")}
        axes = ["region", "stratum", *dict(self.places.crossed)]
        return read_labelled(options.pop("file"), axes, self.places.labels, **options)


def read_input(key: str, value: object, places: Places) -> Input:
    """From a file, or from `times` and `values`. Beside a file, `values` replace its own."""
    readers = SERIES_OPTIONS | {
        "file": text,
        "column": _names,
        "by": texts,
        "times": _times,
        "values": numeric,
        "interpolation": text,
        "scale": numeric,
    }
    given = read(key, value, readers)
    own = {name: given.pop(name) for name in ("interpolation", "scale") if name in given}
    own |= {"missing": given.get("missing")} if "file" in given else {}
    values = given.pop("values", None)
    if ("file" in given) == ("times" in given) or ("times" in given and values is None):
        raise InputError(f"{key} needs a file, or else times and values.")
    try:
        if "file" in given:
            series = Input(_from_file(given, places), **own)
            return series if values is None else series._replaced(values=values)
        read(key, given, {"times": anything})  # the rest are for a file
        return Input(values, given["times"], **own)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _from_file(options: Options, places: Places) -> PlaceValue:
    from ..readers.several import read_several

    table = read_several(
        options.pop("file"), labels=places.labels, regions=places.regions, **options
    )
    for note in [note for note in table.attrs["notes"] if "were skipped" in note][:3]:
        warn(note)
    return table


def _times(key: str, value: object) -> list[object]:
    """Numbers or dates, which `Input` checks."""
    return [time for _, time in listed(key, value)]
