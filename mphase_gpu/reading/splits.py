"""Jumps that look like a split which the prices were not adjusted for."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .sessions import is_intraday

_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_LEAST_JUMP = 1.42
_TYPICAL_MOVES = 10
_MOST_NAMED = 5


def split_warnings(bars: pd.DataFrame) -> list[str]:
    close = bars["close"].to_numpy()
    changes = close[1:] / close[:-1]
    if len(changes) < 5 or (changes.max() < _LEAST_JUMP and changes.min() > 1 / _LEAST_JUMP):
        return []
    moves, opening, warnings = np.log(changes), bars.get("open", bars["close"]).to_numpy(), []
    for row in np.flatnonzero(np.abs(moves) > np.log(_LEAST_JUMP)):
        typical = np.median(np.abs(moves[max(row - 20, 0) : row + 20]))
        # A split comes between two bars, and a crash mostly within one.
        jump = np.log(opening[row + 1] / close[row]) if opening[row + 1] > 0 else moves[row]
        ratio = _RATIOS[np.abs(np.log(_RATIOS) - abs(jump)).argmin()]
        near = abs(np.log(ratio) - abs(jump)) < np.clip(4 * typical, 0.03, 0.07) or abs(jump) > np.log(4)
        comes_back = np.abs(moves[row] + moves[max(row - 1, 0) : row + 2]).min() < 0.1
        if near and abs(jump) > _TYPICAL_MOVES * typical:
            when = bars.index[row + 1].strftime("%Y-%m-%d %H:%M" if is_intraday(bars.index) else "%Y-%m-%d")
            cause = (
                "a wrong price"
                if comes_back
                else f"an unadjusted {ratio:g}-for-1 split"
                if jump < 0
                else f"an unadjusted 1-for-{ratio:g} reverse split"
            )
            warnings.append(
                f"The price goes from {close[row]:g} to {close[row + 1]:g} on {when}, which looks like {cause}. "
                "Its return will mislead; use adjusted prices."
            )
    return warnings[:_MOST_NAMED] + [f"There are {len(warnings) - _MOST_NAMED} more such jumps."] * (
        len(warnings) > _MOST_NAMED
    )
