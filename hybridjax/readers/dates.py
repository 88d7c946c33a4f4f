"""Dates as people write them. The order of day and month is settled for a whole column, never guessed."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from ..errors import InputError, one_of

ORDERS = ("dmy", "mdy", "ymd")
Readings = dict[str, datetime.date]
"""The date under each order that gives a real one, or under `"any"` where the order is plain."""

_MONTHS = [
    "january janvier janeiro enero januar gennaio januari janner",
    "february fevrier fevereiro febrero februar febbraio februari",
    "march mars marco marzo marz maart mrz",
    "april avril abril aprile",
    "may mai maio mayo maggio mei",
    "june juin junho junio juni giugno",
    "july juillet julho julio juli luglio",
    "august aout agosto augustus",
    "september septembre setembro septiembre settembre",
    "october octobre outubro octubre oktober ottobre",
    "november novembre novembro noviembre",
    "december decembre dezembro diciembre dezember dicembre",
]
_TIME = re.compile(
    r"(?:t|,? +(?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|utc|gmt|ce?s?t)?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_NUMERIC = re.compile(r"x?(\d{1,4})([-/. _]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d{1,2})(?:-?([1-7]))?")
_MONTH = re.compile(r"(\d{4})[-/m](\d\d)")
_EXCEL_DAY_ZERO = datetime.date(1899, 12, 30)


@lru_cache(maxsize=100_000)
def readings(cell: str) -> Readings:
    """Empty if the cell is no date."""
    if not 6 <= len(cell) <= 60:
        return {}
    text = "".join(
        c for c in unicodedata.normalize("NFKD", cell).lower() if not unicodedata.combining(c)
    )
    text = re.sub("[\u2010-\u2015\u2212年月]", "-", text).strip("'=\"*日 ")
    text = _WEEKDAY.sub("", _TIME.sub("", text))
    if match := _NUMERIC.fullmatch(text):
        first, second, third = match[1], match[3], match[4]
        if len(first) == 4:
            return _real(any=(first, second, third))
        options = {"dmy": (third, second, first), "mdy": (third, first, second)}
        return _real(
            **options, **({"ymd": (first, second, third)} if len(first) == 2 >= len(third) else {})
        )
    if match := _COMPACT.fullmatch(text):
        return _real(any=match.groups())
    if match := _MONTH.fullmatch(text):
        return _real(any=(match[1], match[2], "1"))
    if match := _WEEK.fullmatch(text):
        try:
            return {
                "any": datetime.date.fromisocalendar(
                    int(match[1]), int(match[2]), int(match[3] or 1)
                )
            }
        except ValueError:
            return {}
    return _with_month_name(text)


def _with_month_name(text: str) -> Readings:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er|o)\b|\b(?:de|of)\b", " ", text)
    words, digits = re.findall(r"[^\W\d_]+", text), re.findall(r"[0-9]+", text)
    if len(words) != 1 or len(words[0]) < 3 or not 1 <= len(digits) <= 2:
        return {}
    months = [
        str(n)
        for n, names in enumerate(_MONTHS, 1)
        if any(name.startswith(words[0]) for name in names.split())
    ]
    if len(months) != 1 or (len(digits) == 1 and len(digits[0]) != 4):
        return {}
    year, day = (*digits, "1")[:2] if len(digits[0]) == 4 else digits[::-1]
    return _real(any=(year, months[0], day))


def _real(**options: tuple[str, ...]) -> Readings:
    found = {}
    for order, (year, month, day) in options.items():
        full = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 69 else 1900)
        if 1000 <= full <= 2200 and len(day) <= 2 and len(month) <= 2:
            try:
                found[order] = datetime.date(full, int(month), int(day))
            except ValueError:
                continue
    return found


def from_serial(number: float) -> datetime.date:
    """The date behind a spreadsheet's day number."""
    return _EXCEL_DAY_ZERO + datetime.timedelta(days=int(number))


def resolve(cells: Iterable[str], order: str | None, source: str) -> dict[str, datetime.date]:
    """The date of each cell, all in one order: the given one, or the only one that suits them all."""
    found = {cell: readings(cell) for cell in dict.fromkeys(cells)}
    open_ = {cell: options for cell, options in found.items() if "any" not in options}
    if order is not None:
        one_of("date order", order, ORDERS)
    misfits = {
        o: next((cell for cell in open_ if o not in open_[cell]), None)
        for o in ([order] if order else ORDERS)
    }
    possible = [o for o, misfit in misfits.items() if misfit is None]
    if not possible:
        causes = " and ".join(
            f"{cell!r} is not {o}" for o, cell in misfits.items() if o != "ymd" or order
        )
        raise InputError(f"{source}: no order of day and month suits every date: {causes}.")

    def span(o: str) -> datetime.timedelta:
        dates = [options[o] for options in open_.values()]
        return max(dates) - min(dates)

    # Most dates with a two-digit year can be read year first, but then they scatter over decades.
    if (
        open_
        and "ymd" in possible
        and len(possible) > 1
        and span("ymd") > min(map(span, possible[:-1]))
    ):
        possible.remove("ymd")
    for cell, options in open_.items():
        if len({options[o] for o in possible}) > 1:
            ways = " or ".join(f"{options[o]} ({o})" for o in possible)
            raise InputError(
                f"{source}: the dates are ambiguous, as day or month may come first: {cell!r} could be {ways}. "
                f"Settle it with {' or '.join(f'--date-order {o}' for o in possible)}."
            )
    return {cell: options.get("any") or options[possible[0]] for cell, options in found.items()}
