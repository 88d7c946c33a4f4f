"""What the title of a column plainly says that it holds, in seven languages."""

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
_LABELS = re.compile(
    r"\b(regions?|strat\w+|age|names?|labels?|codes?|id|groups?|country|state|county|city|area|geo"
    r"|district|province|location|place)\b"
)
_SEX = re.compile(
    r"[mfwh]|(fe)?males?|(wo)?men|hommes|femmes|homens|mulheres|hombres|mujeres|maschi|femmine"
    r"|männlich|weiblich|männer|frauen|mannen|vrouwen"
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


def says_labels(title: object) -> bool:
    return bool(_LABELS.fullmatch(_words(title).rpartition(" ")[2]))


def says_sex(title: object) -> bool:
    return bool(_SEX.fullmatch(re.sub(r"\bpop\w*", "", _words(title)).strip()))


def says_both_sexes(title: object) -> bool:
    """Beside the sexes, these are their total."""
    return _words(title) in {"t", "tot", "persons", "people", "population", "pop", "poptotal"}


def says_contact(title: object) -> bool:
    """The person who is met, and not the one who meets."""
    return bool(re.search(r"\b(contact(ee|ed)?|cnt|alter)\b", _words(title)))
