"""What summary.csv, result.json and the market's page say of each stock, from its standing alone."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ..decoding.alignment import are_current
from ..decoding.shard import Change, Shard
from ..decoding.state import Regime, State
from ..panel.clock import Clock
from ..report.told import RegimeSummary, Summary, SummaryRow, ToldChange
from .tables import as_values, time_texts

COLUMNS = [
    *("name", "status", "error", "rows", "rows_dropped", "columns", "phases", "switches", "volatile_share"),
    *("last_phase", "first_time", "last_time", "group", "warnings", "backend", "folder", "input"),
    *("probability", "since", "known_since", "volatility", "value_at_risk"),
]


def texts_of(ticks: Any, shard: Shard | Regime) -> list[Any]:
    """Times as labels.csv has them."""
    return as_values(time_texts(Clock(np.asarray(ticks, np.int64), shard.zone), shard.is_intraday))


def significant(values: np.ndarray) -> list[float | None]:
    return [None if value != value else float(f"{value:.6g}") for value in values.tolist()]


def changes_as_told(changes: list[Change], shard: Shard | Regime) -> list[ToldChange]:
    times = texts_of([change["tick"] for change in changes], shard) if changes else []
    return [
        {
            "time": time,
            "from_phase": change["from_phase"],
            "to_phase": change["to_phase"],
            "probability": change["probability"],
        }
        for time, change in zip(times, changes, strict=True)
    ]


def regime_summary(state: State) -> RegimeSummary | None:
    """The market's own phase at its last row, and the changes that nobody has been told of."""
    if (regime := state.regime) is None or len(state.places) < 2:
        return None
    phase = int(regime.phases[-1])
    changes = np.flatnonzero(np.diff(regime.phases))
    since, last = texts_of(regime.ticks[[changes[-1] + 1 if len(changes) else 0, -1]], regime)
    return RegimeSummary(
        phase=phase,
        phases=len(regime.chances),
        probability=round(float(regime.chances[phase, -1]), 4),
        since=since,
        last_time=last,
        changes=changes_as_told(state.untold_regime, regime),
    )


def summaries(shard: Shard) -> list[Summary]:
    """The summary of each stock of a shard that has all of its standing."""
    now, stocks = shard.standing, shard.stocks
    columns = {
        "rows": shard.rows.counts.tolist(),
        "rows_dropped": [stock.rows_dropped for stock in stocks],
        "columns": [" ".join(stock.decoded) for stock in stocks],
        "phases": shard.n_phases.tolist(),
        "switches": now.n_switches.tolist(),
        "volatile_share": [round(share, 4) for share in (now.n_volatile / now.n_labelled).tolist()],
        "last_phase": now.phase.tolist(),
        "first_time": texts_of(now.first_tick, shard),
        "last_time": texts_of(now.last_tick, shard),
        "backend": [stock.backend for stock in stocks],
        "since": texts_of(now.since_tick, shard),
        "known_since": texts_of(now.known_tick, shard),
        **{name: significant(getattr(now, name)) for name in ("probability", "volatility", "value_at_risk")},
    }
    return [cast(Summary, dict(zip(columns, values, strict=True))) for values in zip(*columns.values(), strict=True)]


def summary_rows(state: State) -> dict[str, SummaryRow]:
    """A row for every stock of the market, and for every one that failed or waits, by folder."""
    rows: dict[str, SummaryRow] = {}
    for shard in state.shards:
        for stock, summary in zip(shard.stocks, summaries(shard), strict=True):
            rows[stock.folder] = {"name": stock.name, "status": "ok", "error": "", **summary, "folder": stock.folder}
            rows[stock.folder] |= {"concerns": stock.concerns, "warnings": " ".join(stock.concerns), "page": False}
            rows[stock.folder]["input"] = " ".join(file for file, _ in stock.input["files"])
    groups = state.links.digest["groups"] if state.links else []
    numbers = {name: number for number, names in enumerate(groups, start=1) for name in names}
    for (folder, name), is_current in zip(state.names.items(), are_current(state).tolist(), strict=True):
        rows[folder]["is_current"] = is_current
        if str(name) in numbers:
            rows[folder]["group"] = numbers[str(name)]
    for folder, trouble in state.troubles.items():  # a stock that could not be updated stays, as of its last row
        row = rows.setdefault(folder, {"input": trouble.input})
        row.update({"name": trouble.name, "status": trouble.status, "error": trouble.error})
    return dict(sorted(rows.items()))
