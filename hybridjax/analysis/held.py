"""A study as the analysis needs it: with its parameters held still, or with one region alone."""

from collections.abc import Mapping

import jax
import numpy as np

from ..aliases import Numbers
from ..errors import ComputationError, InputError
from ..models.variants import in_region
from ..network.network import Network
from ..notes import silenced
from ..simulation.results.inner import in_force
from ..simulation.simulate import bare, simulate
from ..study.inputs import scale_of
from ..study.study import Study


def held_at(study: Study, time: float) -> Study:
    """The study with the values that its rules have set by `time`, and no policy."""
    in_force = study._starting_parameters() | _set_by_rules(study, time)
    for name, series in study.inputs.items():
        in_force[name] = series._at(time, study.timeline) * in_force[scale_of(name)]
    held = study.replace(
        policy=None,
        inputs=None,
        outcomes=None,
        network=_held_network(study, in_force),
        parameters={name: in_force[name] for name in _needed(study)},
        timeline=study.timeline.replace(steps=1, resolution=None),
    )
    return bare(held)


def _needed(study: Study) -> list[str]:
    return list(dict.fromkeys([*study._read, *dict(study.model.defaults)]))


def _set_by_rules(study: Study, time: float) -> dict[str, Numbers]:
    # At the start, a rule that follows the timeline cannot have acted.
    is_later = time > study.timeline.start
    if not any(is_later or not rule._follows_timeline for rule in study.policy.rules):
        return {}
    with silenced():
        run = jax.device_get(simulate(study))
    if not run.ok:
        raise ComputationError(run.advice)
    return in_force(run, time)


def _held_network(study: Study, in_force: Mapping[str, Numbers]) -> Network | None:
    """Confinement and closures become part of the network."""
    if study.network is None:
        return None
    travel = study._travel
    open_share = 1 - in_force[travel.confined]
    mobility = {name: open_share * in_force[travel.mobility(name)] for name in study._mobility()}
    network = study.network.replace(mobility=mobility)
    if travel.arrivals not in in_force or not study._has_travel:
        return network
    leaving = _by_region(study, in_force[travel.departures])
    entering = _by_region(study, in_force[travel.arrivals])
    weights = network.weights * leaving[network.sources] * entering[network.targets]
    return network.replace(weights=weights)


def _by_region(study: Study, gate: Numbers) -> np.ndarray:
    by_stratum = np.broadcast_to(gate, study.shape).reshape(-1, len(study.regions))
    if (by_stratum != by_stratum[0]).any():
        raise InputError("analyze cannot hold departures or arrivals that differ between strata.")
    return by_stratum[0]


def region_alone(study: Study, region: int) -> Study:
    """All regions take the same name, and so share a compilation."""

    def own(values: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
        return {
            name: np.broadcast_to(value, study.shape)[..., region : region + 1]
            for name, value in values.items()
        }

    return study.replace(
        model=in_region(study.model, study.shape, region),
        initial=own(study.initial),
        parameters=own(study.parameters),
        network=None,
        regions=["alone"],
    )
