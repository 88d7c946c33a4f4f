"""A self-contained HTML page. All text is escaped here, and nothing is fetched from anywhere."""

import base64
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 54rem;
       margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; } h2 { font-size: 1.2rem; margin-top: 2.2rem; }
figure { margin: 1.2rem 0; } img { width: 100%; height: auto; }
figcaption, footer, .aside { color: #555; font-size: .875rem; } footer { margin-top: 2rem; }
dl { display: flex; flex-wrap: wrap; gap: .6rem; }
dl div { flex: 1 1 9rem; min-width: min-content; background: #f3f6f9; border-radius: .4rem; padding: .6rem .8rem; }
dt { color: #555; font-size: .8rem; overflow-wrap: break-word; } dd { margin: 0; font-size: 1.2rem; font-weight: 600; }
.scroll, pre { overflow-x: auto; } pre { background: #f6f6f6; padding: .8rem; font-size: .8rem; }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e3e3e3; text-align: left; vertical-align: top; }
.number { text-align: right; white-space: nowrap; } details { margin-top: 2rem; }
.note { border-left: .25rem solid #e69f00; background: #fdf7ea; padding: .4rem .8rem; margin: .5rem 0; }
.claim { display: grid; grid-template-columns: 1fr 11rem; gap: .1rem 1rem; padding: .6rem 0; font-size: .9rem;
         border-bottom: 1px solid #e3e3e3; } .claim p { margin: 0; grid-column: 1; } .claim i { color: #555; }
.claim strong { grid-area: 1 / 2 / span 3; align-self: start; padding: .2rem .5rem; border-radius: .3rem;
                font-size: .8rem; background: #eee; }
.claim .v0 { background: #0072b2; color: #fff; } .claim .v1 { background: #d5eaf7; }
.claim .v2 { background: #a84400; color: #fff; }
@media (max-width: 36rem) {
  body { padding: 1rem .6rem 2rem; } h1 { font-size: 1.35rem; } dd { font-size: 1.05rem; }
  .claim { display: block; } .claim strong { display: inline-block; }
}
"""


class Html(str):
    """Markup that is already safe."""


def shown(value: Any) -> str:
    """A value as a reader wants it: about four significant digits, and dates without a time."""
    value = (
        value.item()
        if getattr(value, "shape", None) == () and not isinstance(value, np.datetime64)
        else value
    )
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return (
            "–"
            if math.isnan(value)
            else f"{value:,.0f}"
            if 1000 <= abs(value) < 1e15
            else f"{value:.4g}"
        )
    return (
        str(value)[:10] if isinstance(value, pd.Timestamp) else "–" if value is None else str(value)
    )


def heading(text: str) -> Html:
    return Html(f"<h2>{escape(text)}</h2>")


def paragraph(text: str) -> Html:
    return Html(f"<p>{escape(text)}</p>")


def notes(texts: Iterable[str]) -> Html:
    return Html("".join(f'<p class="note">{escape(text)}</p>' for text in texts))


def facts(values: Mapping[str, Any]) -> Html:
    items = (
        f"<div><dt>{escape(name)}</dt><dd>{escape(shown(value))}</dd></div>"
        for name, value in values.items()
    )
    return Html(f"<dl>{''.join(items)}</dl>")


def picture(figure: "Figure | None", caption: str) -> Html:
    if figure is None:
        return Html("")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    source, text = base64.b64encode(buffer.getvalue()).decode(), escape(caption)
    return Html(
        f'<figure><img src="data:image/png;base64,{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'
    )


def table(frame: pd.DataFrame, most: int = 60) -> Html:
    styles = [' class="number"' if dtype.kind in "iufM" else "" for dtype in frame.dtypes]

    def row(tag: str, cells: Iterable[Any]) -> str:
        return (
            "<tr>"
            + "".join(
                f"<{tag}{s}>{escape(shown(c))}</{tag}>" for s, c in zip(styles, cells, strict=True)
            )
            + "</tr>"
        )

    body = "".join(row("td", cells) for cells in frame.head(most).itertuples(index=False))
    rest = (
        f'<p class="aside">The first {most} of {len(frame):,} rows.</p>'
        if len(frame) > most
        else ""
    )
    return Html(
        f'<div class="scroll"><table><thead>{row("th", frame.columns)}</thead><tbody>{body}</tbody></table></div>{rest}'
    )


def verdicts(claims: Iterable[Sequence[str]], order: Sequence[str]) -> Html:
    """Each claim is its text, the published value, ours, a verdict from `order`, and a remark."""
    rows = []
    for claim in claims:
        text, published, ours, verdict, remark = map(escape, claim)
        rows.append(
            f'<div class="claim"><strong class="v{order.index(claim[3])}">{verdict}</strong><p><b>{text}</b></p>'
            f'<p><i>Published:</i> {published}. <i>Ours:</i> {ours or "none"}.</p><p class="aside">{remark}</p></div>'
        )
    return Html("".join(rows))


def listing(title: str, text: str) -> Html:
    return Html(
        f"<details><summary>{escape(title)}</summary><pre>{escape(text[:100_000])}</pre></details>"
    )


def page(title: str, blocks: Iterable[Html]) -> str:
    body = "\n".join(block if isinstance(block, Html) else escape(block) for block in blocks)
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>\n"
        f"{body}\n<footer>Made with hybridjax {__version__}.</footer>\n</body>\n</html>\n"
    )
