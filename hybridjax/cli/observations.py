"""What the flags of `fit`, `forecast` and `backtest` say of the data, as a study."""

from argparse import Namespace

import pandas as pd

from ..aliases import Options
from ..errors import InputError
from ..readers.series import Time, looks_cumulative, read_series
from ..study_files.document import Document, read_document
from ..study_files.starter import starter_study
from .listings import reading_options

_WHAT_IS_OBSERVED = {"of", "kind", "region", "stratum", "reporting", "loss"}
"""The keys of an observation that stay when its file is replaced. The rest say how it was read."""


def document_with_data(options: Namespace) -> Document:
    """The study, with what the flags say of the data. Without a study, one is made for the data."""
    reading = reading_options(options)
    flags = {"kind": options.observe, "loss": options.loss}
    meaning = {name: value for name, value in flags.items() if value}
    if options.study is None:
        return _starter(options, reading, meaning)
    if options.population is not None or options.model is not None:
        raise InputError(
            "--population and --model are for use without a study. With one, use --set."
        )
    return _with_data(read_document(options.study), options.file, reading | meaning)


def _starter(options: Namespace, reading: Options, meaning: Options) -> Document:
    if options.file is None or options.population is None:
        raise InputError(f"{options.command} needs a STUDY, or --data FILE with --population N.")
    series = read_series(options.file, **reading)
    if "kind" not in meaning:
        is_cumulative = looks_cumulative(series.tolist()) and len(series) > 30
        kind = "cumulative" if is_cumulative else "active"
        meaning = meaning | {"kind": kind}
        print(f"Reading {series.name} as {kind} cases. If they are not, say so with --observe.")
    if series.iloc[0] <= 0 < series.max():  # no ODE waits at zero and then sets off
        first_case: Time = (series > 0).idxmax()
        series = series.loc[first_case:]
        start = first_case.date() if isinstance(first_case, pd.Timestamp) else float(first_case)
        reading = reading | {"start": start}
        print(f"Starting at the first case, on {start}.")
    observation = {"file": options.file} | reading | meaning
    return starter_study(series, observation, options.population, options.model or "sairp")


def _with_data(document: Document, file: str | None, given: Options) -> Document:
    if file is None and not given:
        return document
    observations = _observations(document) or {"observed": {}}
    if file is not None and len(observations) > 1:
        raise InputError(
            "The study observes several series. "
            "Give each its file with --set fit.observations.NAME.file=..."
        )
    for name, entry in observations.items():
        if file is not None:
            entry = {key: value for key, value in entry.items() if key in _WHAT_IS_OBSERVED}
            entry["file"] = file
        observations[name] = entry | given
    document.setdefault("fit", {})["observations"] = observations
    return document


def _observations(document: Document) -> dict[str, Document]:
    fit = document.get("fit", {})
    table = fit.get("observations", {}) if isinstance(fit, dict) else None
    if not isinstance(table, dict):
        raise InputError(
            "fit.observations must be a table of tables, as in [fit.observations.cases]."
        )
    return {name: entry for name, entry in table.items() if isinstance(entry, dict)}
