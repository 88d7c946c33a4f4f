"""What the title of a column plainly says that it counts, in seven languages."""

import re

from .text import folded

_NEW = re.compile(
    r"\b(new|daily|weekly|incid\w*|nouve\w+|nov[oa]s|nuev[oa]s|nuov[ie]|neu\w*|nieuwe)\b"
)
_TOTAL = re.compile(r"\b(cum\w*|kum\w*|acumul\w*|total\w*)\b")
_DEATHS = re.compile(
    r"\b(deaths?|dead|deceased|fatalities|d[eé]c[eè]s|dc|[oó]bitos|fallecidos|muertes|defunciones"
    r"|deceduti|decessi|morti|\w*todesf\w+|tote|overleden\w*)\b"
)


def _words(title: object) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", str(title))
    return folded(spaced)


def says_new(title: object) -> bool:
    return bool(_NEW.search(_words(title))) and not says_total(title)


def says_total(title: object) -> bool:
    return bool(_TOTAL.search(_words(title)))


def says_deaths(title: object) -> bool:
    return bool(_DEATHS.search(_words(title)))


def says_identifier(title: object) -> bool:
    return bool(re.search(r"\b(id|identifier|age)\b", _words(title)))
