"""Which stocks turn volatile together, and which of them first.

A pair's association is judged against all circular shifts of one stock by whole days. Those keep each
stock's persistence and its daily shape, so neither can pass for a link. One Fourier transform over the
days gives the spread of all shifts for all pairs, in matrix products.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft, special
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from ..market._sessions import bar_length, is_intraday, wall_clock
from .panel import Panel

FEWEST_DAYS = 4
_LEVEL = 0.05
_LAGS = (0, 1, 2, 3, 5, 8, 12, 20, 30, 45, 60)
_MOST_CELLS = 1 << 27  # beyond this, only every few rows of a day are kept
_BLOCKS = 48
_SLOW_SWINGS = 30
_RECURRENCE = 3.0  # t score over blocks of days


@dataclass(frozen=True)
class Links:
    edges: pd.DataFrame  # strongest first
    closest: pd.DataFrame  # the most correlated pairs, linked or not
    order: np.ndarray  # of the stocks, with similar ones together
    groups: list[int | None]  # stocks joined by positive links share a number
    days: int


def _by_day(panel: Panel) -> tuple[np.ndarray, int]:
    """(stocks, days, slots) of unit length, less each stock's mean at that time of day; and rows a slot."""
    day, slot = np.arange(len(panel.times)), np.zeros(len(panel.times), np.int64)
    if is_intraday(panel.times):
        days, minutes = wall_clock(panel.times)
        width = bar_length(panel.times) / pd.Timedelta(minutes=1)
        day, slot = (np.unique(values, return_inverse=True)[1] for values in (days, (minutes / width + 1e-6) // 1))
    stride = min(-(-len(panel.names) * (day[-1] + 1) * (slot.max() + 1) // _MOST_CELLS), slot.max() + 1)
    kept = np.flatnonzero(slot % stride == 0)
    grid = np.full((len(panel.names), day[-1] + 1, slot.max() // stride + 1), np.nan, np.float32)
    cells = day[kept] * grid.shape[2] + slot[kept] // stride
    for stock, days in enumerate(grid):
        days.ravel()[cells] = panel.volatile(stock)[kept]
        absent = np.isnan(days)
        days[absent] = 0
        days -= days.sum(axis=0) / np.maximum((~absent).sum(axis=0), 1)
        days[absent] = 0
        days /= max(np.linalg.norm(days), 1e-6)
    return grid, int(stride)


def _damp_slow_swings(grid: np.ndarray) -> None:
    """In place. Where phases last months, a few slow swings make up all of the variance and leave few
    independent shifts. Filtering every stock alike keeps the test fair and turns it to the timing of switches.
    """
    n_days = grid.shape[1]
    power = np.sum([(np.abs(fft.rfft(days, axis=0)) ** 2).sum(axis=1) for days in grid[:: -(-len(grid) // 50)]], axis=0)
    ceiling = np.sort(power)[-min(_SLOW_SWINGS, len(power) // 3 + 1)]
    gain = np.sqrt((ceiling + 1e-12) / (np.maximum(power, ceiling) + 1e-12))[:, None]
    for days in grid:
        days[:] = fft.irfft(gain * fft.rfft(days, axis=0), n_days, axis=0)


def _shift_spread(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean square of a pair's correlation over all shifts, and how many shifts are in effect independent."""
    n_stocks, n_days, _ = grid.shape
    spectra = np.empty((n_days // 2, n_stocks, grid.shape[2]), np.complex64)
    for stock, days in enumerate(grid):
        spectra[:, stock] = fft.rfft(days, axis=0, norm="ortho")[1:]
    sizes, squares = np.zeros((2, n_stocks, n_stocks), np.float32)
    for frequency, lines in enumerate(spectra, start=1):
        cross, copies = np.abs(lines @ lines.conj().T), 1 if 2 * frequency == n_days else 2
        sizes += copies * cross
        squares += copies * cross * cross
    # 4 / pi is the ratio of mean square to squared mean for the size of a complex Gaussian.
    effective = np.clip(4 / np.pi * sizes**2 / np.maximum(squares, 1e-30), 2, n_days - 1)
    return squares, effective


def _lagged(flat: np.ndarray, lag: int, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stock a now times stock b ``lag`` later; and, from blocks of days, its variance and that of a-b less b-a."""
    total, squares, skew_squares = np.zeros((3, len(flat), len(flat)), np.float32)
    for start, stop in zip(cuts[:-1], np.minimum(cuts[1:], flat.shape[1] - lag), strict=True):
        block = flat[:, start:stop] @ flat[:, start + lag : stop + lag].T
        total += block
        squares += block * block
        skew_squares += (block - block.T) ** 2
    count = len(cuts) - 1
    unbiased = count / (count - 1)
    return (
        total,
        unbiased * (squares - total**2 / count),
        unbiased * (skew_squares - (total - total.T) ** 2 / count),
    )


def find_links(panel: Panel) -> Links:
    grid, stride = _by_day(panel)
    (n_stocks, n_days, n_slots), flat = grid.shape, grid.reshape(len(grid), -1)
    order, correlation = np.arange(n_stocks), flat @ flat.T
    if n_stocks > 2:
        distances = squareform(np.clip(1 - correlation, 0, 2), checks=False)
        order = hierarchy.leaves_list(hierarchy.linkage(distances, "average"))
    columns = ["stock_a", "stock_b", "correlation", "leader", "lag_rows", "p_adjusted"]
    if n_days < FEWEST_DAYS or n_stocks < 2:
        return Links(pd.DataFrame(columns=columns), pd.DataFrame(columns=columns), order, [None] * n_stocks, n_days)

    _damp_slow_swings(grid)
    first, second = np.triu_indices(n_stocks, 1)
    mean_square, effective = (matrix[first, second].astype(np.float64) for matrix in _shift_spread(grid))
    cuts = np.linspace(0, n_days, min(n_days, _BLOCKS) + 1).astype(np.int64) * n_slots
    lags = [lag for lag in _LAGS if lag <= (max(n_slots // 4, 1) if n_slots > 1 else min(5, n_days // 20))]
    best, variance, skew_score, best_lag = np.zeros((4, len(first)))
    for lag in lags:
        total, spread, skew_spread = _lagged(flat, lag, cuts)
        for a, b, sign in ((first, second, 1), (second, first, -1)):
            better = np.abs(total[a, b]) > np.abs(best) * (1 + 1e-6)
            a, b = a[better], b[better]
            best[better], variance[better], best_lag[better] = total[a, b], spread[a, b], sign * lag
            skew_score[better] = np.abs(total[a, b] - total[b, a]) / np.sqrt(np.maximum(skew_spread[a, b], 1e-14))

    # The unshifted pair is itself one of the shifts, so the rest give its standard error, as for a correlation.
    unshifted = (flat @ flat.T)[first, second]
    others = np.maximum(mean_square * effective - unshifted**2, 1e-3 * mean_square) / (effective - 1)
    score = np.abs(best) / np.sqrt(others + 1e-30)
    # One shared episode can beat every shift by luck, so the link must also recur across blocks of days.
    recurrence = np.abs(best) / np.sqrt(np.maximum(variance, 1e-14))
    tests = len(first) * (2 * len(lags) - 1)
    adjusted = np.minimum(1, 2 * special.stdtr(effective - 1, -score) * tests)
    linked = (adjusted < _LEVEL) & (recurrence > _RECURRENCE)
    leads = (best_lag != 0) & (2 * special.stdtr(len(cuts) - 2, -skew_score) * len(lags) < _LEVEL)

    names = np.array(panel.names, object)
    leader = np.where(leads, np.where(best_lag > 0, names[first], names[second]), "")
    lag_rows = (np.abs(best_lag) * stride * leads).astype(np.int64)
    values = (
        names[first],
        names[second],
        correlation[first, second].astype(float).round(4),
        leader,
        lag_rows,
        adjusted,
    )
    pairs = pd.DataFrame(dict(zip(columns, values, strict=True)))
    pairs["p_adjusted"] = [float(f"{value:.2g}") for value in adjusted]
    pairs = pairs.sort_values("correlation", key=abs, ascending=False, kind="stable")
    groups = _groups(n_stocks, first[linked & (best > 0)], second[linked & (best > 0)])
    return Links(pairs[linked[pairs.index]], pairs.head(5), order, groups, n_days)


def _groups(n_stocks: int, first: np.ndarray, second: np.ndarray) -> list[int | None]:
    adjacent = np.zeros((n_stocks, n_stocks), bool)
    adjacent[first, second] = True
    component = connected_components(adjacent, directed=False)[1]
    sizes = np.bincount(component)
    numbers = np.cumsum(sizes > 1)
    return [int(numbers[each]) if sizes[each] > 1 else None for each in component]
