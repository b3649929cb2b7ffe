"""Joining tonight's rows to a stored history, and noticing when the two disagree."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..reading.splits import split_warnings

_KEPT_BARS = 40
_PRICES = ("open", "high", "low", "close")
_TOLERANCE = 0.1  # standard deviations of a column
_RECENT_ROWS = 250


class RevisedError(ValueError):
    """The new rows are not of the history that is stored."""


def last_bars(bars: pd.DataFrame, end: pd.Timestamp) -> pd.DataFrame:
    stop = bars.index.searchsorted(end, "right")
    return bars.iloc[max(stop - _KEPT_BARS, 0) : stop]


def continued(earlier: pd.DataFrame | None, bars: pd.DataFrame) -> pd.DataFrame:
    """``bars``, after those that its first return and its thin ranges need."""
    if earlier is None or bars.index[0] <= earlier.index[0]:
        return bars
    before = earlier[earlier.index < bars.index[0]].reindex(columns=bars.columns)
    if len(shared := earlier.index.intersection(bars.index)):
        scale = bars.loc[shared[0], "close"] / earlier.loc[shared[0], "close"]
        before = before.assign(**{name: before[name] * scale for name in _PRICES if name in before})
    elif (jumps := split_warnings(pd.concat([before, bars[:1]]))) != split_warnings(before):
        raise RevisedError(f"{jumps[-1].split(' Its return')[0]} Give the whole history, adjusted.")
    return pd.concat([before, bars])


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
    if close is not None and stored_close is not None:
        # Prices are rounded anew when they are scaled, which moves a return or a range by a known amount.
        shared = stored.index.intersection(given.index) if len(shared) > 1 else shared
        old, new = stored_close[shared], close[shared]
        allowed = _TOLERANCE * np.log(stored_close).diff().std() + _rounding(old) + _rounding(new)
        moved = np.log(new / old).diff().abs() > allowed
        changed = changed.drop(columns="range", errors="ignore").assign(**{"return": moved})
    rows = changed.any(axis=1)
    return (str(changed.loc[rows.idxmax()].idxmax()), rows.idxmax()) if rows.any() else None


def is_gap(stored: pd.Index, following: object) -> bool:
    """Whether more time passes before ``following`` than a long weekend, and than between any recent stored rows."""
    if not isinstance(stored, pd.DatetimeIndex) or len(stored) < 2:
        return False
    recent = stored[-_RECENT_ROWS:]
    return bool(following - stored[-1] > max(1.2 * (recent[1:] - recent[:-1]).max(), pd.Timedelta(days=4.5)))
