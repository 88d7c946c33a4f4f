"""Everything that one run needs."""

import dataclasses
from collections.abc import Mapping, Sequence

from ..aliases import KeyValues, Numbers, NumbersLike, PlaceValue, State
from ..arrays import has_dates
from ..decisions.cost import Cost
from ..decisions.drift import Drift
from ..decisions.policy import Policy, PolicyLike, as_policy
from ..decisions.reports import Report
from ..decisions.rule import as_pytree
from ..errors import one_of
from ..models.model import Model
from ..models.strata import Strata
from ..network.network import Network
from .chance import by_name, known_times
from .checking import Given, check_whole, checked_seed, settle
from .description import AbstractStudy, Argument, VectorField
from .inputs import Input, as_inputs
from .keys import check_takes_date, value_at, with_values
from .options import TaskOptions
from .outcomes import Definition, Outcomes
from .placing import with_values_carried_over
from .timeline import Timeline

_DERIVED_FIELDS = {"_travel", "_read"}


class Study(AbstractStudy):
    """A hybrid problem: flow under `model` along `timeline`, while `policy` changes the parameters.

    Args:
        model: A `Model`, or any vector field `F(t, x, p)`.
        initial: For a `Model`, people by compartment (0 if left out). For a vector field, any
            pytree of arrays.
        parameters: Values by name. For a `Model`, these and the initial values are each a number,
            a list by region, or a dict, pandas object or DataArray whose labels are regions,
            strata or both. A parameter that is a time may be a date.
        timeline: A `Timeline`, or its times.
        policy: A `Policy`, a rule, a function `G(t, x, p)` that returns new values, or a list of
            these.
        network: Travel between regions.
        strata: Groups within each region.
        regions: Their names; unless given, the network's, a value's labels, or 1, 2, ...
        cost: The weights behind the measure `cost`.
        seed: For drift, reports, stochastic solvers and rules that draw random numbers.
        inputs: Series by name, which are read as parameters are: each an `Input`, or a pandas
            Series or DataFrame by date or time, which is taken as steps.
        outcomes: Numbers to take from each run, by name: text such as `"peak(H) / 1000"`, or a
            function of a `Result`.
        drift: A `Drift` for each parameter that follows a random walk.
        reports: A `Report` by name, for rules to read in place of the truth.
    """

    def __init__(
        self,
        model: Model | VectorField,
        initial: State,
        parameters: Mapping[str, PlaceValue],
        timeline: Timeline | NumbersLike,
        policy: PolicyLike = None,
        *,
        network: Network | None = None,
        strata: Strata | None = None,
        regions: Sequence[str] | None = None,
        cost: Cost | None = None,
        seed: NumbersLike = 0,
        inputs: Mapping[str, Input | PlaceValue] | None = None,
        outcomes: Mapping[str, Definition] | None = None,
        drift: Mapping[str, Drift] | None = None,
        reports: Mapping[str, Report] | None = None,
        _times: tuple[float, ...] = (),
        _options: TaskOptions | None = None,
        _counted: tuple[str, ...] = (),
        _numbered: bool = False,
    ) -> None:
        self.timeline = timeline if isinstance(timeline, Timeline) else Timeline(timeline)
        self.strata = strata
        self.cost = cost or Cost()
        self.seed = checked_seed(seed)
        self._options = _options or TaskOptions()
        self.outcomes = Outcomes.of(outcomes)
        self._counted = _counted
        self.drift = by_name("drift", drift, Drift)
        self.reports = by_name("reports", reports, Report)
        self._times = known_times(self.timeline, _times) if drift or reports else ()

        for name, value in parameters.items() if isinstance(parameters, Mapping) else ():
            check_takes_date(model, f"parameters.{name}", value)
        series = as_inputs(inputs, self.timeline)
        given = Given(
            initial,
            self.timeline._on_clock("parameters", parameters),
            _on_clock(as_policy(policy), self.timeline),
            network,
            strata,
            regions,
            series,
            self.outcomes,
            self.drift,
            self.reports,
        )
        settled = settle(model, given)
        self.model = model if isinstance(model, Model) else as_pytree(model)
        self.initial = settled.initial
        self.parameters = settled.parameters
        self.inputs = settled.inputs
        self.policy = settled.policy
        self.network = settled.network
        self.regions = settled.places.regions
        self._numbered = _numbered or settled.places.numbered
        self._travel = settled.travel
        self._read = settled.read
        check_whole(self)

    def replace(self, **changes: Argument) -> "Study":
        """A copy with other constructor arguments, checked again.

        Values stay with their regions and strata, even if those change their order.
        """
        names = [field.name for field in dataclasses.fields(self)]
        current = {name: getattr(self, name) for name in names if name not in _DERIVED_FIELDS}
        for name in changes:
            one_of("argument", name, current)
        return Study(**(current | with_values_carried_over(self, changes)))

    def _without_outcomes(self, counted: tuple[str, ...] = ()) -> "Study":
        """For a task that reads none. Parameters that only they read stay, as defaults do."""
        if not self.outcomes and counted == self._counted:
            return self
        return self.replace(outcomes=self.outcomes.needed_for(()), _counted=counted)

    def _without_options(self, task: str) -> "Study":
        """For a task that calls this other one with arguments of its own."""
        tables = {name: table for name, table in self._options.tables.items() if name != task}
        return self.replace(_options=dataclasses.replace(self._options, tables=tables))

    def get(self, key: str) -> Numbers:
        """The value at a study key."""
        return value_at(self, key)

    def set(self, values: KeyValues) -> "Study":
        """A copy with other values at study keys: `study.set({"parameters.beta": 0.3})`.

        A key may go on into a value: to a region or stratum, as in `parameters.beta.north`; to a
        position from 0 in any other list, such as a schedule's; or with `.*` to every entry.
        Values may be traced, and a time may be a date. `False` removes a rule, an outcome, a drift
        or a report.
        """
        return with_values(self, values) if values else self


def _on_clock(policy: Policy, timeline: Timeline) -> Policy:
    """With a time in place of each date at which a rule acts or starts."""
    rules = {
        name: rule._replaced(**{field: timeline._on_clock(f"policy.{name}.{field}", dates)})
        for name, rule in policy.items()
        for field in ("times", "not_before")
        if has_dates(dates := getattr(rule, field, None))
    }
    return policy.replace(**rules) if rules else policy
