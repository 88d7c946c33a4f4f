"""`hybridjax fit`."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import pandas as pd

from ..calibration.fit import fit
from ..calibration.noise import rms
from ..calibration.planning import check_can_plan
from ..calibration.result import Fit
from ..decisions.drift import Drift
from ..decisions.schedule import Schedule
from ..errors import listing
from ..output.folder import Content
from ..report import page
from ..study.keys import unambiguous
from ..study.study import Study
from ..study.timeline import Timeline
from ..study_files.document import Document, overridden, parse_value, without
from ..study_files.load import plain
from ..study_files.schema import time_or_date
from .job import PLAN, Job, Outcome, finish
from .observations import document_with_data

_INTERVAL_KEYS = ("breakpoints", "segments", "window")
"""The ways to divide time. One that is given on the command line replaces all of the file's."""


def run(options: Namespace) -> None:
    document = document_with_data(options, is_smooth=not _divides_time(options))
    if _divides_time(options) and isinstance(document.get("fit"), dict):
        document["fit"] = without(document["fit"], _INTERVAL_KEYS)
    flags = {
        "fit.move_breakpoints": options.move_breakpoints,
        "fit.prior": options.prior,
        "fit.uncertainty": options.uncertainty,
        "fit.optimizer": options.optimizer,
        "fit.segments": options.segments and parse_value(options.segments),
    }
    job = Job.of(options, flags, document)
    until = options.until and time_or_date("--until", parse_value(options.until))
    if until is not None:
        check_can_plan(job.study, until)
    result = fit(job.study)
    plan = None if until is None else result.plan(until)
    finish(job, outcome(job, result, plan=plan))


def _divides_time(options: Namespace) -> bool:
    assigned = {assignment.partition("=")[0].strip() for assignment in options.set}
    return bool(options.segments) or any(f"fit.{key}" in assigned for key in _INTERVAL_KEYS)


def outcome(
    job: Job, result: Fit, notes: tuple[str, ...] = (), plan: Study | None = None
) -> Outcome:
    all_notes = [*notes, *result.notes]
    return Outcome(
        summary=_summary(result, all_notes),
        headline=_headline(result),
        files=lambda: (
            _files(job, result) | ({PLAN: plan_document(job, result, plan)} if plan else {})
        ),
        sections=lambda: _sections(result),
        notes=all_notes,
        data_hashes=result.data_hashes,
        finding=_finding(result),
    )


def _finding(result: Fit) -> str:
    share = f"{result.rmse / result.curves['observed'].max():.1%}"
    if result.failed_checks or not result.converged:
        fault = "does not follow the data everywhere" if result.converged else "did not converge"
        return f"The fit {fault}, so read the warnings first; its error is {share} of the peak."
    opening = f"The model follows the data with an error of {share} of their peak"
    latest = result.reproduction.dropna(subset="R")
    latest = latest.loc[latest["time"] == latest["time"].max()]
    if len(latest) != 1:
        return f"{opening}."
    [row] = latest.to_dict("records")
    if row["upper"] > 3 * row["lower"]:
        ends = f"{row['lower']:.2f} to {row['upper']:.2f}"
        return f"{opening}, but they leave the latest reproduction number open, from {ends}."
    band = "" if pd.isna(row["lower"]) else f" ({row['lower']:.2f} to {row['upper']:.2f})"
    return f"{opening}, and at their end the reproduction number is {row['R']:.2f}{band}."


def _summary(result: Fit, notes: list[str]) -> dict[str, object]:
    curves = result.curves
    estimates = result.estimates
    errors = (curves["fitted"] - curves["observed"]).groupby(curves["series"], sort=False)
    summary = {
        "rmse": result.rmse,
        "rmse_by_series": {name: rms(rows) for name, rows in errors},
        "log_likelihood": result.log_likelihood,
        "converged": result.converged,
        "failed_checks": result.failed_checks,
        "segments": len(result.parameters),
        "losses": result.losses,
        "level": result.level,
        "not_identified": list(dict.fromkeys(estimates["name"][~estimates["identified"]])),
        "notes": notes,
    }
    if not pd.isna(result.aic):
        summary["aic"] = result.aic
    if result.reference is not None:
        summary["reference_rmse"] = _reference_rmse(result)
    if result.directions is not None:
        summary["identified_directions"], summary["directions"] = result.directions
    if result.criteria:
        summary["criteria"] = result.criteria
    return summary


def _headline(result: Fit) -> dict[str, object]:
    peak = result.curves["observed"].max()
    headline = {"RMSE": result.rmse, "RMSE as a share of the peak": f"{result.rmse / peak:.1%}"}
    if result.reference is not None:
        headline[f"RMSE of {result.reference}"] = _reference_rmse(result)
    headline["Log-likelihood"] = round(result.log_likelihood, 1)
    headline["Periods with their own values"] = len(result.parameters)
    headline["Converged"] = result.converged
    headline["Follows the data"] = "no: see the warnings" if result.failed_checks else True
    is_identified = result.estimates["identified"]
    headline["Values that the data determine"] = f"{is_identified.sum()} of {len(is_identified)}"
    return headline


def _reference_rmse(result: Fit) -> float:
    return rms(result.curves["reference"] - result.curves["observed"])


def _files(job: Job, result: Fit) -> dict[str, Content | Document]:
    files: dict[str, Content | Document] = {
        "fit.csv": result.curves,
        "parameters.csv": result.parameters,
        "estimates.csv": result.estimates,
        "reproduction.csv": result.reproduction,
        "fitted.toml": fitted_document(job, result),
    }
    if result.posterior is None:
        return files
    files |= {"draws.csv": result.draws, "fresh-draws.csv": result.fresh_draws}
    if find_spec("h5netcdf") and find_spec("h5py"):  # the extra `nuts` has them
        files["posterior.nc"] = partial(
            result.posterior.to_netcdf, group="posterior", engine="h5netcdf"
        )
    return files


def plan_document(job: Job, result: Fit, plan: Study) -> Document:
    """It names the observations too, for a brief to show."""
    document = fitted_document(job, replace(result, study=plan))
    starts = {
        f"policy.{name}.not_before": float(rule.not_before)
        for name, rule in plan.policy.items()
        if getattr(rule, "not_before", None) is not None
    }
    drift = {f"drift.{name}": _drift_table(one) for name, one in plan.drift.items()}
    observed = {"fit": {"observations": job.document["fit"]["observations"]}}
    return overridden(without(document, {"title"}) | observed, starts | drift).document


def _drift_table(drift: Drift) -> Document:
    table = {"sd": drift.sd, "every": drift.every, "half_life": drift.half_life}
    table |= {} if drift.shared == 1 else {"shared": drift.shared}
    return plain({key: value for key, value in table.items() if value is not None})


def fitted_document(job: Job, result: Fit) -> Document:
    """The study file with the fitted values in it, for `simulate` and `sweep`."""
    document = without(job.document, {"fit", "forecast", "backtest"})
    study = result.study
    policy = {
        name: _schedule_table(rule) if isinstance(rule, Schedule) else document["policy"][name]
        for name, rule in study.policy.items()
    }
    values = {
        "policy": policy,
        "timeline": _timeline_table(study.timeline),
        "parameters": plain(study.parameters),
        "initial": plain(study.initial),
    }
    for label in dict.fromkeys(result.estimates["name"]):
        name, _, _place = label.partition("[")
        if name.startswith(("policy.", "network.", "strata.", "cost.", "inputs.")):
            # The length of the key of the whole value.
            length = 3 if name.startswith(("policy.", "inputs.", "strata.layers.")) else 2
            key = ".".join(name.split(".")[:length])
            if key not in values:
                values[key] = plain(unambiguous(study, key))
    return overridden(document, values).document


def _schedule_table(rule: Schedule) -> Document:
    table = plain({"times": rule.times} | rule.values)
    if rule.region is not None:
        table["region"] = rule.region
    return table


def _timeline_table(timeline: Timeline) -> Document:
    if timeline.every is None:
        table = plain({"times": timeline.times})
    else:
        table = plain({"start": timeline.start, "end": timeline.end, "every": timeline.every})
    table |= {"today": timeline.today}
    table |= {"resolution": timeline.resolution, "date": timeline.date, "unit": timeline.unit}
    return {key: value for key, value in table.items() if value is not None}


def _sections(result: Fit) -> list[page.Html]:
    from ..calibration.plots import plot_estimates

    estimates = result.estimates.copy()
    for column in ("start", "end"):
        estimates[column] = result.study.timeline._calendar.dates(estimates[column])
    intervals = f"with {result.level:.0%} intervals"
    losses = "; ".join(f"{loss} for {name}" for name, loss in result.losses.items())
    blocks = [
        page.picture(
            result.plot(),
            "The data and the fitted curve, above the residuals. Dotted lines are breakpoints.",
        ),
        page.heading("What the data identify"),
        page.paragraph(_identifiability(result)),
        page.picture(
            plot_estimates(result),
            f"The effective reproduction number and piecewise values, {intervals}.",
        ),
        page.heading(f"Estimates, {intervals}"),
        page.paragraph(f"Errors are weighed by this likelihood: {losses}."),
        page.table(estimates),
    ]
    if result.criteria:
        blocks += [page.heading("How many intervals"), page.table(_best_counts(result.criteria))]
    return blocks


def _identifiability(result: Fit) -> str:
    estimates = result.estimates
    unidentified = estimates[~estimates["identified"]].groupby("name", sort=False).size()
    if unidentified.empty:
        return "The data identify every fitted value."
    totals = estimates["name"].value_counts().to_dict()
    names = [
        str(name) if totals[name] == 1 else f"{name} ({count} of {totals[name]})"
        for name, count in unidentified.items()
    ]
    text = (
        "The data cannot identify these on their own, so do not interpret them: "
        f"{listing(names, 30)}."
    )
    if result.directions is not None:
        identified, count = result.directions
        text += (
            f" The data do determine {identified} combinations of the {count} values, so the curve "
            "can be right where single values are not."
        )
    return text


def _best_counts(criteria: Mapping[int, float]) -> pd.DataFrame:
    """The six numbers of intervals with the lowest BIC."""
    lowest = min(criteria.values())
    best = sorted(criteria, key=lambda count: criteria[count])[:6]
    rows = [(count, criteria[count] - lowest) for count in best]
    return pd.DataFrame(rows, columns=["intervals", "BIC above the best"])
