"""Rates written as text, such as `beta * S * I / N`. A small parser reads them, never `eval`."""

import math
import operator
import re
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..aliases import Numbers
from ..arrays import is_date, positive
from ..errors import InputError, brief, one_of
from .views import Compartments, Parameters

MAX_LENGTH = 2000
MAX_DEPTH = 40
RESERVED_WORDS = ("N", "t", "pi", "infected", "prevalence")
"""In a rate's text, these are never parameters."""

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<date> (?:1[5-9]|2[0-9])[0-9]{2} - [0-9]{1,2} - [0-9]{1,2} (?![\w.]) )
        | (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][+-]?[0-9]+)? )
        | (?P<name> [^\W\d_]\w* )
        | (?P<symbol> \*\*|\S )
    )""",
    re.VERBOSE,
)
_OTHER_DATE = re.compile(
    r"after\s*\(\s*((?:19|20)\d\d(?:(?:/\d\d?){2}|-[01]\d)|\d\d?([/-])\d\d?\2(?:19|20)\d\d)\s*\)"
)
"""A step at a date in another form, which would pass for arithmetic."""
_OF_THE_STATE = ["mixed", "after", "total"]
"""These need the state's strata, or its time."""
_OF_ONE_ARGUMENT = ["exp", "log", "sqrt", "sin", "cos", "tanh", "abs", *_OF_THE_STATE]
_FUNCTIONS = {name: (name, 1) for name in _OF_ONE_ARGUMENT}
"""The name that NumPy has for each, and how many arguments it takes."""
_FUNCTIONS |= {"min": ("minimum", 2), "max": ("maximum", 2)}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Call(NamedTuple):
    """A function whose arguments are kept as text, such as `incidence(S->I, 7)`."""

    function: str
    arguments: tuple[str, ...]


LookUp = Callable[[str | Call], Numbers]
"""From a name, a date as it is written, or a call."""
Node = Callable[[LookUp], Numbers]
"""A piece of an expression: its value, given a way to look names up."""


class Parsed(NamedTuple):
    value: Node
    variables: tuple[str, ...]
    calls: tuple[Call, ...]
    dates: tuple[str, ...]


def parsed(text: str, quoting: Collection[str] = ()) -> Parsed:
    """`quoting` are more functions, whose calls are looked up as names are."""
    parser = _Parser(text, quoting)
    value = parser.whole()
    variables = tuple(dict.fromkeys(parser.variables))
    return Parsed(value, variables, tuple(parser.calls), tuple(parser.dates))


@dataclass(frozen=True)
class Expression:
    """A rate `(x, p)` from text. A name is a compartment, a reserved word or a parameter."""

    text: str
    _parsed: Parsed = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_parsed", parsed(self.text, ["incidence"]))
        for call in self._parsed.calls:
            _flow_and_window(call)

    @property
    def names(self) -> set[str]:
        """The words in the text, other than functions and flows."""
        return set(self._parsed.variables)

    @property
    def dates(self) -> tuple[str, ...]:
        return self._parsed.dates

    @property
    def incidences(self) -> list[tuple[str, float | None]]:
        """The flows that it asks for, each with its window."""
        return [_flow_and_window(call) for call in self._parsed.calls]

    def __call__(self, x: Compartments, p: Parameters) -> Numbers:
        def look_up(name: str | Call) -> Numbers:
            if isinstance(name, Call):
                return x._incidence(*_flow_and_window(name))
            if is_date(name):
                return float(x._clock.on_clock(f"A time in {brief(self.text)}", name))
            if name == "total()":
                return x._over_strata
            if name in {"N", "t", "mixed()", "after()", "infected", "prevalence"}:
                return getattr(x, name.removesuffix("()"))
            return x[name] if name in x else p[name]

        return self._parsed.value(look_up)


def _flow_and_window(call: Call) -> tuple[str, float | None]:
    flow, *rest = call.arguments
    if len(rest) > 1:
        raise InputError("incidence takes a flow and perhaps a window, as in incidence(cases, 7).")
    if not rest:
        return flow, None
    subject = f"The window of incidence({flow})"
    return flow, float(positive(subject, constant(subject, rest[0])))


def constant(name: str, text: str) -> float:
    """The value of text such as `1/27`."""

    def refuse(_: str | Call) -> Numbers:
        raise InputError("not a constant")

    try:
        return float(parsed(text).value(refuse))
    except InputError:
        raise InputError(
            f'{name} must be a number, or arithmetic such as "1/27"; got {brief(text)}.'
        ) from None


def _applied(function: Callable[..., Numbers], *values: Numbers) -> Numbers:
    """Constants stay Python floats, which suit any precision, but overflow as arrays do."""
    if not all(type(value) is float for value in values):
        return function(*values)
    with np.errstate(all="ignore"):
        return float(function(*map(np.float64, values)))


def _power(base: Numbers, exponent: Numbers) -> Numbers:
    small_integer = isinstance(exponent, float) and abs(exponent) < 100 and exponent.is_integer()
    return base ** (int(exponent) if small_integer else exponent)


def _call(name: str, *values: Numbers) -> Numbers:
    library = np if all(type(value) is np.float64 for value in values) else jnp
    return getattr(library, name)(*values)


class _Parser:
    """Recursive descent: sum > product > signed > power > atom."""

    def __init__(self, text: str, quoting: Collection[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"An expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
            )
        if other := _OTHER_DATE.search(text):
            raise InputError(f"In {brief(text)}, write the date {other[1]} as YYYY-MM-DD.")
        self.text = text
        self.tokens = deque(_TOKEN.finditer(text))
        self.depth = 0
        self.quoting = quoting
        self.variables: list[str] = []
        self.calls: list[Call] = []
        self.dates: list[str] = []

    def whole(self) -> Node:
        node = self.sum()
        if self.tokens:
            raise self.error("an operator")
        return node

    def error(self, expected: str) -> InputError:
        found = "the end"
        if self.tokens:
            token = self.tokens[0]
            found = f"{token.group().strip()!r} at character {token.end()}"
        message = f"Cannot read the expression {brief(self.text)}: expected {expected}"
        compares = self.tokens and self.tokens[0]["symbol"] in {"<", ">"}
        advice = " Text has no comparisons. For a step in time, write after(TIME)." * bool(compares)
        return InputError(f"{message}, found {found}.{advice}")

    def take(self, *symbols: str) -> str | None:
        """The next token, if it is one of these."""
        if self.tokens and self.tokens[0]["symbol"] in symbols:
            return self.tokens.popleft()["symbol"]
        return None

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        first = operand()
        rest = []
        while symbol := self.take(*symbols):
            rest.append((_OPERATORS[symbol], operand()))

        def evaluate(names: LookUp) -> Numbers:
            value = first(names)
            for function, node in rest:
                value = _applied(function, value, node(names))
            return value

        return evaluate if rest else first

    def sum(self) -> Node:
        return self.chain(self.product, "+", "-")

    def product(self) -> Node:
        return self.chain(self.signed, "*", "/")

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
        if self.tokens and self.tokens[0]["date"]:
            return self.date()
        if len(self.tokens) > 1 and self.tokens[1]["date"] and (quote := self.take("'", '"')):
            node = self.date()
            if not self.take(quote):
                raise self.error("a closing quote")
            return node
        if not self.tokens or self.tokens[0]["symbol"]:
            raise self.error("a number or a name")
        digits, name = self.tokens.popleft().group("number", "name")
        if name == "pi":
            self.variables.append(name)
        if digits or name == "pi":
            value = float(digits or math.pi)
            return lambda _: value
        if self.take("("):
            one_of("function", name, [*self.quoting, *_FUNCTIONS])
            return self.quoted(name) if name in self.quoting else self.call(name)
        if name == "mixed":
            raise self.error("'(' after mixed")
        self.variables.append(name)
        return lambda names: names(name)

    def date(self) -> Node:
        parts = self.tokens.popleft()["date"].split("-")
        date = "-".join(part.zfill(2) for part in parts)
        self.dates.append(date)
        return lambda names: names(date)

    def quoted(self, function: str) -> Node:
        arguments = [self.raw()]
        while self.take(","):
            arguments.append(self.raw())
        call = Call(function, tuple(arguments))
        self.calls.append(call)
        return self.closed(lambda names: names(call))

    def raw(self) -> str:
        """One argument as it is written, or what stands between its quotes."""
        quote = self.take("'", '"')
        ends = {quote} if quote else {",", ")"}
        taken = []
        depth = 0
        while self.tokens and (depth or self.tokens[0]["symbol"] not in ends):
            token = self.tokens.popleft()
            taken.append(token.group())
            if not quote:
                depth += (token["symbol"] == "(") - (token["symbol"] == ")")
        if not taken:
            raise self.error("an argument")
        if quote and not self.take(quote):
            raise self.error("a closing quote")
        return "".join(taken).strip()

    def call(self, name: str) -> Node:
        function, count = _FUNCTIONS[name]
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        if len(arguments) != count:
            raise InputError(
                f"{name} takes {count} argument(s) in the expression {brief(self.text)}."
            )
        if name in _OF_THE_STATE:
            return self.closed(lambda names: names(f"{name}()")(arguments[0](names)))
        applied = partial(_applied, partial(_call, function))
        return self.closed(lambda names: applied(*(node(names) for node in arguments)))

    def closed(self, node: Node) -> Node:
        if not self.take(")"):
            raise self.error("')'")
        return node
