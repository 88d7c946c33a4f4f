"""The tables of a study file that give default arguments to `simulate`, `sweep` and the rest."""

from collections.abc import Callable
from functools import partial

import diffrax

from ..aliases import Numbers, Options
from ..analysis.synchrony import synchrony
from ..analysis.waves import waves
from ..arrays import has_dates
from ..errors import InputError, one_of
from ..readers.scenarios import read_scenarios
from ..simulation.results.result import Result
from ..simulation.solvers.rk4 import RK4
from ..simulation.solvers.stochastic import BinomialLeap, Gillespie
from .document import is_file_table
from .fit_table import read_fit
from .schema import (
    Reader,
    dotted,
    flag,
    listed,
    numeric,
    read,
    table,
    table_of,
    text,
    texts,
    time_or_date,
)

_METHODS: dict[str, Callable[..., object]] = {
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
    "kvaerno3": diffrax.Kvaerno3,
    "kvaerno5": diffrax.Kvaerno5,
    "rk4": RK4,
    "gillespie": Gillespie,
    "binomial": BinomialLeap,
}


def _solver(key: str, value: object) -> Options:
    """`method` and its `step` become the argument `solver`."""
    numbers = dict.fromkeys(["rtol", "atol", "max_steps", "substeps", "step"], numeric)
    given = read(key, value, {"method": text} | numbers)
    if "step" in given and given.get("method") != "binomial":
        raise InputError(
            f'{key}.step is for method = "binomial". For fixed steps of an ODE, use {key}.substeps.'
        )
    if "method" in given:
        method = one_of(f"{key}.method", given.pop("method").lower(), _METHODS)
        arguments = {"step": given.pop("step")} if "step" in given else {}
        given["solver"] = _METHODS[method](**arguments)
    return given


def _vary(key: str, value: object) -> Options:
    return dotted(key, value, is_entry=lambda _: False)


def _scenario_file(key: str, value: object) -> Callable[[], object]:
    """It is read only if a sweep is run."""
    return partial(read_scenarios, text(key, value))


def _table_in_file(key: str, value: object, gaps: bool = False) -> Callable[[], object]:
    """It is read only if its task is run."""
    path = read(key, value, {"file": text}, required=("file",))["file"]
    return lambda: read_scenarios(path, gaps)[0]


def _change(key: str, value: object) -> object:
    """A scenario's value. `false` removes a rule."""
    is_as_written = value is False or has_dates(value) or key.startswith("outcomes.")
    return value if is_as_written else numeric(key, value)


def _scenarios(key: str, value: object) -> object:
    """A file, or a table of study keys for each name."""
    if is_file_table(value):
        return _table_in_file(key, value, gaps=True)
    return {
        name: {own: _change(own, entry) for own, entry in _vary(f"{key}.{name}", keys).items()}
        for name, keys in table(key, value).items()
    }


def _with_waves(result: Result) -> dict[str, Numbers]:
    return result.measures() | waves(result)


def _with_synchrony(result: Result) -> dict[str, Numbers]:
    return result.measures() | synchrony(result)


def _measure(key: str, value: object) -> Callable[[Result], dict[str, Numbers]]:
    choices = {"standard": Result.measures, "waves": _with_waves, "synchrony": _with_synchrony}
    return choices[one_of(key, value, choices)]


def _pairs(key: str, value: object) -> list[object]:
    """The task checks each pair."""
    return [pair for _, pair in listed(key, value)]


TASKS: dict[str, Reader] = {
    "solver": _solver,
    "sweep": table_of(
        vary=_vary,
        measure=_measure,
        design=text,
        file=_scenario_file,
        precision=text,
        samples=numeric,
        rtol=numeric,
        atol=numeric,
        chunk=numeric,
        draws=_table_in_file,
        replicates=numeric,
        trajectories=numeric,
    ),
    "optimize": table_of(
        vary=_vary,
        peak_cap=numeric,
        starts=numeric,
        steps=numeric,
        minimize=text,
        subject_to=texts,
        draws=_table_in_file,
        fresh_draws=_table_in_file,
        probability=numeric,
        joint=flag,
        replicates=numeric,
        pareto=texts,
    ),
    "atlas": table_of(vary=_vary, minimize=text, subject_to=texts, pareto=texts, max_cells=numeric),
    "compare": table_of(
        scenarios=_scenarios, draws=_table_in_file, replicates=numeric, level=numeric
    ),
    "sobol": table_of(vary=_vary, samples=numeric, level=numeric),
    "topology": table_of(
        method=text,
        measure=text,
        keep=_pairs,
        connected=flag,
        min_traffic=numeric,
        samples=numeric,
        starts=numeric,
    ),
    "ensemble": table_of(replicates=numeric, draws=_table_in_file),
    "project": table_of(region=text, lifted=numeric, replicates=numeric),
    "analyze": table_of(time=time_or_date),
    "fit": read_fit,
    "forecast": table_of(
        horizon=numeric, every=numeric, level=numeric, weekly=flag, quantiles=numeric
    ),
    "backtest": table_of(
        horizons=numeric,
        first=time_or_date,
        stride=numeric,
        every=numeric,
        weekly=flag,
        quantiles=numeric,
    ),
}
