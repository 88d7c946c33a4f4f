"""The digests in a store of format 1, for the sweeps that they tell apart from every other.

They cover a program's printed form and the bytes of its outermost arrays, with no shapes.
"""

import hashlib
import re
from collections.abc import Iterable
from types import FunctionType, ModuleType

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..simulation.bytecode import variables_read
from ..simulation.fingerprint import is_library, users_code
from ..simulation.study import Study
from .design import Design
from .ladder import Ladder


def first_format_digests(study: Study, design: Design, ladder: Ladder, program: ClosedJaxpr) -> dict[str, str] | None:
    """`None` if another sweep could have the same."""
    # Axes of 2 and 3 values have the bytes of axes of 3 and 2. Only equal lengths cannot be cut another way.
    if len(set(design.shape)) > 1 or not _prints_in_full(program.jaxpr):
        return None
    # A function that reads a variable may have run with an earlier value of it than the one in the digest.
    if not all(map(_reads_no_variable, users_code((study.model, study.policy, ladder.kernels.measure)))):
        return None
    printed = re.sub(r"0x[0-9a-f]+", "", str(program.jaxpr))
    return {
        "study": _digest([printed, ladder.sizes.times, int(study.seed), *ladder.packed, *program.consts]),
        "design": _digest([design.name, design.size, design.keys, *(design.given[key] for key in design.keys)]),
    }


def _prints_in_full(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_prints_in_full, value))
    if isinstance(value, ClosedJaxpr):
        return not value.consts and _prints_in_full(value.jaxpr)
    if isinstance(value, Jaxpr):
        return _prints_in_full(value.outvars) and all(
            "callback" not in equation.primitive.name and _prints_in_full([*equation.invars, *equation.params.values()])
            for equation in value.eqns
        )
    return not isinstance(value, Literal) or np.ndim(value.val) == 0


def _reads_no_variable(function: object) -> bool:
    if not isinstance(function, FunctionType) or function.__closure__ or function.__defaults__:
        return False
    read = variables_read(function.__code__)
    values = [function.__globals__[name] for name in read.globals if name in function.__globals__]
    only_libraries = all(isinstance(value, ModuleType) and is_library(value.__name__) for value in values)
    return only_libraries and not read.imports and not function.__kwdefaults__


def _digest(items: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(np.asarray(item).tobytes() if hasattr(item, "dtype") else repr(item).encode())
    return digest.hexdigest()
