"""Joining tonight's rows to a stored history, and noticing when the two disagree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..reading.splits import suspect_jumps
from ..reading.tidying import floor, resample

# Beside each series' last bars are kept, under these prefixes, the rows of its last longer bar, and its last trade.
PARTS, TRADE = "(parts)", "(trade)"
_KEPT_ROWS = 40
_PRICES = ("open", "high", "low", "close")
_TOLERANCE = 0.1  # standard deviations of a column
_SAME_OPEN = 1e-3


class RevisedError(ValueError):
    """The new rows are not of the history that is stored."""


class Seam(NamedTuple):
    bars: pd.DataFrame
    jumps: list[tuple[pd.Timestamp, str]]  # among the bars that are new


def last_bars(bars: pd.DataFrame, decoded: pd.Index) -> pd.DataFrame:
    """From the last few ``decoded`` rows on, with the bars of other hours, from which a return may start."""
    return bars.iloc[max(bars.index.searchsorted(decoded[-_KEPT_ROWS:][0]) - 1, 0) :]


def _is_stale(stored: pd.DataFrame, given: pd.DataFrame) -> bool:
    """Whether the last given bar is an earlier download of a stored one."""
    if (time := given.index[-1]) not in stored.index:
        return False
    has_volume = "volume" in given and "volume" in stored
    return time < stored.index[-1] or (has_volume and given["volume"].iloc[-1] < stored["volume"].iloc[-1])


def with_parts(parts: pd.DataFrame | None, bars: pd.DataFrame | None, rows: pd.DataFrame, length: str) -> pd.DataFrame:
    """``rows``, and the stored ones of the last longer bar. An older folder has that bar as a single part."""
    if parts is None and bars is not None and rows.index[0] > bars.index[-1]:
        parts = bars[-1:]
    if parts is None or floor(rows.index[-1:], length)[0] < floor(parts.index[:1], length)[0]:
        return rows
    if floor(rows.index[:1], length)[0] > floor(parts.index[:1], length)[0]:
        return rows
    parts, rows = parts.reindex(columns=rows.columns), rows[:-1] if _is_stale(parts, rows) else rows
    return pd.concat([parts[~parts.index.isin(rows.index)], rows]).sort_index()


def with_earlier_trades(
    earlier: dict[str, pd.DataFrame], name: str, bars: pd.DataFrame, traded: pd.DatetimeIndex
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Bars made of trades, the first with those of its minute that came before; and the mark of the last trade."""
    first, last = bars.index[[0, -1]] + (traded - floor(traded, "1min"))
    stored, mark = earlier.get(PARTS + name, earlier.get(name)), earlier.get(TRADE + name)
    if stored is not None and mark is not None and mark.index[0] < first and stored.index[-1] == bars.index[0]:
        bars = resample(pd.concat([stored[-1:].reindex(columns=bars.columns), bars]), "1min")
    return bars, mark if mark is not None and mark.index[0] > last else bars[-1:].set_axis(pd.DatetimeIndex([last]))


def _scale(earlier: pd.DataFrame, bars: pd.DataFrame) -> float:
    """By how much past prices were scaled since, as after a dividend. The last stored close may be unfinished."""
    if bars.index[0] > earlier.index[-1] or not len(shared := earlier.index.intersection(bars.index)):
        return 1.0
    if shared[0] < earlier.index[-1]:
        return float(bars.loc[shared[0], "close"] / earlier.loc[shared[0], "close"])
    if "open" in bars and "open" in earlier:
        ratio = float(bars.loc[shared[0], "open"] / earlier.loc[shared[0], "open"])
        return ratio if ratio > 0 and abs(ratio - 1) > _SAME_OPEN else 1.0
    return 1.0


def continued(earlier: pd.DataFrame | None, bars: pd.DataFrame, is_adjusted: bool) -> Seam:
    """``bars`` among the stored ones: their first return and their thin ranges need those before, and a late file
    changes the return after it.
    """
    if earlier is None:
        return Seam(bars, [])
    earlier = earlier.reindex(columns=bars.columns)
    bars = bars[:-1] if len(bars) and _is_stale(earlier, bars) else bars
    if not len(bars):
        return Seam(earlier, [])
    if (scale := _scale(earlier, bars)) != 1:
        earlier = earlier * np.where(earlier.columns.isin(_PRICES), scale, 1)
    n_before, stop = np.count_nonzero(earlier.index < bars.index[0]), np.count_nonzero(earlier.index <= bars.index[-1])
    # If these bars end before the stored ones begin, rows between are unknown, and a return across them would be wrong.
    after = [earlier[stop:]] if 0 < stop < len(earlier) else []
    whole = pd.concat([earlier[:n_before], bars, *after])
    start = max(whole.index.searchsorted(earlier.index[0]) - _KEPT_ROWS, 0)
    recent, jumps = whole[start:], []
    for row, text in suspect_jumps(recent, int(n_before - start) if is_adjusted else None).items():
        time, close = recent.index[row], recent["close"].iloc[row]
        if time > earlier.index[0] and not np.isclose(close, earlier["close"].get(time, np.nan), rtol=0.01):
            jumps.append((time, text))
    return Seam(whole, jumps)


def _rounding(close: pd.Series) -> pd.Series:
    """How far a log price may be off, for the decimals that it was written with."""
    for unit in (1e-2, 1e-3, 1e-4):
        if np.allclose(close / unit, (close / unit).round(), rtol=1e-7, atol=1e-3):
            return unit / close
    return 1e-5 / close


def first_revision(
    stored: pd.DataFrame, stored_close: pd.Series | None, given: pd.DataFrame, close: pd.Series | None
) -> tuple[str, object] | None:
    """The column and time of the first change to a stored row. Scaling all prices alike is none."""
    # The last stored bar may have been unfinished, and the first given one cut short.
    shared = stored.index[:-1].intersection(given.index)
    if not len(shared):
        return None
    changed = (given.loc[shared[1:]] - stored.loc[shared[1:]]).abs() > _TOLERANCE * stored.std()
    # A row's return changes when a missed row comes in before it.
    changed = changed[np.diff(given.index.get_indexer(shared)) == 1].reindex(shared[1:], fill_value=False)
    if close is not None and stored_close is not None:
        # Prices are rounded anew when they are scaled, which moves a return or a range by a known amount.
        old, new = stored_close[shared], close[shared]
        allowed = _TOLERANCE * np.log(stored_close).diff().std() + _rounding(old) + _rounding(new)
        moved = np.log(new / old).diff().abs() > allowed
        changed = changed.drop(columns="range", errors="ignore").assign(**{"return": moved})
    rows = changed.any(axis=1)
    return (str(changed.loc[rows.idxmax()].idxmax()), rows.idxmax()) if rows.any() else None
