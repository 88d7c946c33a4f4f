"""What went wrong in a sweep's scenarios, counted as they arrive and said once at the end."""

from collections import Counter

import numpy as np

from ..errors import listing
from ..notes import silenced, warn
from ..simulation.results.diagnosis import negative_compartment
from ..simulation.simulate import rerun_of
from ..simulation.status import ADVICE, Status
from ..study.study import Study
from .design import Design
from .measured import Measured


class StatusTally:
    def __init__(self, study: Study, design: Design) -> None:
        self.study = study
        self.design = design
        self.counts: Counter[int] = Counter()
        self.firsts: dict[int, int] = {}
        """The first scenario with each status."""

    def add(self, first: int, part: Measured) -> None:
        # The two ways to fail share one warning.
        statuses = np.where(part.status == Status.NOT_FINITE, Status.STALLED, part.status)
        for status in np.unique(statuses[statuses != Status.OK]).tolist():
            rows = np.flatnonzero(statuses == status)
            self.counts[status] += len(rows)
            earliest = first + int(rows[0])
            self.firsts[status] = min(self.firsts.get(status, earliest), earliest)

    def report(self) -> None:
        for status in sorted(self.counts):
            warn(self._message(status))

    def _message(self, status: int) -> str:
        values = self._values_of(self.firsts[status])
        assignments = [f"{key} = {value:.6g}" for key, value in values.items()]
        example = f"The first has {listing(assignments, 5)}"
        many = f"{self.counts[status]:,} of {self.design.size:,} scenario(s)"
        if status == Status.STALLED:
            return (
                f"{many} could not be solved. Their measures are empty, and `status` says why. "
                f"{example}."
            )
        if status == Status.CHATTERING:
            return (
                f'{many} have the status "chattering", and no measures. {example}. {ADVICE[status]}'
            )
        if status == Status.INACCURATE:
            return (
                f"{many} miss the tolerance even with the finest steps, and have the status "
                f'"inaccurate". {example}.'
            )
        if status == Status.PEAK_MISSED:
            return (
                f"In {many} the recorded times miss the peak by over 1%, so peak_infected is too "
                f"low. {example}. Record more often, with a smaller timeline.resolution."
            )
        with silenced():
            rerun = rerun_of(self.study.set(values))
            cause = negative_compartment(rerun(None), rerun)
        return (
            f'{many} have a compartment below zero, and the status "negative". {example}: {cause}'
        )

    def _values_of(self, scenario: int) -> dict[str, float]:
        columns = self.design.columns(scenario, scenario + 1)
        return {key: float(columns[key][0]) for key in self.design.keys}
