"""Rates written as text, such as `beta * S * I / N`. A small parser reads them; nothing is `eval`ed."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..errors import InputError, brief, one_of
from .views import Compartments, Parameters

MAX_LENGTH = 2000
MAX_DEPTH = 40

_TOKEN = re.compile(
    r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([^\W\d_]\w*)|(\*\*|\S))"
)
_FUNCTIONS = {
    **{
        name: (name, 1)
        for name in ["exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "mixed", "after"]
    },
    "min": ("minimum", 2),
    "max": ("maximum", 2),
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

Node = Callable[[Callable[[str], Any]], Any]
"""A piece of an expression: its value, given a way to look names up."""


@dataclass(frozen=True)
class Expression:
    """A rate `(x, p) -> people per unit of time`. A name is a compartment, `N`, `t`, `pi` or a parameter."""

    text: str
    _root: Node = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_root", _Parser(self.text).whole())

    @property
    def names(self) -> set[str]:
        """The words in the text."""
        return {token[2] for token in _TOKEN.finditer(self.text) if token[2]}

    def __call__(self, x: Compartments, p: Parameters) -> Any:
        def look_up(name: str) -> Any:
            if name in {"N", "t", "mixed()", "after()", "infected", "prevalence"}:
                return getattr(x, name.removesuffix("()"))
            return x[name] if name in x else p[name]

        return self._root(look_up)


def constant(name: str, text: str) -> float:
    """The value of text such as `1/27`."""

    def refuse(_: str) -> Any:
        raise InputError("not a constant")

    try:
        return float(_Parser(text).whole()(refuse))
    except InputError:
        raise InputError(
            f'{name} must be a number, or arithmetic such as "1/27"; got {brief(text)}.'
        ) from None


def _applied(function: Callable[..., Any], *values: Any) -> Any:
    """Constants stay Python floats, which suit any precision, but overflow as arrays do."""
    if not all(type(value) is float for value in values):
        return function(*values)
    with np.errstate(all="ignore"):
        return float(function(*map(np.float64, values)))


def _power(base: Any, exponent: Any) -> Any:
    small_integer = isinstance(exponent, float) and abs(exponent) < 100 and exponent.is_integer()
    return base ** (int(exponent) if small_integer else exponent)


def _named_function(name: str) -> Callable[..., Any]:
    return lambda *values: getattr(np if all(type(v) is np.float64 for v in values) else jnp, name)(
        *values
    )


class _Parser:
    """Recursive descent: sum > product > signed > power > atom."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"An expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
            )
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))[::-1]
        self.depth = 0

    def whole(self) -> Node:
        node = self.sum()
        if self.tokens:
            raise self.error("an operator")
        return node

    def error(self, expected: str) -> InputError:
        found = "the end"
        if self.tokens:
            found = f"{self.tokens[-1][0].strip()!r} at character {self.tokens[-1].end()}"
        return InputError(
            f"Cannot read the expression {brief(self.text)}: expected {expected}, found {found}."
        )

    def take(self, *symbols: str) -> str | None:
        return self.tokens.pop()[3] if self.tokens and self.tokens[-1][3] in symbols else None

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        first, rest = operand(), []
        while symbol := self.take(*symbols):
            rest.append((_OPERATORS[symbol], operand()))

        def evaluate(names: Callable[[str], Any]) -> Any:
            value = first(names)
            for function, node in rest:
                value = _applied(function, value, node(names))
            return value

        return evaluate if rest else first

    def sum(self) -> Node:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(
                f"The expression {brief(self.text)} is nested more than {MAX_DEPTH} deep."
            )
        sign = self.take("+", "-")
        node = self.signed() if sign else self.power()
        self.depth -= 1
        return (lambda names: -node(names)) if sign == "-" else node

    def power(self) -> Node:
        base = self.atom()
        if not self.take("^", "**"):
            return base
        exponent = self.signed()
        return lambda names: _applied(_power, base(names), exponent(names))

    def atom(self) -> Node:
        if self.take("("):
            return self.closed(self.sum())
        if not self.tokens or self.tokens[-1][3]:
            raise self.error("a number or a name")
        digits, name, _ = self.tokens.pop().groups()
        if digits or name == "pi":
            value = float(digits or math.pi)
            return lambda _: value
        if self.take("("):
            return self.call(one_of("function", name, _FUNCTIONS))
        if name == "mixed":
            raise self.error("'(' after mixed")
        return lambda names: names(name)

    def call(self, name: str) -> Node:
        function, count = _FUNCTIONS[name]
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        if len(arguments) != count:
            raise InputError(
                f"{name} takes {count} argument(s) in the expression {brief(self.text)}."
            )
        if name in {"mixed", "after"}:  # these need the state's contacts, or its time
            return self.closed(lambda names: names(f"{name}()")(arguments[0](names)))
        return self.closed(
            lambda names: _applied(_named_function(function), *(node(names) for node in arguments))
        )

    def closed(self, node: Node) -> Node:
        if not self.take(")"):
            raise self.error("')'")
        return node
