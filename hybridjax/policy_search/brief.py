"""The brief: a search over futures, in the words and the order that its reader needs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..calibration.data.observations import Series
from ..decisions.rule import AbstractRule
from ..decisions.tiers import Tiers
from ..decisions.when import When
from ..errors import listing
from ..notes import silenced
from ..report import page
from ..report.words import counted, key_words, measure_words, mid_sentence
from ..simulation.simulate import has_stochastic_solver
from ..study.goals import as_number, constraints
from ..study.study import Study
from . import evidence
from .box import Point
from .goal import Weights
from .sampled import SampledSearch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BRIEF_TITLE = "A brief on the decision"
_MOST_VALUES_IN_WORDS = 3
_WORTH_A_RANGE = 0.03


class Brief:
    """Attributes:
    constraints: As in an `Optimum`, like `cost` and `feasible`.
    """

    def __init__(
        self,
        search: SampledSearch,
        point: Point,
        weights: Weights,
        constraints: pd.DataFrame,
        cost: float,
        feasible: bool,
    ) -> None:
        self.search, self.point, self.weights = search, point, weights
        self.constraints, self.cost, self.feasible = constraints, cost, feasible
        self.study = search.box.applied(search.study, point)
        self.has_probability = search.goal.probability is not None and len(constraints) > 0
        terms = search.goal.terms
        self.cost_name = measure_words(terms[0][1:-1]) if terms else "Cost"

    @property
    def recommendation(self) -> str:
        action = self._action()
        price = f"The mean {mid_sentence(self.cost_name)} is {_rounded(self.cost)}."
        if not len(self.constraints):
            return f"{action} {price}"
        rows = self.constraints.to_dict("records")
        column = "fresh_probability" if "fresh_probability" in rows[0] else "probability"
        row = min(rows, key=lambda row: row.get(column, float(row["holds"])))
        share = row.get(column, float(row["holds"]))
        texts = " and ".join(map(_limit_in_words, self.search.goal.texts))
        each = ", each" * (len(rows) > 1 and not self.search.goal.joint)
        kept = f"keeps {texts}{each} in {_percent(share)} of futures"
        if "fresh_lower" in row and row["fresh_upper"] - row["fresh_lower"] > _WORTH_A_RANGE:
            kept += (
                f" (it could be from {row['fresh_lower']:.0%} to {_percent(row['fresh_upper'])})"
            )
        if self.feasible:
            return f"{action} This {kept}. {price}"
        asked = self.search.goal.probability
        aim = "the constraints" if asked is None else f"the {100 * asked:g}% that was asked for"
        return (
            f"No choice in these ranges is sure to meet {aim}. The nearest {kept}. {action} {price}"
        )

    def _action(self) -> str:
        values, rules = self.search.box.named(self.point), evidence.acting_rules(self.search)
        is_one_rule = len(rules) == 1 and all(
            key.startswith(f"policy.{rules[0]}.") for key in values
        )
        is_trigger = is_one_rule and all("threshold" in key.split(".")[2] for key in values)
        if is_trigger and (words := _trigger_in_words(rules[0], self.study.policy[rules[0]])):
            return words
        if len(values) > _MOST_VALUES_IN_WORDS:
            return f"Use the {len(values)} values in the table below."
        settings = [
            f"{mid_sentence(key_words(key))} to {_in_full(to)}" for key, to in values.items()
        ]
        return f"Set {' and '.join(settings)}."

    @cached_property
    def prices(self) -> pd.DataFrame:
        return evidence.prices(self.search, self.point, self.weights)

    @cached_property
    def if_wrong(self) -> pd.DataFrame:
        with silenced():
            return evidence.if_wrong(self.search, self.point, self.weights)

    def plot(self, data: Sequence[Series]) -> "Figure":
        from .brief_plots import plot_futures

        with silenced():
            return plot_futures(self.study, evidence.curves(self.search, self.point, data))

    def sections(self, data: Sequence[Series]) -> list[page.Html]:
        from .brief_plots import plot_prices

        caption = (
            "Each line is the median of the futures, and its band holds 90% of them on each day."
        )
        blocks = [page.picture(self.plot(data), caption)]
        values = self.search.box.named(self.point)
        table = pd.DataFrame(
            {"Value": map(key_words, values), "Best": map(_in_full, values.values())}
        )
        blocks += [page.heading("The recommendation"), page.table(table)]
        at_ends = [
            key_words(key)
            for key, at in zip(values, self.point, strict=True)
            if not 0.001 < at < 0.999
        ]
        if at_ends:
            words = f"At an end of its range, so a wider range may do better: {listing(at_ends)}."
            blocks.append(page.paragraph(words))
        if self.has_probability:
            caption = "The cheapest values that were found for each probability."
            blocks += [
                page.heading("What more certainty costs"),
                page.picture(plot_prices(self.prices, self.cost_name), caption),
                page.table(self._shown(self.prices.drop(columns="recommended"))),
            ]
        blocks += [page.heading("What was assumed"), page.points(self._assumptions())]
        if len(self.if_wrong) > 1:
            table = (
                self.if_wrong
                if len(self.constraints)
                else self.if_wrong.drop(columns="probability")
            )
            blocks += [
                page.heading("If an assumption is off"),
                page.paragraph(
                    "The recommendation stays as it is, and one thing changes at a time."
                ),
                page.table(self._shown(table)),
            ]
        return blocks

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        names = {"assumption": "Assumption", "probability": "Probability", "cost": self.cost_name}
        columns = {}
        for name, values in table.items():
            shown = {"assumption": str, "probability": _percent}.get(str(name), _rounded)
            columns[names.get(str(name)) or key_words(str(name))] = list(map(shown, values))
        return pd.DataFrame(columns)

    def _assumptions(self) -> Iterator[str]:
        study, search = self.study, self.search
        timeline, unit = study.timeline, study.timeline.unit or "days"
        first, last = (_day(study, time) for time in (timeline._counted_from, timeline.end))
        yield f"Only what happens from {first} to {last} counts."
        if search.draws is None:
            yield "The model's values, and the state today, are taken as known."
        else:
            yield f"The model's values are uncertain, as in {counted(search.draws, 'draw')}."
        for name, drift in study.drift.items():
            words = f"{name} drifts by about {float(drift.sd):.0%} every {drift.every:g} {unit}"
            if drift.half_life is not None:
                words += f", and is pulled half way back in {float(drift.half_life):g} {unit}"
            is_regional = len(study.regions) > 1
            yield words + f". Regions share {float(drift.shared):.0%} of that" * is_regional + "."
        if not study.drift:
            yield "No value drifts: all stay as they are, unless a rule changes them."
        for name, report in study.reports.items():
            yield (
                f"The report {name} is {getattr(report.measure, 'text', 'a function')}, "
                f"{report.delay:g} {unit} late, with an error of about {float(report.noise):.0%}."
            )
        if not study.reports:
            yield "Rules see the true state, with no error."
        for name in evidence.acting_rules(search):
            yield from _effect_in_words(name, study.policy[name])
        if any(rule._follows_timeline for rule in study.policy.rules):
            yield f"Decisions are taken every {evidence.decision_gap(study):g} {unit}."
        if has_stochastic_solver(study):
            yield "From today on, each event happens by chance."
        futures = counted((search.third or search.second).count, "future")
        if search.third is None:
            yield f"The probability is counted on the {futures} that chose the answer."
        elif search.draws is None or search.has_fresh_draws:
            yield f"The probability is counted on {futures} that the search never saw."
        else:
            yield f"The probability is counted on {futures}, of the draws that chose the answer."


def _trigger_in_words(name: str, rule: AbstractRule) -> str | None:
    texts = [text.text for text in rule._texts()]
    if isinstance(rule, When) and texts and np.size(rule.threshold) == 1:
        start = (
            f"Start {'the rule' if name == 'when' else name} when {texts[0]} is {rule.direction}"
        )
        start += f" {_in_full(rule.threshold)}"
        if rule.off_threshold is None or np.size(rule.off_threshold) > 1:
            return f"{start}."
        return f"{start}, and end it when that is back at {_in_full(rule.off_threshold)}."
    if isinstance(rule, Tiers) and len(texts) == 1 and rule.thresholds.size == len(rule.costs):
        first, *others = map(_in_full, rule.thresholds.ravel())
        later = "".join(f", to tier {at} above {level}" for at, level in enumerate(others, 2))
        return f"Move to tier 1 when '{texts[0]}' is above {first}{later}."
    return None


def _effect_in_words(name: str, rule: AbstractRule) -> Iterator[str]:
    if isinstance(rule, Tiers):
        factors = listing(f"{np.mean(own):.3g}" for own in rule.values)
        costs = listing(f"{own:g}" for own in rule.costs)
        yield (
            f"The tiers of {name} at once multiply {rule.parameter} by {factors}. "
            f"In each unit of time they cost {costs}."
        )
    elif isinstance(rule, When) and rule.update == "scale":
        yield f"While it is on, {name} multiplies {rule.parameter} by {np.mean(rule.value):.3g}."


def _limit_in_words(text: str) -> str:
    [limit] = constraints(text)
    subject, level = (limit.larger, limit.smaller) if limit.is_floor else limit[1:3]
    words, number = mid_sentence(measure_words(subject)), as_number(level)
    words = f"the {words}" if words != subject else words
    side = "above" if limit.is_floor else "below"
    return f"{words} at or {side} {level if number is None else page.shown(number)}"


def _day(study: Study, time: float) -> str:
    if study.timeline.date is None:
        return f"time {time:g}"
    return str(study.timeline._calendar.dates([time])[0])[:10]


def _in_full(value: object) -> str:
    """The search has rounded its answer as far as that may be."""
    return f"{float(np.asarray(value).item()):,.7g}"


def _rounded(value: object) -> str:
    """To three significant digits, which is as fine as a mean over futures is."""
    return page.shown(float(f"{float(np.asarray(value).item()):.3g}"))


def _percent(share: float) -> str:
    """Never rounded up to certainty."""
    return "over 99%" if share > 0.995 else f"{share:.0%}"
