"""Filling the blank cells of a row from its other cells, so that the row can be labelled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_FREEDOM = 3.0  # of the t distribution that rows are taken to follow
_CELLS_AT_ONCE = 1 << 22
_LEAST_EIGENVALUE = 0.02  # correlations of different subsets of rows need not form a valid matrix


def _signs(cells: np.ndarray) -> np.ndarray:
    """+1 or -1 for each cell, hashed from its row alone, so that no result depends on how rows are cut."""
    odd = np.arange(1, 2 * cells.shape[1], 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = cells.astype(np.float32).view(np.uint32).astype(np.uint64)
    mixed = (words * odd).sum(axis=1, keepdims=True) + odd
    return 1.0 - 2.0 * ((mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(63))


@dataclass(frozen=True)
class Imputer:
    """A blank gets its conditional mean, plus or minus its conditional standard deviation.

    The mean alone would make the row look calm. Under a t distribution, that deviation grows with the distance d of
    the row's n known cells, by the factor sqrt((freedom + d²) / (freedom + n)).
    """

    mean: np.ndarray  # (columns,), as is the standard deviation
    spread: np.ndarray
    precision: np.ndarray  # the inverse of the correlations

    @classmethod
    def of(cls, rows: np.ndarray) -> Imputer:
        known = np.isfinite(rows)
        counts = np.maximum(known.sum(axis=0), 1)
        mean = np.where(known, rows, 0).sum(axis=0) / counts
        centred = np.where(known, rows - mean, 0)
        spread = np.sqrt((centred**2).sum(axis=0) / counts)
        scaled, pairs = centred / np.where(spread > 0, spread, 1), known.T @ known.astype(np.float64)
        values, vectors = np.linalg.eigh(scaled.T @ scaled / np.maximum(pairs, 1))
        return cls(mean, spread, vectors / np.maximum(values, _LEAST_EIGENVALUE) @ vectors.T)

    def fill(self, rows: np.ndarray) -> np.ndarray:
        """A row with no known cell stays blank."""
        partial = np.flatnonzero(
            np.isnan(rows).any(axis=1) & np.isfinite(rows).any(axis=1) & ~np.isinf(rows).any(axis=1)
        )
        rows, step = rows.astype(np.float64) if len(partial) else rows, _CELLS_AT_ONCE // len(self.mean) ** 2 + 1
        for first in range(0, len(partial), step):
            some = partial[first : first + step]
            rows[some] = self._filled(rows[some])
        return rows

    def _filled(self, rows: np.ndarray) -> np.ndarray:
        def times_precision(values: np.ndarray) -> np.ndarray:
            return (values[:, None] * self.precision).sum(axis=2)  # BLAS would round by the number of rows

        blank = np.isnan(rows)
        scaled = np.where(blank, 0, (rows - self.mean) / np.where(self.spread > 0, self.spread, np.inf))
        among_blanks = np.where(blank[:, None] & blank[:, :, None], self.precision, np.eye(len(self.mean)))
        likeliest = scaled - np.linalg.solve(among_blanks, (blank * times_precision(scaled))[..., None])[..., 0]
        squares = (likeliest * times_precision(likeliest)).sum(axis=1, keepdims=True)
        stretch = np.sqrt((_FREEDOM + squares) / (_FREEDOM + (~blank).sum(axis=1, keepdims=True)))
        noise = np.linalg.solve(np.linalg.cholesky(among_blanks).mT, (blank * _signs(scaled))[..., None])[..., 0]
        return np.where(blank, self.mean + self.spread * (likeliest + stretch * noise), rows)
