"""The model of a study file: a bundled one by name, or a table of compartments and flows."""

from ..agents.town import TOWN
from ..errors import one_of
from ..models.bundled import MODELS
from ..models.model import Flow, Model
from .schema import Reader, check_count, each, listed, numeric, read, text, texts

_MODELS = MODELS | {"town": TOWN}


def read_model(key: str, value: object) -> Model:
    if isinstance(value, str):
        return _MODELS[one_of("model", value.lower(), _MODELS)]
    readers: dict[str, Reader] = {
        "compartments": _names,
        "infected": _names,
        "outside": _names,
        "infections": _names,
        "susceptible": _names,
        "defaults": each(numeric),
        "bounds": each(numeric),
        "flows": _flows,
    }
    return Model(**read(key, value, readers, required=("compartments", "flows")))


def _names(key: str, value: object) -> list[str]:
    check_count(key, value)
    return texts(key, value)


def _flows(key: str, value: object) -> list[Flow]:
    check_count(key, value)
    readers = dict.fromkeys(["from", "to", "rate", "name"], _text_or_number)
    entries = [read(name, entry, readers, required=("rate",)) for name, entry in listed(key, value)]
    return [
        Flow(flow.get("from"), flow.get("to"), flow["rate"], flow.get("name")) for flow in entries
    ]


def _text_or_number(key: str, value: object) -> str:
    """A constant rate needs no quotes."""
    return str(value) if type(value) is float else text(key, value)
