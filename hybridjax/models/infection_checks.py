"""Refuse a reading of a model's flows where another is as likely, and would give another R0."""

from collections.abc import Collection
from typing import NamedTuple

from ..errors import InputError, listing
from .flow_graph import Link, Populations, course, downstream, population_of
from .model import Model


class Reading(NamedTuple):
    """The carriers, and the flows into them. `infections` and `imports` are among `inflows`."""

    carriers: set[str]
    inflows: list[Link]
    infections: list[Link]
    imports: list[Link]


def why_no_infection(inflows: list[Link], diseased: set[str], named: Collection[str]) -> str:
    """`named` are the names that mark a flow as an infection."""
    within = [
        repr(link.name)
        for link in inflows
        if link.source in diseased and (link.drivers or link.name in named)
    ]
    if within:
        return (
            f"R0 needs a flow of new infections, but {listing(dict.fromkeys(within))} starts from "
            "a compartment that seems to be infected already. List the uninfected who can be "
            "infected in the model's `susceptible`, and the flows that infect them in its "
            "`infections`."
        )
    return (
        "R0 needs a flow of new infections, whose rate rises with an infectious compartment that "
        "it leads to. The model has none that hybridjax can find: list the names of such flows in "
        "the model's `infections`."
    )


def check_susceptible(links: list[Link], reading: Reading, populations: Populations) -> None:
    """Refuse if the line between the susceptible and the infected may be in the wrong place."""
    carriers = reading.carriers
    sources = {link.source for link in reading.infections if link.source}
    caught = {link.target for link in reading.infections}
    spontaneous = {(link.source, link.target) for link in links if link.spontaneous}
    for link in links:
        if link.target not in carriers:
            # Those who were infected by contact are taken for susceptible.
            is_driven_by_carriers = bool(link.drivers & carriers)
            unclear = link.target in sources and link.source in carriers and is_driven_by_carriers
        elif link.source in carriers and link.drivers:
            # A whole species is taken for infected; or imports elsewhere suggest that a relapse
            # is one too.
            all_infected = (sources | caught).isdisjoint(population_of(link.target, populations))
            relapses = (link.source, link.target) in spontaneous and link.target in caught
            unclear = all_infected or (bool(reading.imports) and relapses)
        else:
            unclear = link.joint
        if unclear:
            raise InputError(
                f"It is unclear who is already infected in the flow {link.name!r}. "
                "List the uninfected who can be infected in the model's `susceptible`."
            )


def check_new_carriers(model: Model, reading: Reading, named: Collection[str]) -> list[str]:
    """Refuse if a flow that adds carriers could as well be an infection, a transition or an import.

    Returns a caution for each contact that the model's own `infections` leave out.
    """
    for link in reading.imports:
        if link.probe.runs_only_through_n(reading.carriers):
            raise InputError(
                f"R0 cannot tell who is infectious in the flow {link.name!r}. Write the infected "
                "in its rate by name, not as N less the others."
            )
    cautions = []
    for link in reading.inflows:
        if link.source in reading.carriers or not link.drivers:
            continue
        if link.source is None:
            is_declared = bool(model.infections) or link.name in named
            _check_flow_from_nowhere(link, reading, is_declared)
        elif model.infections and link not in reading.infections:
            cautions.append(
                f"The flow {link.name!r} infects {link.source} but is not in `infections`, so R0 "
                "counts it as a transition. Add it there if it is a new infection."
            )
    return cautions


def _check_flow_from_nowhere(link: Link, reading: Reading, is_declared: bool) -> None:
    needs_healthy = bool(link.probe.response().drivers - link.drivers - reading.carriers)
    if needs_healthy and link in reading.imports:
        raise InputError(
            f"The flow {link.name!r} brings in cases at a rate that rises with both the healthy "
            "and the infected. Write the imported cases as a flow of their own, with N for the "
            "population."
        )
    if is_declared:
        return
    if link in reading.infections:
        # Parents are at the newborn's stage or beyond. Otherwise this may be half of a move.
        transitions = [other for other in reading.inflows if other not in reading.infections]
        has_parents = bool(link.drivers & downstream(course(transitions), [link.target]))
        unclear = not has_parents or link.probe.crosses_cells()
    else:
        unclear = needs_healthy or link.probe.slows_as_target_fills()
    if unclear:
        raise InputError(
            f"It is unclear whether the flow {link.name!r} is a new infection or a transition, "
            "such as shedding or ageing. List all the flows that are new infections in the "
            "model's `infections`."
        )
