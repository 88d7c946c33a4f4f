"""A published claim, what we find, and the verdict that follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..aliases import Numbers

REPRODUCED = "reproduced"
UNDER_A_READING = "reproduced under a stated reading"
NOT_REPRODUCED = "not reproduced"
INCONCLUSIVE = "inconclusive"
"""The noise of our own runs straddles the cutoff."""
LACKS_DATA = "source lacks the data"
NOT_CHECKED = "not checked"
"""For want of a public dataset on this machine."""
VERDICTS = (REPRODUCED, UNDER_A_READING, NOT_REPRODUCED, INCONCLUSIVE, LACKS_DATA, NOT_CHECKED)

AS_PRINTED = "as printed"
_ABOUT = 0.25


class Finding(NamedTuple):
    ours: str
    holds: bool | np.bool_ | None
    """`None` if the noise leaves it open."""


Findings = Mapping[str, Finding]
"""By reading, in order of preference."""


class Claim(NamedTuple):
    claim: str
    published: str
    ours: str
    verdict: str
    reading: str = ""


class Score(NamedTuple):
    """How a reading fares as a whole."""

    claims: str
    reading: str
    passes: int
    out_of: int


def about(published: float, ours: float) -> bool:
    """For a number that the source gives as a rough one."""
    return abs(ours / published - 1) <= _ABOUT


def agreement(published: str, ours: Numbers) -> Finding:
    """Whether a number is within one unit of the last digit that was printed."""
    _, _, decimals = published.partition(".")
    digits = len(decimals)
    gap = abs(ours - float(published.replace(",", "")))
    return Finding(f"{ours:,.{digits}f}", gap <= 10**-digits)


def agreements(published: str, ours: Mapping[str, Numbers]) -> Findings:
    return {name: agreement(published, value) for name, value in ours.items()}


@dataclass
class Chapter:
    """One source. `readings` explains each way, other than as printed, in which it is read."""

    source: str
    subject: str
    readings: Mapping[str, str]
    method: str = ""
    claims: list[Claim] = field(default_factory=list)
    figures: list[tuple[Figure | None, str]] = field(default_factory=list)
    data_hashes: dict[str, str] = field(default_factory=dict)
    arithmetic: set[str] = field(default_factory=set)
    """The claims that are only arithmetic on the inputs, and test no model."""
    _tried: dict[tuple[str, str], list[bool]] = field(default_factory=dict)

    @property
    def scores(self) -> list[Score]:
        return [Score(*key, sum(holds), len(holds)) for key, holds in self._tried.items()]

    def check(self, claim: str, published: str, findings: Finding | Findings) -> None:
        """Record a claim with its verdict. A lone finding is that for the source as printed."""
        if isinstance(findings, Finding):
            findings = {AS_PRINTED: findings}
        for name in [name for name in findings if name != AS_PRINTED]:
            self._tried.setdefault(("Those that need it", name), []).append(
                bool(findings[name].holds)
            )
        self._record(claim, published, findings, list(findings))

    def check_together(self, subject: str, claims: Sequence[tuple[str, str, Findings]]) -> None:
        """Claims on the same runs, of which only one reading can be true.

        So beside the source as printed, only the reading that passes most of them may count.
        """
        for _, _, findings in claims:
            for name, finding in findings.items():
                self._tried.setdefault((subject, name), []).append(bool(finding.holds))
        best = max(claims[0][2], key=lambda name: sum(self._tried[subject, name]))
        for claim, published, findings in claims:
            self._record(claim, published, findings, [AS_PRINTED, best])

    def sum_of_inputs(self, claim: str, published: str, finding: Finding) -> None:
        self.arithmetic.add(claim)
        self.check(claim, published, finding)

    def _record(self, claim: str, published: str, findings: Findings, counted: list[str]) -> None:
        holding = [name for name in counted if findings[name].holds]
        if holding:
            verdict = REPRODUCED if holding[0] == AS_PRINTED else UNDER_A_READING
        elif any(findings[name].holds is None for name in counted):
            verdict = INCONCLUSIVE
        else:
            verdict = NOT_REPRODUCED
        ours = "; ".join(
            f"{finding.ours} ({name})" if len(findings) > 1 else finding.ours
            for name, finding in findings.items()
        )
        stated = [self.readings[name] for name in holding[:1] or counted if name != AS_PRINTED]
        elsewhere = [name for name, finding in findings.items() if finding.holds]
        if elsewhere and not holding:
            stated.append(
                f"It holds only under a reading that passes fewer claims: {elsewhere[0]}."
            )
        self.claims.append(Claim(claim, published, ours, verdict, " ".join(stated)))

    def number(self, claim: str, published: str, ours: Numbers | Mapping[str, Numbers]) -> None:
        """`ours` is a number, or one for each reading."""
        by_reading = ours if isinstance(ours, Mapping) else {AS_PRINTED: ours}
        self.check(claim, published, agreements(published, by_reading))

    def show(self, figure: Figure | None, caption: str) -> None:
        self.figures.append((figure, caption))

    def lacking(self, claim: str, published: str, ours: str, missing: str) -> None:
        """Only where there is nothing to compare. A number that we miss is a miss."""
        self.claims.append(Claim(claim, published, ours, LACKS_DATA, missing))

    def unchecked(self, claims: Sequence[tuple[str, str]], dataset: str) -> None:
        advice = f"The dataset is not here: 'hybridjax datasets {dataset}' gets it, or says how to."
        self.claims += [
            Claim(claim, published, "", NOT_CHECKED, advice) for claim, published in claims
        ]
