"""The public interface as lines of text. `python tests/interface.py > tests/interface.txt` records additions."""

import argparse
import dataclasses
import inspect

import jax
import numpy as np

import hybridjax as hj
from hybridjax.cli.parser import build_parser
from hybridjax.simulation.solvers import options as solvers
from hybridjax.study_files.document import bundled
from hybridjax.sweeps.design import checked_design


def _signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for name, p in found.parameters.items() if name[0] != "_" and name != "self"]
    return " ".join(str(inspect.Signature(bare)).split())


def _members(kind):
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    names = set(fields)
    for base in kind.__mro__:
        if base.__module__.startswith("hybridjax"):
            names |= set(vars(base))
    for name in sorted(name for name in names if name[0] != "_"):
        member = inspect.getattr_static(kind, name, None)
        called = callable(getattr(kind, name, None)) and not isinstance(member, property) and name not in fields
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


def _shown(value):
    if inspect.isfunction(value):
        return value.__name__
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value.tolist())
    return type(value).__name__ if dataclasses.is_dataclass(value) else repr(value)


def _what_none_becomes():
    """Arguments whose defaults are in no `DEFAULTS`, as a plain instance has them."""
    timeline = hj.Timeline(end=1)
    yield "Timeline", {"start": timeline.start, "steps": timeline.steps, "resolution": 1 / sum(timeline._parts)}
    study = hj.Study(hj.SIR, {"S": 1}, {"beta": 1, "gamma": 1}, timeline)
    weights = np.array([study.cost.infection, study.cost.protection, study.cost.confinement])
    yield "Study", {"policy": study.policy.rules, "regions": study.regions, "cost": weights}
    yield "sweep", {"design": checked_design(study, {"parameters.beta": [1]}, None, None).name}
    yield "Flow", {"name": hj.Flow("S", "I", "1").name}
    rules = [hj.When("I", 1, "beta", 0), hj.Protection(1, 1), hj.Opposition(1, 1)]
    for rule in [*rules, hj.Confinement(1), hj.Quarantine(1), hj.Avoidance(1)]:
        yield type(rule).__name__, {"switch": rule.switch}


def effective_defaults():
    """What an argument's `None` stands for, where that does not depend on the study or the data."""
    modules = {name: inspect.getmodule(getattr(hj, name)) for name in sorted(hj.__all__) if name.islower()}
    modules["simulate"] = solvers
    tasks = [(name, getattr(module, "DEFAULTS", {})) for name, module in modules.items()]
    for name, defaults in [*tasks, *_what_none_becomes()]:
        arguments = inspect.signature(getattr(hj, name)).parameters
        for argument, value in defaults.items():
            if argument in arguments:
                yield f"default {name}({argument}={_shown(value)})"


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
    return [*python(), *effective_defaults(), *command_line()]


if __name__ == "__main__":
    hj.configure()
    print("\n".join(lines()))
