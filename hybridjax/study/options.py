"""The default arguments that a study file gives to `simulate`, `sweep`, `fit` and the other tasks.

They ride along with a loaded study, which never looks at them, so that `fit(load("portugal"))`
needs no more.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from ..aliases import Options


@dataclass(frozen=True)
class TaskOptions:
    """A table of arguments for each task. JAX compares two of these by their `source` alone."""

    source: str = ""
    tables: Mapping[str, Options] = field(default_factory=dict, compare=False, repr=False)


class _HasOptions(Protocol):
    @property
    def _options(self) -> TaskOptions: ...


def options_for(study: _HasOptions, task: str, **given: object) -> Options:
    """The study file's table for the task, overridden by those arguments that are not `None`."""
    arguments = {name: value for name, value in given.items() if value is not None}
    return dict(study._options.tables.get(task, {})) | arguments
