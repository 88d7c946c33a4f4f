"""The sentences of a brief."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..decisions.record import rules_on
from ..decisions.rule import AbstractRule
from ..decisions.tiers import TIER, Tiers
from ..decisions.when import When
from ..errors import listing
from ..report import page
from ..report.words import counted, key_words, measure_words, mid_sentence
from ..simulation.results.result import Result
from ..simulation.simulate import has_stochastic_solver
from ..study.goals import as_number, constraints
from ..study.study import Study
from .evidence import acting_rules, decision_gap
from .sampled import SampledSearch

_MOST_IN_WORDS = 3
_WORTH_A_RANGE = 0.03


def action(search: SampledSearch, study: Study, values: Mapping[str, float]) -> str:
    rules = acting_rules(search)
    fields = tuple(f"policy.{name}.{one}" for name in rules for one in ("threshold", "off_thr"))
    if len(rules) == 1 and all(key.startswith(fields) for key in values):
        return _trigger(rules[0], study.policy[rules[0]])
    if len(values) > _MOST_IN_WORDS:
        return f"Use the {len(values)} values in the table below."
    settings = [f"{mid_sentence(key_words(key))} to {in_full(to)}" for key, to in values.items()]
    return f"Set {' and '.join(settings)}."


def _trigger(name: str, rule: AbstractRule) -> str:
    texts, name = [text.text for text in rule._texts()], "the rule" if name == "when" else name
    if isinstance(rule, When) and texts and np.size(rule.threshold) == 1:
        start = f"Start {name} when '{texts[0]}' is {rule.direction} {in_full(rule.threshold)}"
        if rule.off_threshold is None or np.size(rule.off_threshold) > 1:
            return f"{start}."
        return f"{start}, and end it when that is back at {in_full(rule.off_threshold)}."
    if isinstance(rule, Tiers) and len(texts) == 1 and rule.thresholds.size == len(rule.costs):
        first, *others = map(in_full, rule.thresholds.ravel())
        later = "".join(f", to tier {at} above {level}" for at, level in enumerate(others, 2))
        return f"Move to tier 1 when '{texts[0]}' is above {first}{later}."
    return f"Trigger {name} at the levels in the table below."


def today(search: SampledSearch, run: Result) -> Iterator[str]:
    """What the searched rules do at once, in a run with exact reports."""
    study = run.study
    if study.timeline.today is None:
        return
    now = np.searchsorted(run.decision_times, study.timeline.today, side="right") - 1
    for name in acting_rules(search):
        is_tiers = isinstance(study.policy[name], Tiers)
        levels = run.seen[f"{name}_{TIER}"] if is_tiers else rules_on(run).get(name)
        if levels is None or np.size(levels[now]) not in {1, len(study.regions)}:
            continue
        levels, parts = np.ravel(levels[now]).round().astype(int), []
        for level in np.unique(levels)[::-1]:
            state = "no action" if not level else f"tier {level}" if is_tiers else "acting"
            regions = [study.regions[at] for at in np.flatnonzero(levels == level)]
            where = f" in {listing(regions, 6)}" if np.ptp(levels) else " everywhere"
            parts.append(state + where * (len(levels) > 1))
        yield f"Today that means {'; '.join(parts)}."


def kept(search: SampledSearch, table: pd.DataFrame, is_sure: bool) -> str:
    """The rest of a sentence on how often the constraints hold."""
    texts, rows = search.goal.texts, table.to_dict("records")
    row = min(rows, key=share_of)
    limits = " and ".join(map(limit_in_words, texts))
    limits = limits if len(texts) <= 2 else f"to all {len(texts)} limits below"
    each = ", each" * (len(rows) > 1 and not search.goal.joint)
    words = f"keeps {limits}{each} in {percent(share_of(row))} of futures"
    if row.get("fresh_upper", 0) - row.get("fresh_lower", 0) > _WORTH_A_RANGE * is_sure:
        words += f" (it could be from {row['fresh_lower']:.0%} to {percent(row['fresh_upper'])})"
    return words + ", if no rate drifts" * (not search.study.drift)


def share_of(row: Mapping) -> float:
    """From a row of `Optimum.constraints`."""
    return row.get("fresh_probability", row.get("probability", float(row["holds"])))


def limit_in_words(text: str) -> str:
    [limit] = constraints(text)
    subject, level = (limit.larger, limit.smaller) if limit.is_floor else limit[1:3]
    words, number = mid_sentence(measure_words(subject)), as_number(level)
    words = f"the {words.replace(', ', ' in ', 1)}" if words != subject else words
    side = "above" if limit.is_floor else "below"
    return f"{words} at or {side} {level if number is None else page.shown(number)}"


def assumptions(search: SampledSearch, study: Study) -> Iterator[str]:
    timeline = study.timeline
    first, last = (_day(study, time) for time in (timeline._counted_from, timeline.end))
    yield f"Only what happens from {first} to {last} counts."
    if search.draws is None:
        yield "The model's values, and the state today, are taken as known."
    else:
        yield f"The model's values are uncertain, as in {counted(search.draws, 'draw')}."
    for name, drift in study.drift.items():
        words = f"{name} drifts by about {float(drift.sd):.0%} in {_span(study, drift.every)}"
        if drift.half_life is not None:
            words += f", and is pulled half way back in {_span(study, float(drift.half_life))}"
        is_regional = len(study.regions) > 1
        yield words + f". Regions share {float(drift.shared):.0%} of that" * is_regional + "."
    if not study.drift:
        yield "No value drifts: all stay as they are, unless a rule changes them."
    for name, report in study.reports.items():
        yield (
            f"The report '{name}' is {getattr(report.measure, 'text', 'a function')}, "
            f"{_span(study, report.delay)} late, with an error of about {float(report.noise):.0%}."
        )
    if not study.reports:
        yield "Rules see the true state, with no error."
    for name in acting_rules(search):
        yield from _effects(study, name)
    if any(rule._follows_timeline for rule in study.policy.rules):
        yield f"Decisions are {_span(study, decision_gap(study))} apart, and act at once."
    if has_stochastic_solver(study):
        yield "From today on, each event happens by chance."
    futures = counted((search.third or search.second).count, "future")
    if search.third is None:
        yield f"The probability is counted on the {futures} that chose the answer."
    elif search.draws is None or search.has_fresh_draws:
        yield f"The probability is counted on {futures} that the search never saw."
    else:
        yield f"The probability is counted on {futures}, of the draws that chose the answer."


def _effects(study: Study, name: str) -> Iterator[str]:
    rule = study.policy[name]
    if isinstance(rule, Tiers):
        for tier, (value, cost) in enumerate(zip(rule.values, rule.costs, strict=True), 1):
            yield (
                f"Tier {tier} multiplies {rule.parameter} by {np.mean(value):.3g}, and "
                f"{_span(study, 1)} in it adds {cost:g} to the burden."
            )
    elif isinstance(rule, When) and rule.update == "scale":
        yield f"While it is on, {name} multiplies {rule.parameter} by {np.mean(rule.value):.3g}."


def _span(study: Study, length: float) -> str:
    unit = study.timeline.unit or "days"
    return f"{length:g} {unit.removesuffix('s') if length == 1 else unit}"


def _day(study: Study, time: float) -> str:
    if study.timeline.date is None:
        return f"time {time:g}"
    return str(study.timeline._calendar.dates([time])[0])[:10]


def in_full(value: object) -> str:
    """The search has rounded its answer as far as that may be."""
    return f"{float(np.asarray(value).item()):,.7g}"


def rounded(value: object) -> str:
    """To three significant digits, which is as fine as a mean over futures is."""
    return page.shown(float(f"{float(np.asarray(value).item()):.3g}"))


def percent(share: float) -> str:
    """Never rounded up to certainty."""
    return "over 99%" if share > 0.995 else f"{share:.0%}"
