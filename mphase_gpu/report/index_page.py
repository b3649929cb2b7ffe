"""index.html: all the stocks of a folder on one page."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd

from ..links.comparison import FEWEST_DAYS, Links
from ..links.panel import Panel
from ..support.words import listed
from .charts import market_chart
from .findings import moment, phase_name
from .html import Markup, page, table, tag

_MOST_FAILURES = 3
_MOST_CHANGES = 10
_MOST_LINKS = 25
_MOST_MEMBERS = 10


class _Change(NamedTuple):
    row: int
    before: int
    after: int


def _last_changes(panel: Panel) -> dict[str, _Change]:
    changes = {}
    for stock, name in enumerate(panel.names):
        if len(rows := panel.switches(stock)) > 1:
            changes[name] = _Change(rows[-1], *panel.phases(stock)[rows[-2:]].tolist())
    return changes


def _name(row: dict[str, Any]) -> object:
    return tag("a", row["name"], href=f"{quote(row['folder'])}/report.html") if row.get("page") else row["name"]


def _links(links: pd.DataFrame) -> Markup:
    strongest = links.nlargest(_MOST_LINKS, "beyond_market") if links["beyond_market"].notna().any() else links
    shown = strongest.head(_MOST_LINKS).round({"correlation": 2, "beyond_market": 2})
    rows = (
        [*link[1:3], link.beyond_market, link.correlation, link.leader or "neither", link.lag_rows, link.p_adjusted]
        for link in shown.itertuples()
    )
    return table(["stock", "stock", "beyond the market", "correlation", "leader", "lag, rows", "adjusted p"], rows)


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


def _verdict(links: Links) -> str:
    if links.days < FEWEST_DAYS:
        return f"Links need at least {FEWEST_DAYS} days of rows."
    pairs, led = len(links.names) * (len(links.names) - 1) // 2, int((links.edges["leader"] != "").sum())
    return f"{len(links.edges):,} of {pairs:,} pairs are linked beyond what persistence and the time of day explain" + (
        f"; in {led:,} of them, one stock clearly leads." if led else "."
    )


def _market(panel: Panel, share: pd.Series, links: Links, rows: dict[str, dict[str, Any]]) -> Iterator[Markup]:
    """Adds each stock's last change to its row."""
    yield market_chart(panel, share, links.order, links.groups)
    changes, latest = _last_changes(panel), []
    for name, change in sorted(changes.items(), key=lambda item: -item[1].row):
        row = rows[name]
        row["since"] = moment(panel.times[change.row], panel.times)
        latest.append([_name(row), row["since"], *(phase_name(phase, row["phases"]) for phase in change[1:])])
    if latest:
        yield from (tag("h2", "Who changed phase last"), table(["stock", "when", "from", "to"], latest[:_MOST_CHANGES]))
    if any(links.groups):
        yield from (tag("h2", "Groups"), tag("p", "Stocks that move together beyond the market."), _groups(links))
    if len(links.edges):
        yield from (
            tag("h2", "Strongest links"),
            _links(links.edges),
            tag("p", "links.csv has them all.", class_="quiet"),
        )
    elif len(links.closest):
        doubt = "None of these passes the test, so they may be chance. More days of data would settle it."
        yield from (tag("h2", "Closest pairs"), tag("p", doubt), _links(links.closest))


def index_page(
    summary: list[dict[str, Any]], market: tuple[Panel, pd.Series, Links] | None, warnings: list[str]
) -> str:
    decoded, failed = [row for row in summary if "folder" in row], [row for row in summary if row["error"]]
    volatile_now = sum(0 < row["last_phase"] == row["phases"] - 1 for row in decoded)
    sentences = [
        f"{len(decoded):,} of {len(summary):,} stocks decoded; volatile at their last row: {volatile_now:,}.",
        _verdict(market[2]) if market else "There is nothing to compare.",
    ]
    parts = [tag("div", *(tag("p", sentence) for sentence in sentences), class_="finding")]
    parts += [tag("p", warning, class_="warning") for warning in warnings]
    parts += [tag("p", f"{row['name']} failed: {row['error']}", class_="warning") for row in failed[:_MOST_FAILURES]]
    if market:
        parts += _market(*market, {row["folder"]: row for row in decoded} | {row["name"]: row for row in decoded})
    parts.append(tag("h2", "Stocks"))
    if not all(row["page"] for row in decoded):
        parts.append(tag("p", "mphase report DIR NAME makes a page for a stock that has none.", class_="quiet"))
    columns = ["group", "last_phase", "since", "last_time", "rows", "phases", "switches", "volatile_share", "error"]
    columns = [column for column in columns if any(row.get(column) not in (None, "") for row in summary)]
    rows = ([_name(row), *(row.get(column) for column in columns)] for row in summary)
    header = ["stock", *(column.replace("_", " ") for column in columns)]
    return page("Phases across stocks", *parts, table(header, rows, sortable=True))
