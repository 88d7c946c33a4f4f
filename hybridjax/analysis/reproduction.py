"""Reproduction numbers for any model, by the next-generation matrix.

The method is that of van den Driessche & Watmough 2002.
"""

import copy
import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.sparse.csgraph import connected_components

from ..arrays import tiny
from ..errors import InputError, listing
from ..models.infection import Transmission, transmission
from ..models.probes import Sample
from ..models.stages import written_out
from ..models.variants import without_imports
from ..models.views import Compartments, Parameters
from ..notes import warn
from ..simulation.problem import Problem
from ..simulation.results.inner import in_force, solved_states
from ..simulation.results.result import Result
from ..study.study import Study

Matrix = Float[Array, "carrier carrier"]
Matrices = Float[np.ndarray, "time carrier carrier"]

_MOST_CARRIERS = 100
"""For R at every time of a fit, over all regions and strata."""
_MOST_SAMPLES = 12


def trace_amount() -> float:
    """So few carriers that they change nothing, even in an empty region.

    Slopes are taken there and not at zero, where a rate such as `max(0, I)` has a corner.
    """
    return tiny() ** 1.3


def sample_at(study: Study, time: float, changed: Mapping[str, ArrayLike]) -> Sample:
    """`changed` holds what rules have set by then."""
    return Sample(time, study._values_at(time, changed), study.timeline._calendar)


def study_transmission(
    study: Study, times: Sequence[float], changed: Mapping[str, ArrayLike]
) -> Transmission:
    """The study's transmission at these times. `changed` holds what rules have set by each."""
    samples = []
    for row, time in enumerate(times):
        changed_then = {name: np.asarray(rows)[row] for name, rows in changed.items()}
        samples.append(sample_at(study, time, changed_then))
    contacts = None if study.strata is None else jax.device_get(study.strata)._mixing()
    found = transmission(written_out(study.model), study.shape, contacts, samples)
    for caution in found.cautions:
        warn(caution)
    return found


def generation_matrices(
    problem: Problem,
    roles: Transmission,
    t: ArrayLike,
    state: Mapping[str, Array],
    changed: Mapping[str, Array],
    trace: ArrayLike,
) -> tuple[Matrix, Matrix]:
    """F, the new infections that each carrier causes, and V, the rates at which carriers move on.

    Both are per head: (F − V) times the carriers is their rate of change, even where a rate
    saturates. So R is above 1 exactly when the disease would grow. With no carriers, they are the
    usual Jacobians.
    """
    field = problem.field
    parameters = problem.values(t, dict(changed))
    carriers = roles.carriers
    flows = without_imports(field.model, roles).flows
    places = [
        place
        for place, flow in enumerate(flows)
        if flow.source in carriers or flow.target in carriers
    ]
    shape = state[carriers[0]].shape
    people = jnp.maximum(jnp.stack([state[name] for name in carriers]).ravel(), 0.0)
    travel_only = copy.copy(field)
    object.__setattr__(travel_only, "model", field.model._with_flows([]))

    def view(people: Array) -> Compartments:
        by_carrier = dict(zip(carriers, people.reshape(-1, *shape), strict=True))
        x = field.view(t, dict(state) | by_carrier, parameters)
        x.N = field.view(t, state, parameters).N  # one more case is not one more resident
        return x

    def rates(people: Array) -> Float[Array, "flow cell"]:
        x = view(people)
        found = [
            jnp.asarray(flows[place].rate(x, Parameters(parameters)), float) for place in places
        ]
        return jnp.stack([jnp.broadcast_to(rate, shape).ravel() for rate in found])

    def travel(people: Array) -> Array:
        change = travel_only.change(view(people), parameters)
        return jnp.stack([change[name] for name in carriers]).ravel()

    cells = len(people) // len(carriers)
    rows = {name: slice(index * cells, (index + 1) * cells) for index, name in enumerate(carriers)}
    slopes = jax.jacfwd(rates)((people + 1) * trace)
    new = jnp.zeros((len(people), len(people)))
    moving = -jax.jacfwd(travel)(people)
    one_at_a_time = jnp.repeat(jnp.eye(len(carriers)), cells, axis=1) * people
    routes = jax.vmap(rates, out_axes=2)(one_at_a_time)
    for place, rate, slope, by_route in zip(places, rates(people), slopes, routes, strict=True):
        flow = flows[place]
        if flow.source in rows:
            per_head = _charged_to_source(slope, rate, people, rows[flow.source])
            moving = moving.at[rows[flow.source]].add(per_head)
        else:
            per_head = _shared_among_drivers(slope, rate, by_route, people)
        if place in roles.infections:
            new = new.at[rows[flow.target]].add(per_head)  # pyright: ignore[reportArgumentType]
        elif flow.target in rows:
            moving = moving.at[rows[flow.target]].add(-per_head)
    return new, moving


def _charged_to_source(slope: Array, rate: Array, people: Array, source: slice) -> Array:
    """The slope of a flow out of a carrier, with the rest of its rate spread over its source."""
    leaving = people[source]
    rest = jnp.where(leaving > tiny(), (rate - slope @ people) / jnp.maximum(leaving, tiny()), 0.0)
    return slope.at[:, source].add(jnp.diag(rest))


def _shared_among_drivers(
    slope: Array, rate: Array, by_route: Float[Array, "cell carrier"], people: Array
) -> Array:
    """The slope of a flow that adds carriers, scaled to give its actual rate.

    It is NaN if no carrier explains that rate. `by_route` is the rate with each carrier alone.
    Where these add up, as infection by contact and by water do, each route is scaled apart, since
    one may saturate when the other does not.
    """
    parts = (slope * people).reshape(*by_route.shape, -1)
    adds_up = jnp.abs(by_route.sum(axis=1) - rate) <= 1e-9 * jnp.abs(rate)
    together = _ratio(rate, parts.reshape(len(rate), -1))
    factors = jnp.where(adds_up[:, None], _ratio(by_route, parts), together[:, None])
    unexplained = (rate != 0) & jnp.all(slope == 0, axis=1) & jnp.any(people > 0)
    factors = jnp.where(unexplained[:, None], jnp.nan, factors)
    return (slope.reshape(parts.shape) * factors[..., None]).reshape(slope.shape)


def _ratio(actual: Array, terms: Array) -> Array:
    """`actual` over the sum of `terms`, or 1 where they cancel or vanish."""
    linear = terms.sum(axis=-1)
    is_sound = jnp.abs(linear) > 1e-6 * jnp.abs(terms).sum(axis=-1)
    return jnp.where(is_sound, actual / jnp.where(is_sound, linear, 1.0), 1.0)


def spectral_radius(new: Matrices, moving: Matrices) -> np.ndarray:
    """The largest eigenvalue of F V⁻¹ at each time.

    It is infinite where carriers infect for ever, and NaN where it has no meaning: where they
    multiply without new infections, or cause a negative number of them.
    """
    is_finite = np.asarray(np.isfinite(new + moving).all(axis=(1, 2)))
    new = np.where(is_finite[:, None, None], new, 0.0)
    moving = np.where(is_finite[:, None, None], moving, 0.0)
    radius = np.where(is_finite, 0.0, np.nan)
    # Each cycle of transmission is taken alone, so that a carrier outside it cannot make its V
    # singular.
    is_linked = ((new != 0) | (moving != 0)).any(axis=0)
    count, labels = connected_components(is_linked, connection="strong")
    for label in range(count):
        block = np.ix_(range(len(new)), labels == label, labels == label)
        radius = np.maximum(radius, _radius_of_cycle(new[block], moving[block]))
    return radius


def _radius_of_cycle(new: Matrices, moving: Matrices) -> np.ndarray:
    slowest = np.linalg.eigvals(moving).real.min(axis=1)
    rounding = 1e-14 * np.abs(np.diagonal(moving, axis1=1, axis2=2)).max(axis=1)
    ends = slowest > rounding
    invertible = np.where(ends[:, None, None], moving, np.eye(moving.shape[1]))
    eigenvalues = np.linalg.eigvals(np.linalg.solve(invertible, new))
    radius = np.abs(eigenvalues).max(axis=1)
    is_meaningless = (slowest < -rounding) | (eigenvalues.real.max(axis=1) < (1 - 1e-6) * radius)
    endless = np.where(new.any(axis=(1, 2)), np.inf, 0.0)
    radius = np.where(ends, radius, endless)
    return np.where(is_meaningless, np.nan, radius)


@eqx.filter_jit
def _matrices_along(result: Result, roles: Transmission) -> tuple[Array, Array]:
    problem = Problem(result.study)

    def matrices(
        t: Array, state: dict[str, Array], changed: dict[str, Array]
    ) -> tuple[Matrix, Matrix]:
        return generation_matrices(problem, roles, t, state, changed, trace_amount())

    return jax.vmap(matrices)(result.times, solved_states(result), in_force(result, result.times))


@eqx.filter_jit
def _matrices_by_region(result: Result, roles: Transmission) -> tuple[Array, Array]:
    """For regions that do not interact. Each time of each region is a row."""
    problem = Problem(result.study)
    alone = copy.copy(problem)
    vars(alone).update(field=copy.copy(problem.field), given={}, shapes=(), inputs={})
    vars(alone.field).update(flowing=False)

    def matrices(
        t: Array, state: dict[str, Array], changed: dict[str, Array]
    ) -> tuple[Array, Array]:
        def in_region(state: dict[str, Array], values: dict[str, Array]) -> tuple[Matrix, Matrix]:
            return generation_matrices(alone, roles, t, state, values, trace_amount())

        shape = result.study.shape
        by_region = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, shape)[..., None],
            (state, problem.values(t, changed)),
        )
        return jax.vmap(in_region, in_axes=-2)(*by_region)

    found = jax.vmap(matrices)(result.times, solved_states(result), in_force(result, result.times))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


class EffectiveReproduction:
    """R at each recorded time: the cases that one case would cause if all stayed as it then is.

    It is built from one run, and then serves any run of that study with values near by. Where R
    cannot be found it is NaN, with one warning. With `by_region`, which is for regions that do not
    interact, it has a column for each.
    """

    def __init__(self, result: Result, by_region: bool = False) -> None:
        self.by_region = by_region
        self.roles: Transmission | None = None
        self.has_warned = False
        study = result.study
        times = np.asarray(result.times)
        times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_SAMPLES).astype(int))]
        rows = np.searchsorted(np.asarray(result.decision_times), times, side="right") - 1
        changed = {name: np.asarray(values)[rows] for name, values in result.decisions.items()}
        try:
            roles = study_transmission(study, times.tolist(), changed)
        except InputError as error:
            warn(f"The effective R is left empty. {error}")
            return
        size = len(roles.carriers) * math.prod(study.shape[:-1] if by_region else study.shape)
        if size > _MOST_CARRIERS:
            warn(
                f"The effective R is left empty: the study has {size:,} infected compartments over "
                f"all regions, and the limit is {_MOST_CARRIERS}."
            )
            return
        if roles.imports:
            warn(
                f"The effective R leaves out the imported cases of {imported_flows(study, roles)}."
            )
        self.roles = roles

    def __call__(self, result: Result) -> np.ndarray:
        shape = (len(result.times), *result.study.shape[-1:] * self.by_region)
        if self.roles is None:
            return np.full(shape, np.nan)
        matrices = _matrices_by_region if self.by_region else _matrices_along
        new, moving = matrices(result, self.roles)
        radius = spectral_radius(np.asarray(new, float), np.asarray(moving, float)).reshape(shape)
        if not np.isfinite(radius).all() and not self.has_warned:
            self.has_warned = True
            warn(
                "The effective R is left empty at times when it has no finite value. Check that "
                "the infectious recover or die, and that the model's `infections` lists every flow "
                "by which they multiply."
            )
        return np.where(np.isfinite(radius), radius, np.nan)


def imported_flows(study: Study, roles: Transmission) -> str:
    """Their names, for a message."""
    flows = written_out(study.model).flows
    return listing(dict.fromkeys(repr(flows[place].name) for place, _ in roles.imports))
