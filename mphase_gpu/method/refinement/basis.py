"""Smooth, bounded functions of a row, from which the evidence for a phase is built.

A row is whitened robustly and then pulled into the unit ball, so that no outlier can dominate. The
features are low-order products of those coordinates. None of this is a model of the data: it is the
set of directions along which phases may differ, and the regression keeps the ones along which they do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, combinations_with_replacement

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array
from ...backends.requests import Features, Gather
from ..rows.sampling import spread_rows

_ALL_QUARTICS_UP_TO = 2  # columns; beyond these sizes the products would outnumber what rows can settle
_ALL_CUBICS_UP_TO = 3
_ALL_PAIRS_UP_TO = 12
_ALL_POWERS_UP_TO = 40
_LEADING_AXES = 4
_DRIFTING_PAIRS = 12
_PAIR_BLOCK = 64
_SOFTNESS = 8.0


@dataclass(frozen=True)
class Basis:
    """Feature 0 is one, 1 the pull toward the centre, the next the axes; the rest are ``products``."""

    center: np.ndarray  # (D,) float32
    axes: np.ndarray  # (A, D) float32; the first D whiten, and any others are principal axes
    products: np.ndarray  # (P, 2) int64: the two earlier features that each multiplies

    @property
    def size(self) -> int:
        return 2 + len(self.axes) + len(self.products)

    @property
    def degrees(self) -> np.ndarray:
        """(size,): p for a product of p coordinates, and -p for the pull to the power p. No feature mixes the two."""
        degrees = [0, -1] + [1] * len(self.axes)
        for left, right in self.products.tolist():
            degrees.append(degrees[left] + degrees[right])
        return np.array(degrees)

    def features(self, points: Array) -> Features:
        return Features(points, self.center, self.axes, self.products)


def whitening(scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The whitening that keeps axes closest to the columns, the principal axes, and the rank."""
    spread = np.sqrt(np.maximum(np.diag(scatter), 1e-14))
    values, vectors = np.linalg.eigh(scatter / np.outer(spread, spread))
    real = values > 1e-5
    principal = (vectors[:, real] / np.sqrt(values[real])).T / spread
    return vectors[:, real] @ principal, principal[::-1], max(int(real.sum()), 1)


def _robust_axes(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_dims, n_rows = sample.shape
    center = np.partition(sample, n_rows // 2, axis=1)[:, n_rows // 2].astype(np.float64)
    sample = sample.astype(np.float64)
    centered = sample - center[:, None]
    white, principal, rank = whitening(np.diag((np.abs(centered).sum(axis=1) / n_rows) ** 2))
    for step in range(3):
        squared = ((white @ centered) ** 2).sum(axis=0)
        # The upper quartile, unlike the median, survives data whose rows are mostly one value.
        quartile = np.partition(squared, 3 * n_rows // 4)[3 * n_rows // 4]
        typical = max(quartile, 0.05 * np.minimum(squared, 25 * rank).sum() / n_rows)
        reach = max(typical, 1e-12) * (1 + _SOFTNESS / (1.4 * rank))
        if step < 2:
            weights = 1 / (reach + squared)
            weights /= weights.sum()
            center = sample @ weights
            centered = sample - center[:, None]
            white, principal, rank = whitening((centered * weights) @ centered.T)
    leading = principal[: 0 if n_dims <= _ALL_CUBICS_UP_TO else 1 if n_dims <= _ALL_PAIRS_UP_TO else _LEADING_AXES]
    return center, np.concatenate([white, leading]) / np.sqrt(reach)


def _drifting_pairs(points: Array, center: np.ndarray, white: np.ndarray) -> Steps[tuple[tuple[int, ...], ...]]:
    """Of too many pairs to keep, those whose product covaries most from one block of rows to the next."""
    n_dims, n_rows = points.shape
    span = min(2 * _PAIR_BLOCK, n_rows - n_rows % 2)
    n_spans = (n_rows - span) // (span // 2) + 1
    firsts = spread_rows(n_spans, max(8, min(256, 4_000_000 // n_dims**2))) * (span // 2)
    lines = white @ ((yield Gather(points, (firsts[:, None] + np.arange(span)).ravel())) - center[:, None])
    lines /= np.sqrt(1 + (lines * lines).sum(axis=0))
    blocks = np.ascontiguousarray(lines.reshape(n_dims, -1, span // 2).transpose(1, 0, 2))
    sums = blocks @ blocks.transpose(0, 2, 1)
    sums -= sums.mean(axis=0)
    left, right = np.triu_indices(n_dims, 1)
    drift = (sums[::2] * sums[1::2]).sum(axis=0)[left, right]
    return tuple((2 + int(left[at]), 2 + int(right[at])) for at in np.argsort(-drift, kind="stable")[:_DRIFTING_PAIRS])


def _terms(n_dims: int, n_axes: int, pairs: list[tuple[int, ...]]) -> list[list[tuple[int, ...]]]:
    """Groups of monomials in the first features, simplest first."""
    columns, leading = range(2, 2 + n_dims), range(2 + n_dims, 2 + n_axes)
    paired = columns if n_dims <= _ALL_PAIRS_UP_TO else leading
    shaped = columns if n_dims <= _ALL_POWERS_UP_TO else leading
    cubics: list[tuple[int, ...]]
    quartics: list[tuple[int, ...]]
    cubics = list(combinations_with_replacement(columns, 3)) if n_dims <= _ALL_CUBICS_UP_TO else []
    quartics = list(combinations_with_replacement(columns, 4)) if n_dims <= _ALL_QUARTICS_UP_TO else []
    if not quartics:
        quartics = [(a,) * 4 for a in shaped]
        quartics += [(a, a, b, b) for a, b in combinations(columns, 2) if n_dims <= _ALL_CUBICS_UP_TO + 1]
    return [
        [(1, 1)],
        [(a,) for a in leading] + [(a, a) for a in leading],
        [(a,) for a in columns],
        [(a, a) for a in columns] + list(combinations(paired, 2)) + pairs,
        [(1,)],
        [(1, 1, 1, 1)],
        cubics or [(a,) * 3 for a in shaped],
        quartics,
    ]


def fit_basis(points: Array, sample: np.ndarray) -> Steps[tuple[Basis, list[np.ndarray]]]:
    """The basis, and its features in groups, simplest first."""
    n_dims = len(points)
    center, axes = (part.astype(np.float32) for part in _robust_axes(sample))
    pairs = (yield from _drifting_pairs(points, center, axes[:n_dims])) if n_dims > _ALL_PAIRS_UP_TO else ()
    products, groups = _products(n_dims, len(axes), pairs)
    return Basis(center, axes, products.copy()), groups


@lru_cache(maxsize=32)
def _products(n_dims: int, n_axes: int, pairs: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    index: dict[tuple[int, ...], int] = {(line,): line for line in range(2 + n_axes)}
    products = []

    def line_of(term: tuple[int, ...]) -> int:
        if term not in index:
            half = len(term) // 2
            products.append((line_of(term[:half]), line_of(term[half:])))
            index[term] = len(index)
        return index[term]

    groups = [np.array([line_of(term) for term in group]) for group in _terms(n_dims, n_axes, list(pairs)) if group]
    return np.array(products, np.int64), groups
