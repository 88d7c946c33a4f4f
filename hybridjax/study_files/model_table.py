"""The model of a study file: a bundled one by name, or a table of compartments and flows."""

from collections.abc import Mapping

from ..agents.town import TOWN
from ..errors import one_of
from ..models.bundled import MODELS
from ..models.model import Flow, Model
from .schema import Reader, check_count, each, flag, listed, numeric, read, text_or_number, texts

_MODELS = MODELS | {"town": TOWN}


def read_model(key: str, value: object) -> Model:
    if isinstance(value, str):
        return _MODELS[one_of("model", value.lower(), _MODELS)]
    if isinstance(value, Mapping) and "name" in value:
        return _staged(key, value)
    readers: dict[str, Reader] = {
        "compartments": _names,
        "infected": _names,
        "outside": _names,
        "infections": _names,
        "susceptible": _names,
        "defaults": each(numeric),
        "bounds": each(numeric),
        "stages": each(numeric),
        "flows": _flows,
    }
    return Model(**read(key, value, readers, required=("compartments", "flows")))


def _staged(key: str, value: object) -> Model:
    """A bundled model, by `name`, with `stages`."""
    given = read(key, value, {"name": read_model, "stages": each(numeric)})
    return given["name"]._with_stages(given.get("stages", {}))


def _names(key: str, value: object) -> list[str]:
    check_count(key, value)
    return texts(key, value)


def _flows(key: str, value: object) -> list[Flow]:
    check_count(key, value)
    readers: dict[str, Reader] = dict.fromkeys(["from", "to", "rate", "name"], text_or_number)
    readers["every_stage"] = flag
    entries = [read(name, entry, readers, required=("rate",)) for name, entry in listed(key, value)]
    return [Flow(flow.pop("from", None), flow.pop("to", None), **flow) for flow in entries]
