"""Every stock's line as days by times of day, and what all shifts by whole days make of a pair.

Pairs are taken a tile at a time. Tiles bound the memory and share out among threads, and since their size
does not depend on the threads, neither does any result.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from ..panel.times import bar_length, is_intraday, wall_clock
from .aligned import Aligned, Mapper

Tile = tuple[slice, slice]

_MOST_CELLS = 1 << 27  # beyond this, only every few rows of a day are kept
_TILE_STOCKS = 256  # BLAS is nearly twice as fast on this many as on half
_SLOW_SWINGS = 30
_SAMPLED_STOCKS = 50
_FREQUENCIES_AT_ONCE = 16


def tiles(n_stocks: int) -> list[Tile]:
    """Tiles that cover each pair once. Those on the diagonal take half as long, so they come last."""
    cuts = [*range(0, n_stocks, _TILE_STOCKS), n_stocks]
    spans = [slice(start, stop) for start, stop in pairwise(cuts)]
    return sorted(combinations_with_replacement(spans, 2), key=lambda tile: tile[0] == tile[1])


class Days(NamedTuple):
    grid: np.ndarray  # (stocks, days, slots) of unit length, less each stock's mean at that time of day
    present: np.ndarray  # (stocks, days): whether the stock has a row
    stride: int  # rows a slot


def by_day(panel: Aligned, line: Callable[[int], tuple[np.ndarray, np.ndarray]], each: Mapper = map) -> Days:
    """``line`` gives a stock's values, and when it has any."""
    day = np.arange(len(panel.times))
    slot = np.zeros(len(panel.times), np.int64)
    if is_intraday(panel.times):
        days, minutes = wall_clock(panel.times)
        width = bar_length(panel.times) / pd.Timedelta(minutes=1)
        day, slot = (np.unique(values, return_inverse=True)[1] for values in (days, (minutes / width + 1e-6) // 1))
    stride = min(-(-len(panel.names) * (day[-1] + 1) * (slot.max() + 1) // _MOST_CELLS), slot.max() + 1)
    kept = np.flatnonzero(slot % stride == 0)
    grid = np.empty((len(panel.names), day[-1] + 1, slot.max() // stride + 1), np.float32)
    rows = np.full(grid.shape[1:], -1)
    rows[day[kept], slot[kept] // stride] = kept
    filled = rows >= 0
    any_row = np.empty(grid.shape[:2], bool)
    is_in_order = np.array_equal(rows.ravel(), np.arange(len(panel.times)))

    def fill(stock: int) -> None:
        values, present = (part.reshape(rows.shape) if is_in_order else part.take(rows) for part in line(stock))
        present = present & filled
        days = grid[stock]
        any_row[stock] = present.any(axis=1)
        days[:] = values * present
        days -= days.sum(axis=0) / np.maximum(present.sum(axis=0, dtype=np.float32), 1)
        days *= present
        days /= max(np.linalg.norm(days), 1e-6)

    list(each(fill, range(len(grid))))
    return Days(grid, any_row, int(stride))


def correlations(grid: np.ndarray, each: Mapper = map) -> np.ndarray:
    flat = grid.reshape(len(grid), -1)
    matrix = np.empty((len(grid), len(grid)), np.float32)

    def fill(tile: Tile) -> None:
        a, b = tile
        matrix[a, b] = flat[a] @ flat[b].T
        matrix[b, a] = matrix[a, b].T

    list(each(fill, tiles(len(grid))))
    return matrix


def slow_swing_gain(grid: np.ndarray) -> np.ndarray:
    """Where phases last months, a few slow swings make up all of the variance and leave few independent
    shifts. Damping them alike in every stock keeps the test fair and turns it to the timing of switches.
    """
    sample = grid[:: -(-len(grid) // _SAMPLED_STOCKS)]
    power = np.sum([(np.abs(fft.rfft(days, axis=0)) ** 2).sum(axis=1) for days in sample], axis=0)
    ceiling = np.sort(power)[-min(_SLOW_SWINGS, len(power) // 3 + 1)]
    return np.sqrt((ceiling + 1e-12) / (np.maximum(power, ceiling) + 1e-12))


def _parts(grid: np.ndarray) -> np.ndarray:
    """A view as (stocks, frequencies from the first, real or imaginary, slots). With no mean, a spectrum fits."""
    n_stocks, n_days, n_slots = grid.shape
    return grid[:, : n_days // 2 * 2].reshape(n_stocks, n_days // 2, 2, n_slots)


def filter_and_shift(grid: np.ndarray, gain: np.ndarray, each: Mapper = map) -> list[tuple[np.ndarray, np.ndarray]]:
    """Filter ``grid`` in place. Then, for each tile: the mean square of a pair's correlation over all shifts, and
    how many shifts are in effect independent.
    """
    n_stocks, n_days, n_slots = grid.shape
    parts = _parts(grid)

    def to_spectrum(stock: int) -> None:
        spectrum = (gain[:, None] * fft.rfft(grid[stock], axis=0, norm="ortho"))[1:]
        parts[stock, :, 0], parts[stock, :, 1] = spectrum.real, spectrum.imag

    def to_days(stock: int) -> None:
        spectrum = np.zeros((n_days // 2 + 1, n_slots), np.complex64)
        spectrum.real[1:], spectrum.imag[1:] = parts[stock, :, 0], parts[stock, :, 1]
        grid[stock] = fft.irfft(spectrum, n_days, axis=0, norm="ortho")

    list(each(to_spectrum, range(n_stocks)))
    spreads = list(each(lambda tile: _shift_spread(parts[tile[0]], parts[tile[1]], n_days), tiles(n_stocks)))
    list(each(to_days, range(n_stocks)))
    return spreads


def _cross_spectra(first: np.ndarray, second: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of each pair's cross spectrum and its square, both summed over the frequencies."""
    if first.shape[3] == 1:  # with one row a day, a product's size is the product of the sizes
        a, b = ((parts * parts).sum(axis=(2, 3)) for parts in (first, second))
        return (np.sqrt(a) * copies) @ np.sqrt(b).T, (a * copies) @ b.T
    sizes, squares = np.zeros((2, len(first), len(second)), np.float32)
    for start in range(0, len(copies), _FREQUENCIES_AT_ONCE):
        some = slice(start, start + _FREQUENCIES_AT_ONCE)
        a, b = first[:, some].swapaxes(0, 1), second[:, some].swapaxes(0, 1)
        turned = np.stack([a[:, :, 1], -a[:, :, 0]], axis=2)
        lines = b.reshape(*b.shape[:2], -1).swapaxes(1, 2)
        real, imaginary = (each.reshape(*a.shape[:2], -1) @ lines for each in (a, turned))
        power = real * real + imaginary * imaginary
        sizes += np.tensordot(copies[some], np.sqrt(power), 1)
        squares += np.tensordot(copies[some], power, 1)
    return sizes, squares


def _shift_spread(first: np.ndarray, second: np.ndarray, n_days: int) -> tuple[np.ndarray, np.ndarray]:
    copies = np.where(2 * np.arange(1, n_days // 2 + 1) == n_days, 1, 2).astype(np.float32)
    sizes, squares = _cross_spectra(first, second, copies)
    # 4 / pi is the ratio of mean square to squared mean for the size of a complex Gaussian.
    return squares, np.clip(4 / np.pi * sizes**2 / np.maximum(squares, 1e-30), 2, n_days - 1)
