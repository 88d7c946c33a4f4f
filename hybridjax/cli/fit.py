"""`hybridjax fit`."""

from argparse import Namespace
from typing import Any

import pandas as pd

from ..calibration.fit import fit
from ..calibration.result import Fit, root_mean_square
from ..decisions.schedule import Schedule
from ..errors import InputError, listing
from ..output.folder import Content, study_file
from ..readers.series import looks_cumulative, read_series
from ..report import page
from ..study.keys import unambiguous
from ..study_files.document import Document, overridden, parse_value, read_document
from ..study_files.load import plain
from ..study_files.starter import starter_study
from .job import Job, Outcome, finish
from .listings import reading_options


def run(options: Namespace) -> None:
    document = document_with_data(options)
    flags = {
        f"fit.{name}": getattr(options, name)
        for name in ["move_breakpoints", "prior", "uncertainty"]
    }
    flags["fit.segments"] = options.segments and parse_value(options.segments)
    placing = {"fit.breakpoints", "fit.segments", "fit.window"}
    if (
        options.segments or placing & {text.partition("=")[0].strip() for text in options.set}
    ) and isinstance(document.get("fit"), dict):
        document["fit"] = {
            key: value for key, value in document["fit"].items() if f"fit.{key}" not in placing
        }
    job = Job.of(options, document, **flags)
    finish(job, outcome(job, fit(job.study)))


def document_with_data(options: Namespace) -> Document:
    """The study, with what the flags say of the data. Without a study, one is made for the data."""
    given = reading_options(options)
    described = {
        name: value
        for name, value in {"kind": options.observe, "loss": options.loss}.items()
        if value
    }
    if options.study is not None:
        if options.population is not None or options.model is not None:
            raise InputError(
                "--population and --model are for use without a study. With one, use --set."
            )
        return _with_data(read_document(options.study), options.file, given | described)
    if options.file is None or options.population is None:
        raise InputError(f"{options.command} needs a STUDY, or --data FILE with --population N.")
    series = read_series(options.file, **given)
    if "kind" not in described:
        described["kind"] = (
            "cumulative" if looks_cumulative(series.tolist()) and len(series) > 30 else "active"
        )
        print(
            f"Reading {series.name} as {described['kind']} cases. If they are not, say so with --observe."
        )
    if series.iloc[0] <= 0 < series.max():  # no ODE waits at zero and then sets off
        first = series.index[int((series.to_numpy() > 0).argmax())]
        given["start"] = first.date() if isinstance(first, pd.Timestamp) else float(first)  # pyright: ignore[reportArgumentType]
        series = series.loc[first:]
        print(f"Starting at the first case, on {given['start']}.")
    return starter_study(
        series,
        {"file": options.file} | given | described,
        options.population,
        options.model or "sairp",
    )


def _with_data(document: Document, file: str | None, given: dict[str, Any]) -> Document:
    if file is None and not given:
        return document
    section = document.setdefault("fit", {})
    table = section.get("observations", {}) if isinstance(section, dict) else None
    if not isinstance(table, dict):
        raise InputError(
            "fit.observations must be a table of tables, as in [fit.observations.cases]."
        )
    entries = {name: entry for name, entry in table.items() if isinstance(entry, dict)} or {
        "observed": {}
    }
    if file is not None and len(entries) > 1:
        raise InputError(
            "The study observes several series. Give each its file with --set fit.observations.NAME.file=..."
        )
    if file is not None:  # what is observed stays; how the old file was read does not
        meaning = {"of", "kind", "region", "stratum", "reporting", "loss"}
        entries = {
            name: {k: entry[k] for k in entry if k in meaning} | {"file": file}
            for name, entry in entries.items()
        }
    document["fit"]["observations"] = {name: entry | given for name, entry in entries.items()}
    return document


def outcome(job: Job, result: Fit, notes: tuple[str, ...] = ()) -> Outcome:
    curves, estimates = result.curves, result.estimates
    errors = (curves["fitted"] - curves["observed"]).groupby(curves["series"], sort=False)
    summary: dict[str, Any] = {
        "rmse": result.rmse,
        "rmse_by_series": {name: root_mean_square(rows) for name, rows in errors},
        "converged": result.converged,
        "segments": len(result.parameters),
        "losses": result.losses,
        "level": result.level,
        "not_identified": list(dict.fromkeys(estimates["name"][~estimates["identified"]])),
        "notes": [*notes, *result.notes],
    }
    headline: dict[str, Any] = {
        "RMSE": result.rmse,
        "Share of the peak": f"{result.rmse / curves['observed'].max():.1%}",
    }
    if result.reference is not None:
        summary["reference_rmse"] = root_mean_square(curves["reference"] - curves["observed"])
        headline[f"RMSE of {result.reference}"] = summary["reference_rmse"]
    headline |= {"Intervals": len(result.parameters), "Converged": result.converged}
    if result.directions is not None:
        summary |= {
            "identified_directions": result.directions[0],
            "directions": result.directions[1],
        }
        headline["Directions identified"] = "{} of {}".format(*result.directions)
    if result.criteria:
        summary["criteria"] = result.criteria

    def files() -> dict[str, Content]:
        found: dict[str, Content] = {
            "fit.csv": curves,
            "parameters.csv": result.parameters,
            "estimates.csv": estimates,
        }
        found |= {
            "reproduction.csv": result.reproduction,
            "fitted.toml": study_file(_fitted_document(job, result)),
        }
        if result.posterior is not None:
            found["posterior.nc"] = lambda path: result.posterior.to_netcdf(
                path, group="posterior", engine="h5netcdf"
            )
        return found

    return Outcome(
        summary, headline, files, lambda: _sections(result), summary["notes"], result.data_hashes
    )


def _schedule_table(rule: Schedule) -> Document:
    return plain({"times": rule.times} | rule.values) | (
        {} if rule.region is None else {"region": rule.region}
    )


def _fitted_document(job: Job, result: Fit) -> Document:
    """The study file with the fitted values in it, for `simulate` and `sweep`."""
    document = {
        key: value
        for key, value in job.document.items()
        if key not in {"fit", "forecast", "backtest"}
    }
    study = result.study
    policy = {
        n: _schedule_table(r) if isinstance(r, Schedule) else document["policy"][n]
        for n, r in study.policy.items()
    }
    own = study.timeline
    timeline = (
        {"times": own.times}
        if own.every is None
        else {"start": own.start, "end": own.end, "every": own.every}
    )
    timeline = plain(timeline) | {"resolution": own.resolution, "date": own.date, "unit": own.unit}
    values = {
        "policy": policy,
        "timeline": {key: value for key, value in timeline.items() if value is not None},
    }
    values |= {"parameters": plain(study.parameters), "initial": plain(study.initial)}
    for name in dict.fromkeys(result.estimates["name"].str.partition("[")[0]):
        if name.startswith(("policy.", "network.", "strata.", "cost.")):
            key = ".".join(name.split(".")[: 3 if name.startswith("policy.") else 2])
            values[key] = plain(unambiguous(study, key))
    return overridden(document, values)[0]


def _sections(result: Fit) -> list[Any]:
    from ..calibration.plots import plot_estimates

    estimates, calendar, level = (
        result.estimates.copy(),
        result.study.timeline._calendar,
        f"{result.level:.0%}",
    )
    vague = estimates[~estimates["identified"]].groupby("name", sort=False).size()
    totals = estimates["name"].value_counts().to_dict()
    names = [
        str(name) if totals[name] == 1 else f"{name} ({count} of {totals[name]})"
        for name, count in vague.items()
    ]
    verdict = "The data identify every fitted value."
    if names:
        verdict = f"The data cannot identify these on their own, so do not interpret them: {listing(names, 30)}."
    if result.directions is not None and names:
        known, count = result.directions
        verdict += f" They inform {known} of the {count} independent combinations of the values."
    for column in ("start", "end"):
        estimates[column] = calendar.dates(estimates[column])
    blocks = [
        page.picture(
            result.plot(),
            "The data and the fitted curve, above the residuals. Dotted lines are breakpoints.",
        ),
        page.heading("What the data identify"),
        page.paragraph(verdict),
        page.picture(
            plot_estimates(result),
            f"The effective reproduction number and piecewise values, with {level} intervals.",
        ),
        page.heading(f"Estimates, with {level} intervals"),
        page.paragraph(
            "Loss: " + "; ".join(f"{loss} for {name}" for name, loss in result.losses.items()) + "."
        ),
        page.table(estimates),
    ]
    if result.criteria:
        lowest = min(result.criteria.values())
        rows = [(count, value - lowest) for count, value in result.criteria.items()]
        table = pd.DataFrame(
            sorted(rows, key=lambda row: row[1])[:6], columns=["intervals", "BIC above the best"]
        )
        blocks += [page.heading("How many intervals"), page.table(table)]
    return blocks
