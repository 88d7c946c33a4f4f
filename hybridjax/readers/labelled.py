"""Values by label out of a table, such as a population by age and region."""

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..labels.bands import are_bands, band, says_age
from ..notes import Guess, warn_of_guesses
from . import figures
from .cells import Cells, Source, read_cells
from .grid import Grid, grid_of
from .headers import says_both_sexes, says_sex
from .layout import find_column
from .text import Spelling, folded
from .totals import names_total, overlaps, telling_columns, total_rows


class Record(NamedTuple):
    """One value as it is written, under a label on each level."""

    labels: tuple[str, ...]
    text: str
    line: int


def read_labelled(
    source: Source,
    axes: Collection[str],
    labels: Collection[str],
    column: str | Sequence[str] = (),
    *,
    regions: Collection[str] = (),
    are_people: bool = False,
    where: Mapping[str, Sequence[str]] | None = None,
    header: bool | None = None,
    totals: bool | None = None,
    sum_rows: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    """A value for each label or combination of labels. Other options are `read_series`'s.

    Args:
        axes: The study's. A column holds labels if it has such a title, or the study's labels.
        labels: The study's, as far as they are known. The file's are spelt as these are.
        column: Those of the values, to be added up. Without it, their titles are labels too.
        regions: The study's. The file's others are left out.
        are_people: Whether the values add up, so that the sexes can be joined.
    """
    named = [column] if isinstance(column, str) else list(column)
    cells = read_cells(source, encoding, sheet, [*labels, *named, *(where or {})])
    spelt = Spelling(labels)
    grid, notes = grid_of(cells, spelt, header, where or {}, named)
    filtered = [find_column(grid.header, title, cells.name, []) for title in where or {}]
    columns = [find_column(grid.header, title, cells.name, []) for title in named]
    keys = _label_columns(grid, axes, spelt, columns, filtered)
    others = [at for at, title in enumerate(grid.header) if title and at not in keys + filtered]
    columns = columns or [at for at in others if any(map(figures.is_number, grid.column(at)))]
    if not keys or not columns:
        raise InputError(f"{cells.name} needs a column of labels and a column of numbers.")

    # A value's labels: what `where` lists, its sex, its keys, its column's title, and its parts.
    listed = [at for at in filtered if are_people and at not in keys]
    sexes = [at for at in others if are_people and _are_sexes(grid.column(at), spelt)]
    rows = [tuple(spelt(row[at]) for at in listed + sexes + keys) for _, row in grid.body]
    rest = {at: grid.column(at) for at in others if sum_rows and at not in columns + sexes}
    parts = telling_columns(rest, rows)
    has_titles = not named and len(columns) > 1
    records = [
        Record((*own, spelt(grid.header[at] * has_titles), *(row[p] for p in parts)), row[at], line)
        for at in columns
        for own, (line, row) in zip(rows, grid.body, strict=True)
    ]
    axis_of = {folded(axis): axis for axis in axes}
    titles = [grid.header[at] or "label" for at in listed + sexes + keys]
    names = [*(axis_of.get(folded(title), title) for title in titles), ""]

    summed = set(range(len(listed)))
    for level, name in enumerate(names):
        used = own = list(dict.fromkeys(record.labels[level] for record in records))
        if (name == "region" or name not in axes) and set(own) & set(regions):
            used = regions
        elif are_people and level not in summed and _are_sexes(own, spelt):
            used = _sexes_to_add(cells.name, own, labels, notes)
            summed.add(level)
        records = records if used is own else [one for one in records if one.labels[level] in used]
    if not sum_rows:
        refuse_repeats(cells.name, records)
    chosen = {*labels, *(spelt(text) for texts in (where or {}).values() for text in texts)}
    known = [chosen] * len(names) + [()] * len(parts)
    records = without_totals(cells.name, records, known, totals, notes, are_people)
    for level in range(len(names), len(known)):
        notes += overlaps(cells.name, (record.labels[level] for record in records))
    records = [record._replace(labels=record.labels[: len(names)]) for record in records]
    values = as_series(cells, records, decimal, notes).rename_axis(names)

    on_top = list(values.index.unique(-1)) if has_titles and len(titles) not in summed else []
    if on_top and not set(on_top) & set(labels) and not are_bands(on_top):
        _check_titles(cells.name, on_top, len(labels) > len(regions) and not regions, notes)
    shown = sorted(set(range(len(titles) + has_titles)) - summed) or [len(titles)]
    found = {str(label) for level in shown for label in values.index.unique(level)}
    warn_of_guesses(notes + cells.encoding_notes(found.difference(labels)))
    return pd.Series(values.groupby(level=shown, sort=False).sum())


def _label_columns(
    grid: Grid, axes: Collection[str], spelt: Spelling, values: list[int], filtered: list[int]
) -> list[int]:
    """Those titled as an axis, those with more of the study's labels, and one of ages.

    If there are none, it is the first. A column in which `where` left one label tells nothing.
    """
    held = {at: set(map(spelt, grid.column(at))) for at in range(len(grid.header))}
    keys = [at for at in held if at not in values and folded(grid.header[at]) in map(folded, axes)]
    spent = [*values, *keys, *(at for at in filtered if len(held[at]) == 1 < len(grid.body))]
    free = [at for at in held if at not in spent]
    wanted = spelt.known.difference(*(held[at] for at in keys))
    for at in sorted(free, key=lambda at: -len(held[at] & wanted)):
        may_be_values = at > 0 and all(map(figures.is_number, held[at]))
        if held[at] & wanted and not may_be_values:
            keys.append(at)
            wanted -= held[at]
    ages = [at for at in held if says_age(grid.header[at]) or are_bands(held[at])]
    if any(map(band, wanted)) and not set(ages) & set(keys):
        keys += [at for at in ages if at in free][:1]
    return sorted(keys) or ([at for at in free if at not in filtered] + free)[:1]


def _is_both(label: str) -> bool:
    return names_total(label) or says_both_sexes(label)


def _are_sexes(labels: Collection[str], spelt: Spelling) -> bool:
    parts = {label for label in set(labels) if not _is_both(label)}
    is_split = len(set(labels)) > 1 and bool(parts)
    return is_split and all(says_sex(part) and spelt(part) not in spelt.known for part in parts)


def _sexes_to_add(
    source: str, sexes: list[str], labels: Collection[str], notes: list[str]
) -> list[str]:
    """Their total if the file has one, or else each of them."""
    if len(own := sorted(filter(says_sex, labels))) > 1:
        both = f"{source} has {listing(sexes)}, and the study {listing(own)}."
        raise InputError(f"{both} Use the same names in both.")
    used = list(filter(_is_both, sexes))[:1] or sexes
    guess = f"{source} is by sex, and {' + '.join(used)} is used."
    notes.append(Guess(f"{guess} Say which to add up with `column` or `where`."))
    return used


def _check_titles(source: str, titles: list[str], may_be_regions: bool, notes: list[str]) -> None:
    """The study knows none of these titles of columns."""
    advice = "Name the one with the values in `column`"
    if len(titles) == 1:
        raise InputError(f"{source} has a total and {titles[0]!r} side by side. {advice}.")
    if may_be_regions:
        guess = f"{source}: the columns {listing(titles, 5)} are taken for regions."
        notes.append(Guess(f"{guess} {advice}, or list them in `regions`."))


def without_totals(
    source: str,
    records: list[Record],
    known: Sequence[Collection[str]],
    told: bool | None,
    notes: list[str],
    add_up: bool = False,
) -> list[Record]:
    """Unless the values `add_up`, a total is known by its name alone."""
    labels, texts, lines = zip(*records, strict=True)
    values = pd.Series(map(figures.roughly, texts), [0] * len(records)) * add_up
    columns = zip(zip(*labels, strict=True), known, strict=True)
    is_total, own_notes = total_rows(source, columns, values, lines, told)
    notes += own_notes
    return [record for record, is_out in zip(records, is_total, strict=True) if not is_out]


def refuse_repeats(source: str, records: list[Record]) -> None:
    seen: dict[tuple[str, ...], int] = {}
    for labels, _, line in records:
        if seen.setdefault(labels, line) != line:
            raise InputError(
                f"{source}: {listing(filter(None, labels)) or 'an empty label'} is repeated (lines "
                f"{seen[labels]} and {line}). Title each column of labels with the name of its "
                "axis, choose rows with `where`, or add them up with sum_rows = true."
            )


def as_series(
    cells: Cells, records: list[Record], decimal: str | None, notes: list[str]
) -> pd.Series:
    """The sum of the values under each combination of labels, none of which may be absent."""
    for labels, text, line in records:
        if figures.is_missing(text):
            named = listing(filter(None, labels))
            raise InputError(f"{cells.name}, line {line}: a value is missing for {named}.")
    labels, texts, lines = zip(*records, strict=True)
    present = set(labels)
    for key in product(*(dict.fromkeys(level) for level in zip(*labels, strict=True))):
        if key not in present:
            raise InputError(f"{cells.name} has no row for {listing(filter(None, key))}.")
    numbers = np.array(figures.parsed(texts, lines, cells.sample(), decimal, cells, notes))
    values = pd.Series(numbers, pd.MultiIndex.from_tuples(labels))
    return pd.Series(values.groupby(level=list(range(len(labels[0]))), sort=False).sum())
