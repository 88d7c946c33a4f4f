"""What a brief shows beside the answer: its curves, its price, and how far it can be trusted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..aliases import KeyValues, Numbers
from ..atlases.result import undominated
from ..calibration.data.observations import Series
from ..calibration.data.quantities import Quantity
from ..decisions.schedule import FITTED
from ..decisions.tiers import Tiers
from ..decisions.when import When
from ..ensembles.futures import Futures
from ..models.expressions import Expression
from ..simulation.results.result import Result
from ..study.draws import Draws, overlapping
from ..study.goals import as_number, constraints
from ..study.past import changes_the_past
from ..study.study import Study
from .box import Point
from .chances import least_chance
from .goal import Weights
from .sampled import SampledSearch

_FUTURES_DRAWN = 400
_MOST_PANELS = 9
_LEVELS = (0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
_STEPS_A_LEVEL = 10

Quantiles = Float[np.ndarray, "3 time"]
"""The 5%, 50% and 95% quantiles."""


class Panel(NamedTuple):
    """One quantity in one region, or in all of them."""

    name: str
    quantity: Quantity
    region: int | None
    cap: float | None = None
    data: Series | None = None


class Curves(NamedTuple):
    times: np.ndarray
    panels: list[Panel]
    chosen: list[Quantiles]
    without: list[Quantiles]
    """Without the searched rules."""
    without_label: str


class _Drawn(eqx.Module):
    panels: tuple[tuple[Quantity, int | None], ...] = eqx.field(static=True)

    def applied(self, study: Study, point: Numbers) -> Study:
        return study

    def read(self, result: Result) -> Array:
        tracks = {quantity: quantity.along(result, {}) for quantity in dict(self.panels)}
        curves = [
            tracks[quantity].sum(axis=1) if region is None else tracks[quantity][:, region]
            for quantity, region in self.panels
        ]
        return jnp.stack(curves)


def curves(search: SampledSearch, best: Point, data: Sequence[Series]) -> Curves:
    study = search.box.applied(search.study, best)
    panels = _panels(search, data)[:_MOST_PANELS]
    flows = tuple(dict.fromkeys(flow for panel in panels for flow in panel.quantity.counted))
    question = _Drawn(tuple((panel.quantity, panel.region) for panel in panels))
    times = np.asarray(study.timeline._recorded_times())

    def bands(study: Study) -> list[Quantiles]:
        futures = _futures_for(search, study, _FUTURES_DRAWN)
        study = study._without_outcomes(counted=flows)
        job = Futures(study, question, futures.keys, search.stepper, pooled=False, resumes=False)
        [found] = job.run(search.workers, best[None], futures)
        shown = [_as_reported(panel, times, own) for panel, own in zip(panels, found, strict=True)]
        return [np.nanquantile(own, [0.05, 0.5, 0.95], axis=-1) for own in shown]

    acting = tuple(f"policy.{name}." for name in acting_rules(search))
    is_idle = all(key.startswith(acting) for key in search.box.keys)
    label = "with no action" if is_idle else "as the study was given"
    return Curves(times, panels, bands(study), bands(_without_action(search)), label)


def _panels(search: SampledSearch, data: Sequence[Series]) -> list[Panel]:
    """Each capped peak, with its regions; then any data that none of those shows."""
    study, found = search.study, []
    for limit in search.goal.limits:
        term, [written] = limit.along, constraints(limit.text)
        if term is None:
            continue
        regions = [study._places.find_region(label) for label in term.labels]
        region = regions[0] if len(regions) == 1 else None
        stratum = term.labels[0] if regions == [None] else None
        if len(regions) > 1:
            continue
        is_plain = str(study.outcomes.get(written.smaller, written.smaller)).replace(" ", "")
        cap = _value_of(study, written.larger) if is_plain == term.key.replace(" ", "") else None
        name = ", ".join([term.subject, *filter(None, [stratum])])
        found.append(
            Panel(name, _quantity(study, term.subject, stratum, region is None), region, cap)
        )
    if not found:
        cap = None if search.goal.peak_cap is None else float(search.goal.peak_cap)
        found.append(Panel("infected", Quantity(tuple(study.model.infected)), None, cap))
    first = found[0]
    if first.region is None and len(study.regions) > 1:
        own = replace(first.quantity, is_whole=False)
        found += [Panel(first.name, own, region) for region in range(len(study.regions))]

    def is_of(series: Series, panel: Panel) -> bool:
        region = series.region if len(study.regions) > 1 else panel.region
        return (series.quantity, region) == (panel.quantity, panel.region)

    # Data that are scaled or delayed by the fit are not the model's own quantity.
    plain = [one for one in data if one.quantity.share is None and not one.spec.delay]
    plain = [one for one in plain if np.all(one.spec.reporting == 1) and one.trials is None]
    found = [
        panel._replace(data=next((one for one in plain if is_of(one, panel)), None))
        for panel in found
    ]
    if any(panel.data is not None for panel in found):
        return found
    return [*found, *(Panel(one.name, one.quantity, one.region, data=one) for one in plain)]


def _quantity(study: Study, text: str, stratum: str | None, is_whole: bool) -> Quantity:
    names = tuple(name.strip() for name in text.split("+"))
    if set(names) <= set(study.model.compartments):
        return Quantity(names, stratum=stratum)
    return Quantity(expression=Expression(text), stratum=stratum, is_whole=is_whole)


def _value_of(study: Study, text: str) -> float | None:
    return float(study.parameters[text]) if text in study.parameters else as_number(text)


def _as_reported(panel: Panel, times: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """A running total becomes the count of the data's period."""
    if not panel.quantity.flows or panel.data is None:
        return curve
    earlier = [np.interp(times - panel.data.period, times, own) for own in curve.T]
    return curve - np.transpose(earlier)


def _futures_for(search: SampledSearch, study: Study, count: int) -> Draws:
    """Fresh ones, without the draws of any rule that the study lacks."""
    futures = search.third or search.second
    gone = [
        f"policy.{name}" for name in search.study.policy.names if name not in study.policy.names
    ]
    lost = overlapping(search.study, futures.keys, gone)
    rows = [row for row, key in enumerate(futures.keys) if key not in lost]
    return Draws(tuple(futures.keys[row] for row in rows), futures.values[rows, :count])


def decision_gap(study: Study) -> float:
    """The usual time between decisions, from today on."""
    times = study.timeline.times
    return float(np.diff(times[times >= study.timeline._counted_from]).max())


def acting_rules(search: SampledSearch) -> list[str]:
    """Those that are searched, and are no part of the past."""
    names = dict.fromkeys(key.split(".")[1] for key in search.box.keys if key.startswith("policy."))
    study = search.study
    return [n for n in names if n != FITTED and not changes_the_past(study, f"policy.{n}")]


def _without_action(search: SampledSearch) -> Study:
    """Without the searched rules. Any other searched value is as the study gave it."""
    study = search.study._without_outcomes()
    return study.set({f"policy.{name}": False for name in acting_rules(search)})


def prices(search: SampledSearch, best: Point, weights: Weights) -> pd.DataFrame:
    """The cheapest values found for each of several probabilities, scored on fresh futures."""
    asked = search.goal.probability or 0.0
    points = [best]
    for levels in ([p for p in _LEVELS[::-1] if p < asked], [p for p in _LEVELS if p > asked]):
        point = best
        for level in levels:
            point = search.at_level(level, point, weights, _STEPS_A_LEVEL)
            points.append(point)
    found = search.readings(np.array(points), search.third or search.second)
    table = pd.DataFrame(
        {
            "probability": [least_chance(search.goal, one) for one in found],
            "cost": [weights @ one.terms.mean(axis=-1) for one in found],
            "recommended": np.arange(len(points)) == 0,
        }
        | search.box.columns(np.array(points))
    )
    front = undominated(table.assign(risk=1 - table["probability"]).dropna(), "cost", "risk")
    return table.loc[front.index.union([0])].sort_values("probability").reset_index(drop=True)


def if_wrong(search: SampledSearch, best: Point, weights: Weights) -> pd.DataFrame:
    """The answer's probability and cost under other assumptions, on the same futures."""
    futures, rows = search.third or search.second, []
    for words, changes in [("As assumed", {}), *_other_assumptions(search)]:
        if not overlapping(search.study, changes, [*search.box.keys, *futures.keys]):
            found = search.elsewhere(search.study.set(changes), best, futures)
            rows.append(
                (words, least_chance(search.goal, found), weights @ found.terms.mean(axis=-1))
            )
    table = pd.DataFrame(rows, columns=["assumption", "probability", "cost"])
    return table.drop_duplicates(["probability", "cost"])  # less those that have no bearing


def _other_assumptions(search: SampledSearch) -> Iterator[tuple[str, KeyValues]]:
    study = search.study
    for name in acting_rules(search):
        rule = study.policy[name]
        field = "values" if isinstance(rule, Tiers) else "value"
        if isinstance(rule, Tiers) or (isinstance(rule, When) and rule.update == "scale"):
            weaker = 1 + 0.75 * (getattr(rule, field) - 1)
            yield f"{name} has a quarter less effect", {f"policy.{name}.{field}": weaker}
    for name, drift in study.drift.items():
        yield f"{name} drifts half as much again", {f"drift.{name}.sd": 1.5 * drift.sd}
        if drift.half_life is not None:
            yield f"{name} is not pulled back", {f"drift.{name}.half_life": 1e12}
    for name, report in study.reports.items():
        later = report.delay + max(report.delay, decision_gap(study))
        yield (
            f"{name} is {later:g} {study.timeline.unit or 'days'} late",
            {f"reports.{name}.delay": later},
        )
        if report.noise:
            yield f"{name} is twice as noisy", {f"reports.{name}.noise": 2 * report.noise}
