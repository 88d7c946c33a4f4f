"""Numbered weeks: `2021-05`, `202105`, or a column of years beside one of weeks.

Each is dated by its first day: Monday for ISO weeks, and Sunday for the CDC's.
"""

import datetime
import re
from collections.abc import Iterable

import epiweeks

from ..errors import InputError, one_of
from .text import folded

_CODE = re.compile(
    r"((?:19|20)\d\d)(?:\.0-|[-/_. ]?(?:w|wk|kw|s|ew)?[- ]?)(\d\d?)(?:\.0)?", re.IGNORECASE
)
"""A column that once held floats has a `.0` after each year and week."""
_NAMED_CODE = re.compile(r"\d{4}[- ]?w\d\d?", re.IGNORECASE)
_WEEK = re.compile(r"week|semaine|semana|settimana|woche|\b(?:wk|kw)\b")
_YEAR = re.compile(r"year|jahr|\b(?:ano|año|année|annee|anno|yr)\b")
_CDC = re.compile(r"mmwr|cdc|epi ?week")


def _words(title: str) -> str:
    return folded(title).replace("_", " ")


def titles_weeks(title: str) -> bool:
    return bool(_WEEK.search(_words(title))) and "weekly" not in _words(title)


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
) -> tuple[dict[str, datetime.date], str]:
    """The date of each code, and a note. The title, or a week 53, may tell the system."""
    codes = {cell: code for cell in cells if (code := week_code(cell))}
    systems = ["cdc", "iso"] if _CDC.search(_words(title)) else ["iso", "cdc"]
    misfit = ""
    for tried in systems if system is None else [one_of("weeks", system, ["iso", "cdc"])]:
        lacking = [
            cell
            for cell, (year, week) in codes.items()
            if week > epiweeks.Year(year, tried).totalweeks()
        ]
        if not lacking:
            dates = {cell: epiweeks.Week(*code, tried).startdate() for cell, code in codes.items()}
            day, other = ("Monday", "cdc") if tried == "iso" else ("Sunday", "iso")
            advice = "" if system else f" If they are not, say so with --weeks {other}."
            return dates, f"its weeks are {tried.upper()} weeks, each dated by its {day}.{advice}"
        misfit = lacking[0]
    raise InputError(f"{source}: {misfit!r} is a week that its year does not have.")
