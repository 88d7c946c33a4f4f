"""Which flows are new infections, and which compartments carry the disease on.

What the model declares is taken as given. The rest is inferred from what each rate responds to:

1. Find the susceptible: those whom contact infects, and who are not a stage of the disease.
2. Work back from the infected compartments to all that feed them, stopping at the susceptible.
3. Sort the flows into those compartments: new infections, transitions such as shedding, imports.
4. Keep the compartments that lead to further infections. These are the carriers.

Where two readings of a flow would give two values of R0, the error names the declaration that
settles it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ..errors import InputError
from .flow_graph import (
    Link,
    Populations,
    course,
    downstream,
    moves,
    population_of,
    populations,
    spontaneous_moves,
    upstream,
)
from .infection_checks import Reading, check_new_carriers, check_susceptible, why_no_infection
from .mixing import Mixing
from .model import Model
from .probes import Probe, Sample, made_up_samples


@dataclass(frozen=True)
class Transmission:
    """The part that each flow and compartment plays. A flow is given by its place in `model.flows`.

    Attributes:
        infections: The flows that are new infections.
        carriers: The infectious compartments, and those that lead from infection to them.
        imports: Each flow that fills a carrier when there are none, with the carriers that also
            drive it.
        origins: Each carrier of people or animals, with the compartment that they were in before
            infection.
        recovered: The other compartments that only the disease fills.
        populations: The groups of compartments between which individuals move.
        cautions: What the user should be told about this reading of the model.
    """

    infections: tuple[int, ...]
    carriers: tuple[str, ...]
    imports: tuple[tuple[int, tuple[str, ...]], ...]
    origins: tuple[tuple[str, str], ...]
    recovered: tuple[str, ...]
    populations: Populations
    cautions: tuple[str, ...]

    @property
    def homes(self) -> dict[str, str]:
        return dict(self.origins)

    def population(self, compartment: str) -> tuple[str, ...]:
        return population_of(compartment, self.populations)


def transmission(
    model: Model, shape: tuple[int, ...], contacts: Mixing | None, samples: Sequence[Sample]
) -> Transmission:
    """The model's transmission at these times and parameters; an `InputError` if it is unclear."""
    found = _Inference(model, shape, contacts, samples).result()
    if isinstance(found, InputError):
        # A lockdown or a season may have stopped all transmission. R is then 0, which is no reason
        # to refuse.
        more_samples = [*samples, *made_up_samples(model, samples)]
        found = _Inference(model, shape, contacts, more_samples).result()
    if isinstance(found, InputError):
        raise found
    return found


class _Inference:
    def __init__(
        self,
        model: Model,
        shape: tuple[int, ...],
        contacts: Mixing | None,
        samples: Sequence[Sample],
    ) -> None:
        self.model = model
        self.cautions: list[str] = []
        self.links: list[Link] = []
        for place, flow in enumerate(model.flows):
            if flow.target is not None:
                probe = Probe(model, flow, shape, contacts, samples)
                self.links.append(
                    Link(place, flow.name, flow.source, flow.target, probe, *probe.response())
                )
        self.named = set(model.infections or ["infection"])
        """The names that mark a flow as an infection."""
        caught = {link.target for link in self.links if link.name in self.named}
        self.seeds = {*model.infected, *caught} - set(model.susceptible)
        """The compartments that are known to belong to the disease."""
        self.populations = populations(self.links, model.compartments)

    def _ordered(self, names: Collection[str]) -> tuple[str, ...]:
        return tuple(name for name in self.model.compartments if name in names)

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
            return InputError(why_no_infection(inflows, diseased, self.named))
        inflows = [link for link in inflows if link.target in carriers]
        infections = [link for link in infections if link.target in carriers]
        imports = [link for link in inflows if link.spontaneous and link.source not in carriers]
        reading = Reading(carriers, inflows, infections, imports)
        if not self.model.susceptible:
            check_susceptible(links, reading, self.populations)
        self.cautions += check_new_carriers(self.model, reading, self.named)
        origins = self._origins(reading)
        homes = {*origins.values(), *self.model.susceptible}
        return Transmission(
            infections=tuple(link.place for link in infections),
            carriers=self._ordered(carriers),
            imports=tuple((link.place, self._ordered(link.drivers)) for link in imports),
            origins=tuple(origins.items()),
            recovered=self._ordered(self._recovered(links, carriers, homes)),
            populations=self.populations,
            cautions=tuple(self.cautions),
        )

    def _susceptible(self) -> set[str]:
        """The compartments from which a spontaneous flow to the infected is an import.

        From any other, such a flow is progression or relapse. The difference matters for those who
        can be infected again, such as the latent and the treated.
        """
        if self.model.susceptible:
            return set(self.model.susceptible)
        contacts = [link for link in self.links if link.is_contact]
        ill = self.seeds.union(*(link.drivers for link in contacts if not link.joint))
        caught = {link.target for link in contacts}
        candidates = {link.source for link in contacts if link.source} - ill - caught
        spontaneous = spontaneous_moves(self.links)
        falling_ill = upstream(spontaneous, ill)

        def follows_infection(name: str) -> bool:
            others = [link.target for link in contacts if link.source in candidates - {name}]
            return name in downstream(moves(self.links), others)

        certain = {
            name for name in candidates if name not in falling_ill or not follows_infection(name)
        }
        for group in self.populations:
            # Someone is susceptible, and so then is any class that all the others drift into, as
            # by waning.
            drifts = [
                downstream(spontaneous, [name], ill | caught)
                for name in candidates.intersection(group)
            ]
            certain |= candidates.intersection(group, *drifts)
        born = {link.target for link in self.links if link.is_birth} - ill - caught
        return candidates & downstream(spontaneous, certain | born, avoiding=ill | caught)

    def _out_of_reach(self, susceptible: set[str]) -> set[str]:
        """What the disease never fills, such as a stock of beds or a constant reservoir."""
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
        reached = downstream([*moves(self.links), *shedding], starts, avoiding=susceptible)
        return set(self.model.compartments) - reached

    def _feeding(self, links: list[Link], seeds: set[str], healthy: set[str]) -> set[str]:
        """`seeds`, and all the compartments that must be empty for them to stay so."""
        diseased = set(seeds)
        while True:
            inflows = [
                link for link in links if link.target in diseased and link.source not in diseased
            ]
            # Earlier stages come first, since whatever hastens their progress is not thereby
            # infectious.
            stages = {link.source for link in inflows if link.source and link.spontaneous} - healthy
            more = stages or {name for link in inflows for name in link.drivers} - diseased
            if not more:
                return diseased
            diseased |= more

    def _with_other_strains(
        self, links: list[Link], diseased: set[str], healthy: set[str]
    ) -> set[str]:
        """`diseased`, and whatever else spreads by contact and runs the same course."""
        spontaneous = spontaneous_moves(links)
        sources = {
            link.source for link in links if link.is_contact and link.target in diseased
        } - diseased

        def outcomes(stages: set[str]) -> set[bool]:
            """For each way out of these stages, whether it leads back to the susceptible."""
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
            progress = spontaneous_moves(others)
            if not link.drivers & downstream(spread + progress, [link.target], diseased | healthy):
                continue  # a response to the disease, such as quarantine, and not a contagion
            strain = self._feeding(links, {link.target}, healthy | diseased) - diseased
            question = (
                f"The flow {link.name!r} spreads by contact, but {link.target} is not in "
                "`infected`."
            )
            advice = "List the flows that are new infections in the model's `infections`."
            if outcomes(strain) != outcomes(diseased):
                raise InputError(f"{question} It may be another strain, or a behaviour. {advice}")
            self.cautions.append(f"{question} It is counted as another strain. {advice}")
            diseased = diseased | strain
        return diseased

    def _is_infection(self, link: Link, inflows: list[Link], diseased: set[str]) -> bool:
        if link.source in diseased:
            return False  # progression, superinfection or tracing: no one is newly infected
        if link.spontaneous and not link.drivers:
            return False  # an import
        if self.model.infections or link.name in self.named:
            return link.name in self.named
        if link.source is not None:
            return True
        # What appears from nowhere is an infected birth among hosts, and shedding anywhere else.
        hosts = set(population_of(link.target, self.populations))
        return link.runs and any(
            other.source in hosts - diseased and other.drivers for other in inflows
        )

    def _carriers(self, inflows: list[Link], infections: list[Link]) -> set[str]:
        """Those that lead to infections which lead to more. Dead ends play no part in R0."""
        transitions = course(link for link in inflows if link not in infections and link.runs)
        diseased = {link.target for link in inflows}.union(*(link.drivers for link in infections))
        stages = [(source, target) for source, target in transitions if source in diseased]
        while True:
            infectious = [name for link in infections for name in link.drivers]
            carriers = upstream(stages, infectious)
            onward = [link for link in infections if link.target in carriers]
            if len(onward) == len(infections):
                return carriers
            infections = onward

    def _origins(self, reading: Reading) -> dict[str, str]:
        """For each carrier, the first susceptible compartment whose infection leads to it."""
        progress = moves(link for link in reading.inflows if link.source in reading.carriers)
        # An infection may be written as two flows: out of the susceptible, and into the infected.
        halves = [
            link for link in reading.infections if link.source is None and link.name in self.named
        ]
        outside = self.model.outside
        origins = {}
        for home in dict.fromkeys([*self.model.susceptible, *self.model.compartments]):
            caught = [link.target for link in reading.infections if link.source == home]
            if home not in reading.carriers:
                caught += [link.target for link in halves if home in link.probe.response().drivers]
            for name in downstream(progress, caught):
                if name not in outside or home in outside:  # the dead do not come back
                    origins.setdefault(name, home)
        return {name: origins[name] for name in self._ordered(origins)}

    def _recovered(self, links: list[Link], carriers: set[str], homes: set[str]) -> set[str]:
        born = {link.target for link in links if link.is_birth}
        healthy = downstream(spontaneous_moves(links), (homes | born) - carriers, avoiding=carriers)
        after_infection = downstream(moves(links), carriers, avoiding=healthy)
        return after_infection - carriers - set(self.model.outside)
