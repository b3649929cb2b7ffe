"""The daily shape of intraday bars: most markets are busy at the open, quiet at noon and busy at the close."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..reading.sessions import bar_length, is_intraday, wall_clock

Profile = dict[str, list[float]]  # typical size of each column, at the minutes of the day under ""
_FEWEST_DAYS = 10
_SLOT = 30  # minutes
_LEAST_SHAPE = 0.1  # standard deviation of the log size over the day; volatile phases differ by 0.6 or more
_LEAST_T = 3.0


def has_daily_shape(features: pd.DataFrame) -> bool:
    """Whether some column's size follows the time of day, by enough to matter and alike on odd and even days."""
    if not is_intraday(features.index):
        return False
    days, minutes = wall_clock(features.index)
    day, slot = np.cumsum(np.diff(days, prepend=days[0]) != 0), (minutes // _SLOT).astype(np.int64)
    if day[-1] + 1 < _FEWEST_DAYS:
        return False
    cell = 2 * slot + day % 2
    counts = np.bincount(cell, minlength=2 * 1440 // _SLOT).reshape(-1, 2)
    usual = counts.min(axis=1) >= max(counts.max() / 4, 1)
    for sizes in np.nan_to_num(np.abs(features.to_numpy(float).T)) if usual.sum() > 3 else ():
        # Each day counts alike, or one wild day would set the shape.
        sizes = sizes / (np.bincount(day, sizes) / np.bincount(day) + 1e-300)[day]
        shapes = np.log(np.bincount(cell, sizes, counts.size).reshape(-1, 2)[usual] / counts[usual] + 0.01)
        (odd, shared), (_, even) = np.cov(shapes.T)
        if shared > _LEAST_SHAPE**2 and shared**2 * (usual.sum() - 2) > _LEAST_T**2 * (odd * even - shared**2):
            return True
    return False


def daily_profile(features: pd.DataFrame) -> Profile:
    """Each column's mean size at each time of day, over a quarter of an hour so that few days are enough."""
    if not is_intraday(features.index) or len(np.unique(wall_clock(features.index)[0])) < 2:
        raise ValueError("Taking out the time of day needs at least two days of intraday rows.")
    sizes = features.abs()
    # A mean survives columns that are mostly zero, where a median does not; the cap keeps one spike out.
    sizes = sizes.clip(upper=sizes.quantile(0.999), axis=1).groupby(wall_clock(features.index)[1]).mean()
    window = max(1, int(pd.Timedelta(minutes=15) / bar_length(features.index))) | 1
    sizes = sizes.rolling(window, center=True, min_periods=1).mean()
    sizes = sizes.where(sizes > 0, sizes.mean().where(sizes.mean() > 0, 1.0), axis=1)
    return {"": sizes.index.tolist()} | {str(name): sizes[name].tolist() for name in sizes}


def divide_by_profile(features: pd.DataFrame, profile: Profile) -> pd.DataFrame:
    minutes = wall_clock(features.index)[1]
    sizes = [np.interp(minutes, profile[""], profile.get(str(name), np.ones(len(profile[""])))) for name in features]
    return features / np.column_stack(sizes)
