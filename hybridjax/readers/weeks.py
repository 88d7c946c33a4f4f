"""Numbered weeks: `2021-05`, `202105`, or a column of years beside one of weeks.

Each is dated by its first day: Monday for ISO weeks, and Sunday for the CDC's.
"""

import datetime
import re
from collections.abc import Iterable

import epiweeks

from ..errors import InputError, one_of
from ..notes import Guess
from ..study.periods import WEEK
from .text import folded

_CODE = re.compile(
    r"((?:19|20)\d\d)(?:\.0-|[-/_. ]?(?:w|wk|kw|s|ew)?[- ]?)(\d\d?)(?:\.0)?", re.IGNORECASE
)
"""A column that once held floats has a `.0` after each year and week."""
_NAMED_CODE = re.compile(r"\d{4}[- ]?k?w\d\d?", re.IGNORECASE)
_YEAR = re.compile(r"year|jahr|\b(?:ano|año|année|annee|anno|yr)\b")
_CDC = re.compile(r"mmwr|cdc|epi ?week|^se$|semana epi")
"""SE is the Americas' epidemiological week."""
_ISO = re.compile(r"iso|woche|\bkw\b")


def _words(title: str) -> str:
    return folded(title).replace("_", " ")


def titles_weeks(title: str) -> bool:
    return bool(WEEK.search(_words(title))) and "weekly" not in _words(title)


def titles_codes(title: str) -> bool:
    return titles_weeks(title) or _words(title) == "se"


def titles_years(title: str) -> bool:
    return bool(_YEAR.search(_words(title))) and not titles_weeks(title)


def week_code(cell: str) -> tuple[int, int] | None:
    """The year and the week."""
    match = _CODE.fullmatch(cell.strip("'=\" "))
    return (int(match[1]), int(match[2])) if match and 1 <= int(match[2]) <= 53 else None


def is_named_week(cell: str) -> bool:
    """As in 2021-W05, which needs no title to say so."""
    return bool(_NAMED_CODE.fullmatch(cell))


def first_days(
    cells: Iterable[str], title: str, system: str | None, source: str
) -> tuple[dict[str, datetime.date], list[str]]:
    """The date of each code, and notes. The title, the codes or a week 53 may tell the system."""
    codes = {cell: code for cell in dict.fromkeys(cells) if (code := week_code(cell))}
    systems = ["cdc", "iso"] if _CDC.search(_words(title)) else ["iso", "cdc"]
    systems = systems if system is None else [one_of("weeks", system, ["iso", "cdc"])]
    late = [cell for cell, (_, week) in codes.items() if week == 53]
    possible = [
        one
        for one in systems
        if all(epiweeks.Year(codes[cell][0], one).totalweeks() == 53 for cell in late)
    ]
    if not possible:
        raise InputError(f"{source}: {late[-1]!r} is a week that its year does not have.")
    dates = {cell: epiweeks.Week(*code, possible[0]).startdate() for cell, code in codes.items()}
    is_told = _CDC.search(_words(title)) or _ISO.search(_words(title))
    if len(possible) == 1 or is_told or all(map(is_named_week, codes)):
        return dates, []
    guess = f"{source}: the weeks from {min(codes)} on are taken for ISO's, which start on Monday."
    return dates, [Guess(f"{guess} Say which they are with --weeks iso or --weeks cdc.")]
