"""The package's two errors, and help with wording them. Imports nothing heavy."""

import contextlib
import difflib
import errno
import importlib.util
from collections.abc import Iterable, Iterator
from itertools import islice

_SIGNS_OF_NO_MEMORY = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "Cannot allocate memory")


class InputError(ValueError):
    """A value, name or file that hybridjax cannot use. The message names the cause."""


class ComputationError(RuntimeError):
    """The input was valid, but the computation gave no usable result."""


class OutOfMemory(ComputationError, MemoryError):
    """The computation needs more memory than the process may use."""


class TooLarge(OutOfMemory, InputError):
    """The same, known from the input before any work is done."""


@contextlib.contextmanager
def reporting_memory() -> Iterator[None]:
    """Turn each library's way of running out of memory into `OutOfMemory`. Also a decorator."""
    try:
        yield
    except (InputError, ComputationError):
        raise
    except Exception as error:
        if not _is_out_of_memory(error):
            raise
        raise OutOfMemory(
            "The computation ran out of memory. Use fewer regions, recorded times, scenarios or "
            "workers, or let the process have more memory."
        ) from error


def _is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, ImportError):
        return "failed to map segment" in str(error)
    if isinstance(error, MemoryError):
        return True
    # XLA has no class for it, and changes the status code when the failure surfaces in a later
    # computation.
    if isinstance(error, RuntimeError | ValueError):
        return any(sign in str(error) for sign in _SIGNS_OF_NO_MEMORY)
    return False


def brief(value: object, limit: int = 80) -> str:
    """`repr`, on one line and cut short."""
    text = " ".join(repr(value).split())
    return text if len(text) <= limit else text[: limit - 3] + "..."


def listing(names: Iterable[object], limit: int = 15) -> str:
    items = [str(name)[:60] for name in names]
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def unknown(kind: str, name: object, known: Iterable[str], prefix: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower()[:100], islice(by_lower, 20_000), n=1)
    hint = f" Did you mean {prefix + by_lower[nearest[0]]!r}?" if nearest else ""
    choices = f" Known: {listing(by_lower.values())}." if by_lower else ""
    return InputError(f"Unknown {kind} {brief(prefix + str(name))}.{hint}{choices}")


def one_of(kind: str, name: object, known: Iterable[str], prefix: str = "") -> str:
    """`name`, if it is among `known`."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known, prefix)
    return name


def needs_extra(module: str, extra: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"{purpose} needs the extra {extra!r}. In the hybridjax folder, run: "
            f"pip install '.[{extra}]'"
        )
