"""`hybridjax reproduce`."""

from argparse import Namespace
from collections import Counter
from importlib import import_module
from typing import Any

import pandas as pd

from ..arrays import whole
from ..papers.claims import NOT_CHECKED, VERDICTS, Chapter
from ..report import page
from .job import Job, Outcome, finish
from .parser import SOURCES

_METHOD = (
    "Each verdict is computed. A number is reproduced if ours is within one unit of its last printed digit. A claim "
    "in words names its test, which is ours. Where the source as printed gives another result, or leaves a value "
    "open, every reading that was tried is shown. No constant was tuned to agree."
)


def run(options: Namespace) -> None:
    job = Job.of(Namespace(command="reproduce", study="scenario-1", set=[], out=options.out))
    replicates, chapters = whole("--replicates", options.replicates, 2, 10_000), []
    for name in dict.fromkeys(options.source or SOURCES):
        chapter: Chapter = import_module(f"..papers.{name}", __package__).chapter(replicates)
        print(f"{chapter.source}: {len(chapter.claims)} claims", flush=True)
        chapters.append(chapter)
    table = pd.concat(
        [pd.DataFrame(chapter.claims).assign(source=chapter.source) for chapter in chapters]
    )
    counts = Counter(table["verdict"])
    verdicts = {
        verdict: counts[verdict]
        for verdict in VERDICTS
        if counts[verdict] or verdict != NOT_CHECKED
    }

    def sections() -> list[Any]:
        blocks = [page.paragraph(_METHOD)]
        for chapter in chapters:
            blocks += [
                page.heading(f"{chapter.source}: {chapter.subject}"),
                page.paragraph(chapter.method),
            ]
            blocks += [page.verdicts(chapter.claims, VERDICTS)]
            blocks += [page.picture(figure, caption) for figure, caption in chapter.figures]
        return blocks

    outcome = Outcome(
        {"claims": len(table), "verdicts": verdicts, "replicates": replicates},
        {"Claims": len(table)}
        | {verdict.capitalize(): count for verdict, count in verdicts.items()},
        lambda: {"claims.csv": table},
        sections,
        list(dict.fromkeys(table["reading"][table["verdict"] == NOT_CHECKED])),
        {name: digest for chapter in chapters for name, digest in chapter.data_hashes.items()},
        "What reproduces of the sources",
    )
    finish(job, outcome)
