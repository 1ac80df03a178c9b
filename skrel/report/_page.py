"""A document as one HTML page, which loads nothing and runs nothing."""

import base64
import html
import math
from numbers import Real
from typing import IO

import pandas as pd

from skrel._text import printable, rounded
from skrel.data._batches import batch_name
from skrel.forecast._periods import written
from skrel.report._document import Block, Chart, Document, Estimate, Headline, Kind, Table, Text

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 0 auto;
  max-width: 46rem; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.25rem; margin: 2rem 0 .7rem; padding-top: .8rem; border-top: 1px solid #ccd3dc;
  break-after: avoid }
header p, figcaption, .note { color: #525d6b; font-size: .875rem; margin: .3rem 0 }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1rem; font-size: .875rem; margin-top: 1rem }
a { color: #17568c }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(12rem, 1fr)); gap: .7rem }
.card { background: #eef4fa; border-radius: .4rem; padding: .8rem 1rem; font-size: .875rem }
.card strong { display: block; font-size: 1.8rem; line-height: 1.3 }
.alert { background: #fdf1e3; border-left: .25rem solid #b8560f; padding: .5rem .8rem }
figure { margin: 1rem 0 }
img { display: block; width: 100%; max-width: 38rem; height: auto }
.table { overflow-x: auto; margin: 1.2rem 0 .4rem }
table { border-collapse: collapse; width: 100%; font-size: .9rem }
caption { text-align: left; font-weight: 600; font-size: 1rem; break-after: avoid }
th, td { text-align: left; vertical-align: top; padding: .3rem .5rem;
  border-bottom: 1px solid #e2e6ec }
th { vertical-align: bottom; color: #525d6b; border-bottom-color: #8d97a5 }
th.number, .short { overflow-wrap: normal }
.long { min-width: 6rem }
.number { text-align: right; font-variant-numeric: tabular-nums }
td.number { white-space: nowrap }
.marked { font-weight: 700; background: #fdf1e3 }
tr, figure, .cards, .alert, .whole { break-inside: avoid }
@media (max-width: 30rem) { table { font-size: .8rem } th, td { padding: .3rem } }
@page { margin: 16mm }
@media print {
  html { font-size: 13px }
  body { font-size: 1rem; max-width: none; padding: 0; print-color-adjust: exact }
  nav { display: none }
  .table { overflow: visible }
}
"""


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _number(value: float, kind: Kind) -> str:
    if not math.isfinite(value):
        return "\u2013" if math.isnan(value) else "no limit"
    if kind == "cost":
        return rounded(value)
    if kind == "expected" and 0 < value < 99.95:
        return "<0.1" if value < 0.05 else f"{value:.1f}"
    if kind == "share" and 0 < value < 0.005:
        return "<1%"
    formats = {"ratio": ",.2f", "share": ".0%", "rate": ",.3f", "fine": ",.3f"}
    return format(value, formats.get(kind, "z,.0f"))


def _shown(value: object, kind: Kind) -> str:
    if isinstance(value, bool):
        return "Yes" if value else "No"
    if isinstance(value, pd.Timestamp):
        return written(value)
    if kind != "label" and isinstance(value, Real):
        return _number(float(value), kind)
    return batch_name(value)


def _cell(tag: str, text: str, kind: Kind) -> str:
    # Only text with a word too long for a phone may be broken inside its words.
    short = max(map(len, text.split()), default=0) <= 14
    style = "number" if kind != "label" else "short" if short else "long"
    return f'<{tag} class="{style}">{_escape(text)}</{tag}>'


def _table(table: Table) -> str:
    if table.most == 0:
        return ""
    columns = [column for column in table.columns if not column.detail]
    size = len(columns[0].values)
    shown, rows = min(size, table.most or size), []
    for k in range(shown):
        cells = "".join(_cell("td", _shown(c.values[k], c.kind), c.kind) for c in columns)
        marked = ' class="marked"' if table.marked and table.marked[k] else ""
        rows.append(f"<tr{marked}>{cells}</tr>\n")
    head = "".join(_cell("th", column.title, column.kind) for column in columns)
    caption = f"<caption>{_escape(table.title)}</caption>" if table.title else ""
    note = f'<p class="note">The first {shown} of {size:,}. The report as a workbook has all.</p>'
    whole = " whole" if shown <= 15 and table.title else ""
    return (
        f'<div class="table{whole}"><table>{caption}<thead><tr>{head}</tr></thead>\n'
        f"<tbody>{''.join(rows)}</tbody></table>{note * (shown < size)}</div>"
    )


def _card(estimate: Estimate) -> str:
    mean = _number(estimate.mean, "cost" if estimate.money else "expected")
    low, high = (_number(bound, "cost" if estimate.money else "count") for bound in estimate[2:4])
    measure = "cost" if estimate.money else "number of failures"
    return (
        f'<div class="card">{_escape(estimate.title)}<strong>{_escape(mean)}</strong>'
        f"expected {measure}<br>Range: {low} to {high}</div>"
    )


def _block(block: Block) -> str:
    if isinstance(block, Text):
        opening = '<p class="alert">' if block.alert else "<p>"
        return f"{opening}{_escape(block.words)}</p>"
    if isinstance(block, Headline):
        return f'<div class="cards">{"".join(map(_card, block.estimates))}</div>'
    if isinstance(block, Chart):
        # As an image, an SVG can neither run a script nor share ids with another.
        data, caption = base64.b64encode(block.svg).decode(), _escape(block.caption)
        return (
            f'<figure><img alt="{caption}" src="data:image/svg+xml;base64,{data}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )
    return _table(block)


def write_page(document: Document, file: IO[bytes]) -> None:
    """Write the document as HTML."""
    names = [_escape(section.title) for section in document.sections]
    links = "".join(f'<a href="#part-{k}">{name}</a>' for k, name in enumerate(names) if k)
    parts = [
        f'<section id="part-{k}"><h2>{names[k]}</h2>\n'
        + "\n".join(map(_block, section.blocks))
        + "</section>"
        for k, section in enumerate(document.sections)
    ]
    title = _escape(document.title)
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body>",
        f"<header><h1>{title}</h1><p>{_escape(document.subtitle)}</p></header><main>",
        parts[0],
        f"<nav>{links}</nav>",
        *parts[1:],
        '<p class="note">Figures are rounded, so parts may not add up exactly.</p>',
        "</main></body></html>\n",
    ]
    file.write("\n".join(lines).encode())
