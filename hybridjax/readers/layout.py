"""Find the table among a file's rows: its header, its times, and whether they run down or across."""

import re
from collections import Counter
from dataclasses import dataclass, field

from ..errors import InputError, unknown
from .cells import Cells, folded
from .dates import from_serial, readings
from .figures import marks

_SAMPLE = 300
_PLAIN = re.compile(r"(?:(?:day|week|t|x) ?)?(-?[0-9]{1,9}(?:[.,][0-9]+)?)", re.IGNORECASE)
_DATE_NAMES = {"date", "data", "fecha", "datum", "daterep", "jour", "day", "dia"}
_TIME_NAMES = _DATE_NAMES | {
    "t",
    "time",
    "days",
    "día",
    "giorno",
    "tag",
    "week",
    "semaine",
    "year",
    "ano",
    "año",
    "année",
    "jahr",
    "anno",
}
_TOTALS = re.compile(
    r"(?:(?:sub|grand )?total[es]?|totaal|sum|gesamt|mean|average)\b", re.IGNORECASE
)


@dataclass
class Table:
    """A header and the rows under it.

    In a long table `times` has one for each row. In a wide one it has one for each of `time_columns`.
    """

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    times: list[str]
    time_columns: list[int]
    wide: bool
    strays: list[tuple[int, list[str], bool]] = field(default_factory=list)
    """Rows whose time cannot be read: the line, the row, and whether it is plainly a total or a footnote."""

    def column(self, name: str) -> int:
        return find_column(self.header, name, self.source, self.time_columns if self.wide else [])


def plain_time(cell: str) -> float | None:
    """A year or a day number."""
    match = _PLAIN.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else None


def is_aside(row: list[str]) -> bool:
    """Whether the row is plainly a total or a footnote."""
    return any(_TOTALS.match(cell) for cell in row) or row[0].startswith(("#", "*"))


def _key(name: str) -> str:
    return re.sub(r"[ _-]+", "", folded(name))


def find_column(header: list[str], name: str, source: str, skipped: list[int]) -> int:
    columns = sorted(set(range(len(header))) - set(skipped))
    for same in (str, folded, _key):
        found = [index for index in columns if same(header[index]) == same(name)]
        if len(found) > 1:
            raise InputError(
                f"{source} has {len(found)} columns named {name!r}. Rename all but one."
            )
        if found:
            return found[0]
    raise unknown(
        f"column in {source}:", name, [header[index] for index in columns if header[index]]
    )


def find_table(cells: Cells, date_column: str | None, names: list[str]) -> Table:
    """`names` are columns that the header should have."""
    width = max(map(len, cells.rows[:_SAMPLE]))
    rows = [row + [""] * (width - len(row)) if len(row) < width else row for row in cells.rows]
    if date_column is None and (wide := _wide(cells, rows, dated=True)):
        return wide
    head = rows[:_SAMPLE]
    dated = Counter(
        index
        for row in head
        if _filled(row) > 1
        for index, cell in enumerate(row)
        if readings(cell)
    )
    dated = Counter(
        {index: count for index, count in dated.items() if _mostly_dates(head, index, count)}
    )
    if not dated and date_column is None and (wide := _wide(cells, rows, dated=False)):
        return wide

    def is_data(row: list[str]) -> bool:
        if dated:
            return _filled(row) > 1 and any(readings(row[index]) for index in dated)
        return sum(bool(marks(cell)) or plain_time(cell) is not None for cell in row) > 1

    starts = [at for at, row in enumerate(head) if is_data(row)]
    if not starts:
        raise InputError(f"{cells.name} has no table of dates and values: no row holds both.")
    # A title may hold a date, but then a header follows it, and no number does.
    first = next((at for at in starts if at + 1 in starts and any(map(marks, head[at]))), starts[0])
    while first > 0 and _continues(head[first - 1], head[first], dated):
        first -= 1
    header = _header(head[:first], names, width)
    columns = _time_columns(cells.name, header, head[first:], dated, date_column)
    return _long(cells, rows, first, header, columns, bool(set(columns) & set(dated)))


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _continues(above: list[str], row: list[str], dated: Counter[int]) -> bool:
    """Whether the row above the first full one is data too, with a value missing or a date mistyped."""
    if any(readings(above[index]) for index in dated):
        return True
    numeric = [a for a, b in zip(above, row, strict=False) if a and marks(b)]
    return (
        bool(numeric)
        and all(map(marks, numeric))
        and any(re.match(r"\d+\W\d+\W\d", above[i]) for i in dated)
    )


def _mostly_dates(head: list[list[str]], index: int, count: int) -> bool:
    """A column of counts may hold a few that look like 20200302."""
    return count >= 0.5 * sum(
        bool(re.search(r"\d", row[index])) for row in head if _filled(row) > 1
    )


def _header(above: list[list[str]], names: list[str], width: int) -> list[str]:
    if not above:
        return [str(position) for position in range(1, width + 1)]
    wanted = {_key(name) for name in names}
    header = max(reversed(above), key=lambda row: (len(wanted & set(map(_key, row))), _filled(row)))
    return [header[0].removeprefix("#").strip(), *header[1:]]


def _time_columns(
    source: str, header: list[str], body: list[list[str]], dated: Counter[int], name: str | None
) -> list[int]:
    if name is not None:
        return [find_column(header, name, source, [])]
    titles = [folded(title) for title in header]
    if dated:
        full = [index for index in sorted(dated) if dated[index] >= 0.9 * max(dated.values())]
        varied = [
            index for index in full if len({row[index] for row in body if readings(row[index])}) > 1
        ] or full
        return [next((index for index in varied if titles[index] in _DATE_NAMES), varied[0])]
    if {"year", "month", "day"} <= set(titles):
        return [titles.index(part) for part in ("year", "month", "day")]
    named = [
        index for index, title in enumerate(titles) if re.split(r"[ _(]", title)[0] in _TIME_NAMES
    ]
    for index in named or [0]:
        times = [time for row in body if (time := plain_time(row[index])) is not None]
        steady = len({b - a for a, b in zip(times, times[1:], strict=False)}) == 1  # noqa: RUF007
        if len(times) >= len(body) / 2 and (named or steady):
            return [index]
    example = f" The first row has {body[0][named[0]]!r} there." if named else ""
    raise InputError(
        f"{source} has no column of dates, years or day numbers that can be read.{example} Name it with --date-column."
    )


def _long(
    cells: Cells,
    rows: list[list[str]],
    first: int,
    header: list[str],
    columns: list[int],
    dated: bool,
) -> Table:
    table = Table(cells.name, header, [], [], [], columns, wide=False)
    serials = len(columns) == 1 and folded(header[columns[0]]).startswith(("dat", "fecha"))
    used = max((index + 1 for index, title in enumerate(header) if title), default=len(header))
    for line, row in zip(cells.lines[first:], rows[first:], strict=True):
        time = row[columns[0]] if len(columns) == 1 else "-".join(row[index] for index in columns)
        number = None if readings(time) else plain_time(time)
        if serials and number is not None and 20_000 < number < 80_000:
            time = from_serial(number).isoformat()
        if readings(time) or (number is not None and not dated):
            if cells.separator and any(row[used:]) and not any(rows[first][used:]):
                raise InputError(
                    f"{cells.name}, line {line}: more cells than the header has. Is a separator unquoted?"
                )
            table.rows.append(row)
            table.lines.append(line)
            table.times.append(time)
        else:
            table.strays.append((line, row, is_aside(row)))
    if not table.rows:
        raise InputError(
            f"{cells.name}: the column {header[columns[0]]!r} holds no dates, years or day numbers."
        )
    if cells.separator and all(any(row[used:]) for row in table.rows[:1]):
        raise InputError(
            f"{cells.name}, line {table.lines[0]}: more cells than the header has. Is a separator unquoted?"
        )
    return table


def _wide(cells: Cells, rows: list[list[str]], dated: bool) -> Table | None:
    """A table whose header holds the times: dates, or else evenly spaced years or day numbers."""
    for at, row in enumerate(rows[: min(50, len(rows) - 1)]):
        columns = [
            i
            for i, cell in enumerate(row)
            if (readings(cell) if dated else plain_time(cell) is not None)
        ]
        if len(columns) < (2 if dated else 3) or len(columns) < 0.25 * _filled(row):
            continue
        if dated:
            below = [other[index] for other in rows[at + 1 : at + 4] for index in columns]
            fits = sum(bool(readings(cell)) for cell in below) < 0.3 * len(below) and any(
                map(marks, below)
            )
            if not fits or any(marks(cell) and not readings(cell) for cell in row):
                continue
        else:
            times = [plain_time(row[index]) or 0.0 for index in columns]
            steps = {b - a for a, b in zip(times, times[1:], strict=False)}  # noqa: RUF007
            if (
                len(steps) != 1
                or steps == {0}
                or any(_filled(above) >= _filled(row) for above in rows[:at])
            ):
                return None
        for index in range(columns[0], columns[-1]):
            if row[index] and index not in columns and re.match(r"\d", row[index]):
                raise InputError(
                    f"{cells.name}, line {cells.lines[at]}: cannot read {row[index]!r} as a date."
                )
        body = [n for n in range(at + 1, len(rows)) if any(rows[n][index] for index in columns)]
        times = [row[index] for index in columns]
        return Table(
            cells.name,
            row,
            [rows[n] for n in body],
            [cells.lines[n] for n in body],
            times,
            columns,
            wide=True,
        )
    return None
