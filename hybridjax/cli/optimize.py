"""`hybridjax optimize`."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from ..aliases import Options
from ..errors import InputError
from ..notes import silenced, warn
from ..output.folder import Content
from ..policy_search.optimize import NOT_AGREED, Optimum, optimize
from ..policy_search.pareto import pareto
from ..policy_search.sensitivities import sensitivities
from ..report import page
from ..report.words import key_words, measure_words, mid_sentence
from ..simulation.simulate import simulate
from ..study.options import options_for
from ..study_files.document import Document
from ..study_files.load import with_values_of
from .job import Job, Outcome, draws_file, finish
from .sweep import varied

_MOST_VALUES_SHOWN = 16


def run(options: Namespace) -> None:
    draws = draws_file(options)
    flags = {
        "optimize.vary": varied(options),
        "optimize.peak_cap": options.peak_cap,
        "optimize.minimize": options.minimize,
        "optimize.subject_to": options.subject_to or None,
        "optimize.draws.file": draws,
        "optimize.fresh_draws.file": options.fresh_draws or _fresh_beside(draws),
        "optimize.probability": options.probability,
        "optimize.joint": options.joint or None,
        "optimize.replicates": options.replicates,
        "optimize.pareto": options.pareto,
    }
    job = Job.of(options, flags)
    finish(
        job, outcome(job, optimize(job.study, workers=options.workers, client=options.scheduler))
    )


def _fresh_beside(draws: str | None) -> str | None:
    """A fit writes fresh draws beside its draws."""
    if draws is None or Path(draws).name != "draws.csv":
        return None
    fresh = Path(draws).with_name("fresh-draws.csv")
    return str(fresh) if fresh.is_file() else None


def outcome(job: Job, found: Optimum) -> Outcome:
    given, brief = options_for(job.study, "optimize"), found._brief
    summary = {
        "best": found.best,
        "cost": found.cost,
        "smooth_cost": found.smooth_cost,
        "gap": found.gap,
        "initial_cost": found.initial_cost,
        "feasible": found.feasible,
        "converged": found.converged,
        "global": found.is_global,
        "constraints": found.constraints.to_dict("records"),
        "simulations": found.simulations,
        "peak_infected": found.peak_infected,
    }
    tables: dict[str, pd.DataFrame] = {"search.csv": found.history}
    if job.out is not None:
        tables |= _further_tables(job, found, given)

    def files() -> dict[str, Content | Document]:
        best = with_values_of(job.document, found.study, found.best)
        if brief is None:
            return {**tables, "best.toml": best}
        prices = {"prices.csv": brief.prices} if brief.has_probability else {}
        return {**tables, **prices, "assumptions.csv": brief.if_wrong, "best.toml": best}

    def sections() -> list[page.Html]:
        if brief is None:
            return _sections(job, found, tables)
        return [*brief.sections(found._data()), *_front_section(tables)]

    return Outcome(
        summary,
        _headline(found, given),
        files,
        sections,
        notes=list(_notes(found)),
        finding=_finding(found, given) if brief is None else brief.recommendation,
        is_brief=brief is not None,
    )


def _finding(found: Optimum, given: Options) -> str:
    if not found.feasible:
        return "No values were found in these ranges that keep to the constraints."
    values = [
        f"{mid_sentence(key_words(key))} = {page.shown(value)}" for key, value in found.best.items()
    ]
    setting = " and ".join(values) if len(values) <= 2 else f"the {len(values)} values in best.toml"
    goal = mid_sentence(measure_words(given.get("minimize", "cost")))
    mean = " on average" if "draws" in given else ""
    lowest = "The global minimum of" if found.is_global else "The lowest value found for"
    return f"{lowest} {goal} is {page.shown(found.cost)}{mean}, with {setting}."


def _headline(found: Optimum, given: Options) -> dict[str, object]:
    name = measure_words(given.get("minimize", "cost"))
    runs = "draws" if found._brief is None else "futures"
    name += f", mean over the {runs}" if "draws" in given or found._brief else ""
    headline: dict[str, object] = {name: found.cost, "Before the search": found.initial_cost}
    headline["Global optimum" if found.is_global else "Converged"] = found.converged
    for row in found.constraints.to_dict("records"):
        state = "is broken" if not row["holds"] else "only just holds" if row["binds"] else "holds"
        text = f"{state}, at {page.shown(row['value'])}"
        if "probability" in row:
            text = f"holds in {row['probability']:.1%} of the {runs}"
        if "fresh_probability" in row:
            ends = f"{row['fresh_lower']:.0%} to {row['fresh_upper']:.0%}"
            text += f", and in {row['fresh_probability']:.1%} ({ends}) of fresh ones"
        headline[row["constraint"]] = text
    headline["Peak infected"] = found.peak_infected
    best = islice(found.best.items(), _MOST_VALUES_SHOWN)
    return headline | {key_words(key): value for key, value in best}


def _was_annealed(found: Optimum) -> bool:
    return any(found.history["width"])


def _notes(found: Optimum) -> Iterator[str]:
    if found.is_global:
        yield (
            "Every course that these thresholds can give was run. Any whose run is in doubt is "
            "left out, which is under 0.1% of the ranges. To see how far the thresholds may be "
            "off, run 'hybridjax atlas' on the same ranges."
        )
    columns = set(found.constraints)
    if "probability" in columns and "fresh_probability" not in columns:
        yield (
            "The answer was chosen on these draws, so it may hold a little less often in new ones. "
            "To test that, give others with --fresh-draws."
        )
    if not found.converged and (found._brief or _was_annealed(found)):
        yield NOT_AGREED


def _further_tables(job: Job, found: Optimum, given: Options) -> dict[str, pd.DataFrame]:
    """Those on the study's own cost and measures are left out where the search was for another."""
    tables = {}
    is_plain = not {"minimize", "draws"} & set(given) and found._brief is None
    if is_plain:
        try:
            with silenced():  # a best value of 0 may well leave a rule with nothing to do
                tables["sensitivities.csv"] = sensitivities(found.study)
        except InputError as error:
            warn(f"There is no sensitivities.csv. {error}")
    if "pareto" in given or (is_plain and job.study.cost._weighs_restriction):
        tables["pareto.csv"] = pareto(job.study)
    return tables


def _sections(job: Job, found: Optimum, tables: dict[str, pd.DataFrame]) -> list[page.Html]:
    with silenced():
        best_run = simulate(found.study)
    blocks = [page.picture(best_run.plot(), "The run under the best values.")]
    if len(found.constraints):
        blocks += [page.heading("Constraints"), page.table(found.constraints)]
    blocks += [
        page.heading("The search"),
        page.picture(found.plot(), "The cost of each point tried."),
    ]
    front = tables.get("pareto.csv", pd.DataFrame())
    if "pareto" in options_for(job.study, "optimize"):
        blocks += _front_section(tables)
    elif len(front):
        infection = float(best_run.cost_terms()["infection"])
        intervention = found.cost - float(job.study.cost.infection) * infection
        blocks += _trade_off_section(front, intervention, infection)
    if "sensitivities.csv" in tables:
        blocks += _sensitivity_section(tables["sensitivities.csv"])
    return blocks


def _front_section(tables: dict[str, pd.DataFrame]) -> list[page.Html]:
    from ..policy_search.plots import plot_outcome_front

    front = tables.get("pareto.csv", pd.DataFrame())
    if not len(front):
        return []
    caption = "None of these policies beats another on both counts."
    return [page.heading("The trade-off"), page.picture(plot_outcome_front(front), caption)]


def _trade_off_section(
    front: pd.DataFrame, intervention: float, infection: float
) -> list[page.Html]:
    """The Pareto front, with the optimum's two costs marked."""
    from ..policy_search.plots import plot_front

    figure = plot_front(front, (intervention, infection))
    caption = "The best policies found for other weights. None beats another on both counts."
    return [page.heading("The trade-off"), page.picture(figure, caption)]


def _sensitivity_section(slopes: pd.DataFrame) -> list[page.Html]:
    """A row for each key, with those that move the cost most at the top."""
    table = slopes.pivot(index="key", columns="measure", values="elasticity")
    table = table.round(3) + 0.0  # which turns -0 into 0
    table = table.sort_values("cost", key=abs, ascending=False)
    text = (
        "The change in each measure, in per cent, for 1% more of each value, "
        "with each rule smoothed to switch over about 10% of its threshold."
    )
    return [
        page.heading("Sensitivities at the optimum"),
        page.paragraph(text),
        page.table(
            table.rename(key_words).rename(columns=measure_words).reset_index(names="Value")
        ),
    ]
