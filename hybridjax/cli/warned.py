"""A command's warnings: shown once on standard error, and kept for its summary and report."""

import contextlib
import sys
import traceback
import warnings
from collections.abc import Iterator

from ..cache import remove_damaged_entry
from ..notes import ResultWarning

_messages: list[str] = []


@contextlib.contextmanager
def listening() -> Iterator[None]:
    forget()
    with warnings.catch_warnings():
        warnings.simplefilter("always", ResultWarning)
        warnings.showwarning = _show
        yield


def so_far() -> list[str]:
    return list(_messages)


def forget() -> None:
    _messages.clear()


def _show(
    warning: Warning | str, category: type[Warning], file: str, line: int, *_: object, **__: object
) -> None:
    message = str(warning)
    if remove_damaged_entry(message) or message in _messages:
        return
    if issubclass(category, ResultWarning):
        _messages.append(message)
    if message in _messages or (category is UserWarning and _is_raised_by_us()):
        print(f"hybridjax: warning: {message}", file=sys.stderr)
    else:  # a library's says nothing of the result, and is shown under its own name
        sys.stderr.write(warnings.formatwarning(message, category, file, line))


def _is_raised_by_us() -> bool:
    """A warning's own file does not tell, since a library points its warnings at its caller."""
    stack = traceback.walk_stack(sys._getframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    raiser = next(name for name in modules if name not in {__name__, "warnings", "_py_warnings"})
    return raiser.startswith("hybridjax.")
