"""The values of a study's outcomes, from a run."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...aliases import Numbers
from ...arrays import is_date
from ...decisions.record import rules_on, time_mean
from ...decisions.tiers import COST, TIER, Tiers
from ...errors import InputError, brief
from ...models.expressions import Call
from ...study.outcomes import OF_RULES, Term
from .arrays import AbstractRun, Scalar


def outcome_values(run: AbstractRun, along: Term | None = None) -> dict[str, Array]:
    """With `along`, a peak: whatever reads it has a value for each stop, as if it peaked there."""
    outcomes = run.study.outcomes
    values: dict[str, Array] = {}

    def look_up(name: str | Call) -> Numbers:
        if isinstance(name, Call):
            return _by_stop(run, along) if along and Term.of(name) == along else _read(run, name)
        if is_date(name):
            return float(run.study.timeline._on_clock("A time in an outcome", name))
        if name == "after()":
            raise InputError("after() changes over the run, so it belongs inside peak or integral.")
        if name in values:
            return values[name]
        if name in run.study.parameters:
            return jnp.reshape(run.study.parameters[name], ())
        return run.measures()[name]

    for name, definition in outcomes.items():
        if isinstance(definition, str):
            value = jnp.asarray(outcomes.texts[name].value(look_up), float)
        else:
            value = _single_number(name, definition(run))
        values[name] = jnp.where(run.ok, value, jnp.nan)
    return values


def _single_number(name: str, value: Numbers) -> Scalar:
    is_number = hasattr(value, "dtype") or isinstance(value, int | float)
    if not is_number or jnp.size(value) != 1:
        raise InputError(f"outcomes.{name} must give a single number; got {brief(value)}.")
    return jnp.asarray(value, float).reshape(())


def _by_stop(run: AbstractRun, term: Term) -> Float[Array, " stop"]:
    """A stop at which no time has passed takes the lowest value of the others."""
    peaks = run._readings[term.key]
    is_empty = jnp.isneginf(peaks)
    return jnp.where(is_empty, jnp.where(is_empty, jnp.inf, peaks).min(), peaks)


def _read(run: AbstractRun, call: Call) -> Scalar:
    term = Term.of(call)
    timeline = run.study.timeline
    span = timeline.end - timeline._counted_from
    if term.function == "sum":
        return jnp.sum(run.study.get(term.subject.removesuffix(".*")))
    if term.function == "peak":
        return run._readings[term.key].max()
    if term.function not in OF_RULES:
        value = run._readings[term.key]
        return value / span if call.function == "mean" else value
    on = _levels(run, term)
    if term.function != "switches":
        return time_mean(run, on) * span
    # A decision at the very end changes nothing. A rule that starts on has switched once.
    changes = jnp.abs(jnp.diff(on, axis=0, prepend=0.0)).reshape(len(on), -1).sum(axis=1)
    times = run.decision_times
    return changes.sum(where=(timeline._counted_from <= times) & (times < timeline.end))


def _levels(run: AbstractRun, term: Term) -> Float[Array, "decision ..."]:
    """How far the rule is on, or else its cost or its tier, in the regions that the term is for."""
    by_rule = rules_on(run)
    if term.subject not in by_rule:
        raise InputError(f"{term.key} needs a rule that is on or off, such as a threshold rule.")
    on = by_rule[term.subject]
    if isinstance(run.study.policy[term.subject], Tiers) and term.function != "time_on":
        on = run.seen[f"{term.subject}_{COST if term.function == 'burden' else TIER}"]
    places = run.study._places
    if not term.labels or on.shape[1:][-1:] != (len(places.regions),):
        return on
    return on[..., jnp.array(sorted({places.find_region(label) or 0 for label in term.labels}))]
