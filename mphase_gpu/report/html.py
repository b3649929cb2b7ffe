"""Pieces of an offline page. All text is escaped here, so nothing from a file can become markup."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from numbers import Integral, Real
from typing import Any, NamedTuple

from ..support.version import __version__

_LONG_CELL = 40  # characters, beyond which a cell wraps
_POLICY = "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *content: object, **attributes: str) -> Markup:
    """A trailing underscore is dropped from an attribute's name, and any other becomes a hyphen."""
    listed = "".join(f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"' for key, value in attributes.items())
    inner = "".join(part if isinstance(part, Markup) else escape(str(part)) for part in content)
    return Markup(f"<{name}{listed}>" + ("" if name in ("img", "input") else f"{inner}</{name}>"))


def number(value: float) -> str:
    if value != value:
        return ""
    return f"{value:,.0f}" if isinstance(value, Integral) or 1000 <= abs(value) < 1e15 else f"{value:.3g}"


class Shown(NamedTuple):
    """A number in words of its own, which sorts by its value."""

    text: str
    value: float


def as_percent(value: float | None, digits: int = 0) -> Shown | None:
    return None if value is None or value != value else Shown(f"{value:.{digits}%}", value)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], sortable: bool = False) -> Markup:
    def cell(value: Any) -> Markup:
        if isinstance(value, Shown):
            return tag("td", value.text, class_="number", data_value=str(value.value))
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
    kinds = ["number" if any(isinstance(row[at], Real | Shown) for row in body) else "" for at in range(len(header))]
    heads = (
        tag("th", tag("button", name) if sortable else name, class_=kind)
        for name, kind in zip(header, kinds, strict=True)
    )
    lines = (tag("tr", *map(cell, row)) for row in body)
    whole = tag("div", tag("table", tag("thead", tag("tr", *heads)), tag("tbody", *lines)), class_="wide")
    if not sortable:
        return whole
    return tag("div", tag("input", type="search", placeholder="Search", aria_label="Search the table"), whole)


def folded(title: str, *parts: object) -> Markup:
    return tag("details", tag("summary", title), *parts)


def asset(name: str) -> Markup:
    return Markup((files(__package__) / "assets" / name).read_text("utf-8"))


def page(title: str, *parts: Markup) -> str:
    credit = (
        f"Made by mphase_gpu {__version__}, after Wang and Hsieh, “Discovering Multiple Phases of Dynamics by "
        "Dissecting Multivariate Time Series”."
    )
    scripts = [tag("script", asset("tables.js"))] if any("<button>" in part for part in parts) else []
    body = tag("body", tag("h1", title), *parts, tag("footer", credit), *scripts)
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"{tag('title', title)}{tag('style', asset('page.css'))}</head>{body}</html>"
    )
