"""A self-contained HTML page. All text is escaped here, and nothing is fetched from anywhere."""

import base64
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .. import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG = ' class="long"'


class Html(str):
    """Markup that is already safe."""


def shown(value: object) -> str:
    """A value as a reader wants it: about four significant digits, and dates without a time."""
    if getattr(value, "shape", None) == () and not isinstance(value, np.datetime64):
        value = np.asarray(value).item()
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return _shown_float(value)
    if isinstance(value, pd.Timestamp):
        return str(value)[:10]
    return str(value)


def _shown_float(value: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def shown_with_range(centre: object, lower: object, upper: object) -> str:
    return f"{shown(centre)} ({shown(lower)} to {shown(upper)})"


def shown_with_leeway(centre: float, leeway: float) -> str:
    """With enough digits that the number as it is shown lies well within the leeway."""
    if leeway <= 0:
        return shown(centre)
    decimals = max(1 - math.floor(math.log10(leeway)), 0)
    return f"{centre:,.{decimals}f} ± {leeway:,.{decimals}f}"


def finding(text: str) -> Html:
    return Html(f'<p class="finding">{escape(text)}</p>')


def heading(text: str) -> Html:
    return Html(f"<h2>{escape(text)}</h2>")


def paragraph(text: str) -> Html:
    return Html(f"<p>{escape(text)}</p>")


def notes(texts: Iterable[str]) -> Html:
    return Html("".join(f'<p class="note">{escape(text)}</p>' for text in texts))


def points(texts: Iterable[str]) -> Html:
    return Html(f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>")


def facts(values: Mapping[str, object]) -> Html:
    items = (
        f"<div><dt>{escape(name)}</dt><dd{_LONG * (len(text) > 14)}>{escape(text)}</dd></div>"
        for name, text in zip(values, map(shown, values.values()), strict=True)
    )
    return Html(f"<dl>{''.join(items)}</dl>")


def picture(figure: "Figure | None", caption: str) -> Html:
    if figure is None:
        return Html("")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    image = base64.b64encode(buffer.getvalue()).decode()
    text = escape(caption)
    return Html(
        f'<figure><img src="data:image/png;base64,{image}" alt="{text}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def table(frame: pd.DataFrame, most: int = 60) -> Html:
    styles = [' class="number"' if dtype.kind in "iufM" else "" for dtype in frame.dtypes]

    def row(tag: str, values: Iterable[object]) -> str:
        cells = (
            f"<{tag}{style}>{escape(shown(value))}</{tag}>"
            for style, value in zip(styles, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = row("th", frame.columns)
    body = "".join(row("td", values) for values in frame.head(most).itertuples(index=False))
    markup = f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
    if len(frame) > most:
        markup += f'<p class="aside">The first {most} of {len(frame):,} rows.</p>'
    return Html(markup)


def verdicts(claims: Iterable[Sequence[str]], order: Sequence[str]) -> Html:
    """Each claim is its text, the published value, ours, a verdict from `order`, and a remark."""
    rows = []
    for text, published, ours, verdict, remark in claims:
        rows.append(
            f'<div class="claim"><strong class="v{order.index(verdict)}">{escape(verdict)}</strong>'
            f"<p><b>{escape(text)}</b></p>"
            f"<p><i>Published:</i> {escape(published)}. <i>Ours:</i> {escape(ours or 'none')}.</p>"
            f'<p class="aside">{escape(remark)}</p></div>'
        )
    return Html("".join(rows))


def listing(title: str, text: str) -> Html:
    return Html(
        f"<details><summary>{escape(title)}</summary><pre>{escape(text[:100_000])}</pre></details>"
    )


def widget(name: str, data: Mapping[str, object]) -> Html:
    """The markup and the script of that name in this package, with the data that they show."""
    # No text of the user's may end the element.
    text = json.dumps(data).replace("<", "\\u003c").replace("&", "\\u0026")
    markup, script = _own_file(f"{name}.html"), _own_file(f"{name}.js")
    held = f'<script type="application/json" id="{name}-data">{text}</script>'
    return Html(f"{markup}{held}\n<script>\n{script}</script>")


def _own_file(name: str) -> str:
    return resources.files("hybridjax.report").joinpath(name).read_text("utf-8")


def page(title: str, blocks: Iterable[Html]) -> str:
    body = "\n".join(block if isinstance(block, Html) else escape(block) for block in blocks)
    style = _own_file("page.css")
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>\n{style}</style>\n</head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n{body}\n"
        f"<footer>Made with hybridjax {__version__}.</footer>\n</body>\n</html>\n"
    )
