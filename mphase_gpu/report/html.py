"""Pieces of an offline page. All text is escaped here, so nothing from a file can become markup."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any

from matplotlib.figure import Figure

from .. import __version__

_LONG_CELL = 40  # characters, beyond which a cell wraps
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2rem auto; padding: 0 1rem; }
h1 { margin-bottom: .2rem; overflow-wrap: anywhere; } h2 { margin-top: 2.2rem; font-size: 1.2rem; }
.finding { background: #f3f6f9; border-left: 4px solid #0072B2; padding: .2rem 1rem; margin: 1rem 0; }
.finding p:first-child { font-size: 1.2rem; font-weight: 600; }
.warning { background: #fff6e5; border-left: 4px solid #E69F00; padding: .5rem 1rem; }
figure { margin: 1rem 0; } img { max-width: 100%; } figcaption, .quiet, footer { color: #555; font-size: .9rem; }
.wide { overflow-x: auto; margin: 1rem 0; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #ddd; text-align: left; } .number { text-align: right; }
td { white-space: nowrap; } td.long { white-space: normal; min-width: 20rem; overflow-wrap: anywhere; }
th button { all: unset; cursor: pointer; } th button::after { content: " ↕"; color: #999; }
th button:focus-visible { outline: 2px solid #0072B2; } footer { margin: 3rem 0; }
"""
_SORTING = """
for (const button of document.querySelectorAll("th button")) button.onclick = () => {
  const head = button.parentNode, body = head.closest("table").tBodies[0];
  const sign = head.ariaSort === "ascending" ? -1 : 1, cell = row => row.cells[head.cellIndex];
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  body.append(...[...body.rows].sort((a, b) => sign *
    (cell(a).dataset.value - cell(b).dataset.value || cell(a).textContent.localeCompare(cell(b).textContent))));
};
"""


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *content: object, **attributes: str) -> Markup:
    """A trailing underscore is dropped from an attribute's name, and any other becomes a hyphen."""
    listed = "".join(f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"' for key, value in attributes.items())
    inner = "".join(part if isinstance(part, Markup) else escape(str(part)) for part in content)
    return Markup(f"<{name}{listed}>" + ("" if name == "img" else f"{inner}</{name}>"))


def number(value: float) -> str:
    if value != value:
        return ""
    return f"{value:,.0f}" if isinstance(value, Integral) or 1000 <= abs(value) < 1e15 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], sortable: bool = False) -> Markup:
    def cell(value: Any) -> Markup:
        if isinstance(value, Real):
            return tag(
                "td",
                number(float(value) if not isinstance(value, int) else value),
                class_="number",
                data_value=str(value),
            )
        if isinstance(value, str) and not isinstance(value, Markup) and len(value) > _LONG_CELL:
            return tag("td", value, class_="long")
        return tag("td", "" if value is None else value)

    body = [list(row) for row in rows]
    kinds = ["number" if any(isinstance(row[at], Real) for row in body) else "" for at in range(len(header))]
    heads = (
        tag("th", tag("button", name) if sortable else name, class_=kind)
        for name, kind in zip(header, kinds, strict=True)
    )
    lines = (tag("tr", *map(cell, row)) for row in body)
    return tag("div", tag("table", tag("thead", tag("tr", *heads)), tag("tbody", *lines)), class_="wide")


def canvas(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so that no window or global state is involved."""
    return Figure(figsize=(width, height), layout="constrained", dpi=100)


def picture(figure: Figure, caption: str) -> Markup:
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None})
    image = tag("img", src="data:image/png;base64," + base64.b64encode(png.getvalue()).decode(), alt=caption)
    return tag("figure", image, tag("figcaption", caption))


def page(title: str, *parts: Markup) -> str:
    credit = (
        f"Made by mphase_gpu {__version__}, after Wang and Hsieh, “Discovering Multiple Phases of Dynamics by "
        "Dissecting Multivariate Time Series”."
    )
    scripts = [tag("script", Markup(_SORTING))] if any("<button>" in part for part in parts) else []
    body = tag("body", tag("h1", title), *parts, tag("footer", credit), *scripts)
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"{tag('title', title)}<style>{_STYLE}</style></head>{body}</html>"
    )
