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
LACKS_DATA = "source lacks the data"
NOT_CHECKED = "not checked"
"""For want of a public dataset on this machine."""
VERDICTS = (REPRODUCED, UNDER_A_READING, NOT_REPRODUCED, LACKS_DATA, NOT_CHECKED)

AS_PRINTED = "as printed"


class Finding(NamedTuple):
    ours: str
    holds: bool | np.bool_


class Claim(NamedTuple):
    claim: str
    published: str
    ours: str
    verdict: str
    reading: str = ""


def agreement(published: str, ours: Numbers) -> Finding:
    """Whether a number is within one unit of the last digit that was printed."""
    _, _, decimals = published.partition(".")
    digits = len(decimals)
    gap = abs(ours - float(published.replace(",", "")))
    return Finding(f"{ours:,.{digits}f}", gap <= 10**-digits)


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

    def check(self, claim: str, published: str, findings: Finding | Mapping[str, Finding]) -> None:
        """Record a claim, with the verdict that follows.

        `findings` is that for the source as printed, or one for each reading, in order of
        preference.
        """
        if isinstance(findings, Finding):
            findings = {AS_PRINTED: findings}
        holding = [name for name, finding in findings.items() if finding.holds]
        if holding:
            preferred = holding[0]
            verdict = REPRODUCED if preferred == AS_PRINTED else UNDER_A_READING
            to_state = [preferred]
        else:
            verdict = NOT_REPRODUCED
            to_state = list(findings)
        ours = "; ".join(
            f"{finding.ours} ({name})" if len(findings) > 1 else finding.ours
            for name, finding in findings.items()
        )
        stated = " ".join(self.readings[name] for name in to_state if name != AS_PRINTED)
        self.claims.append(Claim(claim, published, ours, verdict, stated))

    def number(self, claim: str, published: str, ours: Numbers | Mapping[str, Numbers]) -> None:
        """`ours` is a number, or one for each reading."""
        by_reading = ours if isinstance(ours, Mapping) else {AS_PRINTED: ours}
        findings = {name: agreement(published, value) for name, value in by_reading.items()}
        self.check(claim, published, findings)

    def show(self, figure: Figure | None, caption: str) -> None:
        self.figures.append((figure, caption))

    def lacking(self, claim: str, published: str, ours: str, missing: str) -> None:
        self.claims.append(Claim(claim, published, ours, LACKS_DATA, missing))

    def unchecked(self, claims: Sequence[tuple[str, str]], dataset: str) -> None:
        advice = f"The dataset is not here: 'hybridjax datasets {dataset}' gets it, or says how to."
        self.claims += [
            Claim(claim, published, "", NOT_CHECKED, advice) for claim, published in claims
        ]
