"""Longer bars from shorter ones. This runs on the host, since CuPy has no maximum over runs of rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .clock import Clock
from .layout import Layout
from .panel import Panel
from .times import floor

_RULES = {"open": "first", "high": "max", "low": "min", "volume": "sum", "trades": "sum"}


def bar_starts(rows: Panel, length: str | pd.Timedelta) -> np.ndarray:
    """(N,): the tick at which each row's longer bar begins."""
    return floor(rows.clock.index, length).asi8[rows.places]


def _combined(values: np.ndarray, bars: Layout, rule: str) -> np.ndarray:
    """Blanks are passed over, and a bar of nothing but blanks is blank."""
    if rule in ("max", "min"):
        return (np.fmax if rule == "max" else np.fmin).reduceat(values, bars.starts)
    known = np.flatnonzero(~np.isnan(values))
    of_known = bars.of_rows(known)
    values = values[known]
    if rule in ("first", "last"):
        return (of_known.firsts if rule == "first" else of_known.lasts)(values, np.nan)
    return of_known.sums(values) / np.where(of_known.has_rows, of_known.lengths if rule == "mean" else 1, np.nan)


def resampled(rows: Panel, length: str | pd.Timedelta, averaged: tuple[str, ...] = ()) -> Panel:
    """Each bar is stamped at its start, and spans with no row stay absent. A column with no rule keeps its last."""
    if not rows.layout.n_rows:
        return rows
    ticks = bar_starts(rows, length)
    starts = rows.layout.changes(ticks)
    bars = rows.layout.runs(starts)
    rules = _RULES | dict.fromkeys(averaged, "mean")
    columns = {
        name: _combined(values, bars, rules.get(name, "last")) for name, values in rows.on_host().columns.items()
    }
    places, distinct = pd.factorize(ticks[starts], sort=True)
    return Panel(rows.layout.of_rows(starts), Clock(distinct, rows.clock.zone), places, columns).beside(rows.like)
