"""Which variables from outside itself a function reads."""

import dis
import re
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

_TALLY = re.compile(
    r"\.append "  # calls.append(...)
    r"|constant \+= "  # calls += 1
    r"|constant COPY COPY \[\] constant \+= "  # calls[0] += 1
    r"|COPY \.\w+ constant \+= "  # calls.count += 1
)
"""What follows a variable that is only added to.

It changes at each trace, and cannot change the result.
"""
_LONGEST_TALLY = 6
_NOT_READS = re.compile(r"STORE_|DELETE_|MAKE_CELL|IMPORT_FROM|LOAD_(CLOSURE|METHOD|\w*ATTR)")
"""Any other instruction that names a variable is taken to read it, as a later Python's may."""


class Variables(NamedTuple):
    globals: tuple[str, ...]
    enclosed: frozenset[str]
    imports: tuple[str, ...]
    attributes: frozenset[str]
    """Every name that may follow a dot."""


@lru_cache(maxsize=1024)
def variables_read(code: CodeType) -> Variables:
    """By this code, and by the functions and comprehensions inside it."""
    globals_: set[str] = set()
    enclosed: set[str] = set()
    imports: set[str] = set()
    attributes: set[str] = set()
    for block in _blocks(code):
        attributes.update(block.co_names)
        # Any text may be given to `getattr`.
        attributes.update(text for text in block.co_consts if isinstance(text, str))
        for step in _steps_without_tallies(block):
            if _NOT_READS.match(step.opname):
                continue
            if step.opname == "IMPORT_NAME":
                imports.add(step.argval)
            elif step.opcode in dis.hasname:
                globals_.add(step.argval)
            elif step.opcode in dis.hasfree:
                enclosed.add(step.argval)
    return Variables(
        globals=tuple(sorted(globals_)),
        enclosed=frozenset(enclosed),
        imports=tuple(sorted(imports)),
        attributes=frozenset(attributes),
    )


def _steps_without_tallies(block: CodeType) -> Iterator[dis.Instruction]:
    steps = list(dis.get_instructions(block))
    words = [_word(step) + " " for step in steps]
    for after, step in enumerate(steps, 1):
        following = "".join(words[after : after + _LONGEST_TALLY])
        if not _TALLY.match(following):
            yield step


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)


def _word(step: dis.Instruction) -> str:
    """One name for an instruction that versions of Python spell differently."""
    if step.opname in {"LOAD_ATTR", "LOAD_METHOD"}:
        return f".{step.argval}"
    if step.opname in {"LOAD_CONST", "LOAD_SMALL_INT"}:
        return "constant"
    if step.opname == "BINARY_SUBSCR":
        return "[]"
    return step.argrepr if step.opname == "BINARY_OP" else step.opname
