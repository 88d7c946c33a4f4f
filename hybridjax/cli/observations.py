"""What the flags of `fit`, `forecast` and `backtest` say of the data, as a study."""

from argparse import Namespace
from typing import cast

import numpy as np
import pandas as pd

from ..aliases import Options, PlaceValue
from ..arrays import positive
from ..errors import InputError, one_of
from ..notes import warn
from ..readers.amounts import Time
from ..readers.headers import says_deaths, says_new, says_total
from ..readers.series import read_series
from ..study.dating import dated_by_ends
from ..study_files.document import Document, read_document
from ..study_files.starter import STARTERS, starter_study
from ..study_files.surveillance import QUANTITIES, observation_of, surveillance_study
from .listings import counting_options, reading_options
from .named_series import is_running_total, named_series

_LONGEST_BATCH = 14
_WHAT_IS_OBSERVED = {"of", "kind", "region", "stratum", "reporting", "loss", "delay"}
_WHAT_IS_OBSERVED |= {"trials", "sd", "weekdays", "outliers"}
"""The keys of an observation that stay when its file is replaced. The rest say how it was read."""


def document_with_data(options: Namespace, is_smooth: bool = True) -> Document:
    """The study, with what the flags say of the data. Without a study, one is made for the data.

    Args:
        is_smooth: Whether transmission is, in a study that is made for `--series`.
    """
    reading = reading_options(options)
    flags = {"kind": options.observe, "loss": options.loss}
    meaning = {name: value for name, value in flags.items() if value} | counting_options(options)
    if options.by and not options.series:
        raise InputError("--by goes with --series.")
    if options.study is None:
        if options.file is None or options.population is None:
            raise InputError(
                f"{options.command} needs a STUDY, or --data FILE with --population N."
            )
        if options.series:
            return _for_named_series(options, reading, is_smooth)
        return _starter(options, reading, meaning, is_smooth)
    if any(
        given is not None for given in (options.population, options.model, options.generation_time)
    ):
        raise InputError(
            "--population, --model and --generation-time are for use without a study. "
            "With one, use --set."
        )
    document = read_document(options.study)
    if not options.series:
        return _with_data(document, options.file, reading | meaning)
    _observations(document)
    model = str(document.get("model")).lower()
    observed = named_series(
        options, reading, model if model in QUANTITIES["cases"].sources else None
    )
    document.setdefault("fit", {})["observations"] = {
        name: one.entry for name, one in observed.items()
    }
    return document


def _for_named_series(options: Namespace, reading: Options, is_smooth: bool) -> Document:
    model = one_of("model", (options.model or "surveillance").lower(), ["surveillance", *STARTERS])
    observed = named_series(options, reading, model)
    first, *_ = observed.values()
    if model == "surveillance":
        population = _population(options)
        for name, one in observed.items():
            if isinstance(population, float) and np.nanmax(one.data) > population:
                raise InputError(
                    f"population is {population:g}, but {name} reaches {np.nanmax(one.data):g}."
                )
        return surveillance_study(observed, population, options.generation_time, is_smooth)
    if options.by:
        raise InputError("--by goes with the model surveillance, or with a study of your own.")
    series, _ = _from_first_case(cast(pd.Series, first.data), first.entry["kind"])
    document = starter_study(
        series, first.entry, _one_number(options), model, options.generation_time
    )
    document["fit"]["observations"] = {name: one.entry for name, one in observed.items()}
    free = document["fit"]["free"]
    if model == "sird" and "deaths" in [one.quantity for one in observed.values()]:
        free.setdefault("mu", {"piecewise": True})
    for name, entry in free.items():
        if is_smooth and entry.get("piecewise"):
            free[name] = {"smooth": True}
    return document


def _population(options: Namespace) -> PlaceValue:
    """With regions, it may be a file."""
    try:
        return float(positive("population", float(options.population)))
    except ValueError:
        return {"file": options.population} if options.by else _one_number(options)


def _one_number(options: Namespace) -> float:
    try:
        return float(options.population)
    except ValueError:
        raise InputError(f"--population must be a number; got {options.population!r}.") from None


def _starter(options: Namespace, reading: Options, meaning: Options, is_smooth: bool) -> Document:
    series = read_series(options.file, **reading)
    title = series.name
    model = (options.model or "sairp").lower()
    if model == "surveillance":
        raise InputError("The model surveillance needs --series COLUMN=QUANTITY.")
    if says_deaths(title) and options.model is None and options.observe != "active":
        print(f"Reading {title} as deaths, as --series deaths would.")
        return _for_named_series(
            Namespace(**vars(options) | {"series": ["deaths"]}), reading, is_smooth
        )
    if "kind" not in meaning:
        kind = "daily" if says_new(title) or says_deaths(title) else "active"
        kind = "cumulative" if is_running_total(title, series, None) else kind
        meaning = meaning | {"kind": kind}
        tell = warn if kind == "cumulative" and not says_total(title) else print
        tell(f"Reading {title} as {kind} counts. Say what they are with --observe.")
    if says_deaths(title) and model in QUANTITIES["deaths"].sources and meaning["kind"] != "active":
        meaning = meaning | {"of": observation_of("deaths", model)["of"]}
    _warn_of_title(title, meaning)

    given = series
    series, skipped = _from_first_case(given, meaning["kind"])
    if options.start is not None:
        series = given
    elif skipped:
        first: Time = series.index[0]
        start = first.date() if isinstance(first, pd.Timestamp) else float(first)
        reading = reading | {"start": start}
        warn(
            f"Starting at the first case, on {start}, without the {skipped} row(s) before it. "
            "Choose the first row with --start."
        )
    observation = {"file": options.file} | reading | meaning
    series = dated_by_ends(series, meaning["kind"], options.dated, [])
    return starter_study(series, observation, _one_number(options), model, options.generation_time)


def _from_first_case(series: pd.Series, kind: str) -> tuple[pd.Series, int]:
    """And how many rows came before. No ODE waits at zero and then sets off."""
    cases = np.flatnonzero(series > 0)
    first = int(cases[0]) if len(cases) else 0
    if kind == "daily" and len(cases) > 3:  # the first may be a batch, as long as the next are
        first = max(first - min(np.diff(cases[:4]).min(), _LONGEST_BATCH) + 1, 0)
    return series.iloc[first:], first


def _warn_of_title(title: object, entry: Options) -> None:
    if says_deaths(title) and not entry.get("of"):
        warn(
            f"{title} seems to count deaths, but is fitted as infections. "
            f"Use --series {title}=deaths."
        )
    elif says_new(title) and entry.get("kind", "active") == "active":
        warn(
            f"{title} seems to count new cases, but is fitted as those who are ill at once. "
            "Use --observe daily."
        )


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
        _warn_of_title(" + ".join(given.get("column", ())), observations[name])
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
