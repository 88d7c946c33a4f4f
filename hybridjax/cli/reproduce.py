"""`hybridjax reproduce`."""

from argparse import Namespace
from collections import Counter
from importlib import import_module

import pandas as pd

from ..arrays import whole
from ..papers.claims import NOT_CHECKED, VERDICTS, Chapter
from ..report import page
from .job import Job, Outcome, finish
from .parser import SOURCES

_METHOD = (
    "Each verdict is computed. A number is reproduced if ours is within one unit of its last "
    "printed digit. A claim in words names its test, which is ours. Where the source as printed "
    "gives another result, or leaves a value open, every reading that was tried is shown. No "
    "constant was tuned to agree."
)


def run(options: Namespace) -> None:
    job = Job.bundled("reproduce", "scenario-1", out=options.out)
    replicates = whole("--replicates", options.replicates, 2, 10_000)
    chapters = [_chapter(name, replicates) for name in dict.fromkeys(options.source or SOURCES)]
    claims = [claim for chapter in chapters for claim in chapter.claims]
    tables = [pd.DataFrame(chapter.claims).assign(source=chapter.source) for chapter in chapters]

    counts = Counter(claim.verdict for claim in claims)
    verdicts = {verdict: counts[verdict] for verdict in VERDICTS}
    if not verdicts[NOT_CHECKED]:
        del verdicts[NOT_CHECKED]
    headline = {"Claims": len(claims)}
    headline |= {verdict.capitalize(): count for verdict, count in verdicts.items()}
    missing_data = [claim.reading for claim in claims if claim.verdict == NOT_CHECKED]
    hashes = {}
    for chapter in chapters:
        hashes |= chapter.data_hashes
    outcome = Outcome(
        summary={"claims": len(claims), "verdicts": verdicts, "replicates": replicates},
        headline=headline,
        files=lambda: {"claims.csv": pd.concat(tables)},
        sections=lambda: _sections(chapters),
        notes=list(dict.fromkeys(missing_data)),
        data_hashes=hashes,
        title="What reproduces of the sources",
    )
    finish(job, outcome)


def _chapter(source: str, replicates: int) -> Chapter:
    chapter: Chapter = import_module(f"..papers.{source}", __package__).chapter(replicates)
    print(f"{chapter.source}: {len(chapter.claims)} claims", flush=True)
    return chapter


def _sections(chapters: list[Chapter]) -> list[page.Html]:
    blocks = [page.paragraph(_METHOD)]
    for chapter in chapters:
        blocks.append(page.heading(f"{chapter.source}: {chapter.subject}"))
        blocks.append(page.paragraph(chapter.method))
        blocks.append(page.verdicts(chapter.claims, VERDICTS))
        blocks += [page.picture(figure, caption) for figure, caption in chapter.figures]
    return blocks
