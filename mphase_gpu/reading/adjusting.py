"""Adjusted prices, and the volume that must follow them through a split."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .grid import Remarks
from .splits import LEAST_SPLIT, nearest_ratio

FACTOR = "factor"  # a column of rows whose prices are adjusted: by how much, as far as the volume is not
_AROUND = 20  # rows


def adjusts(values: np.ndarray, close: np.ndarray, is_sample: bool = False) -> bool:
    """Whether a column is the close times a factor that changes on a few days, and is 1 for a while."""
    with np.errstate(all="ignore"):
        factor = np.log(values / close)
        factor = factor[np.isfinite(factor)]
        moves = np.abs(np.diff(np.log(close)))
    if len(factor) < _AROUND or np.quantile(np.abs(np.diff(factor)), 0.9) > 0.1 * np.nanmean(moves):
        return False
    return is_sample or bool((np.abs(factor) < 1e-4).any() and np.abs(factor).max() > 0.005)


def with_adjusted_volume(bars: pd.DataFrame, remarks: Remarks, symbol: str) -> pd.DataFrame:
    """Drops the column FACTOR. A vendor may have adjusted the volume already, so it must show the split's step."""
    factor = bars[FACTOR].to_numpy()
    bars = bars.drop(columns=FACTOR)
    with np.errstate(all="ignore"):
        jumps = np.log(factor[1:] / factor[:-1])
    for row in np.flatnonzero(np.abs(jumps) > np.log(LEAST_SPLIT)) + 1 if "volume" in bars else ():
        volume = bars["volume"].to_numpy(float)
        jump = jumps[row - 1]
        day = bars.index[row].date()
        sides = volume[max(row - _AROUND, 0) : row], volume[row : row + _AROUND]
        before, after = (np.median(np.log(side[side > 0])) if (side > 0).any() else np.nan for side in sides)
        if not abs(after - before - jump) < abs(after - before):
            continue
        if abs(np.log(ratio := nearest_ratio(jump)) - abs(jump)) < 0.02:
            bars = bars.assign(volume=np.where(np.arange(len(bars)) < row, ratio ** np.sign(jump), 1) * volume)
            remarks.note(f"The volume before {day} was adjusted for that day's split, as the prices are.", symbol)
        else:
            remarks.warn(f"The prices are adjusted on {day}, but the volume steps there and cannot be.", symbol)
    return bars
