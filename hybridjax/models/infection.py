"""Which flows are new infections, and which compartments carry the disease on."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import jax
import networkx as nx
import numpy as np

from .model import Flow, Model
from .views import Parameters


class Transmission(NamedTuple):
    flows: tuple[Flow, ...]
    carriers: tuple[str, ...]
    """The infectious compartments, and those that lead from infection to them."""


@lru_cache(maxsize=64)
def transmission(model: Model, shape: tuple[int, ...] = (1,)) -> Transmission:
    """Found by trying the rates.

    A flow is an infection if it is named `"infection"`, or if it is zero while its source is alone and
    starts when some other compartment is present. That other compartment is infectious.
    """
    parameters = Parameters(defaultdict(lambda: np.full(shape, 0.37)))

    def rate(flow: Flow, other: str | None) -> float:
        people = {flow.source: 100.0, other: 1.0}
        state = {name: np.full(shape, people.get(name, 0.0)) for name in model.compartments}
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            return float(np.sum(flow.rate(model._view(0.37, state), parameters)))

    flows, infectious = [], set()
    for flow in model.flows:
        if flow.source is None or flow.target is None:
            continue
        alone = rate(flow, None)
        causes = {name for name in model.compartments if name != flow.source and rate(flow, name) > alone}
        if causes and (alone == 0 or flow.name == "infection"):
            flows.append(flow)
            infectious |= causes

    course = nx.DiGraph([(f.source, f.target) for f in model.flows if f.source and f.target and f not in flows])
    course.add_nodes_from(model.compartments)
    reached = {name for flow in flows for name in nx.descendants(course, flow.target) | {flow.target}}
    leading = {name for end in infectious for name in nx.ancestors(course, end)}
    carriers = infectious | (reached & leading)
    return Transmission(tuple(flows), tuple(name for name in model.compartments if name in carriers))
