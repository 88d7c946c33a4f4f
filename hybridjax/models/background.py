"""Natural death, and flows that look like it and yet leave only a compartment's last stage."""

from collections.abc import Iterable, Iterator

from .expressions import Expression
from .model import Flow, Model


def natural_deaths(compartments: Iterable[str]) -> Iterator[Flow]:
    """At the rate `mu` a head."""
    for name in compartments:
        yield Flow(
            name, None, lambda x, p, name=name: p.mu * x[name], "natural_deaths", every_stage=True
        )


def background_concerns(model: Model) -> Iterator[str]:
    """One for each flow that looks like natural death.

    A flow that ends a stay, such as death of the disease, looks the same by itself. So this goes by
    signs that the healthy run the same risk: some of them leave for the same end, or the flow
    takes people out of the model while they wait to be susceptible again.
    """
    for name, _ in model.stages:
        exits = [flow for flow in model.flows if flow.source == name]
        if len(exits) < 2 or name in model.outside or any(flow.every_stage for flow in exits):
            continue
        susceptible = _susceptible(model)
        ill = {*model.infected, name}
        ill |= {
            flow.source for flow in model.flows if flow.target in set(model.living) - susceptible
        }
        healthy = susceptible | (set(model.living) - ill)
        ends = {flow.target for flow in model.flows if flow.source in healthy}
        if name not in model.infected and any(flow.target in susceptible for flow in exits):
            ends.add(None)
        for flow in exits:
            if flow.every_stage is None and flow.target in ends - set(model.living):
                yield (
                    f"The flow {flow.name!r} leaves only the last stage of {name}, so nobody takes "
                    "it early in their stay. If it is a constant risk, such as natural death, give "
                    "it every_stage = true. If it is a way in which the stay ends, give it "
                    "every_stage = false."
                )


def _susceptible(model: Model) -> set[str]:
    """As declared; else those that the infected draw people from; else the first compartment."""
    healthy = [name for name in model.living if name not in model.infected]

    def is_infection(flow: Flow) -> bool:
        drivers = {*model.infected, "infected", "prevalence"}
        return isinstance(flow.rate, Expression) and not drivers.isdisjoint(flow.rate.names)

    sources = {flow.source for flow in model.flows if is_infection(flow)}
    return set(model.susceptible or [name for name in healthy if name in sources] or healthy[:1])
