"""The commands that only print, and need no JAX."""

import json
import re
import sys
import tomllib
from argparse import Namespace

from ..aliases import Options
from ..errors import InputError, one_of
from ..readers import datasets as registry
from ..study_files.document import BUNDLED, bundled, parse_assignment
from . import warned

_FILE = re.compile(r'(?<=file = )"(\w+/\w+\.csv)"')


def studies(_: Namespace) -> None:
    for name, text in bundled().items():
        print(f"{name:<18}{tomllib.loads(text)['title']}")


def init(options: Namespace) -> None:
    """A study's data files are named in full, so that the copy runs from any folder."""
    texts = bundled()
    text = texts[one_of("study", options.study, texts)]
    print(
        _FILE.sub(lambda name: json.dumps(str(BUNDLED / name[1]), ensure_ascii=False), text), end=""
    )


def datasets(options: Namespace) -> None:
    names = list(registry.DATASETS) if options.names == ["all"] else options.names
    for dataset in [registry.named(name) for name in names]:
        print(registry.fetch(dataset))
    if names:
        return
    for dataset in registry.DATASETS.values():
        print(f"{dataset.name}\n  {dataset.credit}\n  {_whereabouts(dataset)}")


def _whereabouts(dataset: registry.Dataset) -> str:
    try:
        path = registry.local_copy(dataset)
    except InputError as error:
        return str(error)
    return str(path) if path else f"not here yet; get it with: hybridjax datasets {dataset.name}"


def reading_options(options: Namespace) -> Options:
    """The arguments of `read_series` that were given."""
    where: dict[str, list[str]] = {}
    for assignment in options.where:
        column, value = parse_assignment(assignment, "--where")
        where.setdefault(column, []).append(value)
    arguments = {
        "column": options.column,
        "start": options.start,
        "end": options.end,
        "sum_rows": options.sum_rows,
        "date_column": options.date_column,
        "date_order": options.date_order,
        "decimal": options.decimal,
        "encoding": options.encoding,
        "sheet": options.sheet,
        "where": where,
        "weeks": options.weeks,
        "count_rows": options.count_rows,
        "skip_bad_rows": options.skip_bad_rows,
        "missing": options.missing,
    }
    totals = {} if options.totals is None else {"totals": options.totals}
    return {name: value for name, value in arguments.items() if value} | totals


def counting_options(options: Namespace) -> Options:
    """The arguments of `Observation` that were given, on the period that each row counts."""
    arguments = {"dated": options.dated, "batches": options.batches}
    return {name: value for name, value in arguments.items() if value is not None}


def data(options: Namespace) -> None:
    from ..readers.amounts import format_number, format_time
    from ..readers.series import read_series

    series = read_series(options.file, **reading_options(options))
    for note in series.attrs["notes"]:
        if note not in warned.so_far():
            print(f"note: {note}", file=sys.stderr)
    print("date,value")
    for time, value in series.items():
        print(f"{format_time(time)},{format_number(value)}")
