"""Rows with blank cells."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..records import BLANK_FREEDOM, Correlated

_CELLS_AT_ONCE = 1 << 22


def correlate(request: Any) -> Correlated:
    known = np.isfinite(rows := np.asarray(request.rows, np.float64))
    counts = np.maximum(known.sum(axis=0), 1)
    mean = np.where(known, rows, 0).sum(axis=0) / counts
    centred = np.where(known, rows - mean, 0)
    spread = np.sqrt((centred**2).sum(axis=0) / counts)
    scaled = centred / np.where(spread > 0, spread, np.inf)
    pairs = known.T @ known.astype(np.float64)
    return Correlated(mean, spread, scaled.T @ scaled / np.maximum(pairs, 1))


def _signs(cells: np.ndarray) -> np.ndarray:
    """+1 or -1 for each cell, hashed from its row with the constants of SplitMix64."""
    odd = np.arange(1, 2 * cells.shape[1], 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = cells.astype(np.float32).view(np.uint32).astype(np.uint64)
    mixed = (words * odd).sum(axis=1, keepdims=True) + odd
    return 1.0 - 2.0 * ((mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(63))


def _filled(rows: np.ndarray, mean: np.ndarray, spread: np.ndarray, precision: np.ndarray) -> np.ndarray:
    def times_precision(values: np.ndarray) -> np.ndarray:
        return (values[:, None] * precision).sum(axis=2)  # BLAS would round by the number of rows

    blank = np.isnan(rows)
    scaled = np.where(blank, 0, (rows - mean) / np.where(spread > 0, spread, np.inf))
    among_blanks = np.where(blank[:, None] & blank[:, :, None], precision, np.eye(len(mean)))
    likeliest = scaled - np.linalg.solve(among_blanks, (blank * times_precision(scaled))[..., None])[..., 0]
    squares = (likeliest * times_precision(likeliest)).sum(axis=1, keepdims=True)
    stretch = np.sqrt((BLANK_FREEDOM + squares) / (BLANK_FREEDOM + (~blank).sum(axis=1, keepdims=True)))
    noise = np.linalg.solve(np.linalg.cholesky(among_blanks).mT, (blank * _signs(scaled))[..., None])[..., 0]
    return np.where(blank, mean + spread * (likeliest + stretch * noise), rows)


def fill(request: Any) -> np.ndarray:
    rows = request.rows.astype(np.float64, order="C")
    partial = np.flatnonzero(np.isnan(rows).any(axis=1) & np.isfinite(rows).any(axis=1) & ~np.isinf(rows).any(axis=1))
    step = _CELLS_AT_ONCE // rows.shape[1] ** 2 + 1
    for first in range(0, len(partial), step):
        some = partial[first : first + step]
        rows[some] = _filled(rows[some], *request[1:])
    return rows.ravel()
