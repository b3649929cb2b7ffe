"""index.html: all the stocks of a run on one page."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap

from ..support.words import listed
from .html import Markup, canvas, page, picture, table, tag
from .style import INK, bin_means, bin_starts, color, text, time_axis

if TYPE_CHECKING:
    from ..links.comparison import Links

_HEAT_BINS = 1000
_MOST_NAMED = 60
_MOST_FAILURES = 3
_MOST_LINKS = 25
_MOST_MEMBERS = 10


def heat_map(names: list[str], lines: Iterable[tuple[np.ndarray, np.ndarray]], share: pd.Series) -> Markup:
    """``lines`` says of each stock when it is volatile, and when it has a phase at all."""
    starts = bin_starts(len(share), _HEAT_BINS)
    heat = np.empty((len(names), len(starts)), np.float32)
    for row, line in zip(heat, lines, strict=True):
        volatile, present = (np.add.reduceat(flags, starts, dtype=np.int32) for flags in line)
        row[:] = volatile / np.where(present > 0, present, np.nan)
    height = min(1.2 + 0.17 * len(names), 9)
    figure = canvas(11, height + 1.5)
    above, below = figure.subplots(2, height_ratios=[height, 1.1], sharex=True)
    shades = LinearSegmentedColormap.from_list("phases", ["#cfe3f1", color(1)])
    above.imshow(
        heat,
        aspect="auto",
        cmap=shades,
        vmin=0,
        vmax=1,
        extent=(0, len(share), len(names), 0),
        interpolation="nearest",
    )
    named = np.arange(0, len(names), -(-len(names) // _MOST_NAMED))
    above.set_yticks(named + 0.5, [text(names[at]) for at in named], fontsize=8)
    starts = bin_starts(len(share))
    below.fill_between(starts, bin_means(share.fillna(0).to_numpy(), starts), color=INK, linewidth=0, step="post")
    below.set(ylim=(0, 1), ylabel="share volatile")
    time_axis(below, share.index)
    return picture(figure, "Orange is volatile, blue is not, and white has no data. Similar stocks are side by side.")


def _links(links: pd.DataFrame) -> Markup:
    rows = (
        [
            link.stock_a,
            link.stock_b,
            round(link.correlation, 2),
            link.leader or "neither",
            link.lag_rows,
            link.p_adjusted,
        ]
        for link in links.head(_MOST_LINKS).itertuples()
    )
    return table(["stock", "stock", "correlation", "leader", "lag, rows", "adjusted p"], rows)


def _groups(links: Links) -> Markup:
    members = defaultdict[int, list[str]](list)
    for name, group in zip(links.names, links.groups, strict=True):
        if group:
            members[group].append(name)
    leading, rows = links.edges["leader"].value_counts(), []
    for group, names in sorted(members.items(), key=lambda item: -len(item[1]))[:_MOST_LINKS]:
        first = leading[names].idxmax()
        leads = f"{first}, ahead of {leading[first]:,}" if leading[first] else "none"
        rows.append([group, len(names), leads, listed(names, _MOST_MEMBERS)])
    return table(["group", "stocks", "leads the most", "members"], rows)


def index_page(
    summary: list[dict[str, Any]], heat: Markup | None, links: Links | None, remark: str, warnings: list[str]
) -> str:
    decoded, compared = [row for row in summary if not row["error"]], len(links.groups) if links else 0
    failed, pairs = [row for row in summary if row["error"]], compared * (compared - 1) // 2
    volatile_now = sum(0 < row["last_phase"] == row["phases"] - 1 for row in decoded)
    sentences = [
        f"{len(decoded):,} of {len(summary):,} stocks decoded; {volatile_now:,} are volatile at their last row."
    ]
    if remark:
        sentences.append(remark)
    elif links and pairs:
        led = int((links.edges["leader"] != "").sum())
        sentences.append(
            f"{len(links.edges):,} of {pairs:,} pairs are linked beyond what persistence and the time of day explain"
            + (f"; in {led:,} of them, one stock clearly leads." if led else ".")
        )
    parts = [tag("div", *(tag("p", sentence) for sentence in sentences), class_="finding")]
    parts += [tag("p", warning, class_="warning") for warning in warnings]
    parts += [tag("p", f"{row['name']} failed: {row['error']}", class_="warning") for row in failed[:_MOST_FAILURES]]
    if heat:
        parts.append(heat)
    if links and any(links.groups):
        parts += [tag("h2", "Groups"), tag("p", "Stocks that positive links join, directly or not."), _groups(links)]
    if links and len(links.edges):
        parts += [
            tag("h2", "Strongest links"),
            _links(links.edges),
            tag("p", "links.csv has them all.", class_="quiet"),
        ]
    elif links and len(links.closest):
        doubt = "None of these passes the test, so they may be chance. More days of data would settle it."
        parts += [tag("h2", "Closest pairs"), tag("p", doubt), _links(links.closest)]

    def name(row: dict[str, Any]) -> object:
        return tag("a", row["name"], href=f"{quote(row['folder'])}/report.html") if row.get("page") else row["name"]

    columns = ["group", "rows", "phases", "switches", "volatile_share", "last_phase", "last_time", "error"]
    columns = [column for column in columns if any(row.get(column) not in (None, "") for row in summary)]
    rows = ([name(row), *(row.get(column) for column in columns)] for row in summary)
    header = ["stock", *(column.replace("_", " ") for column in columns)]
    return page("Phases across stocks", *parts, tag("h2", "Stocks"), table(header, rows, sortable=True))
