"""`hybridjax reproduce`."""

from argparse import Namespace
from collections import Counter
from importlib import import_module

import pandas as pd

from ..arrays import whole
from ..papers.claims import (
    LACKS_DATA,
    NOT_CHECKED,
    REPRODUCED,
    UNDER_A_READING,
    VERDICTS,
    Chapter,
    Score,
)
from ..report import page
from .job import Job, Outcome, finish
from .parser import SOURCES

_METHOD = (
    "Each verdict is computed. A number is reproduced if ours is within one unit of its last "
    "printed digit, or within a quarter if the source says 'about'. A claim in words names its "
    "test, which is ours. A reading mends a misprint, or fills in a value that the source leaves "
    "open. Where claims rest on the same runs, only the reading that passes most of them counts. "
    "A number that we compute and miss is a miss, even under values that we had to assume. No "
    "constant was tuned to agree."
)
_SHORTLY = dict(
    zip(
        VERDICTS,
        ["as printed", "under a reading", "missed", "inconclusive", "lacking data", "not checked"],
        strict=True,
    )
)


def run(options: Namespace) -> None:
    job = Job.bundled("reproduce", "scenario-1", out=options.out)
    replicates = whole("--replicates", options.replicates, 2, 10_000)
    chapters = [_chapter(name, replicates) for name in dict.fromkeys(options.source or SOURCES)]
    claims = [claim for chapter in chapters for claim in chapter.claims]
    table = pd.concat(map(_claims_table, chapters))
    scores = pd.concat(
        pd.DataFrame(chapter.scores, columns=Score._fields).assign(source=chapter.source)
        for chapter in chapters
    )
    tallies = {chapter.source: _tally(chapter, is_arithmetic=False) for chapter in chapters}
    arithmetic = sum((_tally(chapter, is_arithmetic=True) for chapter in chapters), Counter())
    headline = {source: _in_words(tally) for source, tally in tallies.items()}
    if arithmetic:
        headline["Arithmetic on inputs, counted apart"] = _in_words(arithmetic)
    verdicts = _by_verdict(Counter(claim.verdict for claim in claims))
    summary = {
        "claims": len(claims),
        "verdicts": verdicts,
        "by_source": {source: _by_verdict(tally) for source, tally in tallies.items()},
        "arithmetic": _by_verdict(arithmetic),
        "readings": scores.to_dict("records"),
        "replicates": replicates,
    }
    missing_data = [claim.reading for claim in claims if claim.verdict == NOT_CHECKED]
    hashes = {}
    for chapter in chapters:
        hashes |= chapter.data_hashes
    outcome = Outcome(
        summary=summary,
        headline=headline,
        files=lambda: {"claims.csv": table, "readings.csv": scores},
        sections=lambda: _sections(chapters),
        notes=list(dict.fromkeys(missing_data)),
        data_hashes=hashes,
        title="What reproduces of the sources",
        finding=_finding(tallies),
    )
    finish(job, outcome)


def _claims_table(chapter: Chapter) -> pd.DataFrame:
    table = pd.DataFrame(chapter.claims).assign(source=chapter.source)
    return table.assign(arithmetic=table["claim"].isin(list(chapter.arithmetic)))


def _tally(chapter: Chapter, is_arithmetic: bool) -> Counter[str]:
    own = (one for one in chapter.claims if (one.claim in chapter.arithmetic) == is_arithmetic)
    return Counter(claim.verdict for claim in own)


def _by_verdict(tally: Counter[str]) -> dict[str, int]:
    return {name: tally[name] for name in VERDICTS if name != NOT_CHECKED or tally[name]}


def _in_words(tally: Counter[str]) -> str:
    return ", ".join(f"{tally[name]} {_SHORTLY[name]}" for name in VERDICTS if tally[name])


def _finding(tallies: dict[str, Counter[str]]) -> str:
    """A share for each source, since one with many claims would otherwise decide."""

    def shares(*verdicts: str) -> str:
        found = [
            sum(tally[name] for name in verdicts)
            / max(tally.total() - tally[LACKS_DATA] - tally[NOT_CHECKED], 1)
            for tally in tallies.values()
        ]
        return " to ".join(dict.fromkeys(f"{share:.0%}" for share in (min(found), max(found))))

    whose = "the source's" if len(tallies) == 1 else "each source's"
    return (
        f"Of {whose} claims that could be tested, {shares(REPRODUCED)} hold as printed, and "
        f"{shares(REPRODUCED, UNDER_A_READING)} once our stated readings are allowed."
    )


def _chapter(source: str, replicates: int) -> Chapter:
    chapter: Chapter = import_module(f"..papers.{source}", __package__).chapter(replicates)
    print(f"{chapter.source}: {len(chapter.claims)} claims", flush=True)
    return chapter


def _sections(chapters: list[Chapter]) -> list[page.Html]:
    blocks = [page.paragraph(_METHOD)]
    for chapter in chapters:
        blocks.append(page.heading(f"{chapter.source}: {chapter.subject}"))
        blocks.append(page.paragraph(chapter.method))
        scores = pd.DataFrame(chapter.scores, columns=["Claims", "Reading", "Passes", "Out of"])
        blocks.append(page.table(scores))
        blocks.append(page.verdicts(chapter.claims, VERDICTS))
        blocks += [page.picture(figure, caption) for figure, caption in chapter.figures]
    return blocks
