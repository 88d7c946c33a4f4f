"""A published claim, what we find, and the verdict that follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.figure import Figure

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
    holds: Any


class Claim(NamedTuple):
    claim: str
    published: str
    ours: str
    verdict: str
    reading: str = ""


def agreement(published: str, ours: Any) -> Finding:
    """Whether a number is within one unit of the last digit that was printed."""
    digits = len(published.partition(".")[2])
    return Finding(
        f"{ours:,.{digits}f}", abs(ours - float(published.replace(",", ""))) <= 10**-digits
    )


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
        """`findings` is that for the source as printed, or one for each reading, in order of preference."""
        findings = {AS_PRINTED: findings} if isinstance(findings, Finding) else findings
        reading = next((name for name, finding in findings.items() if finding.holds), None)
        verdict = (
            NOT_REPRODUCED
            if reading is None
            else REPRODUCED
            if reading == AS_PRINTED
            else UNDER_A_READING
        )
        ours = [
            finding.ours + (f" ({name})" if len(findings) > 1 else "")
            for name, finding in findings.items()
        ]
        tried = [reading] if reading else findings
        stated = " ".join(self.readings[name] for name in tried if name != AS_PRINTED)
        self.claims.append(Claim(claim, published, "; ".join(ours), verdict, stated))

    def number(self, claim: str, published: str, ours: Any) -> None:
        """`ours` is a number, or one for each reading."""
        by_reading = ours if isinstance(ours, Mapping) else {AS_PRINTED: ours}
        self.check(
            claim,
            published,
            {name: agreement(published, value) for name, value in by_reading.items()},
        )

    def lacking(self, claim: str, published: str, ours: str, missing: str) -> None:
        self.claims.append(Claim(claim, published, ours, LACKS_DATA, missing))

    def unchecked(self, claims: Sequence[tuple[str, str]], dataset: str) -> None:
        advice = f"The dataset is not here: 'hybridjax datasets {dataset}' gets it, or says how to."
        self.claims += [
            Claim(claim, published, "", NOT_CHECKED, advice) for claim, published in claims
        ]
