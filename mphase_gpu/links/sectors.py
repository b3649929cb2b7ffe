"""Stocks whose returns move together beyond the market. Phases switch too seldom to show that, and rows do."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.cluster import hierarchy

from ..market.forecasting.carry import ewma
from .aligned import Aligned, Mapper, as_stamps, rows_among

ReturnsOf = Callable[[str], tuple[np.ndarray, np.ndarray] | None]  # a stock's times, as in a ``Line``, and returns

_MOST_CELLS, _FEWEST_KEPT = 1 << 24, 6000  # a longer history is cut to its last rows
_VOLATILITY_ROWS, _CLIP = 25, 4.0
_PRIOR_ROWS = 100  # of no correlation, so that a short overlap counts for little
_CLEAR_FACTOR = 1.1  # times the largest eigenvalue of noise
_LEAST_COSINE = 0.3  # on half of 209 US stocks, 0.2 repeats less between halves and 0.4 matches sectors less
_STANDARD_ERRORS, _LEAST_CORRELATION = 3.0, 0.05


class Sectors(NamedTuple):
    correlation: np.ndarray  # (stocks, stocks), beyond the market
    repeats: np.ndarray  # (stocks, stocks) bool: whether it is clearly positive in both halves of the history
    clusters: np.ndarray  # (stocks,); a stock that belongs to none is alone in its own


def _scaled(returns: np.ndarray) -> np.ndarray:
    """Over their recent volatility, so that neither a crisis nor an unadjusted split decides."""
    most = 10 * np.abs(returns).mean()
    returns = np.clip(returns, -most, most)
    return np.clip(returns / np.sqrt(ewma(returns * returns, _VOLATILITY_ROWS) + 1e-20), -_CLIP, _CLIP)


def _residuals(panel: Aligned, returns_of: ReturnsOf, each: Mapper) -> tuple[np.ndarray, np.ndarray]:
    """(stocks, rows) of unit variance, less their regression on the mean of all stocks; and where they are known."""
    stamps = as_stamps(panel.times.values[-max(_MOST_CELLS // len(panel.names), _FEWEST_KEPT) :])
    grid = np.zeros((len(panel.names), len(stamps)), np.float32)
    present = np.zeros(grid.shape, bool)

    def fill(stock: int) -> None:
        if stock_returns := returns_of(panel.names[stock]):
            times = as_stamps(stock_returns[0])
            returns = stock_returns[1]
            if (kept := (times >= stamps[0]) & ~np.isnan(returns)).any():
                rows = rows_among(stamps, times[kept])
                grid[stock, rows] = _scaled(returns[kept])
                present[stock, rows] = True

    list(each(fill, range(len(grid))))
    market = grid.sum(axis=0) / np.maximum(present.sum(axis=0, dtype=np.float32), 1)
    for line, there in zip(grid, present, strict=True):
        seen = market * there
        line -= seen * (line @ seen / max(seen @ seen, 1e-12))
        line *= np.sqrt(there.sum() / max(line @ line, 1e-12))
    return grid, present


def _sums(grid: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's summed products, and its shared rows."""
    if present.all():
        return grid @ grid.T, np.full((len(grid),) * 2, grid.shape[1], np.float32)
    there = present.astype(np.float32)
    return grid @ grid.T, there @ there.T


def _clusters(loadings: np.ndarray) -> np.ndarray:
    """Cluster by average linkage of their directions; then each stock moves to the nearest cluster's mean direction."""
    directions = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-12)
    tree = hierarchy.linkage(directions + 1e-9, "average", "cosine")
    clusters = hierarchy.fcluster(tree, 1 - _LEAST_COSINE, "distance")
    for _ in range(30):
        centers = (clusters == np.unique(clusters)[:, None]) @ directions
        before = clusters
        clusters = (directions @ centers.T / (np.linalg.norm(centers, axis=1) + 1e-12)).argmax(axis=1)
        if np.array_equal(before, clusters):
            break
    return clusters


def find_sectors(panel: Aligned, returns_of: ReturnsOf, each: Mapper = map) -> Sectors | None:
    """Find the sectors, or None where nothing beyond the market passes Marchenko and Pastur's bound on noise."""
    grid, present = _residuals(panel, returns_of, each)
    n_stocks = len(grid)
    n_rows = float(np.median(present.sum(axis=1)))
    half = grid.shape[1] // 2
    if n_rows < _PRIOR_ROWS:
        return None
    halves = list(each(lambda rows: _sums(grid[:, rows], present[:, rows]), (slice(half), slice(half, None))))
    products, shared = (first + second for first, second in zip(*halves, strict=True))
    correlation = np.clip(products / (shared + _PRIOR_ROWS), -1, 1)
    np.fill_diagonal(correlation, 1)
    # Rows in which all stocks move much count as fewer than they are.
    sizes = np.einsum("ij,ij->j", grid, grid) / np.maximum(present.sum(axis=0), 1)
    if not sizes.any():
        return None
    n_rows *= sizes.mean() ** 2 / np.square(sizes).mean()
    noise = (1 + np.sqrt(n_stocks / n_rows)) ** 2 * n_stocks / (n_stocks - 1)
    values, vectors = linalg.eigh(correlation, subset_by_value=(noise, np.inf))
    if not len(values) or values[-1] < _CLEAR_FACTOR * noise:
        return None

    def is_clear(sums: np.ndarray, rows: np.ndarray, errors: float) -> np.ndarray:
        return sums > np.maximum(errors * np.sqrt(rows), _LEAST_CORRELATION * rows)

    # A pair that shares only one half must be twice as clear in it.
    in_both = np.minimum(halves[0][1], halves[1][1]) >= _PRIOR_ROWS
    repeats = np.logical_and(*(is_clear(sums, rows, _STANDARD_ERRORS) for sums, rows in halves))
    repeats = np.where(in_both, repeats, is_clear(products, shared, 2 * _STANDARD_ERRORS))
    clusters = _clusters(vectors * np.sqrt(values))
    fellows = (clusters == clusters[:, None]) & ~np.eye(n_stocks, dtype=bool)
    belongs = (products * fellows).sum(axis=1) > _STANDARD_ERRORS * np.sqrt((shared * fellows).sum(axis=1))
    return Sectors(correlation, repeats, np.where(belongs, clusters, n_stocks + np.arange(n_stocks)))
