"""From rows as a file has them to bars: sorted, one for each time, and of one length."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..panel.panel import Panel
from ..panel.resampling import resampled
from ..panel.times import NEARLY_A_DAY, is_intraday
from .grid import Remarks
from .meanings.names import FIELDS
from .options import option

VARIANT = "variant"
MADE_BARS = "The rows are single trades or quotes, so they were made into one-minute bars."
_ODD_LOT = 0.1  # of the largest volume at its time


def resample(bars: pd.DataFrame, length: str | pd.Timedelta) -> pd.DataFrame:
    return resampled(Panel.of_frame(bars), length).frame(0)


def oldest_first(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.is_monotonic_increasing:
        return frame
    return (frame[::-1] if frame.index[0] > frame.index[-1] else frame).sort_index(kind="stable")


def are_trades(rows: pd.DataFrame) -> bool:
    """Bars come on a grid; trades come when they come, and often several at once."""
    if len(rows) < 3 or {"open", "high", "low", "trades"} & set(rows) or not is_intraday(rows.index):
        return False
    steps = np.diff(rows.index.asi8)
    off_grid = (rows.index.asi8 % (60 * 10**9) != 0).mean() > 0.5
    usual, counts = np.unique(steps, return_counts=True)
    return bool(
        off_grid and np.median(steps) < 60e9 and (counts.max() < 0.8 * len(steps) or not usual[counts.argmax()])
    )


def _one_stamp_a_day(rows: pd.DataFrame) -> pd.DataFrame:
    """Among daily bars, a day that comes again with a time of day, as a live quote does, is the same bar."""
    if len(rows) < 2 or np.diff(rows.index.asi8).min() >= NEARLY_A_DAY.value or is_intraday(rows.index):
        return rows
    days = rows.index.tz_localize(None).normalize()
    return rows.set_axis(rows.index[days.searchsorted(days)])


def tidy(rows: pd.DataFrame, origin: str, remarks: Remarks, symbol: str, is_traded: bool) -> pd.DataFrame:
    """``rows`` are oldest first, and may have a column VARIANT of "name=value", which tells rows of one time apart."""
    variants = rows.get(VARIANT)
    rows = rows.drop(columns=VARIANT) if VARIANT in rows else rows
    if is_traded:
        remarks.note(MADE_BARS)
        price = rows["close"]
        bars = resample(rows.assign(open=price, high=price, low=price, trades=1.0), "1min")
        return bars[[name for name in dict.fromkeys([*FIELDS, *bars]) if name in bars]]
    rows = _one_stamp_a_day(rows)
    ticks = rows.index.asi8
    if not (ticks[1:] == ticks[:-1]).any():
        return rows
    if variants is not None and variants.nunique() > 1:
        weights = (rows["volume"] if "volume" in rows else rows["close"] * 0 + 1).groupby(variants.to_numpy()).sum()
        ranks = pd.Series(weights.rank(method="first").reindex(variants).fillna(0).to_numpy())
        rows = rows[(ranks == ranks.groupby(ticks).transform("max")).to_numpy()]
        if len(rows) < len(ticks):
            remarks.note(
                f"Where several rows share a time, that of {weights.idxmax()} or the next most traded was "
                f"kept; {len(ticks) - len(rows):,} were dropped.",
                symbol,
            )
    return _without_repeats(rows, origin, remarks, symbol)


def _without_repeats(bars: pd.DataFrame, origin: str, remarks: Remarks, symbol: str) -> pd.DataFrame:
    distinct = bars[~bars.reset_index().duplicated().to_numpy()]
    clashes = distinct.index.duplicated(keep="last")
    winner = "the last of each"
    if clashes.any() and "volume" in distinct:
        is_odd_lot = (distinct["volume"] < _ODD_LOT * distinct["volume"].groupby(level=0).transform("max")).to_numpy()
        clashes[:] = is_odd_lot
        winner = "the last that is no odd lot" if is_odd_lot.any() else winner
        clashes[~is_odd_lot] = distinct.index[~is_odd_lot].duplicated(keep="last")
    if clashes.any():
        first = distinct.index[clashes][0]
        clash = f"{clashes.sum():,} rows share their time with a different row, the first at {first}"
        advice = f"If a column holds symbols or times of day, name it with {option('names', 'date,symbol,...')}."
        if first.tz is None and first.month in (3, 4, 10, 11) and first.hour < 4 and first.weekday() == 6:
            advice = "If the clocks went back then, --timezone keeps both passes through that hour."
        elif clashes.mean() <= 0.1:
            advice = ""
        if clashes.mean() > 0.1:
            raise ValueError(f"{origin}: {clash}. {advice}")
        remarks.warn(f"{clash}; {winner} was kept. {advice}".strip(), symbol)
    if len(distinct) < len(bars):
        remarks.note(f"Dropped {len(bars) - len(distinct):,} repeated rows.", symbol)
    return distinct[~clashes]
