"""Warnings about a study or a result.

The command line also puts each one in the summary and the report.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

_silent = ContextVar("silent", default=False)
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


class ResultWarning(RuntimeWarning):
    """The computation went on, but its result may not mean what the user expects."""


class Guess(str):
    """A note on what was inferred from the data. It names the rows, and an option to settle it."""


def warn_of_guesses(notes: Iterable[str], most: int = 5) -> None:
    guesses = list(dict.fromkeys(note for note in notes if isinstance(note, Guess)))
    for guess in guesses[:most]:
        warn(str(guess))
    if len(guesses) > most:
        warn(f"There are {len(guesses) - most} more such warnings on the same data.")


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if _silent.get():
        return
    if (heard := _heard.get()) is not None:
        heard.append(message)
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and _is_library(frame.f_globals.get("__name__", "")):
        level += 1
        frame = frame.f_back
    warnings.warn(message, ResultWarning, stacklevel=level)


def _is_library(module: str) -> bool:
    package, _, _ = module.partition(".")
    return package in {"hybridjax", "equinox", "jax", "dataclasses", "contextlib"}


@contextlib.contextmanager
def noted() -> Iterator[list[str]]:
    """The warnings so far, for a result that repeats them. They are given as usual."""
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """For the trial runs inside a task, which the user did not ask for and will not see."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)
