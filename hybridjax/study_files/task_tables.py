"""The tables of a study file that give default arguments to `simulate`, `sweep`, `fit` and the rest."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import diffrax

from ..analysis.synchrony import synchrony
from ..analysis.waves import waves
from ..errors import InputError, one_of
from ..readers import datasets
from ..readers.scenarios import read_scenarios
from ..simulation.result import Result
from ..simulation.rk4 import RK4
from ..simulation.stochastic import BinomialLeap, Gillespie
from .schema import Reader, anything, dotted, each, flag, listed, numeric, read, text, texts

if TYPE_CHECKING:
    from ..calibration.free import Free
    from ..calibration.observations import Observation

_METHODS: dict[str, Any] = {
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
    "kvaerno3": diffrax.Kvaerno3,
    "kvaerno5": diffrax.Kvaerno5,
    "rk4": RK4,
    "gillespie": Gillespie,
    "binomial": BinomialLeap,
}
_READING: dict[str, Reader] = {
    "column": texts,
    "where": each(texts),
    "start": anything,
    "end": anything,
    "sum_rows": flag,
    **dict.fromkeys(["date_column", "date_order", "decimal", "encoding", "sheet"], text),
}
_FREE: dict[str, Reader] = {"piecewise": flag, "by": text} | dict.fromkeys(
    ["start", "lower", "upper", "prior_sd"], numeric
)


def _numbers(*names: str) -> dict[str, Reader]:
    return dict.fromkeys(names, numeric)


def _solver(key: str, value: Any) -> dict[str, Any]:
    given = read(
        key, value, {"method": text} | _numbers("rtol", "atol", "max_steps", "substeps", "step")
    )
    step = {"step": given.pop("step")} if "step" in given else {}
    if step and given.get("method") != "binomial":
        raise InputError(
            f'{key}.step is for method = "binomial". For fixed steps of an ODE, use {key}.substeps.'
        )
    if "method" in given:
        given["solver"] = _METHODS[one_of(f"{key}.method", given.pop("method").lower(), _METHODS)](
            **step
        )
    return given


def _vary(key: str, value: Any) -> dict[str, Any]:
    return dotted(key, value, lambda _: False)


def _scenario_file(key: str, value: Any) -> Any:
    """It is read only if a sweep is run."""
    return partial(read_scenarios, text(key, value))


def _with_waves(result: Result) -> dict[str, Any]:
    return result.measures() | waves(result)


def _with_synchrony(result: Result) -> dict[str, Any]:
    return result.measures() | synchrony(result)


def _measure(key: str, value: Any) -> Any:
    choices = {"standard": Result.measures, "waves": _with_waves, "synchrony": _with_synchrony}
    return choices[one_of(key, value, choices)]


def _one_free(key: str, value: Any) -> "Free":
    from ..calibration.free import Free

    return Free(**read(key, {} if value is True else value, _FREE))


def _free(key: str, value: Any) -> dict[str, "Free"]:
    entries = dotted(
        key, value, lambda entry: not any(isinstance(v, Mapping) for v in entry.values())
    )
    return {
        name: _one_free(f"{key}.{name}", entry)
        for name, entry in entries.items()
        if entry is not False
    }


def _observation(key: str, value: Any) -> "Observation":
    from ..calibration.observations import Observation

    def reporting(key: str, value: Any) -> Any:
        return _one_free(key, value) if isinstance(value, Mapping) else numeric(key, value)

    words = dict.fromkeys(["dataset", "file", "kind", "region", "stratum", "loss"], text)
    given = read(
        key, value, _READING | words | {"of": texts, "reporting": reporting, "subtract": texts}
    )
    dataset, file, subtract = (given.pop(name, None) for name in ("dataset", "file", "subtract"))
    if dataset is None and file is None:
        raise InputError(f"{key} needs a dataset or a file.")
    known = None if file else datasets.named(str(dataset))
    options = {name: given.pop(name) for name in _READING if name in given}

    def load() -> Any:
        from ..readers.series import read_series

        path = file if known is None else datasets.fetch(known)
        series = read_series(path, **options)
        if subtract:
            series, attrs = (
                series - read_series(path, **options | {"column": subtract}),
                series.attrs,
            )
            series.attrs = attrs
        if known is not None:
            series.attrs["notes"] += (f"Data: {known.credit}.",)
        return series

    return Observation(load, **given)


def _observations(key: str, value: Any) -> dict[str, "Observation"]:
    found = each(lambda key, entry: entry and _observation(key, entry))(key, value)
    return {name: observation for name, observation in found.items() if observation}


def _fit(key: str, value: Any) -> dict[str, Any]:
    readers: dict[str, Reader] = {
        "observations": _observations,
        "free": _free,
        "segments": anything,
    }
    readers |= {"move_breakpoints": flag, "prior": flag, "uncertainty": text, "reference": text}
    return read(
        key,
        value,
        readers | _numbers("breakpoints", "window", "starts", "max_steps", "level", "draws"),
    )


def _plain(readers: dict[str, Reader]) -> Reader:
    return lambda key, value: read(key, value, readers)


TASKS: dict[str, Reader] = {
    "solver": _solver,
    "sweep": _plain(
        {
            "vary": _vary,
            "measure": _measure,
            "design": text,
            "file": _scenario_file,
            "precision": text,
        }
        | _numbers("samples", "rtol", "atol", "chunk")
    ),
    "optimize": _plain({"vary": _vary} | _numbers("peak_cap", "starts", "steps")),
    "topology": _plain(
        {
            "method": text,
            "measure": text,
            "keep": lambda key, value: [pair for _, pair in listed(key, value)],
        }
        | {"connected": flag}
        | _numbers("min_traffic", "samples", "starts")
    ),
    "ensemble": _plain(_numbers("replicates")),
    "project": _plain({"region": text} | _numbers("lifted", "replicates")),
    "analyze": _plain(_numbers("time")),
    "fit": _fit,
    "forecast": _plain(_numbers("horizon", "every", "level")),
    "backtest": _plain(_numbers("horizons", "first", "stride", "every")),
}
