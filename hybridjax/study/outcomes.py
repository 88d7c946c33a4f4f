"""Named numbers from a run, such as deaths or days of lockdown, as the user defines them."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..aliases import Numbers
from ..arrays import is_traced
from ..decisions.pooling import is_additive
from ..decisions.setting import CheckedStudy
from ..decisions.tiers import Tiers
from ..errors import InputError, brief, one_of, unknown
from ..models.expressions import RESERVED_WORDS, Call, Expression, Parsed, parsed
from ..models.model import hashable

MEASURES = ("final_infected", "peak_infected", "mean_infected", "cost")
"""Those that every run has. The text of an outcome may read them."""
OF_MEASURES = ("final", "peak", "mean", "integral")
OF_RULES = ("time_on", "switches", "burden")
_FUNCTIONS = (*OF_MEASURES, "count", *OF_RULES, "sum")
_KEY = r"(?:parameters|policy|initial|inputs|network|strata)(?:\.\w+)+(?:\.\*)?"
_KEYS = re.compile(rf"sum\(\s*({_KEY})\s*\)|(?<![\w.'\"])({_KEY})")
"""A study key by itself stands for the sum of its entries."""
_COLUMNS = {"error", "status", "seed", "name"}
"""Tables of scenarios and of replicates have these already."""

Definition: TypeAlias = str | Callable[[Any], Numbers]
"""Text, or a function of a `Result`."""


class Term(NamedTuple):
    """One number that an outcome's text reads off a run, such as `peak(I, north)`."""

    function: str
    subject: str
    """A measure's text, the name of a flow or a rule, or a study key."""
    labels: tuple[str, ...]
    """Of the regions and strata that it is for; all of them if there are none."""

    @classmethod
    def of(cls, call: Call) -> "Term":
        """A mean is read as an integral."""
        subject, *labels = call.arguments
        return cls("integral" if call.function == "mean" else call.function, subject, tuple(labels))

    @property
    def key(self) -> str:
        return f"{self.function}({', '.join([self.subject, *self.labels])})"


@dataclass(frozen=True, repr=False)
class Outcomes(Mapping[str, Definition]):
    """The definitions by name, in order."""

    definitions: tuple[tuple[str, Definition], ...] = ()
    names_kept: frozenset[str] = frozenset()
    """What outcomes that have been set aside read."""
    texts: dict[str, Parsed] = field(init=False, compare=False)
    terms: tuple[Term, ...] = field(init=False, compare=False)
    measures: dict[str, Expression] = field(init=False, compare=False)
    """By their text."""

    def __post_init__(self) -> None:
        texts = {}
        measures = {}
        for name, definition in self.definitions:
            if not isinstance(definition, str):
                continue
            try:
                quoted = _KEYS.sub(lambda key: f"sum('{key[1] or key[2]}')", definition)
                texts[name] = parsed(quoted, _FUNCTIONS)
                subjects = [call.arguments[0] for call in texts[name].calls if _is_of_measure(call)]
                measures |= {subject: Expression(subject) for subject in subjects}
            except InputError as error:
                raise InputError(f"outcomes.{name}: {error}") from None
        terms = dict.fromkeys(Term.of(call) for text in texts.values() for call in text.calls)
        vars(self).update(texts=texts, terms=tuple(terms), measures=measures)

    @classmethod
    def of(cls, given: Mapping[str, Definition] | None) -> "Outcomes":
        if isinstance(given, Outcomes):
            return given
        if not isinstance(given, Mapping | None):
            raise InputError(f"outcomes must be a dict of text by name; got {brief(given)}.")
        for name, definition in (given or {}).items():
            if not isinstance(name, str) or not name or name in _COLUMNS:
                raise InputError(f"An outcome cannot be called {brief(name)}: that name is taken.")
            if not isinstance(definition, str) and not callable(definition):
                raise InputError(
                    f'outcomes.{name} must be text such as "final(D)", or a function of a Result; '
                    f"got {brief(definition)}."
                )
        return cls(tuple((name, hashable(one)) for name, one in (given or {}).items()))

    def __getitem__(self, name: str) -> Definition:
        return dict(self.definitions)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self.definitions)

    def __len__(self) -> int:
        return len(self.definitions)

    def __repr__(self) -> str:
        return repr(dict(self.definitions))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Outcomes, (self.definitions, self.names_kept)

    @property
    def functions(self) -> list[Definition]:
        return [one for _, one in self.definitions if not isinstance(one, str)]

    @property
    def names_read(self) -> frozenset[str]:
        """The words in the texts that may be parameters."""
        names = {name for text in self.texts.values() for name in text.variables} - set(self)
        return self.names_kept.union(names, *(measure.names for measure in self.measures.values()))

    def needed_for(self, names: Collection[str]) -> "Outcomes":
        """Only these, and the earlier ones that they read."""
        needed = set(names)
        for name in reversed(list(self.texts)):
            if name in needed:
                needed.update(self.texts[name].variables)
        kept = tuple(pair for pair in self.definitions if pair[0] in needed)
        return Outcomes(kept, self.names_read)

    def of_kind(self, function: str) -> list[Term]:
        return [term for term in self.terms if term.function == function]

    def _reads(self, parameter: str) -> bool:
        is_summed = any(parameter in term.subject.split(".") for term in self.of_kind("sum"))
        return bool(self.functions) or parameter in self.names_read or is_summed

    def _check(self, study: CheckedStudy) -> None:
        earlier: list[str] = []
        for name in self:
            text = self.texts.get(name)
            try:
                for variable in text.variables if text else ():
                    _check_variable(study, variable, earlier)
                for call in text.calls if text else ():
                    self._check_term(study, Term.of(call))
            except InputError as error:
                raise InputError(f"outcomes.{name}: {error}") from None
            earlier.append(name)

    def _check_term(self, study: CheckedStudy, term: Term) -> None:
        if term.function == "sum":
            if not hasattr(study.get(term.subject.removesuffix(".*")), "dtype"):
                raise InputError(f"{term.subject} is no number, and no list of numbers.")
            return
        if term.function in OF_RULES:
            rule = study.policy[one_of("rule", term.subject, study.policy.names)]
            if term.function == "burden" and not isinstance(rule, Tiers):
                raise InputError(f"{term.key} needs tiers with costs. Use time_on({term.subject}).")
            for label in term.labels:
                study._places.region(label)
            return
        if not study._has_compartments:
            raise InputError(f"{term.key} needs a compartment Model. Give a function of a Result.")
        study._places.covered_by(term.labels)
        if term.function == "count":
            study._check_countable(term.subject)
            return
        measure = self.measures[term.subject]
        known = [*study.model.compartments, *study._starting_parameters(), *study.inputs]
        for name in measure.names.difference(known, RESERVED_WORDS):
            raise unknown("compartment or parameter", name, known)
        for flow, window in measure.incidences:
            study._check_countable(flow)
            if window is not None and term.function == "integral":
                raise InputError(f"A window cannot be integrated. Use count({flow}).")
        if term.function != "final" and any(rule._lives_interval for rule in study.policy.rules):
            raise InputError(
                f"{term.key} follows the solution between recorded times, and a town has none. "
                "Give a function of a Result."
            )
        if any(rule._carries_travel for rule in study.policy.rules):
            raise InputError(
                f"{term.key} would leave out the people on flights. Give a function of a Result, "
                "such as lambda result: result.total().max()."
            )

    def _concerns(self, study: CheckedStudy) -> Iterator[str]:
        if not self.measures or is_traced(study):
            return
        parameters = study._values_at(float(study.timeline.start))
        for text, measure in self.measures.items():
            may_differ = measure.names.intersection(parameters)
            if may_differ and not is_additive(measure, study.model, study.shape, parameters, True):
                yield (
                    f"In an outcome, {text} has parameters that differ from place to place, and is "
                    "no sum over the places, so it has no clear meaning. Write it as a sum of "
                    "counts times parameters, which may be divided by N."
                )


def _is_of_measure(call: Call) -> bool:
    return call.function in OF_MEASURES


def _check_variable(study: CheckedStudy, name: str, earlier: list[str]) -> None:
    if name in earlier or name == "pi":
        return
    compartments = study.model.compartments if study._has_compartments else ()
    if name in compartments or name in RESERVED_WORDS or name in study.inputs:
        raise InputError(f"{name} changes over the run. Write final({name}) or peak({name}).")
    if name in MEASURES and name not in study.parameters and study._has_compartments:
        return
    one_of("earlier outcome or parameter", name, [*earlier, *study.parameters])
    if np.size(study.parameters[name]) > 1:
        raise InputError(f"{name} differs from place to place, so it belongs inside a function.")
