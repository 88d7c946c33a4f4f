"""Checked numeric input.

Concrete input is kept as NumPy float64, so building a study neither starts JAX's backend nor
loses precision. Traced input has no values to check, and passes through.
"""

import datetime
import math
import operator
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from .aliases import ArrayLibrary, Numbers, NumbersLike, PyTree
from .errors import InputError, brief


def is_traced(tree: PyTree) -> bool:
    if isinstance(tree, np.ndarray | float):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def library_for(tree: PyTree) -> ArrayLibrary:
    """NumPy, unless something in the tree is traced."""
    return jnp if is_traced(tree) else np


def added(terms: Iterable[Numbers]) -> Numbers:
    """Their sum. Python's would start from a zero, which XLA then adds at every step."""
    return reduce(operator.add, terms)


def computed_once(value: Numbers) -> Numbers:
    """The same numbers, for a small array that a large one is made from.

    XLA would compute it again for each entry of the large one, unless it ends in a dear operation
    such as this division by 1. Before JAX 0.12 the CPU compiler ignores `optimization_barrier`.
    """
    return value / jnp.where(jnp.isnan(value), 2.0, 1.0)


def tiny() -> float:
    """A positive number too small to matter, whose inverse square is still finite."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.25


def numbers(name: str, value: NumbersLike, lower: float = 0.0, upper: float = math.inf) -> Numbers:
    """`value` as an array of finite floats within the bounds, or an error that names it."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: {brief(value)}.") from None
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise InputError(f"{name} must be a number or a list of numbers; got {brief(value)}.")
    array = array.astype(np.float64)
    _check_range(name, array, lower, upper)
    return array


def _check_range(name: str, array: np.ndarray, lower: float, upper: float) -> None:
    least = float(array.min())
    most = float(array.max())
    if not (math.isfinite(least) and math.isfinite(most)):
        bad = "NaN" if np.isnan(array).any() else "infinity"
        raise InputError(f"{name} must be finite; got {bad}.")
    if least < lower or most > upper:
        outlier = least if least < lower else most
        raise InputError(f"{name} must {_range_in_words(lower, upper)}; got {outlier:g}.")


def _range_in_words(lower: float, upper: float) -> str:
    if upper != math.inf:
        return f"lie in [{lower:g}, {upper:g}]"
    return "not be negative" if lower == 0 else f"be at least {lower:g}"


def number(name: str, value: NumbersLike, lower: float = 0.0, upper: float = math.inf) -> Numbers:
    """Like `numbers`, for a single one."""
    array = numbers(name, value, lower, upper)
    if array.ndim:
        raise InputError(f"{name} must be a single number; got {brief(value)}.")
    return array


def positive(name: str, value: NumbersLike) -> Numbers:
    array = number(name, value, -math.inf)
    if not is_traced(array) and array <= 0:
        raise InputError(f"{name} must be above 0; got {array:g}.")
    return array


def whole(name: str, value: NumbersLike, lower: int = 1, upper: int = 2**31 - 1) -> int:
    checked = float(number(name, value, lower, upper))
    if not checked.is_integer():
        raise InputError(f"{name} must be a whole number; got {checked:g}.")
    return int(checked)


def is_date(value: object) -> bool:
    """Whether it is one, or text that looks like one."""
    is_text = isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value) is not None
    return is_text or isinstance(value, datetime.date | np.datetime64)


def has_dates(value: object) -> bool:
    """Whether it is a date, or a list, an array or a dict with one in it."""
    if isinstance(value, Mapping):
        return any(map(has_dates, value.values()))
    if isinstance(value, list | tuple):
        return any(type(entry) is not float and has_dates(entry) for entry in value)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind in {"O", "U"}:
        return any(map(is_date, np.ravel(np.asarray(value))))
    return kind == "M" or is_date(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false; got {brief(value)}.")
    return bool(value)


def increasing(name: str, value: NumbersLike, at_least: int = 1) -> Numbers:
    """A strictly increasing list of times."""
    times = numbers(name, value, -math.inf)
    if times.ndim != 1 or len(times) < at_least:
        raise InputError(f"{name} must be a list of {at_least} or more times; got {brief(value)}.")
    if not is_traced(times) and (np.diff(times) <= 0).any():
        at = int(np.argmax(np.diff(times) <= 0))
        raise InputError(
            f"{name} must be increasing, but {times[at]:g} is followed by {times[at + 1]:g}."
        )
    return times


def distinct_names(kind: str, names: object) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{kind} must be a list of names; got {brief(names)}.")
    texts = tuple(str(name) for name in names)
    if not texts:
        raise InputError(f"{kind} is empty.")
    if len(set(texts)) < len(texts):
        twice = next(a for a, b in pairwise(sorted(texts)) if a == b)
        raise InputError(f"{kind} names {brief(twice)} twice.")
    return texts


def interval(name: str, given: str | NumbersLike) -> tuple[float, float]:
    """A pair of numbers, or the text `LO:HI`."""
    message = f"The range of {name} must be LO:HI with LO below HI; got {brief(given)}."
    try:
        ends = [float(part) for part in given.split(":")] if isinstance(given, str) else given
        lower, upper = numbers(name, ends, -math.inf)
    except (ValueError, TypeError):
        raise InputError(message) from None
    if np.ndim(lower) or not lower < upper:
        raise InputError(message)
    return float(lower), float(upper)
