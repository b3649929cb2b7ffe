"""The daily shape of intraday bars: most markets are busy at the open, quiet at noon and busy at the close."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace
from ..panel.clock import TICKS_A_MINUTE
from ..panel.layout import Layout
from ..panel.panel import HALF_HOURS, Columns, Panel
from ..panel.slots import Slots

Profile = dict[str, np.ndarray]  # the typical size of each column, at the minutes of the day under ""
_FEWEST_DAYS = 10
_SMOOTHING = 15  # minutes
_UNCAPPED = 0.999  # of the sizes
_SAMPLED = 16  # one row in so many
_LEAST_SHAPE = 0.07  # standard deviation of the log size over the day; volatile phases differ by 0.6 or more
_CLEAR_LEVELS, _CLEAR_STEPS = 6.0, 3.5  # mean squared t scores over the days; levels are not independent


def _mean(values: np.ndarray, is_known: np.ndarray, axis: int) -> np.ndarray:
    return (values * is_known).sum(axis, keepdims=True) / np.maximum(is_known.sum(axis, keepdims=True), 1)


def _squared_scores(values: np.ndarray, is_known: np.ndarray) -> float:
    """The mean squared t score of the columns' means."""
    counts = is_known.sum(axis=0)
    means = _mean(values, is_known, 0)
    variances = ((values - means) ** 2 * is_known).sum(axis=0) / np.maximum(counts - 1, 1)
    scores = (means[0] ** 2 * counts / (variances + 1e-12))[counts > 1]
    return float(scores.sum() / max(len(scores), 1))


def _follows_the_clock(day: np.ndarray, half_hour: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> bool:
    """Whether size follows the time of day, from one stock's cells: their rows, and the summed sizes of a column.

    Long phases blur the level of each half hour, and hardly the step from one to the next, so either will do.
    """
    day = np.cumsum(np.diff(day, prepend=day[0]) != 0)
    n_days = day[-1] + 1
    mean_size = sums.sum() / counts.sum()
    counts, sums = (
        np.bincount(day * HALF_HOURS + half_hour, each, n_days * HALF_HOURS).reshape(n_days, -1)
        for each in (counts, sums)
    )
    is_usual = (counts > 0).sum(axis=0) >= max(_FEWEST_DAYS, n_days / 2)
    if is_usual.sum() <= 3 or not mean_size:
        return False
    counts, sums = counts[:, is_usual], sums[:, is_usual]
    is_known = counts > 0
    levels = np.log(sums / np.maximum(counts, 1) + 0.05 * mean_size)
    levels -= _mean(levels, is_known, 1)
    if _mean(levels, is_known, 0).std() <= _LEAST_SHAPE:
        return False
    return (
        _squared_scores(levels, is_known) > _CLEAR_LEVELS
        or _squared_scores(np.diff(levels), is_known[:, 1:] & is_known[:, :-1]) > _CLEAR_STEPS
    )


def have_daily_shape(rows: Panel, decoded: Sequence[Sequence[str]]) -> np.ndarray:
    """(S,): whether the size of one of a stock's ``decoded`` columns follows the time of day, day after day."""
    have_shape = np.zeros(len(rows), bool)
    for name in dict.fromkeys(name for names in decoded for name in names):
        undecided = [
            stock for stock in np.flatnonzero(~have_shape & rows.layout.has_rows).tolist() if name in decoded[stock]
        ]
        if not undecided:
            continue
        cells = rows.cells
        sums = cells.rows.known_sums(namespace(rows[name]).abs(rows[name]))[1]
        for stock in undecided:
            at = cells.stocks.rows(stock)
            have_shape[stock] = _follows_the_clock(cells.day[at], cells.half_hour[at], cells.rows.lengths[at], sums[at])
    return have_shape


def _cap(values: Array) -> float:
    """A mean survives columns that are mostly zero, where a median does not; the cap keeps one spike out."""
    xp = namespace(values)
    sizes = xp.abs(values)
    if (is_blank := xp.isnan(sizes)).any():
        sizes = sizes[~is_blank]
    if not len(sizes):
        return np.inf
    rank = len(sizes) - int(_UNCAPPED * (len(sizes) - 1) + 0.5)  # from the top
    # So many are at least as large as that rank of a sample, and only those need be ranked.
    least = xp.partition(sizes[:: min(_SAMPLED, len(sizes) // rank)], -rank)[-rank]
    return float(xp.partition(sizes[sizes >= least], -rank)[-rank])


def _smoothed(means: np.ndarray, window: int) -> np.ndarray:
    """A centred moving mean that passes over NaN."""
    is_known = ~np.isnan(means)
    middle = slice(window // 2, window // 2 + len(means))
    sums, counts = (np.convolve(each, np.ones(window))[middle] for each in (np.where(is_known, means, 0), is_known))
    return sums / np.where(counts, counts, np.nan)


def daily_profile(rows: Panel, stock: int, names: Iterable[str], bar_ticks: int) -> Profile:
    """Each column's mean size at each time of day, over a quarter of an hour so that few days are enough."""
    slot_of_place, minutes = rows.clock.distinct_minutes
    at = rows.layout.rows(stock)
    slots = Slots(Panel(Layout([at.stop - at.start]), rows.clock, rows.places[at], {}), slot_of_place, len(minutes))
    sizes = {str(name): slots.sizes(rows[name][at], _cap(rows[name][at])) for name in names}
    occurs = np.any([counts[0] > 0 for counts, _ in sizes.values()], axis=0)
    if all(counts.sum() < at.stop - at.start for counts, _ in sizes.values()):  # a time may have blanks alone
        occurs[slot_of_place[rows.places[at]]] = True
    profile = {"": minutes[occurs]}
    for name, (counts, sums) in sizes.items():
        means = (sums / np.where(counts, counts, np.nan))[0, occurs]
        means = _smoothed(means, max(1, _SMOOTHING * TICKS_A_MINUTE // bar_ticks) | 1)
        if not (is_usable := means > 0).all():
            means = np.where(is_usable, means, np.nanmean(means) if is_usable.any() else 1.0)
        profile[name] = means
    return profile


def typical_sizes(rows: Panel, profiles: Sequence[Profile | None], name: str) -> tuple[Slots, np.ndarray]:
    """The rows' times of day; and (S, slots) each stock's profile at those, which is 1 where it has none."""
    slot_of_place, minutes = rows.clock.distinct_minutes
    table = np.ones((len(rows), len(minutes)))
    for line, profile in zip(table, profiles, strict=True):
        if profile and str(name) in profile:
            line[:] = np.interp(minutes, profile[""], profile[str(name)])
    return Slots(rows, slot_of_place, len(minutes)), table


def without_daily_shape(rows: Panel, profiles: Sequence[Profile | None], names: Sequence[str]) -> Columns:
    if not any(profiles):
        return {name: rows[name] for name in names}
    sizes = {name: typical_sizes(rows, profiles, name) for name in names}
    return {name: slots.divided(rows[name], table) for name, (slots, table) in sizes.items()}
