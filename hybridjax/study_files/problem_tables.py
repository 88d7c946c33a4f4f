"""The tables of a study file that say what is simulated."""

from collections.abc import Callable
from typing import Any

import networkx as nx

from ..agents.flights import Flights
from ..agents.town import TOWN, Town
from ..decisions.closures import Avoidance, Quarantine
from ..decisions.cost import Cost
from ..decisions.paper import Confinement, Opposition, Protection
from ..decisions.policy import Policy
from ..decisions.rule import AbstractRule
from ..decisions.schedule import Schedule
from ..decisions.switches import AbstractSwitch, Hard, Sigmoid, StraightThrough
from ..decisions.when import When
from ..errors import InputError, brief, one_of, unknown
from ..models.bundled import MODELS
from ..models.model import Flow, Model
from ..models.strata import Strata
from ..network.network import Network
from ..network.shapes import MAX_LINKED, every_pair, lattice, routes
from ..study.timeline import Timeline
from .schema import Reader, anything, each, flag, listed, numeric, read, table, text, texts

_MOST_ENTRIES = 1000
_MODELS = MODELS | {"town": TOWN}


def _few(key: str, entries: Any) -> Any:
    """Each compartment, flow and rule is code to compile, unlike a region."""
    if isinstance(entries, list | dict) and len(entries) > _MOST_ENTRIES:
        raise InputError(f"{key} has {len(entries):,} entries; the limit is {_MOST_ENTRIES:,}.")
    return entries


def model(key: str, value: Any) -> Model:
    if isinstance(value, str):
        return _MODELS[one_of("model", value.lower(), _MODELS)]
    lists = ["compartments", "infected", "outside", "infections", "susceptible"]
    names = dict.fromkeys(lists, lambda key, value: texts(key, _few(key, value)))
    numbers = dict.fromkeys(["defaults", "bounds"], each(numeric))
    return Model(**read(key, value, names | numbers | {"flows": _flows}, ("compartments", "flows")))


def _flows(key: str, value: Any) -> list[Flow]:
    readers = dict.fromkeys(
        ["from", "to", "rate", "name"], lambda key, v: text(key, str(v) if type(v) is float else v)
    )
    entries = [
        read(name, entry, readers, ("rate",)) for name, entry in listed(key, _few(key, value))
    ]
    return [
        Flow(flow.get("from"), flow.get("to"), flow["rate"], flow.get("name")) for flow in entries
    ]


def timeline(key: str, value: Any) -> Timeline:
    readers = dict.fromkeys(["end", "steps", "every", "start", "times", "resolution"], numeric)
    return Timeline(**read(key, value, readers | {"date": anything, "unit": text}))


def strata(key: str, value: Any) -> Strata:
    return Strata(**read(key, value, {"names": texts, "contacts": numeric}, ("names", "contacts")))


def cost(key: str, value: Any) -> Cost:
    return Cost(
        **read(key, value, dict.fromkeys(["infection", "protection", "confinement"], numeric))
    )


_FILE_OPTIONS: dict[str, Reader] = {"sum_rows": flag} | dict.fromkeys(
    ["origin", "destination", "weight", "decimal", "encoding", "sheet"], text
)


def network(key: str, value: Any, regions: list[str] | None) -> Network:
    kinds: dict[str, Reader] = {
        "matrix": numeric,
        "edges": anything,
        "file": text,
        "lattice": numeric,
        "cities": numeric,
    }
    others = {
        "directed": flag,
        "mobility": numeric,
        "spacing": numeric,
        "periodic": flag,
        "shape": text,
    }
    others |= dict.fromkeys(["degree", "rewiring", "seed"], numeric)
    chosen = [kind for kind in kinds if kind in read(key, value, kinds | others | _FILE_OPTIONS)]
    if len(chosen) != 1:
        raise InputError(f"{key} needs exactly one of: {', '.join(kinds)}.")
    own = {
        "edges": ["directed"],
        "file": ["directed", *_FILE_OPTIONS],
        "lattice": ["spacing", "periodic"],
    }
    own["cities"] = ["shape", "degree", "rewiring", "seed"]
    readers = kinds | others | _FILE_OPTIONS
    given = read(
        key, value, {name: readers[name] for name in [*chosen, "mobility", *own.get(chosen[0], [])]}
    )
    mobility = given.pop("mobility", 1.0)
    if "file" in given:
        from ..readers.mobility import read_network

        return read_network(given.pop("file"), mobility, regions=regions, **given)
    if "cities" in given:
        return routes(mobility=mobility, **given)
    if "lattice" in given:
        return lattice(given.pop("lattice"), mobility, **given)
    if given.get("edges") == "complete" and regions:
        if len(regions) > MAX_LINKED:
            raise InputError(
                f"A complete network has up to {MAX_LINKED:,} regions; got {len(regions):,}."
            )
        sources, targets = every_pair(len(regions))
        return Network.from_edges(regions, sources, targets, 1.0, mobility)
    return Network(
        given["matrix"] if "matrix" in given else _graph(f"{key}.edges", given, regions), mobility
    )


def _graph(key: str, given: dict[str, Any], regions: list[str] | None) -> nx.Graph:
    graph = nx.MultiDiGraph() if given.get("directed", True) else nx.MultiGraph()
    graph.add_nodes_from(regions or [])
    # Where regions have numbers for names, a mistyped one must not pass for a position.
    positions = {} if any(map(str.isdigit, regions or [])) else dict(enumerate(regions or [], 1))
    for name, edge in listed(key, given["edges"]):
        if not isinstance(edge, list) or len(edge) not in {2, 3}:
            raise InputError(f"{name} must be [from, to] or [from, to, weight]; got {brief(edge)}.")
        ends = texts(
            name, [positions.get(end, end) if type(end) is int else end for end in edge[:2]]
        )
        if regions and (stray := [end for end in ends if end not in graph]):
            raise InputError(f"{name}: {unknown('region', stray[0], regions)}")
        graph.add_edge(*ends, weight=numeric(name, edge[2]) if edge[2:] else 1.0)
    return graph


SWITCHES: dict[str, Callable[[Any], AbstractSwitch]] = {
    "hard": lambda _: Hard(),
    "sigmoid": Sigmoid,
    "straight-through": StraightThrough,
}
_RULES: dict[str, tuple[Callable[..., AbstractRule], dict[str, Reader], tuple[str, ...]]] = {
    "protection": (
        Protection,
        {"step": numeric, "update": text, "relax": flag},
        ("threshold", "step"),
    ),
    "quarantine": (Quarantine, {}, ("threshold",)),
    "avoidance": (Avoidance, {}, ("threshold",)),
    "confinement": (Confinement, {}, ("threshold",)),
    "opposition": (
        Opposition,
        {"step": numeric, "agents": text, "graph": text, "degree": numeric, "rewiring": numeric},
        ("threshold", "step"),
    ),
    "when": (
        When,
        {"value": numeric}
        | dict.fromkeys(["measure", "parameter", "update", "direction", "scope"], text),
        ("measure", "threshold", "parameter", "value"),
    ),
}
_AGENTS: dict[str, tuple[Callable[..., AbstractRule], dict[str, Reader]]] = {
    "flights": (
        Flights,
        {"contagion": text}
        | dict.fromkeys(
            ["capacity", "territory", "positions", "speed", "day", "epidemic_days", "fleet"],
            numeric,
        ),
    ),
    "town": (Town, dict.fromkeys(["residents", "layout", "weekday"], numeric)),
}
_EVERY_RULE: dict[str, Reader] = {"switch": text} | dict.fromkeys(
    ["threshold", "off_threshold", "delay", "min_duration", "width"], numeric
)


def policy(key: str, value: Any) -> Policy:
    """Rules in the file's order, with flights last so that they see closures. One set to `false` is left out."""
    entries = sorted(_few(key, table(key, value)).items(), key=lambda entry: entry[0] == "flights")
    return Policy().replace(
        **{
            name: _rule(f"{key}.{name}", name, entry)
            for name, entry in entries
            if entry is not False
        }
    )


def _rule(key: str, name: str, value: Any) -> AbstractRule:
    given, kinds = table(key, value), [*_RULES, *_AGENTS, "schedule"]
    own = {
        name: given.pop(name) for name in ("kind", "measure") if isinstance(given.get(name), list)
    }  # parameters
    if {"measure", "times"} & set(given):
        given = {"kind": "when" if "measure" in given else "schedule"} | given
    kind = (
        one_of(f"{key}.kind", given.pop("kind"), kinds)
        if "kind" in given
        else one_of("key", name, kinds, "policy.")
    )
    given |= own
    if kind == "schedule":
        readers = dict.fromkeys([*given, "times"], numeric) | {"region": text}
        return Schedule(**read(key, given, readers, ("times",)))
    if kind in _AGENTS:
        build, readers = _AGENTS[kind]
        return build(
            **{
                name: entry
                for name, entry in read(key, given, readers).items()
                if name != "epidemic_days"
            }
        )
    build, readers, required = _RULES[kind]
    arguments = read(key, given, _EVERY_RULE | readers, required)
    switch = SWITCHES[one_of(f"{key}.switch", arguments.pop("switch", "hard"), SWITCHES)]
    try:
        return build(switch=switch(arguments.pop("width", 0.1)), **arguments)
    except InputError as error:
        raise InputError(str(error).replace(f"policy.{kind}.", f"{key}.")) from None
