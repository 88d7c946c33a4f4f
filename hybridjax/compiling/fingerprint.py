"""A digest of Python values, and of all that their functions reach.

JAX knows a function by its identity, and bakes what the function reads, through closures, defaults
and globals, into the compiled program. So a change to a global goes unnoticed, unless something
that depends on it is part of the program's key.

Equal values have equal digests in every process: no address, and no order of a set, enters one.
The exception is an object whose contents cannot be read, which equals only itself.
"""

import dataclasses
import functools
import hashlib
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..models.expressions import Expression
from .bytecode import variables_read

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
_JAX_LIBRARIES = {
    "hybridjax",
    "jax",
    "jaxlib",
    "jaxtyping",
    "equinox",
    "diffrax",
    "lineax",
    "optimistix",
    "optax",
}
_OTHER_LIBRARIES = {
    "numpy",
    "scipy",
    "pandas",
    "xarray",
    "networkx",
    "matplotlib",
    "numpyro",
    "ml_dtypes",
    "tqdm",
}
_LIBRARIES = (sys.stdlib_module_names | _JAX_LIBRARIES | _OTHER_LIBRARIES) - {"__main__"}
"""Their code is known by its name, and their globals are taken to be constant."""


def is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def captured(*trees: object) -> str:
    """A digest of what the user's code in these pytrees reads; empty if there is none.

    The trees' own arrays are left out, since they are arguments of a compiled program and not part
    of it.
    """
    code = users_code(trees)
    return Fingerprint().of(code) if code else ""


class Tracked(eqx.Module):
    """A function that compiles again once something that it reads has changed."""

    function: Callable[..., object]
    reads: str = eqx.field(static=True)

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self.reads = captured(function)

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)


def users_code(node: object) -> list[object]:
    """The functions, classes and other objects in a pytree that are not hybridjax's own.

    Static fields are searched too.
    """
    found: list[object] = []
    _gather(node, found, static=False)
    return found


def _gather(node: object, found: list[object], static: bool) -> None:
    """Every run pays for this search, so the commonest cases come first."""
    kind = type(node)
    if kind is tuple or kind is list or kind is dict:
        children = node.values() if isinstance(node, dict) else node
        for child in children:  # pyright: ignore[reportGeneralTypeIssues]
            if type(child) not in _PLAIN:
                _gather(child, found, static)
    elif kind in _PLAIN or kind is Expression:
        return
    elif isinstance(node, FunctionType):
        if not node.__globals__.get("__name__", "").startswith("hybridjax."):
            found.append(node)
        elif node.__closure__:
            enclosed = [value for value in _closure_of(node).values() if value is not node]
            _gather(enclosed, found, static=True)
    elif static and not kind.__module__.startswith("hybridjax."):
        found.append(node)
    elif issubclass(kind, eqx.Module):
        if not is_library(kind.__module__):
            found.append(kind)
        static_fields = _static_fields(kind)
        for name, child in object.__getattribute__(node, "__dict__").items():
            if type(child) not in _PLAIN:
                _gather(child, found, static or name in static_fields)
    elif isinstance(node, np.ndarray | np.generic | jax.Array):
        return
    elif isinstance(node, jax.tree_util.Partial):
        _gather(node.func, found, static=True)
        _gather((node.args, node.keywords), found, static)
    elif static or jax.tree_util.all_leaves([node]):
        found.append(node)
    else:
        children, fixed = jax.tree_util.flatten_one_level(node)
        found.append((kind, fixed))
        _gather(list(children), found, static)


@functools.lru_cache(maxsize=256)
def _static_fields(kind: type) -> frozenset[str]:
    return frozenset(
        field.name for field in dataclasses.fields(kind) if field.metadata.get("static")
    )


class _Unreadable(Exception):
    """An object does not give up its contents."""


class Fingerprint:
    """One walk through some values. Each is known by its type and by the digests of its parts.

    Args:
        special_parts: The parts of a value that the caller knows better, and `None` for any other.

    Attributes:
        unread: What the walk could not look into. The digest then means nothing in another process.
    """

    def __init__(
        self, special_parts: Callable[[object], Iterable[object] | None] | None = None
    ) -> None:
        self.unread: set[str] = set()
        self._special_parts = special_parts
        self._digests: dict[int, bytes] = {}
        self._visited: list[object] = []
        """Each value is held, so that its id is not used again."""
        self._modules: dict[str, ModuleType] = {}
        self._attributes: set[str] = set()

    def of(self, value: object) -> str:
        try:
            digests = [self._digest(value), *self._module_attributes()]
        except RecursionError:
            self.unread.add("a deeply nested object")
            return uuid.uuid4().hex  # too deep to follow, so never taken for the same
        return hashlib.sha256(b"".join(digests)).hexdigest()

    def _module_attributes(self) -> Iterator[bytes]:
        """Each attribute of the user's modules that some function names, as `settings.LEVEL`."""
        done: set[tuple[str, str]] = set()
        while True:
            named = {(name, key) for name, module in self._modules.items() for key in vars(module)}
            waiting = {(name, key) for name, key in named - done if key in self._attributes}
            if not waiting:
                return
            done |= waiting
            for name, key in sorted(waiting):
                yield self._digest((name, key, vars(self._modules[name])[key]))

    def _digest(self, value: object) -> bytes:
        kind = type(value)
        if kind in _PLAIN:
            # Python refuses the repr of a huge integer.
            text = hex(value) if type(value) is int else repr(value)
            return f"{len(text)}:{text}".encode()
        if id(value) not in self._digests:
            self._visited.append(value)
            self._digests[id(value)] = b"a cycle"  # what it is to its own parts
            digest = hashlib.sha256(kind.__qualname__.encode())
            for part in self._parts(value):
                digest.update(part if type(part) is memoryview else self._digest(part))
            self._digests[id(value)] = digest.digest()
        return self._digests[id(value)]

    def _parts(self, value: object) -> Iterable[object]:
        if self._special_parts is not None:
            parts = self._special_parts(value)
            if parts is not None:
                return parts
        if type(value) is tuple or type(value) is list:
            return value
        if type(value) is dict:
            return [part for item in value.items() for part in item]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _array_parts(value)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, ModuleType):
            if not is_library(value.__name__):
                self._modules[value.__name__] = value
            return [value.__name__]
        if isinstance(value, type):
            return _class_parts(value)
        try:
            return _object_parts(value)
        except _Unreadable:
            self.unread.add(f"a {type(value).__qualname__}")
            return type(value), getattr(value, "__dict__", None), id(value)

    def _function_parts(self, function: FunctionType) -> Iterable[object]:
        code = function.__code__
        module = function.__globals__.get("__name__")
        closure = _closure_of(function)
        if is_library(module):
            # Its closure may hold a function of the user's, as that of `jax.vmap` does.
            return module, code.co_qualname, closure
        read = variables_read(code)
        self._attributes |= read.attributes
        enclosed = {name: value for name, value in closure.items() if name in read.enclosed}
        globals_ = {
            name: function.__globals__[name]
            for name in read.globals
            if name in function.__globals__
        }
        package = function.__globals__.get("__package__") or ""
        names = [full for name in read.imports for full in _meanings(name, package)]
        imported = [sys.modules.get(name) for name in names if not is_library(name)]
        return (
            code,
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
            enclosed,
            globals_,
            imported,
        )


def _meanings(imported: str, package: str) -> list[str]:
    """The modules that an import may name, since it may be relative to any enclosing package."""
    levels = package.split(".")
    prefixes = [levels[:count] for count in range(len(levels) + 1)]
    return [".".join([*prefix, imported]).strip(".") for prefix in prefixes]


def _closure_of(function: FunctionType) -> dict[str, object]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return values


def _array_parts(array: np.ndarray | np.generic | jax.Array) -> Iterable[object]:
    if isinstance(array, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        # It has no value yet, and a program that holds it must not be used again.
        return [uuid.uuid4().hex]
    if isinstance(array, jax.Array) and array.is_deleted():
        return ()
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return str(array.dtype), jax.random.key_data(array)
    if isinstance(array, np.ma.MaskedArray):
        return array.data, array.mask
    values = np.asarray(array)
    if values.dtype.hasobject:
        return values.shape, values.tolist()
    return str(values.dtype), values.shape, memoryview(values.ravel().view(np.uint8))  # pyright: ignore[reportArgumentType]


def _class_parts(kind: type) -> Iterable[object]:
    if is_library(kind.__module__):
        return kind.__module__, kind.__qualname__
    # Python's own records, such as `__slotnames__`, come and go as the class is used.
    members = {name: member for name, member in vars(kind).items() if not _is_record(name, member)}
    return kind.__qualname__, kind.__bases__, members


def _is_record(name: str, member: object) -> bool:
    is_special = name.startswith("__") and name.endswith("__")
    return is_special and not (callable(member) or hasattr(member, "__get__"))


def _object_parts(value: object) -> Iterable[object]:
    kind = type(value)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if is_library(kind.__module__) and callable(value):
        if hasattr(value, "__func__"):  # a bound method
            return getattr(value, "__func__", None), getattr(value, "__self__", None)
        wrapped = getattr(value, "__wrapped__", None)
        if wrapped:  # as by `jax.jit`, whose members other than functions are caches
            members = getattr(value, "__dict__", {}).values()
            return wrapped, [member for member in members if isinstance(member, FunctionType)]
    return kind, _state(value)


def _state(value: object) -> object:
    """What pickling would keep, which leaves out the caches of a DataFrame, say."""
    if isinstance(value, np.ufunc):
        return value.__name__
    try:
        recipe = value.__reduce_ex__(4)
    except RecursionError:
        raise
    except Exception:  # any object can refuse in its own way, as an open file or a lock does
        if isinstance(value, Mapping):
            return dict(value)
        raise _Unreadable from None
    if isinstance(recipe, str):
        return recipe
    # After the constructor, its arguments and the state, come iterators over the items of a list
    # or a dict.
    return [*recipe[:3], *(list(items or ()) for items in recipe[3:5])]
