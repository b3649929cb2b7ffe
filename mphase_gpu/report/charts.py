"""The interactive charts. Their data and the chart library are packed into the page, which so needs no network."""

from __future__ import annotations

import base64
import gzip
import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from ..decoding.history import History
from ..links.aligned import Aligned
from ..panel.times import is_intraday
from .findings import phase_name
from .html import Markup, asset, tag
from .palette import bin_means, bin_starts, color

_MOST_LANES = 4  # besides the price
_WIDE_PRICES = 3  # the highest over the lowest, from which on the axis is logarithmic
_HEAT_CELLS = 2_000_000
_FEWEST_BINS, _MOST_BINS = 400, 10_000


def _packed(content: bytes | np.ndarray, effort: int = 1) -> str:
    return base64.b64encode(gzip.compress(bytes(content), effort, mtime=0)).decode()


@cache
def _library() -> Markup:
    # Importing Plotly's own function for this takes longer than packing the file.
    content = (files("plotly") / "package_data" / "plotly.min.js").read_bytes()
    return tag("script", Markup(_packed(content, 4)), type="text/plain", id="library")


def _clock(index: pd.Index) -> dict[str, Any]:
    """Steps of the wall clock in milliseconds, and how many letters of a time to show."""
    if not isinstance(index, pd.DatetimeIndex):
        return {"steps": _packed(np.diff(index, prepend=0).astype("<f8")), "letters": 0}
    times = index.tz_localize(None).as_unit("ms").asi8
    letters = 10 if not is_intraday(index) else 23 if (times % 1000).any() else 19 if (times % 60_000).any() else 16
    return {"steps": _packed(np.diff(times, prepend=0).astype("<f8")), "letters": letters}


def as_script(data: dict[str, Any], **attributes: str) -> Markup:
    # With no "<", nothing in the data can end its script element.
    return tag(
        "script",
        Markup(json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")),
        type="application/json",
        **attributes,
    )


def _chart(script: str, data: dict[str, Any], caption: str) -> Markup:
    return tag(
        "figure",
        tag("button", "Show all", id="whole"),
        tag("span", id="readout", class_="quiet"),
        tag("noscript", "The chart needs JavaScript."),
        tag("div", id="chart"),
        tag("figcaption", caption),
        as_script(data, id="data"),
        _library(),
        tag("script", asset("charts.js"), asset(script)),
    )


def stock_chart(history: History) -> Markup:
    count, features = history.model.n_phases_, history.features
    prices = history.prices_in(history.rows)
    lanes = [] if prices is None else [("price", pd.Series(prices))]
    lanes += [] if features is None else list(features.iloc[:, :_MOST_LANES].items())
    percents = np.nan_to_num(100 * history.chances(history.rows)).round().astype(np.uint8)
    data = _clock(history.times) | {
        "phases": _packed(history.phases.astype(np.int8)),
        "probabilities": list(map(_packed, percents)),
        "lanes": [{"name": str(name), "values": _packed(values.to_numpy().astype("<f4"))} for name, values in lanes],
        "names": [phase_name(phase, count, history.template.order_by) for phase in range(count)],
        "colors": list(map(color, range(count))),
        "fitted": history.n_fitted,
        "logarithmic": prices is not None and bool(np.nanmax(prices) > _WIDE_PRICES * np.nanmin(prices)),
    }
    has_more = features is not None and features.shape[1] > _MOST_LANES
    some = f" The first {_MOST_LANES} columns are shown." if has_more else ""
    return _chart("stock.js", data, f"Drag to zoom, or click a segment. Times with no rows take no space.{some}")


def market_chart(panel: Aligned, share: pd.Series, groups: list[int | None], word: str) -> Markup:
    order = sorted(range(len(groups)), key=lambda stock: groups[stock] or len(groups) + 1)
    starts = bin_starts(len(share), int(np.clip(_HEAT_CELLS // len(order), _FEWEST_BINS, _MOST_BINS)))
    heat = np.empty((len(order), len(starts)), np.int8)
    for row, stock in zip(heat, order, strict=True):
        volatile, present = (np.add.reduceat(flags, starts, dtype=np.int32) for flags in panel.volatile(stock))
        row[:] = np.where(present > 0, np.round(100 * volatile / np.maximum(present, 1)), -1)
    data = _clock(share.index[starts]) | {
        "share": _packed(bin_means(share.fillna(0).to_numpy(), starts).astype("<f4")),
        "heat": _packed(heat),
        "names": [panel.names[stock] for stock in order],
        "groups": [groups[stock] for stock in order],
        "color": color(1),
        "word": word,
    }
    binned = f" A column spans about {len(share) / len(starts):,.0f} rows." * (len(share) > 1.5 * len(starts))
    caption = f"Orange is {word}, blue is not, and white has no data. A number is the stock's group. "
    caption += "Fitted rows are labelled in hindsight. Drag to zoom."
    return _chart("market.js", data, caption + binned)
