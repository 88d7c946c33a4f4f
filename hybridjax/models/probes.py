"""Learn what a flow's rate responds to, by trying it on made-up states."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .mixing import Mixing
from .model import Flow, Model
from .views import Clock, Parameters

_SIZES = (0.3, 1e3, 1e7)
"""People in each compartment.

A model may count in shares, and a rate may have a threshold or a ceiling.
"""


class Sample(NamedTuple):
    """A time, and the parameters in force then."""

    time: float
    parameters: Mapping[str, np.ndarray]
    clock: Clock


class Response(NamedTuple):
    """What makes a flow run.

    Attributes:
        drivers: The compartments, other than its source, whose presence raises its rate.
        spontaneous: It runs even when they are all empty.
        joint: It needs several of them at once.
    """

    drivers: frozenset[str]
    spontaneous: bool
    joint: bool = False


class _Watched(Mapping[str, ArrayLike]):
    """A state that notes which compartments are read."""

    def __init__(self, state: Mapping[str, ArrayLike]) -> None:
        self.state = state
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> ArrayLike:
        people = self.state[name]
        self.read.add(name)
        return people

    def __iter__(self) -> Iterator[str]:
        return iter(self.state)

    def __len__(self) -> int:
        return len(self.state)


class Probe:
    """One flow's rate, tried at each sample and at several sizes of population.

    `x.N` is held still throughout, so a compartment does not drive a flow merely by being counted
    in it.

    Attributes:
        reads: The compartments that the rate reads.
    """

    def __init__(
        self,
        model: Model,
        flow: Flow,
        shape: tuple[int, ...],
        contacts: Mixing | None,
        samples: Sequence[Sample],
    ) -> None:
        self.model = model
        self.flow = flow
        self.shape = shape
        self.contacts = contacts
        self.samples = samples
        # Unequal, so that no difference of two compartments is zero by chance.
        weights = np.linspace(1, 0.6, len(model.compartments))
        self._weights = dict(zip(model.compartments, weights, strict=True))
        self._tried: dict[frozenset[tuple[str, float]], np.ndarray] = {}
        watched = _Watched({name: np.ones(shape) for name in model.compartments})
        self._rate(watched, samples[0], 1.0)
        self.reads = frozenset(watched.read)

    def _rate(
        self, state: Mapping[str, ArrayLike], sample: Sample, total: float | None
    ) -> np.ndarray:
        def rate(state: Mapping[str, ArrayLike], parameters: Mapping[str, ArrayLike]) -> ArrayLike:
            x = self.model._view(np.float64(sample.time), state, sample.clock, self.contacts)
            if total is not None:
                x.N = np.full(self.shape, total)  # pyright: ignore[reportAttributeAccessIssue]
            return self.flow.rate(x, Parameters(parameters))

        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            try:
                found = rate(state, sample.parameters)  # NumPy has nothing to compile
            except AttributeError:  # the rate needs JAX's own arrays, as for `.at`
                found = rate(*jax.tree.map(jnp.asarray, (dict(state), dict(sample.parameters))))
        return np.broadcast_to(found, self.shape)

    def _rates(self, factors: Mapping[str, ArrayLike], hold_n: bool = True) -> np.ndarray:
        """With axes (trial, cell), when some compartments are scaled by `factors`.

        0/0 counts as no flow.
        """
        nobody = np.zeros(self.shape)
        rates = []
        for size in _SIZES:
            state: dict[str, ArrayLike] = dict.fromkeys(self.model.compartments, nobody)
            for name in self.reads:
                people = np.full(self.shape, size * self._weights[name])
                state[name] = people * factors.get(name, 1.0)
            total = 3 * size if hold_n else None
            rates += [self._rate(state, sample, total).ravel() for sample in self.samples]
        return np.where(np.isfinite(rates), rates, 0.0)

    def _without(self, empty: Collection[str], **factors: float) -> np.ndarray:
        factors = dict.fromkeys(empty, 0.0) | factors
        key = frozenset(factors.items())
        if key not in self._tried:
            self._tried[key] = self._rates(factors)
        return self._tried[key]

    def _changes(self, name: str, empty: Collection[str], sign: int = 1) -> bool:
        """Whether filling `name`, a little or fully, raises the rate; with `sign` -1, lowers it."""
        before = self._without({*empty, name})
        filled = (self._without(empty, **{name: factor}) for factor in (1.0, 1e-3))
        return any((sign * (after - before) > 1e-6 * np.abs(before)).any() for after in filled)

    def response(self, present: Collection[str] = ()) -> Response:
        """The flow's drivers, with its source and the compartments in `present` taken as given."""
        candidates = self.reads - {self.flow.source, *present}
        # A strong driver can mask a weak one, so look again with those found so far emptied.
        raising: frozenset[str] = frozenset()
        while more := {name for name in candidates - raising if self._changes(name, raising)}:
            raising |= more
        spontaneous = bool((self._without(raising) > 0).any())
        alone = frozenset(name for name in raising if self._changes(name, raising))
        return Response(alone or raising, spontaneous, joint=bool(raising and not alone))

    def runs_only_through_n(self, empty: Collection[str]) -> bool:
        """Whether it runs without `empty` only until N is the true sum, as `N - S - R` does."""
        if not self.reads.intersection(self.model.living).difference(empty):
            return False  # nothing is taken from N
        with_true_n = self._rates(dict.fromkeys(empty, 0.0), hold_n=False)
        return bool(np.abs(with_true_n).max() < 1e-12 * np.abs(self._without(empty)).max())

    def slows_as_target_fills(self) -> bool:
        target = self.flow.target
        if target is None or target not in self.reads:
            return False
        # Unlike a decay such as `- d * W`, a shrinking pool of susceptibles does nothing without a
        # driver.
        return self._changes(target, (), sign=-1) and not self._without(self.reads - {target}).any()

    def crosses_cells(self) -> bool:
        """Whether people in one stratum or region make the flow run in another."""
        count = int(np.prod(self.shape))
        for cell in np.unique(np.linspace(0, count - 1, 12).astype(int)):
            here = np.arange(count) == cell
            occupied = self._rates(dict.fromkeys(self.reads, np.reshape(here, self.shape)))
            if (occupied != self._without(self.reads))[:, ~here].any():
                return True
        return False


def made_up_samples(model: Model, samples: Sequence[Sample]) -> list[Sample]:
    """Other times and parameters, for when the study's own switch transmission off."""
    random = np.random.default_rng(0)
    found = []
    first = samples[0]
    for delay, scale in [(0.0, 0.01), (0.4, 0.5), (30.0, 0.1), (400.0, 0.5), (1e5, 0.01)]:
        # Filling in only the zeros keeps capacities and thresholds at their real sizes.
        filled, drawn = {}, {}
        for name, (lower, upper) in model._ranges(first.parameters).items():
            given = first.parameters[name]
            value = np.clip(scale * random.uniform(0.5, 1.5), lower, upper)
            drawn[name] = np.full(given.shape, value)
            filled[name] = np.where(given == 0, drawn[name], given)
        found += [Sample(first.time + delay, values, first.clock) for values in (filled, drawn)]
    return found
