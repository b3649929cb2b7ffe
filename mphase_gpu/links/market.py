"""What is left of the association of each pair's phases when the market is taken out, and the groups that it forms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.cluster import hierarchy
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import squareform

from .aligned import Mapper
from .days import Days, correlations

FEWEST_STOCKS = 5  # among fewer, a pair is itself most of the market
_ERAS = 4  # a trend is a mean over this part of the history
_SAMPLED_STOCKS = 50
_LEAST_ASSOCIATION = 0.1
_TRUSTED_SHARE = 0.5  # of the phases' variation that the market leaves
_STANDARD_ERRORS = 1.8, 3.0  # for a group, which is a mean over pairs, and for one pair


class Associations(NamedTuple):
    matrix: np.ndarray
    least: float  # what makes a group
    clear: float  # and a link beyond the market
    trust: float  # below 1 where the market leaves so little that it may be mere errors of the labels


def _trend(values: np.ndarray) -> np.ndarray:
    for _ in range(3):
        values = uniform_filter1d(values, len(values) // _ERAS | 1)
    return values


def beyond_market(days: Days, each: Mapper = map) -> Associations:
    """Uses up ``days``. Among too few stocks, the market is left in."""
    grid = days.grid
    present = days.present.astype(np.float32)[:, :, None]
    shares = present.mean(axis=(1, 2))
    left = np.ones(len(grid), np.float32)

    def without_era(stock: int) -> None:
        # Most stocks were wilder when young, so two of one age would look alike.
        line, there = grid[stock], present[stock]
        line -= there * (_trend(line.mean(axis=1)) / np.maximum(_trend(there[:, 0]), 1e-6))[:, None]
        line *= np.sqrt(shares[stock]) / max(np.linalg.norm(line), 1e-6)

    list(each(without_era, range(len(grid))))
    if len(grid) >= FEWEST_STOCKS:
        market = grid.sum(axis=0) / np.maximum(present.sum(axis=0), 1)

        def without_market(stock: int) -> None:
            line = grid[stock]
            seen = market * present[stock]
            line -= seen * (np.vdot(line, seen) / max(np.vdot(seen, seen), 1e-12))
            left[stock] = np.vdot(line, line) / max(shares[stock], 1e-12)
            # A short history counts for its share of the whole, since it resembles others by luck more easily.
            line *= np.sqrt(shares[stock]) / max(np.linalg.norm(line), 1e-6)

        list(each(without_market, range(len(grid))))
    # Taking out their own mean leaves unrelated stocks a little opposed.
    floor = _LEAST_ASSOCIATION - (1 / (len(grid) - 1) if len(grid) >= FEWEST_STOCKS else 0)
    error = _standard_error(grid)
    least, clear = (max(floor, count * error) for count in _STANDARD_ERRORS)
    return Associations(correlations(grid, each), least, clear, min(float(left.mean()) / _TRUSTED_SHARE, 1) ** 2)


def _standard_error(grid: np.ndarray) -> float:
    """Bartlett's standard error for the correlation of two unrelated stocks with this market's persistence."""
    sample = grid[:: -(-len(grid) // _SAMPLED_STOCKS)]
    power = np.abs(fft.rfft(sample.reshape(len(sample), -1))) ** 2
    total = power.sum(axis=1, keepdims=True)
    n_pairs = len(sample) * (len(sample) - 1)
    power /= np.maximum(total, 1e-12)
    return float(np.sqrt(max((power.sum(axis=0) ** 2).sum() - (power**2).sum(), 0) / max(2 * n_pairs, 1)))


def phase_clusters(associations: Associations, linked: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Cluster the stocks by their phases. Only a ``linked`` pair can count in favour."""
    matrix, least, *_ = associations
    if len(matrix) < 2:
        return np.zeros(1, int)
    counted = np.minimum(matrix, least / 2)
    counted[linked] = matrix[linked]
    tree = hierarchy.linkage(np.clip(1 - squareform(counted, checks=False), 0, 2), "average")
    return hierarchy.fcluster(tree, 1 - least, "distance")


def numbered(clusters: np.ndarray) -> list[int | None]:
    """Groups from 1, by their first stock; None for a stock that is alone."""
    sizes = np.bincount(clusters)
    numbers = dict[int, int]()
    return [numbers.setdefault(cluster, len(numbers) + 1) if sizes[cluster] > 1 else None for cluster in clusters]
