"""The brief: a search over futures, in the order that its reader needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..calibration.data.observations import Series
from ..decisions.tiers import Tiers
from ..errors import listing
from ..notes import silenced
from ..report import page
from ..report.words import key_words, measure_words, mid_sentence
from ..simulation.results.result import Result
from ..study.study import Study
from . import brief_words as words
from . import evidence
from .box import Point
from .goal import Weights
from .sampled import SampledSearch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BRIEF_TITLE = "A brief on the decision"
_MOST_COLUMNS = 6


@dataclass(frozen=True, eq=False)
class Brief:
    """Attributes:
    run: One of the best study, with exact reports.
    constraints: As in an `Optimum`, like `cost` and `feasible`.
    """

    search: SampledSearch
    point: Point
    weights: Weights
    run: Result
    constraints: pd.DataFrame
    cost: float
    feasible: bool

    @property
    def has_probability(self) -> bool:
        return self.search.goal.probability is not None and len(self.constraints) > 0

    @cached_property
    def prices(self) -> pd.DataFrame:
        return evidence.prices(self.search, self.point, self.weights)

    @cached_property
    def if_wrong(self) -> pd.DataFrame:
        with silenced():
            return evidence.if_wrong(self.search, self.point, self.weights)

    @property
    def recommendation(self) -> str:
        search, asked = self.search, self.search.goal.probability
        action = words.action(search, self._study, search.box.named(self.point))
        action = " ".join([action, *words.today(search, self.run)])
        price = f"The mean {mid_sentence(self._cost_name)} is {words.rounded(self.cost)}."
        if not len(self.constraints):
            return f"{action} {price}"
        kept = words.kept(search, self.constraints, is_sure=self.feasible)
        if self.feasible:
            return f"{action} This {kept}. {price}"
        aim = "the constraints" if asked is None else f"the {100 * asked:g}% that was asked for"
        return (
            f"No choice was found that is sure to meet {aim}. The nearest {kept}. {action} {price}"
        )

    def plot(self, data: Sequence[Series]) -> "Figure":
        from .brief_plots import plot_futures

        with silenced():
            return plot_futures(self._study, evidence.curves(self.search, self.point, data))

    def sections(self, data: Sequence[Series]) -> list[page.Html]:
        caption = "Each line is the median of the futures, and its band holds 90% of them each day."
        return [
            page.picture(self.plot(data), caption),
            *self._values_section(),
            *(self._prices_section() if self.has_probability else ()),
            page.heading("What was assumed"),
            page.points(words.assumptions(self.search, self._study)),
            *(self._if_wrong_section() if len(self.if_wrong) > 1 else ()),
        ]

    @cached_property
    def _study(self) -> Study:
        return self.search.box.applied(self.search.study, self.point)

    @property
    def _cost_name(self) -> str:
        terms = self.search.goal.terms
        return measure_words(terms[0][1:-1]) if terms else "Cost"

    def _values_section(self) -> list[page.Html]:
        study, values = self._study, self.search.box.named(self.point)
        blocks, others = [page.heading("The recommendation")], dict(values)
        for name, rule in study.policy.items():
            own = [key for key in values if key.startswith(f"policy.{name}.thresholds.")]
            if isinstance(rule, Tiers) and own:
                blocks.append(page.table(_tier_table(rule, study.regions)))
                others = {key: value for key, value in others.items() if key not in own}
        if others:
            columns = {"Value": map(key_words, others), "Best": map(words.in_full, others.values())}
            blocks.append(page.table(pd.DataFrame(columns)))
        is_at_an_end = np.abs(self.point - 0.5) > 0.499
        if at_ends := listing(map(key_words, np.array(list(values))[is_at_an_end]), 4):
            text = f"At an end of its range, so a wider range may do better: {at_ends}."
            blocks.append(page.paragraph(text))
        if len(texts := self.search.goal.texts) > 1:
            shares = [
                words.percent(words.share_of(row)) for row in self.constraints.to_dict("records")
            ]
            limits = [*map(words.limit_in_words, texts), "all of these at once"][: len(shares)]
            blocks.append(page.table(pd.DataFrame({"It keeps": limits, "Probability": shares})))
        return blocks

    def _prices_section(self) -> list[page.Html]:
        from .brief_plots import plot_prices

        table = self.prices.drop(columns="recommended")
        caption = "The cheapest values that were found for each probability."
        return [
            page.heading("What more certainty costs"),
            page.picture(plot_prices(self.prices, self._cost_name), caption),
            page.table(
                self._shown(table if table.shape[1] <= _MOST_COLUMNS else table.iloc[:, :2])
            ),
        ]

    def _if_wrong_section(self) -> list[page.Html]:
        table = self.if_wrong.drop(columns=[] if len(self.constraints) else ["probability"])
        return [
            page.heading("If an assumption is off"),
            page.paragraph("The recommendation stays as it is, and one thing changes at a time."),
            page.table(self._shown(table)),
        ]

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        names = {"assumption": "Assumption", "probability": "Probability", "cost": self._cost_name}
        columns = {}
        for name, values in table.items():
            shown = {"assumption": str, "probability": words.percent}.get(str(name), words.rounded)
            columns[names.get(str(name)) or key_words(str(name))] = list(map(shown, values))
        return pd.DataFrame(columns)


def _tier_table(rule: Tiers, regions: Sequence[str]) -> pd.DataFrame:
    """A row a region, and a column for each tier of each measure."""
    rows = rule.thresholds.reshape(len(rule.thresholds), -1)
    measures = [getattr(one, "text", "the measure") for own in rule.measure for one in own]
    tiers = range(1, len(rule.costs) + 1)
    titles = [f"Tier {tier}: '{text}' above" for text in measures for tier in tiers]
    columns = {title: map(words.in_full, row) for title, row in zip(titles, rows, strict=True)}
    return pd.DataFrame(({"Region": regions} if rows.shape[1] > 1 else {}) | columns)
