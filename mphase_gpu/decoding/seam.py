"""Tonight's bars among a shard's last ones, which their first return, range and span depend on.

One rule joins them: the given bars take the place of the stored ones from their first time to their last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..market.bars import ACTIVITY, PRICES, Bars
from ..panel.clock import NEVER, TICKS_A_MINUTE, moment
from ..panel.layout import beside, values_at
from ..panel.panel import Panel, end_to_end
from ..panel.resampling import bar_starts
from ..reading.splits import have_large_moves, suspect_jumps

_SAME_OPEN = 1e-3
_UNFINISHED = 0.8  # of the stored bar's volume. A vendor's later corrections take out far less.
_CONTEXT = 40  # bars before the stored ones, by which a jump is judged


class Seam(NamedTuple):
    bars: Bars
    scale: np.ndarray  # (S,) by which past prices have been multiplied since they were stored, as after a dividend
    is_ambiguous: np.ndarray  # (S,) whether the last stored bar came with another close, and nothing shows why


def merged(stored: Panel, given: Panel) -> Panel:
    """Given bars that end before the stored ones begin stand alone, since the bars between are unknown."""
    stocks = np.arange(len(given))
    layout = given.layout
    n_before = np.where(layout.has_rows, stored.count_before(layout.firsts(given.ticks)), stored.layout.lengths)
    n_until = np.where(layout.has_rows, stored.count_before(layout.lasts(given.ticks) + 1), 0)
    after = stored.cut(stocks, n_until, stored.layout.lengths * (n_until > 0))
    return end_to_end([stored.cut(stocks, 0, n_before), given, after])


def _row_at(bars: Panel, ticks: np.ndarray) -> np.ndarray:
    """(S,): the flat row at which each stock has its one of ``ticks``, or -1."""
    rows = bars.layout.starts + bars.count_before(ticks)
    return np.where((rows < bars.layout.stops) & (np.append(bars.ticks, NEVER)[rows] == ticks), rows, -1)


def _value(bars: Panel, name: str, rows: np.ndarray) -> np.ndarray:
    numbers = np.full(len(rows), np.nan)
    if name in bars:
        numbers[rows >= 0] = values_at(bars[name], rows[rows >= 0])
    return numbers


def without_earlier_download(stored: Panel, bars: Bars, is_intraday: bool) -> Bars:
    """A last bar may be unfinished. It gives way to a stored one that has bars after it, or far more volume."""
    given = bars.panel
    rows = np.where(given.layout.has_rows, _row_at(stored, last := given.layout.lasts(given.ticks)), -1)
    if (rows < 0).all():
        return bars
    is_past = (rows >= 0) & (rows < stored.layout.stops - 1)
    last_rows = np.where(rows >= 0, given.layout.stops - 1, -1)
    is_unfinished = ~is_past & (_value(given, "volume", last_rows) < _UNFINISHED * _value(stored, "volume", rows))
    for stock in np.flatnonzero(is_unfinished):
        bars.source_of(stock).warnings.append(
            f"The bar of {moment(last[stock], given.clock.zone, is_intraday)} came again with far less volume, as an "
            "earlier download would, so the stored one was kept. If it is the true one, give it with a later bar."
        )
    return bars.with_panel(given.cut(np.arange(len(given)), 0, given.layout.lengths - (is_past | is_unfinished)))


def with_earlier_trades(stored: Panel, bars: Bars, last_trades: list[int | None]) -> Bars:
    """Let the first of bars that are made of trades take in the earlier trades of its minute."""
    given = bars.panel
    firsts = [source.traded and source.traded[0] for source in bars.sources]
    follows = [
        bool(first and last and first > last and first // TICKS_A_MINUTE == last // TICKS_A_MINUTE)
        for first, last in zip(firsts, last_trades, strict=True)
    ]
    stocks = np.flatnonzero(bars.for_series(np.array(follows)) & given.layout.has_rows)
    rows = _row_at(stored, given.layout.firsts(given.ticks))[stocks]
    if not (rows >= 0).any():
        return bars
    rows, first_rows = rows[rows >= 0], given.layout.starts[stocks][rows >= 0]
    rules: dict[str, Callable[[Any, Any], Any]] = {"open": lambda old, _: old, "high": np.fmax, "low": np.fmin}
    rules |= dict.fromkeys(ACTIVITY, np.add)
    columns = {name: values.copy() for name, values in given.columns.items()}
    for name in rules.keys() & columns.keys() & stored.columns.keys():
        columns[name][first_rows] = rules[name](values_at(stored[name], rows), columns[name][first_rows])
    return bars.with_panel(given.with_columns(columns))


def with_parts(parts: Panel, bars: Bars, length: str, is_intraday: bool) -> Bars:
    """The bars with the stored rows of the last longer bar, if the given ones reach into it."""
    starts = bar_starts(bars.panel, length)
    first_starts = parts.layout.firsts(bar_starts(parts, length), NEVER)
    reaches = (bars.panel.layout.firsts(starts) <= first_starts) & (first_starts <= bars.panel.layout.lasts(starts))
    parts = parts.cut(np.arange(len(parts)), 0, parts.layout.lengths * reaches)
    given = without_earlier_download(parts, bars, is_intraday).panel
    return bars.with_panel(merged(parts, given))


def _scale(stored: Panel, given: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The factor from stored prices to given ones, at the first bar that both have.

    The last stored close may be unfinished, so there the open must show it.
    """
    scale = np.ones(len(given))
    is_ambiguous = np.zeros(len(given), bool)
    overlaps = given.layout.has_rows & (given.layout.firsts(given.ticks) <= stored.layout.lasts(stored.ticks, NEVER))
    if "close" not in given or not overlaps.any():
        return scale, is_ambiguous
    old, new = np.full((2, len(given)), -1)
    for stock in np.flatnonzero(overlaps):
        stored_rows, given_rows = stored.layout.rows(stock), given.layout.rows(stock)
        places = np.searchsorted(given.ticks[given_rows], stored.ticks[stored_rows]) + given_rows.start
        is_shared = given.ticks[np.minimum(places, given_rows.stop - 1)] == stored.ticks[stored_rows]
        if is_shared.any():
            old[stock] = stored_rows.start + is_shared.argmax()
            new[stock] = places[is_shared.argmax()]
    of_close, of_open = (_value(given, name, new) / _value(stored, name, old) for name in ("close", "open"))
    is_last = old == stored.layout.stops - 1
    scale = np.where(is_last, np.where(np.abs(of_open - 1) > _SAME_OPEN, of_open, 1), of_close)
    has_later_bars = new < given.layout.stops - 1
    is_ambiguous = is_last & has_later_bars & ~(of_open > 0) & (np.abs(of_close - 1) > 1e-9)
    return np.where((scale > 0) & (scale < np.inf) & (np.abs(scale - 1) > 1e-12), scale, 1), is_ambiguous


def continued(stored: Panel, bars: Bars, is_intraday: bool) -> Seam:
    bars = without_earlier_download(stored, bars, is_intraday)
    scale, is_ambiguous = _scale(stored, bars.panel)
    if (scale != 1).any():
        factors = beside(stored.like, stored.layout.spread(scale))
        stored = stored.with_columns(
            stored.columns | {name: stored[name] * factors for name in PRICES if name in stored}
        )
    return Seam(bars.with_panel(merged(stored, bars.panel)), scale, is_ambiguous)


def new_jumps(stored: Panel, seam: Seam, first_given: np.ndarray) -> dict[int, list[str]]:
    """Sentences, by stock, on the prices that jump as a split does and that were not stored so."""
    whole, jumps = seam.bars.panel, {}
    if "close" not in whole:
        return {}
    first_stored = stored.layout.firsts(stored.ticks, np.iinfo(np.int64).max)
    recent = whole.cut(np.arange(len(whole)), whole.count_before(first_stored) - _CONTEXT, whole.layout.lengths)
    for stock in have_large_moves(recent).tolist():
        bars = recent.frame(stock)
        old = stored.frame(stock)["close"] * seam.scale[stock]
        n_before = int(np.searchsorted(bars.index.asi8, first_given[stock]))
        jumps[stock] = [
            text
            for row, text in suspect_jumps(bars, n_before if seam.bars.source_of(stock).is_adjusted else None).items()
            if bars.index[row].value > first_stored[stock]
            and not np.isclose(bars["close"].iloc[row], old.get(bars.index[row], np.nan), rtol=0.01)
        ]
    return jumps
