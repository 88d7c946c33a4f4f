"""The public interface as lines of text. `python tests/interface.py > tests/interface.txt` records additions."""

import argparse
import dataclasses
import inspect

import hybridjax as hj
from hybridjax.cli.parser import build_parser
from hybridjax.study_files.document import bundled


def _signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for name, p in found.parameters.items() if name[0] != "_" and name != "self"]
    return " ".join(str(inspect.Signature(bare)).split())


def _members(kind):
    names = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("hybridjax"):
            names |= set(vars(base))
    for name in sorted(name for name in names if name[0] != "_"):
        member = inspect.getattr_static(kind, name, None)
        called = callable(getattr(kind, name, None)) and not isinstance(member, property)
        yield name + (_signature(getattr(kind, name)) if called else "")


def python():
    for name in sorted(hj.__all__):
        value = getattr(hj, name)
        if isinstance(value, hj.Model):
            yield f"{name}: {' '.join(value.compartments)}"
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}: {value.__base__.__name__}"
        else:
            yield name + _signature(
                value.__init__ if inspect.isclass(value) and not issubclass(value, tuple) else value
            )
            if inspect.isclass(value):
                yield from (f"{name}.{member}" for member in _members(value))


def command_line():
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions[1:]:
            choices = "|".join(action.choices or ())
            yield " ".join(filter(None, ["hybridjax", name, *(action.option_strings or [action.metavar]), choices]))
        if len(parser._actions) == 1:
            yield f"hybridjax {name}"
    yield from (f"study {name}" for name in bundled())


def lines():
    return [*python(), *command_line()]


if __name__ == "__main__":
    print("\n".join(lines()))
