"""An atlas as a map in a page, which `map.js` draws."""

import base64
import zlib

import numpy as np

from ..report import page
from ..report.words import key_words, measure_words
from .result import Atlas
from .stories import stories

_NUMBERS_ON_A_PAGE = 600_000
"""Of the cells' edges and outcomes. Past that, the smallest cells are left out."""
_MOST_STORIES = 10_000


def explorable_map(found: Atlas) -> list[page.Html]:
    measures = found._measures
    marks = {"best": found._best_row, "roomiest": found._roomiest_row(0.01)}
    largest_first = np.argsort(-found._share(found.cells), kind="stable")
    wanted = np.array(list(dict.fromkeys([*marks.values(), *largest_first.tolist()])))
    # Cells stay in their order, in which neighbours are alike and so compress well.
    rows = np.sort(wanted[: _NUMBERS_ON_A_PAGE // (2 * len(found._ranges) + len(measures))])
    told = np.sort(wanted[: min(_MOST_STORIES, len(rows))])

    lower, upper = found._ends(found.cells)
    study = found._study
    story = stories(study, tuple(found._ranges), (lower + upper)[:, told] / 2, found._level.solve)
    infected = np.maximum(np.nan_to_num(story.infected), 0.0)
    peaks = np.maximum(infected.max(axis=1), 1e-30)
    cells = found.cells.iloc[rows]
    is_feasible = cells["feasible"].to_numpy() if "feasible" in cells else True
    calendar = study.timeline._calendar
    dates = (
        None if calendar.origin is None else [str(day)[:10] for day in calendar.dates(story.times)]
    )
    data = {
        "keys": [
            {"label": key_words(key), "key": key, "range": ends}
            for key, ends in found._ranges.items()
        ],
        "measures": list(map(measure_words, measures)),
        "goal": measures.index(found._goal),
        "marks": {name: int(np.searchsorted(rows, row)) for name, row in marks.items()},
        "times": story.times.tolist(),
        "dates": dates,
        "unit": study.timeline.unit,
        "rules": list(story.on),
        "arrays": {
            "lower": _packed(lower[:, rows], "<f8"),
            "upper": _packed(upper[:, rows], "<f8"),
            "values": _packed(cells[measures].to_numpy().T, "<f4"),
            "flags": _packed(np.logical_not(is_feasible) + 2 * np.isinf(found._excess[rows]), "u1"),
            "told": _packed(np.searchsorted(rows, told), "<i4"),
            "peaks": _packed(peaks, "<f4"),
            "infected": _packed(np.round(255 * infected / peaks[:, None]), "u1"),
            "on": _packed(np.ceil(15 * np.nan_to_num(list(story.on.values())) - 1e-6), "u1"),
        },
    }
    blocks = [page.widget("map", data)]
    if len(rows) < len(found.cells):
        text = f"The map has the {len(rows):,} largest cells. The table cells.csv has them all."
        blocks.append(page.paragraph(text))
    return blocks


def _packed(array: np.ndarray, kind: str) -> dict[str, str]:
    raw = np.ascontiguousarray(array).astype(kind).tobytes()
    return {"type": kind.lstrip("<"), "bytes": base64.b64encode(zlib.compress(raw, 9)).decode()}
