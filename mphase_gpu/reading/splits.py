"""Jumps that look like a split which the prices were not adjusted for."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .sessions import is_intraday

_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
LEAST_SPLIT = 1.42
_TYPICAL_MOVES = 10
_AROUND = 20  # rows
_BURST = 1.7  # times the upper quartile of the recent turnover
_MOST_NAMED = 5


def nearest_ratio(jump: float) -> float:
    return float(_RATIOS[np.abs(np.log(_RATIOS) - abs(jump)).argmin()])


def _has_burst(bars: pd.DataFrame, row: int) -> bool:
    """A crash trades far more shares and more money than usual. A split changes only what that money buys."""
    if "volume" not in bars:
        return False
    recent = bars.iloc[max(row - _AROUND, 0) : row + 1]
    if is_intraday(bars.index):  # every opening bar is a burst, so whole days are compared
        days = bars.index.normalize()
        recent = bars[days <= days[row]].groupby(days[days <= days[row]]).agg({"volume": "mean", "close": "last"})
    shares = recent["volume"].iloc[-_AROUND:]
    return all(
        each.iloc[-1] > _BURST * each.iloc[:-1].quantile(0.75)
        for each in (shares, shares * recent["close"].iloc[-_AROUND:])
    )


def suspect_jumps(bars: pd.DataFrame, adjusted_from: int | None = None) -> dict[int, str]:
    """Each row whose price is not of a piece with the last one, and a sentence on it.

    From the row ``adjusted_from`` on, the prices are one download of adjusted closes, which holds no split.
    """
    close = bars["close"].to_numpy()
    changes = close[1:] / close[:-1]
    if len(changes) < 5 or (changes.max() < LEAST_SPLIT and changes.min() > 1 / LEAST_SPLIT):
        return {}
    moves, opening, found = np.log(changes), bars.get("open", bars["close"]).to_numpy(), {}
    for row in np.flatnonzero(np.abs(moves) > np.log(LEAST_SPLIT)).tolist():
        typical = np.median(np.abs(moves[max(row - _AROUND, 0) : row + _AROUND]))
        # A split comes between two bars, and a crash mostly within one.
        jump = np.log(opening[row + 1] / close[row]) if opening[row + 1] > 0 else moves[row]
        ratio = nearest_ratio(jump)
        near = abs(np.log(ratio) - abs(jump)) < np.clip(4 * typical, 0.03, 0.07) or abs(jump) > np.log(4)
        comes_back = np.abs(moves[row] + moves[max(row - 1, 0) : row + 2]).min() < 0.1
        is_adjusted = adjusted_from is not None and row >= adjusted_from
        if (
            not near
            or abs(jump) <= _TYPICAL_MOVES * typical
            or (is_adjusted and not comes_back)
            or _has_burst(bars, row + 1)
        ):
            continue
        when = bars.index[row + 1].strftime("%Y-%m-%d %H:%M" if is_intraday(bars.index) else "%Y-%m-%d")
        split = f"an unadjusted {ratio:g}-for-1 split" if jump < 0 else f"an unadjusted 1-for-{ratio:g} reverse split"
        cause = "a wrong price" if comes_back else split
        found[row + 1] = (
            f"The price goes from {close[row]:g} to {close[row + 1]:g} on {when}, which looks like {cause}."
        )
    return found


def split_warnings(bars: pd.DataFrame, is_adjusted: bool) -> list[str]:
    advice = "" if is_adjusted else "; use adjusted prices" + " and volume" * ("volume" in bars)
    found = [
        f"{text} Its return will mislead{advice}." for text in suspect_jumps(bars, 0 if is_adjusted else None).values()
    ]
    return found[:_MOST_NAMED] + [f"There are {len(found) - _MOST_NAMED} more such jumps."] * (len(found) > _MOST_NAMED)
