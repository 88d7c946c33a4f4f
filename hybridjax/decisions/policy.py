"""Rules composed in order."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from ..errors import InputError, brief, one_of, unknown
from .rule import AbstractRule, FunctionRule, Switchable

RuleLike = AbstractRule | Callable[..., Any]


class Policy(Switchable):
    """Named rules, applied in order: each sees the parameters as the one before left them.

    A rule given by position is named after its class, so `Policy(Protection(0.02, 0.1))` has the
    attribute `protection` and the key `policy.protection.threshold`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    rules: tuple[AbstractRule, ...]

    __getattribute__ = object.__getattribute__  # as for `Study`

    def __init__(self, *rules: "RuleLike | Policy", **named: RuleLike) -> None:
        found: dict[str, AbstractRule] = {}
        for given in rules:
            for stem, rule in given.items() if isinstance(given, Policy) else [_with_name(given)]:
                name, count = stem, 1
                while name in found or name in named:
                    count += 1
                    name = f"{stem}{count}"
                found[name] = rule
        found |= {name: _with_name(rule)[1] for name, rule in named.items()}
        self.names, self.rules = tuple(found), tuple(found.values())

    def items(self) -> list[tuple[str, AbstractRule]]:
        """Each rule with its name, in order."""
        return list(zip(self.names, self.rules, strict=True))

    def __getitem__(self, name: str) -> Any:
        return self.rules[self.names.index(one_of("rule", name, self.names, "policy."))]

    def __getattr__(self, name: str) -> Any:
        names = self.__dict__.get("names", ())
        if name not in names:
            raise AttributeError(str(unknown("rule", name, names)))
        return self[name]

    def replace(self, **rules: RuleLike | None) -> "Policy":
        """A copy with these rules replaced, added at the end, or (given `None`) removed."""
        return Policy(
            **{
                name: rule
                for name, rule in (dict(self.items()) | rules).items()
                if rule is not None
            }
        )


def _with_name(rule: Any) -> tuple[str, AbstractRule]:
    if isinstance(rule, AbstractRule):
        return type(rule).__name__.lower(), rule
    if not callable(rule):
        raise InputError(f"A policy is made of rules or functions G(t, x, p); got {brief(rule)}.")
    return "rule", FunctionRule(rule)


def as_policy(policy: Any) -> Policy:
    if isinstance(policy, Policy):
        return policy
    if policy is None:
        return Policy()
    return Policy(*policy) if isinstance(policy, list | tuple) else Policy(policy)
