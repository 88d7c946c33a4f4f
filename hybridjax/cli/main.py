"""Parse the command line, run the command, and turn errors into exit statuses."""

import gc
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from ..errors import ComputationError, InputError, reporting_memory
from . import warned
from .parser import build_parser


def program() -> NoReturn:
    """The command as a process of its own."""
    # Importing and tracing make millions of lasting objects. Searching them for cycles, as they are
    # made and again at exit, takes a sixth of a short command.
    gc.set_threshold(1_000_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """0 when done, 2 for bad input, and 1 when the computation failed."""
    options = build_parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    try:
        with warned.listening(), reporting_memory():
            _run(options)
        sys.stdout.flush()
    except (InputError, ComputationError) as error:
        print(f"hybridjax: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, ComputationError) else 2
    except KeyboardInterrupt:
        print("hybridjax: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as when piped into `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(options: Namespace) -> None:
    """Only the chosen command's module is imported."""
    module_name, _, function_name = options.run.partition(".")
    module = import_module(f"{__package__}.{module_name}")
    getattr(module, function_name)(options)
