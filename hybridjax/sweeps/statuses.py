"""What went wrong in a sweep's scenarios, counted as they arrive and said once at the end."""

import numpy as np

from ..errors import listing
from ..notes import silenced, warn
from ..simulation.diagnosis import negative_compartment
from ..simulation.simulate import rerun_of
from ..simulation.status import Status
from ..study.study import Study
from .design import Design
from .ladder import Measured


class Troubles:
    def __init__(self, study: Study, design: Design) -> None:
        self.study, self.design = study, design
        self.counts: dict[int, int] = {}
        self.firsts: dict[int, int] = {}
        """The first scenario with each status."""

    def add(self, first: int, part: Measured) -> None:
        codes = np.where(part.status == Status.NOT_FINITE, Status.STALLED, part.status)
        for code in np.unique(codes[codes != Status.OK]).tolist():
            rows = np.flatnonzero(codes == code)
            self.counts[code] = self.counts.get(code, 0) + len(rows)
            self.firsts[code] = min(self.firsts.get(code, self.design.size), first + int(rows[0]))

    def report(self) -> None:
        for code in sorted(self.counts):
            columns = self.design.columns(self.firsts[code], self.firsts[code] + 1)
            values = {key: float(columns[key][0]) for key in self.design.keys}
            many = f"{self.counts[code]:,} of {self.design.size:,} scenario(s)"
            first = "The first has " + listing(
                (f"{key} = {value:.6g}" for key, value in values.items()), 5
            )
            warn(self._message(code, many, first, values))

    def _message(self, code: int, many: str, first: str, values: dict[str, float]) -> str:
        if code == Status.STALLED:
            return f"{many} could not be solved. Their measures are empty, and `status` says why. {first}."
        if code == Status.INACCURATE:
            return f'{many} miss the tolerance even with the finest steps, and have the status "inaccurate". {first}.'
        if code == Status.PEAK_MISSED:
            return (
                f"In {many} the recorded times miss the peak by over 1%, so peak_infected is too low. {first}. "
                "Record more often, with a smaller timeline.resolution."
            )
        with silenced():
            rerun = rerun_of(self.study.set(values))
            cause = negative_compartment(rerun(None), rerun)
        return f'{many} have a compartment below zero, and the status "negative". {first}: {cause}'
