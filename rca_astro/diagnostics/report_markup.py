"""HTML from text and figures. Nothing from a model file reaches the page but through `tag`."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLUS_MINUS = "\N{NO-BREAK SPACE}\N{PLUS-MINUS SIGN}\N{NO-BREAK SPACE}"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 1100px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin: 2.2rem 0 0.2rem; }
img { max-width: 100%; } p { margin: 0.3rem 0 0.6rem; } .aside, footer { color: #57606a; }
.verdict { padding: 0.8rem 1rem; border-left: 6px solid #6e7781; background: #f3f4f6; }
.good { border-color: #1a7f37; background: #e8f6ec; }
.poor { border-color: #cf222e; background: #fdeceb; }
.inconclusive { border-color: #bf8700; background: #fff6d9; }
.fwhm { font-size: 1.25rem; margin-top: 1rem; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; margin: 0.6rem 0; }
th, td { text-align: left; vertical-align: top; padding: 0.15rem 1.2rem 0.15rem 0.3rem;
         border-bottom: 1px solid #e1e4e8; font-variant-numeric: tabular-nums; }
th, .scroll td { overflow-wrap: normal; } th { font-weight: 600; }
@media (min-width: 700px) { th { white-space: nowrap; } }
summary { cursor: pointer; } footer { margin-top: 2rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tag(name: str, text: object, kind: str = "") -> str:
    """An element that holds text, with the class `kind`."""
    attribute = f' class="{escape(kind)}"' if kind else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def typeset(sentence: str) -> str:
    """A sentence that was written for a terminal, with the signs that a page can show."""
    return re.sub(r" \+/?- ", PLUS_MINUS, sentence.replace("R^2", "R\N{SUPERSCRIPT TWO}"))


def pairs(rows: Iterable[tuple[str, object]]) -> str:
    """A table of names and values."""
    cells = (f"<tr>{tag('th', name)}{tag('td', value)}</tr>" for name, value in rows)
    return f"<table>{''.join(cells)}</table>"


def table(titles: Iterable[str], rows: Iterable[tuple[bool, Iterable[object]]]) -> str:
    """A table. Each row is (whether to mark it as failing, its cells)."""
    lines = ["<tr>" + "".join(tag("th", title) for title in titles) + "</tr>"]
    for failed, cells in rows:
        opening = '<tr class="poor">' if failed else "<tr>"
        lines.append(opening + "".join(tag("td", cell) for cell in cells) + "</tr>")
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def folded(summary: str, markup: str, *, opened: bool = False) -> str:
    """`markup` under a line that unfolds it."""
    return f"<details{' open' if opened else ''}>{tag('summary', summary)}{markup}</details>"


def picture(figure: Figure, title: str) -> str:
    """A figure, held in the page itself."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'


def document(title: str, body: Iterable[str]) -> str:
    """The whole page, which may load nothing and run nothing."""
    head = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        tag("title", title),
        f"<style>{_STYLE}</style>",
    ]
    parts = ['<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>"]
    return "\n".join([*parts, tag("h1", title), *body, "</body>\n</html>\n"])
