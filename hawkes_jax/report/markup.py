"""HTML from text and figures. All text goes through `html.escape`, and figures are pixels."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hawkes_jax.estimation.summary import printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9e0 }
.table { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; vertical-align: top;
         border-bottom: 1px solid #eceef2 }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
.warning { background: #fff5dc; border-left: 4px solid #d99a00; padding: .4rem .8rem }
.small { color: #b3261e; font-weight: 600 }
.figures { display: grid; gap: 1.2rem 2rem;
           grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100% }
figcaption { font-size: .88rem; color: #4a5363 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Small(str):
    """A cell that holds a small p-value."""


def tag(name: str, text: str, style: str = "") -> str:
    """An element that holds text."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{html.escape(printable(text))}</{name}>"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of text, with no head if that is empty."""
    lines = ["".join(tag("th", x) for x in head)] if head else []
    lines += ["".join(tag("td", x, "small" * isinstance(x, Small)) for x in row) for row in rows]
    return f'<div class="table"><table>{"".join(f"<tr>{x}</tr>" for x in lines)}</table></div>'


def figure(draw: Callable[[Any], Any], title: str, caption: str) -> str:
    """What `draw(ax)` draws, as an embedded image. It opens no window, and leaves pyplot alone."""
    from matplotlib.figure import Figure

    canvas, image = Figure(figsize=(5.6, 3.5), layout="constrained"), io.BytesIO()
    ax = canvas.add_subplot()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw(ax)
        ax.set_title(printable(title), parse_math=False, usetex=False)
        canvas.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    alt = html.escape(printable(title))
    return f'<figure><img alt="{alt}" src="{source}">{tag("figcaption", caption)}</figure>'


def gallery(figures: Iterable[str]) -> str:
    """Figures side by side."""
    return f'<div class="figures">{"".join(figures)}</div>'


def document(title: str, parts: Iterable[str]) -> str:
    """A whole page, which runs no script and fetches nothing."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join([tag("h1", title), *parts])
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
