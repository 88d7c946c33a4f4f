"""Which flows are new infections, and which compartments carry the disease on.

What the model declares is taken as given. The rest is inferred from what each rate responds to, in four steps:

1. Find the susceptible: those whom contact infects, and who are not themselves a stage of the disease.
2. Work back from the infected compartments to all that feed them, stopping at the susceptible.
3. Sort the flows into those compartments: new infections, transitions such as shedding, and imports.
4. Keep the compartments that lead to further infections. These are the carriers.

Where two readings of a flow would give two values of R0, the error names the declaration that settles it.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
from jaxtyping import ArrayLike

from ..errors import InputError, listing
from .model import Model
from .probes import Probe, Response, Sample, made_up_samples

Edge = tuple[str | None, str | None]


@dataclass(frozen=True)
class Transmission:
    """The part that each flow and compartment plays. A flow is given by its place in `model.flows`.

    Attributes:
        infections: The flows that are new infections.
        carriers: The infectious compartments, and those that lead from infection to them.
        imports: Each flow that fills a carrier when there are none, with the carriers that also drive it.
        origins: Each carrier of people or animals, with the compartment that they were in before infection.
        recovered: The other compartments that only the disease fills.
        populations: The groups of compartments between which individuals move, such as hosts and vectors.
        cautions: What the user should be told about this reading of the model.
    """

    infections: tuple[int, ...]
    carriers: tuple[str, ...]
    imports: tuple[tuple[int, tuple[str, ...]], ...]
    origins: tuple[tuple[str, str], ...]
    recovered: tuple[str, ...]
    populations: tuple[tuple[str, ...], ...]
    cautions: tuple[str, ...]

    @property
    def homes(self) -> dict[str, str]:
        return dict(self.origins)

    def population(self, compartment: str) -> tuple[str, ...]:
        return next(group for group in self.populations if compartment in group)


class _Link(NamedTuple):
    """A flow into a compartment, and what makes it run."""

    place: int
    name: str
    source: str | None
    target: str
    probe: Probe
    drivers: frozenset[str]
    spontaneous: bool
    joint: bool

    @property
    def runs(self) -> bool:
        return self.spontaneous or bool(self.drivers)

    @property
    def is_contact(self) -> bool:
        """It moves people, at a rate that another compartment raises."""
        return self.source is not None and bool(self.drivers)

    def responding(self, response: Response) -> "_Link":
        return self._replace(**response._asdict())


def transmission(
    model: Model, shape: tuple[int, ...], contacts: ArrayLike | None, samples: Sequence[Sample]
) -> Transmission:
    """The model's transmission at these times and parameters, or an `InputError` if it is unclear."""
    found = _Inference(model, shape, contacts, samples).result()
    if isinstance(found, InputError):
        # A lockdown or a season may have stopped all transmission. R is then 0, which is no reason to refuse.
        found = _Inference(
            model, shape, contacts, [*samples, *made_up_samples(model, samples)]
        ).result()
    if isinstance(found, InputError):
        raise found
    return found


def _graph(edges: Iterable[Edge]) -> nx.DiGraph:
    return nx.DiGraph([edge for edge in edges if None not in edge])


def _downstream(
    edges: Iterable[Edge], starts: Iterable[str], avoiding: Collection[str] = ()
) -> set[str]:
    """`starts` and all that they lead to, without entering `avoiding`."""
    graph = _graph(edge for edge in edges if edge[1] not in avoiding)
    starts = set(starts)
    graph.add_nodes_from(starts)
    return {name for layer in nx.bfs_layers(graph, list(starts)) for name in layer}


def _upstream(edges: Iterable[Edge], ends: Iterable[str]) -> set[str]:
    """`ends` and all that lead to them."""
    return _downstream([(target, source) for source, target in edges], ends)


def _moves(links: Iterable[_Link]) -> list[Edge]:
    return [(link.source, link.target) for link in links]


def _course(links: Iterable[_Link]) -> list[Edge]:
    """How the disease passes along these flows: with those who move, or from those who shed it."""
    return [
        (start, link.target)
        for link in links
        for start in ([link.source] if link.source else link.drivers)
    ]


def _names(links: Iterable[_Link]) -> str:
    return listing(dict.fromkeys(repr(link.name) for link in links))


class _Inference:
    def __init__(
        self,
        model: Model,
        shape: tuple[int, ...],
        contacts: ArrayLike | None,
        samples: Sequence[Sample],
    ) -> None:
        self.model = model
        self.cautions: list[str] = []
        self.links: list[_Link] = []
        for place, flow in enumerate(model.flows):
            if flow.target is not None:
                probe = Probe(model, flow, shape, contacts, samples)
                self.links.append(
                    _Link(place, flow.name, flow.source, flow.target, probe, *probe.response())
                )
        self.named = set(model.infections or ["infection"])
        # The compartments that are known to belong to the disease.
        self.seeds = {
            *model.infected,
            *(link.target for link in self.links if link.name in self.named),
        }
        self.seeds -= set(model.susceptible)
        graph = _graph(_moves(self.links)).to_undirected()
        graph.add_nodes_from(model.compartments)
        self.populations = [self._ordered(group) for group in nx.connected_components(graph)]

    def _ordered(self, names: Collection[str]) -> tuple[str, ...]:
        return tuple(name for name in self.model.compartments if name in names)

    def _population(self, name: str) -> set[str]:
        return next(set(group) for group in self.populations if name in group)

    def result(self) -> Transmission | InputError:
        """Finding no infection is returned and not raised, since other values may show one."""
        susceptible = self._susceptible()
        healthy = susceptible | self._out_of_reach(susceptible)
        # From here on the healthy are taken as present: a flow that needs only them is spontaneous.
        links = [link.responding(link.probe.response(healthy)) for link in self.links]
        diseased = self._feeding(links, self.seeds, healthy)
        if not self.model.infections:
            diseased = self._with_other_strains(links, diseased, healthy)
        inflows = [link for link in links if link.target in diseased]
        infections = [link for link in inflows if self._is_infection(link, inflows, diseased)]
        carriers = self._carriers(inflows, infections)
        if not carriers:
            return InputError(self._why_no_infection(inflows, diseased))
        inflows = [link for link in inflows if link.target in carriers]
        infections = [link for link in infections if link.target in carriers]
        imports = [link for link in inflows if link.spontaneous and link.source not in carriers]
        self._check_susceptible(links, infections, imports, carriers)
        self._check_new_carriers(inflows, infections, imports, carriers)
        origins = self._origins(inflows, infections, carriers)
        return Transmission(
            tuple(link.place for link in infections),
            self._ordered(carriers),
            tuple((link.place, self._ordered(link.drivers)) for link in imports),
            tuple(origins.items()),
            self._ordered(
                self._recovered(links, carriers, {*origins.values(), *self.model.susceptible})
            ),
            tuple(self.populations),
            tuple(self.cautions),
        )

    def _susceptible(self) -> set[str]:
        """The compartments from which a spontaneous flow to the infected is an import.

        From any other, such a flow is progression or relapse. The difference matters for those who can be
        infected again, such as the latent and the treated.
        """
        if self.model.susceptible:
            return set(self.model.susceptible)
        contacts = [link for link in self.links if link.is_contact]
        ill = self.seeds.union(*(link.drivers for link in contacts if not link.joint))
        caught = {link.target for link in contacts}
        candidates = {link.source for link in contacts if link.source} - ill - caught
        spontaneous = _moves(link for link in self.links if link.spontaneous)
        falling_ill = _upstream(spontaneous, ill)

        def follows_infection(name: str) -> bool:
            others = [link.target for link in contacts if link.source in candidates - {name}]
            return name in _downstream(_moves(self.links), others)

        certain = {
            name for name in candidates if name not in falling_ill or not follows_infection(name)
        }
        for group in self.populations:
            # Someone is susceptible, and so then is any class that all the others drift into, as by waning.
            drifts = [
                _downstream(spontaneous, [name], ill | caught)
                for name in candidates.intersection(group)
            ]
            certain |= candidates.intersection(group, *drifts)
        born = (
            {link.target for link in self.links if link.source is None and link.spontaneous}
            - ill
            - caught
        )
        return candidates & _downstream(spontaneous, certain | born, avoiding=ill | caught)

    def _out_of_reach(self, susceptible: set[str]) -> set[str]:
        """The compartments that the disease never fills, such as a stock of beds or a constant reservoir."""
        contacts = [link.target for link in self.links if link.is_contact]
        # A flow that the study has switched off still shows where the disease belongs.
        dormant = [
            link.target for link in self.links if not link.runs and link.probe.reads & self.seeds
        ]
        shedding = [
            (name, link.target)
            for link in self.links
            if link.source is None
            for name in link.probe.reads
        ]
        starts = {*self.seeds, *contacts, *dormant} - susceptible
        return set(self.model.compartments) - _downstream(
            _moves(self.links) + shedding, starts, susceptible
        )

    def _feeding(self, links: list[_Link], seeds: set[str], healthy: set[str]) -> set[str]:
        """`seeds`, and all the compartments that must be empty for them to stay so."""
        diseased = set(seeds)
        while True:
            inflows = [
                link for link in links if link.target in diseased and link.source not in diseased
            ]
            # Earlier stages come first, since whatever hastens their progress is not thereby infectious.
            stages = {link.source for link in inflows if link.source and link.spontaneous} - healthy
            more = stages or {name for link in inflows for name in link.drivers} - diseased
            if not more:
                return diseased
            diseased |= more

    def _with_other_strains(
        self, links: list[_Link], diseased: set[str], healthy: set[str]
    ) -> set[str]:
        """`diseased`, and whatever else spreads by contact and runs the same course."""
        spontaneous = _moves(link for link in links if link.spontaneous)
        sources = {
            link.source for link in links if link.is_contact and link.target in diseased
        } - diseased

        def outcomes(stages: set[str]) -> set[bool]:
            """Whether those who leave these stages are susceptible again, immune, or some of each."""
            return {
                target in sources
                for source, target in spontaneous
                if source in stages and target not in stages
            }

        for link in links:
            if not link.is_contact or link.spontaneous or link.target in diseased | healthy:
                continue
            others = [other for other in links if not {other.source, other.target} & diseased]
            spread = [(name, other.target) for other in others for name in other.drivers]
            progress = _moves(other for other in others if other.spontaneous)
            if not link.drivers & _downstream(spread + progress, [link.target], diseased | healthy):
                continue  # a response to the disease, such as quarantine, and not a contagion
            strain = self._feeding(links, {link.target}, healthy | diseased) - diseased
            question = f"The flow {link.name!r} spreads by contact, but {link.target} is not in `infected`."
            advice = "List the flows that are new infections in the model's `infections`."
            if outcomes(strain) != outcomes(diseased):
                raise InputError(f"{question} It may be another strain, or a behaviour. {advice}")
            self.cautions.append(f"{question} It is counted as another strain. {advice}")
            diseased = diseased | strain
        return diseased

    def _is_infection(self, link: _Link, inflows: list[_Link], diseased: set[str]) -> bool:
        if link.source in diseased:
            return False  # progression, superinfection or tracing: no one is newly infected
        if link.spontaneous and not link.drivers:
            return False  # an import
        if self.model.infections or link.name in self.named:
            return link.name in self.named
        if link.source is not None:
            return True
        # What appears from nowhere is an infected birth among hosts, and shedding anywhere else.
        hosts = self._population(link.target)
        return link.runs and any(
            other.source in hosts - diseased and other.drivers for other in inflows
        )

    def _carriers(self, inflows: list[_Link], infections: list[_Link]) -> set[str]:
        """The compartments that lead to infections which lead to more. Dead ends play no part in R0."""
        course = _course(link for link in inflows if link not in infections and link.runs)
        diseased = {link.target for link in inflows}.union(*(link.drivers for link in infections))
        while True:
            carriers = _upstream(
                [edge for edge in course if edge[0] in diseased],
                [name for link in infections for name in link.drivers],
            )
            onward = [link for link in infections if link.target in carriers]
            if len(onward) == len(infections):
                return carriers
            infections = onward

    def _why_no_infection(self, inflows: list[_Link], diseased: set[str]) -> str:
        within = [
            link
            for link in inflows
            if link.source in diseased and (link.drivers or link.name in self.named)
        ]
        if within:
            return (
                f"R0 needs a flow of new infections, but {_names(within)} starts from a compartment that seems "
                "to be infected already. List the uninfected who can be infected in the model's `susceptible`, "
                "and the flows that infect them in its `infections`."
            )
        return (
            "R0 needs a flow of new infections, whose rate rises with an infectious compartment that it leads to. "
            "The model has none that hybridjax can find: list the names of such flows in the model's `infections`."
        )

    def _check_susceptible(
        self, links: list[_Link], infections: list[_Link], imports: list[_Link], carriers: set[str]
    ) -> None:
        """Refuse if the line between the susceptible and the infected may be in the wrong place."""
        if self.model.susceptible:
            return
        sources = {link.source for link in infections if link.source}
        caught = {link.target for link in infections}
        for link in links:
            if link.target not in carriers:
                # Those who were infected by contact are taken for susceptible.
                unclear = (
                    link.target in sources
                    and link.source in carriers
                    and bool(link.drivers & carriers)
                )
            elif link.source in carriers and link.drivers:
                # A whole species is taken for infected; or imports elsewhere suggest that a relapse is one too.
                relapses = any(
                    o.spontaneous and (o.source, o.target) == (link.source, link.target)
                    for o in links
                )
                all_infected = not self._population(link.target) & (sources | caught)
                unclear = all_infected or (bool(imports) and relapses and link.target in caught)
            else:
                unclear = link.joint
            if unclear:
                raise InputError(
                    f"It is unclear who is already infected in the flow {link.name!r}. "
                    "List the uninfected who can be infected in the model's `susceptible`."
                )

    def _check_new_carriers(
        self,
        inflows: list[_Link],
        infections: list[_Link],
        imports: list[_Link],
        carriers: set[str],
    ) -> None:
        """Refuse if a flow that adds carriers could as well be an infection as a transition, or an import."""
        course = _course(link for link in inflows if link not in infections)
        for link in imports:
            if link.probe.runs_only_through_n(carriers):
                raise InputError(
                    f"R0 cannot tell who is infectious in the flow {link.name!r}. Write the infected in its rate "
                    "by name, not as N less the others."
                )
        for link in inflows:
            if link.source in carriers or not link.drivers:
                continue
            needs_healthy = bool(link.probe.response().drivers - link.drivers - carriers)
            if link in imports and needs_healthy and link.source is None:
                raise InputError(
                    f"The flow {link.name!r} brings in cases at a rate that rises with both the healthy and the "
                    "infected. Write the imported cases as a flow of their own, with N for the population."
                )
            if self.model.infections:
                if link.source is not None and link not in infections:
                    self.cautions.append(
                        f"The flow {link.name!r} infects {link.source} but is not in `infections`, so R0 counts "
                        "it as a transition. Add it there if it is a new infection."
                    )
            elif link.source is None and link.name not in self.named:
                if link in infections:
                    # Parents are at the newborn's stage or beyond. Otherwise this may be half of a move.
                    is_parent = bool(link.drivers & _downstream(course, [link.target]))
                    unclear = not is_parent or link.probe.crosses_cells()
                else:
                    unclear = needs_healthy or link.probe.slows_as_target_fills()
                if unclear:
                    raise InputError(
                        f"It is unclear whether the flow {link.name!r} is a new infection or a transition, such as "
                        "shedding or ageing. List all the flows that are new infections in the model's `infections`."
                    )

    def _origins(
        self, inflows: list[_Link], infections: list[_Link], carriers: set[str]
    ) -> dict[str, str]:
        """For each carrier, the first susceptible compartment whose infection leads to it."""
        moves = _moves(link for link in inflows if link.source in carriers)
        outside, origins = self.model.outside, {}
        for home in dict.fromkeys([*self.model.susceptible, *self.model.compartments]):
            caught = [link.target for link in infections if link.source == home]
            # An infection may be written as two flows, one out of the susceptible and one into the infected.
            halves = [
                link for link in infections if link.source is None and link.name in self.named
            ]
            if home not in carriers:
                caught += [link.target for link in halves if home in link.probe.response().drivers]
            for name in _downstream(moves, caught):
                if name not in outside or home in outside:  # the dead do not come back
                    origins.setdefault(name, home)
        return {name: origins[name] for name in self._ordered(origins)}

    def _recovered(self, links: list[_Link], carriers: set[str], homes: set[str]) -> set[str]:
        spontaneous = _moves(link for link in links if link.spontaneous)
        born = {link.target for link in links if link.source is None and link.spontaneous}
        healthy = _downstream(spontaneous, (homes | born) - carriers, avoiding=carriers)
        return (
            _downstream(_moves(links), carriers, avoiding=healthy)
            - carriers
            - set(self.model.outside)
        )
