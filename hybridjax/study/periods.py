"""The period that each row of a series stands for: a day, a week, or calendar months."""

import re

import numpy as np

_START = re.compile(r"start|begin|commenc|\bw/c\b|week of|d[eé]but|in[ií][cz]io|anfang")
WEEK = re.compile(r"week|semaine|semana|settimana|woche|\b(?:wk|kw)\b")
_END = re.compile(r"\bend(ing|ed)?\b|enddate|weekend(ing|ed)|\bw/e\b|\b(fin|fim|fine|ende)\b")


class TimeName(str):
    """The name of an index of times, which remembers what their file said of them.

    It stays with the index, where a Series' `attrs` are lost in a DataFrame.

    Attributes:
        heading: The title of their column; or `week start` or `month start` for codes.
        times: Those of the file. Of any others, as after resampling, the heading says nothing.
    """

    heading: str
    times: np.ndarray

    @classmethod
    def of(cls, heading: str, times: np.ndarray) -> "TimeName":
        name = cls("date")
        name.heading, name.times = heading, times
        return name


def end_named_by(title: object) -> str | None:
    """The end of its period that each date is, if its column's title says: `start` or `end`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", str(title)).lower()
    if re.search(r"\b(since|from|after|until|before)\b", words):  # as in days since the start
        return None
    return "end" if _END.search(words) else "start" if _START.search(words) else None


def spacing(times: np.ndarray) -> float:
    """The reporting period: the lower quartile of the gaps, which missing rows do not move."""
    if len(times) < 2:
        return 1.0
    return float(np.quantile(np.diff(times), 0.25, method="lower"))


def months_apart(first_days: np.ndarray) -> int:
    """The reporting period in months, if every date is the first of a month; or else 0."""
    months = first_days.astype("datetime64[M]")
    if len(months) < 2 or np.any(months != first_days):
        return 0
    return round(spacing(months.astype(int)))


def months_later(first_days: np.ndarray, months: np.ndarray | int) -> np.ndarray:
    later = first_days.astype("datetime64[M]") + np.asarray(months).astype("timedelta64[M]")
    return later.astype("datetime64[s]")
