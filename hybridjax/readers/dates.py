"""Dates as people write them.

The order of day and month is settled for a whole column, never guessed.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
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
_WEEK = re.compile(r"(\d{4})[- ]?k?w(\d{1,2})(?:-?([1-7]))?")
_MONTH = re.compile(r"(\d{4})[-/m](\d\d)")
EXCEL_DAY_ZERO = datetime.date(1899, 12, 30)


@lru_cache(maxsize=100_000)
def readings(cell: str) -> Readings:
    """Empty if the cell is no date."""
    if not 6 <= len(cell) <= 60:
        return {}
    text = _normalised(cell)
    if match := _NUMERIC.fullmatch(text):
        first, _separator, second, third = match.groups()
        return _numeric(first, second, third)
    if match := _COMPACT.fullmatch(text):
        year, month, day = match.groups()
        return _in_plain_order(year, month, day)
    if match := _MONTH.fullmatch(text):
        year, month = match.groups()
        return _in_plain_order(year, month, "1")
    if match := _WEEK.fullmatch(text):
        year, week, weekday = match.groups(default="1")
        return _iso_week(year, week, weekday)
    return _with_month_name(text)


def is_month(cell: str) -> bool:
    """As in 2021-03 or March 2021."""
    text = _normalised(cell)
    return bool(readings(cell) and (_MONTH.fullmatch(text) or re.fullmatch(r"\D*\d{4}\D*", text)))


def _normalised(cell: str) -> str:
    """In lower case with plain hyphens, and without accents, quotes, weekday or time of day."""
    decomposed = unicodedata.normalize("NFKD", cell).lower()
    text = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    text = re.sub("[\u2010-\u2015\u2212年月]", "-", text)
    text = text.strip("'=\"*日 ")
    text = _TIME.sub("", text)
    return _WEEKDAY.sub("", text)


def _numeric(first: str, second: str, third: str) -> Readings:
    if len(first) == 4:
        return _in_plain_order(year=first, month=second, day=third)
    by_order = {
        "dmy": _date(day=first, month=second, year=third),
        "mdy": _date(month=first, day=second, year=third),
    }
    if len(first) == 2 and len(third) <= 2:
        by_order["ymd"] = _date(year=first, month=second, day=third)
    return {order: date for order, date in by_order.items() if date is not None}


def _iso_week(year: str, week: str, weekday: str) -> Readings:
    try:
        return {"any": datetime.date.fromisocalendar(int(year), int(week), int(weekday))}
    except ValueError:
        return {}


def _with_month_name(text: str) -> Readings:
    """As in "2nd of March 2020", "2020 mar 2" or "março de 2020"."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er|o)\b|\b(?:de|of)\b", " ", text)
    words = re.findall(r"[^\W\d_]+", text)
    numbers = re.findall(r"[0-9]+", text)
    if len(words) != 1 or len(numbers) not in {1, 2}:
        return {}
    year_is_first = len(numbers[0]) == 4
    if len(numbers) == 2 and year_is_first:
        year, day = numbers
    elif len(numbers) == 2:
        day, year = numbers
    elif year_is_first:
        year = numbers[0]
        day = "1"
    else:
        return {}
    month = _month_number(words[0])
    return {} if month is None else _in_plain_order(year, str(month), day)


def _month_number(word: str) -> int | None:
    """That of the only month whose name starts with these three letters or more."""
    if len(word) < 3:
        return None
    matching = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return matching[0] if len(matching) == 1 else None


def _in_plain_order(year: str, month: str, day: str) -> Readings:
    date = _date(year, month, day)
    return {} if date is None else {"any": date}


def _date(year: str, month: str, day: str) -> datetime.date | None:
    """`None` if there is no such day."""
    full_year = int(year)
    if len(year) == 2:
        full_year += 2000 if full_year < 69 else 1900  # as in POSIX
    if not 1000 <= full_year <= 2200 or len(month) > 2 or len(day) > 2:
        return None
    try:
        return datetime.date(full_year, int(month), int(day))
    except ValueError:
        return None


def from_serial(number: float, day_zero: datetime.date) -> datetime.date:
    """The date behind a spreadsheet's day number."""
    return day_zero + datetime.timedelta(days=int(number))


def resolve(cells: Iterable[str], order: str | None, source: str) -> dict[str, datetime.date]:
    """The date of each cell, all in one order: the given one, or the only one that suits all."""
    found = {cell: readings(cell) for cell in dict.fromkeys(cells)}
    unsettled = {cell: dates for cell, dates in found.items() if "any" not in dates}
    orders = _possible_orders(unsettled, order, source)
    if unsettled and _year_first_scatters(list(unsettled.values()), orders):
        orders.remove("ymd")
    _refuse_ambiguity(unsettled, orders, source)
    return {cell: dates.get("any") or dates[orders[0]] for cell, dates in found.items()}


def _possible_orders(unsettled: dict[str, Readings], given: str | None, source: str) -> list[str]:
    """Those under which every cell is a date."""
    candidates = ORDERS if given is None else [one_of("date order", given, ORDERS)]
    possible = []
    causes = []
    for order in candidates:
        misfit = next((cell for cell, dates in unsettled.items() if order not in dates), None)
        if misfit is None:
            possible.append(order)
        elif order != "ymd" or given:  # too rare to mention, unless it was asked for
            causes.append(f"{misfit!r} is not {order}")
    if not possible:
        raise InputError(
            f"{source}: no order of day and month suits every date: {' and '.join(causes)}."
        )
    return possible


def _year_first_scatters(column: Sequence[Readings], orders: list[str]) -> bool:
    """Most dates with a two-digit year can be read year first, but then they span decades."""
    others = [order for order in orders if order != "ymd"]
    if "ymd" not in orders or not others:
        return False

    def span(order: str) -> datetime.timedelta:
        dates = [by_order[order] for by_order in column]
        return max(dates) - min(dates)

    return span("ymd") > min(map(span, others))


def _refuse_ambiguity(unsettled: dict[str, Readings], orders: list[str], source: str) -> None:
    for cell, dates in unsettled.items():
        if len({dates[order] for order in orders}) > 1:
            ways = " or ".join(f"{dates[order]} ({order})" for order in orders)
            flags = " or ".join(f"--date-order {order}" for order in orders)
            raise InputError(
                f"{source}: the dates are ambiguous, as day or month may come first: "
                f"{cell!r} could be {ways}. Settle it with {flags}."
            )
