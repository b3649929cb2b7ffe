"""The daily shape of intraday bars: most markets are busy at the open, quiet at noon and busy at the close."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..reading.sessions import bar_length, is_intraday, wall_clock

Profile = dict[str, list[float]]  # typical size of each column, at the minutes of the day under ""
_FEWEST_DAYS = 10
_SLOT = 30  # minutes
_UNCAPPED = 0.999  # of the sizes
_LEAST_SHAPE = 0.07  # standard deviation of the log size over the day; volatile phases differ by 0.6 or more
_CLEAR_LEVELS, _CLEAR_STEPS = 6.0, 3.5  # mean squared t scores over the days; levels are not independent


def _squared_scores(values: np.ndarray) -> float:
    """The mean squared t score of the columns' means. NaN is no value."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    values, counts = values[:, counts > 1], counts[counts > 1]
    means = np.nansum(values, axis=0) / counts
    variances = np.nansum((values - means) ** 2, axis=0) / (counts - 1)
    return float((means**2 * counts / (variances + 1e-12)).sum() / max(len(counts), 1))


def has_daily_shape(features: pd.DataFrame, names: list[str]) -> bool:
    """Whether the size of one of those columns follows the time of day, by enough to matter and on day after day.

    Long phases blur the level of each half hour, and hardly the step from one to the next, so either will do.
    """
    if not is_intraday(features.index):
        return False
    days, minutes = wall_clock(features.index)
    day = np.cumsum(np.diff(days, prepend=days[0]) != 0)
    cell, shape = day * (1440 // _SLOT) + minutes.astype(np.int64) // _SLOT, (day[-1] + 1, 1440 // _SLOT)
    counts = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
    usual = (counts > 0).sum(axis=0) >= max(_FEWEST_DAYS, shape[0] / 2)
    for name in names if usual.sum() > 3 else ():
        if not (sizes := np.fmax(np.abs(features[name].to_numpy(float)), 0)).any():
            continue
        sums, rows = np.bincount(cell, sizes, counts.size).reshape(shape)[:, usual], counts[:, usual]
        levels = np.log(sums / np.where(rows, rows, np.nan) + 0.05 * sizes.mean())[rows.any(axis=1)]
        levels -= np.nanmean(levels, axis=1, keepdims=True)
        is_clear = _squared_scores(levels) > _CLEAR_LEVELS or _squared_scores(np.diff(levels)) > _CLEAR_STEPS
        if is_clear and np.nanmean(levels, axis=0).std() > _LEAST_SHAPE:
            return True
    return False


def _slots(times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the minutes of the day that occur, and those minutes."""
    minutes = wall_clock(times)[1]
    if not np.array_equal(whole := minutes.astype(np.int64), minutes):
        return pd.factorize(minutes, sort=True)
    occurs = np.bincount(whole) > 0
    return (occurs.cumsum() - 1).take(whole), np.flatnonzero(occurs).astype(float)


def _capped(sizes: np.ndarray) -> np.ndarray:
    """A mean survives columns that are mostly zero, where a median does not; the cap keeps one spike out."""
    place = int(_UNCAPPED * (len(sizes) - 1) + 0.5)
    return np.minimum(sizes, np.partition(sizes, place)[place]) if len(sizes) else sizes


def daily_profile(features: pd.DataFrame) -> Profile:
    """Each column's mean size at each time of day, over a quarter of an hour so that few days are enough."""
    if not is_intraday(features.index) or np.ptp(wall_clock(features.index)[0]) == 0:
        raise ValueError("Taking out the time of day needs at least two days of intraday rows.")
    (slots, minutes), means = _slots(features.index), {}
    all_counts = np.bincount(slots)
    for name, column in features.items():
        own, at, counts = np.abs(column.to_numpy(float)), slots, all_counts
        if not (known := ~np.isnan(own)).all():
            own, at, counts = own[known], slots[known], np.bincount(slots[known], minlength=len(minutes))
        means[name] = np.bincount(at, _capped(own), len(minutes)) / np.where(counts, counts, np.nan)
    window = max(1, int(pd.Timedelta(minutes=15) / bar_length(features.index))) | 1
    smooth = pd.DataFrame(means).rolling(window, center=True, min_periods=1).mean().to_numpy().T
    profile = {"": minutes.tolist()}
    for name, sizes in zip(means, smooth, strict=True):
        usual = np.nanmean(sizes) if (sizes > 0).any() else 1.0
        profile[str(name)] = np.where(sizes > 0, sizes, usual).tolist()
    return profile


def divide_by_profile(features: pd.DataFrame, profile: Profile) -> pd.DataFrame:
    (slots, minutes), flat = _slots(features.index), np.ones(len(profile[""]))
    sizes = np.array([np.interp(minutes, profile[""], profile.get(str(name), flat)) for name in features])
    return features / sizes.take(slots, axis=1).T
