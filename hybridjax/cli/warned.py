"""A command's warnings: shown once on standard error, and kept for its summary and report."""

import contextlib
import sys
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
        print(f"hybridjax: warning: {message}", file=sys.stderr)
        _messages.append(message)
    else:  # a library's says nothing of the result, and is shown under its own name
        sys.stderr.write(warnings.formatwarning(message, category, file, line))
