"""index.html: all the stocks of a folder on one page, today first."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from urllib.parse import quote

import pandas as pd

from ..decoding.state import Digest
from ..links.aligned import Aligned
from ..links.comparison import FEWEST_DAYS
from ..support.words import end_words, listed, phase_word
from .charts import market_chart
from .findings import percent
from .html import Markup, Shown, as_percent, folded, page, table, tag
from .told import RegimeSummary, SummaryRow

_MOST_TROUBLES = 3
_MOST_CHANGES = 10
_MOST_MEMBERS = 40


def _name(row: SummaryRow) -> object:
    return tag("a", row["name"], href=f"{quote(row['folder'])}/report.html") if row.get("page") else row["name"]


def _when(text: object) -> str:
    """A time to the minute, on the stock's own clock."""
    return text[:16] if isinstance(text, str) else f"row {text}"


def _date(text: object) -> Markup:
    day, *clock = _when(text).split(" ", 1) if isinstance(text, str) else [_when(text)]
    return tag("span", tag("span", day, class_="day"), *(f" {each}" for each in clock))


def _is_highest(row: SummaryRow) -> bool:
    return bool(0 < row["last_phase"] == row["phases"] - 1)


def _phase(row: SummaryRow) -> Markup:
    word = phase_word(row["last_phase"], row["phases"], row["order_by"])
    return tag("span", word, class_="volatile" if _is_highest(row) else "")


def _today(decoded: list[SummaryRow], date: str) -> Iterator[Markup]:
    def cells(row: SummaryRow) -> list[object]:
        marks: list[object] = [" ⚠"] if row["concerns"] or row["error"] else []
        if _when(row["last_time"])[:10] != date[:10]:
            marks.append(tag("small", f" to {_when(row['last_time'])}"))
        chance = Shown(percent(row["probability"]).replace("over ", ">"), row["probability"])
        return [
            tag("span", _name(row), *marks),
            _phase(row),
            chance,
            _date(row["since"]),
            as_percent(row["volatility"]),
        ]

    ordered = sorted(
        decoded, key=lambda row: (-row["last_phase"] / max(row["phases"] - 1, 1), -(row["volatility"] or 0))
    )
    header = ["stock", "phase", "chance", "since", "volatility"]
    yield tag("div", table(header, map(cells, ordered), sortable=True), class_="today")
    words = "The chance is the phase's. Volatility is the forecast for the next bar, as an annual rate. "
    words += "“Since” is hindsight for fitted rows."
    yield tag("p", words, class_="quiet")


def _warnings(summary: list[SummaryRow]) -> Iterator[Markup]:
    whose = defaultdict[str, list[str]](list)
    for row in summary:
        if error := row["error"]:
            whose[error if row["status"] == "waiting" else f"Failed: {error}"].append(row["name"])
        for text in row.get("concerns", []):
            whose[text].append(row["name"])
    ordered = sorted(whose.items(), key=lambda item: (not item[0].startswith("Failed"), -len(item[1])))
    lines = [tag("p", tag("b", listed(names, _MOST_MEMBERS)), f": {text}", class_="warning") for text, names in ordered]
    yield from lines[:_MOST_TROUBLES]
    if rest := lines[_MOST_TROUBLES:]:
        yield folded(f"{len(rest):,} more warnings", *rest)


def _changes(decoded: list[SummaryRow]) -> Iterator[Markup]:
    """The changes to list: all those of the day of the last change, and earlier ones up to a few in all."""
    turned = [row for row in decoded if row["switches"]]
    if not (latest := sorted(turned, key=lambda row: _when(row["since"]).rjust(16), reverse=True)):
        return
    n_of_the_day = sum(_when(row["since"])[:10] == _when(latest[0]["since"])[:10] for row in latest)
    shown = latest[: max(n_of_the_day, _MOST_CHANGES)]
    rows = ([_name(row), _phase(row), _date(row["since"]), _date(row["known_since"])] for row in shown)
    yield tag("h2", "Who changed phase last")
    yield table(["stock", "to", "in hindsight", "known at the time"], rows)
    if len(shown) < len(latest):
        yield tag(
            "p", f"These are the latest {len(shown):,}. The table above dates all {len(latest):,}.", class_="quiet"
        )


def _verdict(links: Digest, word: str) -> str:
    if links["days"] < FEWEST_DAYS:
        return f"Links need at least {FEWEST_DAYS} days of rows."
    pairs = links["stocks"] * (links["stocks"] - 1) // 2
    led = sum(links["leaders"].values())
    text = f"On the rows up to {links['until']}, {links['linked']:,} of {pairs:,} pairs turn {word} together"
    if links["beyond"] < links["linked"]:
        text += f"; {links['beyond']:,} of them do more than follow the market"
    if led:
        return f"{text}. In {led:,}, one stock leads in both halves of the history."
    return f"{text}. No stock leads another in both halves of the history." if links["linked"] else f"{text}."


def _links(links: Digest, word: str) -> Iterator[Markup]:
    if links["groups"]:
        yield from (tag("h2", "Groups"), tag("p", "Stocks that move together beyond the market."))
        rows = []
        for number, names in enumerate(links["groups"], start=1):
            first = max(names, key=lambda name: links["leaders"].get(name, 0))
            leads = f"{first}, ahead of {links['leaders'][first]:,}" if first in links["leaders"] else None
            members = listed(names, _MOST_MEMBERS)
            rows.append([number, leads, members] if links["leaders"] else [number, members])
        yield table(["group", "leader", "members"] if links["leaders"] else ["group", "members"], rows)
    yield from (tag("h2", "Links" if links["linked"] else "Closest pairs"), tag("p", _verdict(links, word)))
    if not links["linked"] and links["shown"]:
        yield tag("p", "None of these passes the test, so they may be chance. More days of data would settle it.")
    if links["shown"]:
        header = ["pair", "beyond the market", "of the phases", "leader"][: 4 if links["leaders"] else 3]
        rows = [
            [
                f"{link['stock_a']} and {link['stock_b']}",
                *(link[part] and round(link[part], 2) for part in ("beyond_market", "correlation")),
                link["leader"] and f"{link['leader']}, by {link['lag_rows']} rows",
            ][: len(header)]
            for link in links["shown"]
        ]
        yield from (
            table(header, rows),
            tag("p", "The numbers are correlations. links.csv has every link.", class_="quiet"),
        )


def index_page(
    summary: list[SummaryRow],
    decoded: dict[str, SummaryRow],
    market: tuple[Aligned, pd.Series, Digest] | None,
    warnings: list[str],
    order_by: object,
    regime: RegimeSummary | None,
) -> str:
    rows: list[SummaryRow] = [row | {"order_by": order_by} for row in decoded.values()]
    word = end_words(order_by)[1]
    date = max((_when(row["last_time"]) for row in rows), key=lambda text: text.rjust(16), default="")
    current = [row for row in rows if row["is_current"]]
    sentences = [f"{sum(map(_is_highest, current)):,} of {len(current):,} stocks are {word}."]
    if regime:
        now = f"The market as a whole is {phase_word(regime['phase'], regime['phases'])}"
        sentences.insert(0, f"{now} since {_when(regime['since'])}, with a chance of {percent(regime['probability'])}.")
    if len(current) < len(rows):
        sentences.append(f"That leaves out {len(rows) - len(current):,} that were last seen long ago.")
    if len(rows) < len(summary):
        sentences.append(f"{len(rows):,} of {len(summary):,} stocks were decoded.")
    parts = [tag("div", *(tag("p", sentence) for sentence in sentences), class_="finding")]
    parts += [*_today(rows, date), *(tag("p", warning, class_="warning") for warning in warnings), *_warnings(summary)]
    parts += _changes(rows)
    if market:
        panel, share, links = market
        groups = {name: number for number, names in enumerate(links["groups"], start=1) for name in names}
        parts += [
            tag("h2", "The history"),
            market_chart(panel, share, [groups.get(name) for name in panel.names], word),
            *_links(links, word),
        ]
    details = (
        [
            _name(row),
            row["rows"],
            row["switches"],
            as_percent(row["volatile_share"]),
            as_percent(row["value_at_risk"], 1),
        ]
        for row in rows
    )
    more = [table(["stock", "rows", "switches", f"time {word}", "1% value at risk"], details, sortable=True)]
    if not all(row["page"] for row in rows):
        more.append(tag("p", "mphase report DIR NAME makes a page for a stock that has none.", class_="quiet"))
    return page(f"The market on {date}" if date else "The market", *parts, folded("Each stock's history", *more))
