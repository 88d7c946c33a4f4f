"""Rules composed in order."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx

from ..errors import InputError, brief, one_of, unknown
from .rule import AbstractRule, AbstractSwitchable, DecisionFunction, FunctionRule

RuleLike: TypeAlias = AbstractRule | DecisionFunction
PolicyLike: TypeAlias = "Policy | RuleLike | Sequence[Policy | RuleLike] | None"
NamedRule: TypeAlias = Any
"""A rule that is looked up by name. Its class, and so its attributes, are known only then."""


class Policy(AbstractSwitchable):
    """Named rules, applied in order: each sees the parameters as the one before left them.

    A rule given by position is named after its class, so `Policy(Protection(0.02, 0.1))` has the
    attribute `protection` and the key `policy.protection.threshold`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    rules: tuple[AbstractRule, ...]

    __getattribute__ = object.__getattribute__  # as for a rule

    def __init__(self, *rules: "RuleLike | Policy", **named: RuleLike) -> None:
        found: dict[str, AbstractRule] = {}
        for given in rules:
            pairs = given.items() if isinstance(given, Policy) else [_with_name(given)]
            for stem, rule in pairs:
                found[_free_name(stem, {*found, *named})] = rule
        for name, given in named.items():
            _, found[name] = _with_name(given)
        self.names = tuple(found)
        self.rules = tuple(found.values())

    def items(self) -> list[tuple[str, AbstractRule]]:
        """Each rule with its name, in order."""
        return list(zip(self.names, self.rules, strict=True))

    def __getitem__(self, name: str) -> NamedRule:
        return self.rules[self.names.index(one_of("rule", name, self.names, "policy."))]

    def __getattr__(self, name: str) -> NamedRule:
        names = self.__dict__.get("names", ())
        if name not in names:
            raise AttributeError(str(unknown("rule", name, names)))
        return self[name]

    def replace(self, **rules: RuleLike | None) -> "Policy":
        """A copy with these rules replaced, added at the end, or (given `None`) removed."""
        merged = dict(self.items()) | rules
        return Policy(**{name: rule for name, rule in merged.items() if rule is not None})

    def _changes(self) -> set[str] | None:
        """The parameters that the rules change; `None` if only running them would tell."""
        changed: set[str] = set()
        for rule in self.rules:
            names = rule._changes()
            if names is None:
                return None
            changed.update(names)
        return changed


def as_policy(policy: PolicyLike) -> Policy:
    if isinstance(policy, Policy):
        return policy
    if policy is None:
        return Policy()
    if isinstance(policy, list | tuple):
        return Policy(*policy)
    return Policy(policy)  # pyright: ignore[reportArgumentType]


def _with_name(rule: RuleLike) -> tuple[str, AbstractRule]:
    if isinstance(rule, AbstractRule):
        return type(rule).__name__.lower(), rule
    if not callable(rule):
        raise InputError(f"A policy is made of rules or functions G(t, x, p); got {brief(rule)}.")
    return "rule", FunctionRule(rule)


def _free_name(stem: str, taken: set[str]) -> str:
    """`when`, or else `when2`, `when3` and so on."""
    name, count = stem, 1
    while name in taken:
        count += 1
        name = f"{stem}{count}"
    return name
