"""The daily shape of intraday bars: most markets are busy at the open, quiet at noon and busy at the close."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..reading.sessions import bar_length, is_intraday, wall_clock

Profile = dict[str, list[float]]  # typical size of each column, at the minutes of the day under ""
_FEWEST_DAYS = 10
_SLOT = 30  # minutes
_LEAST_SHAPE = 0.07  # standard deviation of the log size over the day; volatile phases differ by 0.6 or more
_CLEAR_LEVELS, _CLEAR_STEPS = 6.0, 3.5  # mean squared t scores over the days; levels are not independent


def has_daily_shape(features: pd.DataFrame) -> bool:
    """Whether some column's size follows the time of day, by enough to matter and on day after day.

    Long phases blur the level of each half hour, and hardly the step from one to the next, so either will do.
    """
    if not is_intraday(features.index):
        return False
    days, minutes = wall_clock(features.index)
    day = np.cumsum(np.diff(days, prepend=days[0]) != 0)
    cell, shape = day * (1440 // _SLOT) + minutes.astype(np.int64) // _SLOT, (day[-1] + 1, 1440 // _SLOT)
    counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
    usual = (counts > 0).sum(axis=0) >= max(_FEWEST_DAYS, shape[0] / 2)
    for sizes in np.nan_to_num(np.abs(features.to_numpy(float).T)) if usual.sum() > 3 else ():
        sums = np.bincount(cell, sizes, counts.size).reshape(shape)[:, usual]
        levels = np.ma.log(np.ma.divide(sums, counts[:, usual]) + 0.05 * sizes.mean())
        levels -= levels.mean(axis=1)[:, None]
        scores = [
            (each.mean(axis=0) ** 2 * each.count(axis=0) / (each.var(axis=0, ddof=1) + 1e-12)).mean()
            for each in (levels, np.ma.diff(levels))
        ]
        if levels.mean(axis=0).std() > _LEAST_SHAPE and (scores[0] > _CLEAR_LEVELS or scores[1] > _CLEAR_STEPS):
            return True
    return False


def daily_profile(features: pd.DataFrame) -> Profile:
    """Each column's mean size at each time of day, over a quarter of an hour so that few days are enough."""
    if not is_intraday(features.index) or np.ptp(wall_clock(features.index)[0]) == 0:
        raise ValueError("Taking out the time of day needs at least two days of intraday rows.")
    (slots, minutes), means = pd.factorize(wall_clock(features.index)[1], sort=True), {}
    for name, column in features.items():
        own = np.abs(column.to_numpy(float))
        own, at = (own[known], slots[known]) if not (known := ~np.isnan(own)).all() else (own, slots)
        # A mean survives columns that are mostly zero, where a median does not; the cap keeps one spike out.
        sums = np.bincount(at, np.minimum(own, np.quantile(own, 0.999)) if len(own) else own, len(minutes))
        counts = np.bincount(at, minlength=len(minutes))
        means[name] = np.where(counts, sums / np.maximum(counts, 1), np.nan)
    sizes = pd.DataFrame(means, minutes)
    window = max(1, int(pd.Timedelta(minutes=15) / bar_length(features.index))) | 1
    sizes = sizes.rolling(window, center=True, min_periods=1).mean()
    sizes = sizes.where(sizes > 0, sizes.mean().where(sizes.mean() > 0, 1.0), axis=1)
    return {"": sizes.index.tolist()} | {str(name): sizes[name].tolist() for name in sizes}


def divide_by_profile(features: pd.DataFrame, profile: Profile) -> pd.DataFrame:
    slots, minutes = pd.factorize(wall_clock(features.index)[1])
    sizes = [np.interp(minutes, profile[""], profile.get(str(name), np.ones(len(profile[""])))) for name in features]
    return features / np.column_stack(sizes).take(slots, axis=0)
