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

from ...backends.groups import Ragged
from ...backends.numpy.axes import features_of
from ...backends.protocol import Backend
from ...backends.requests import Features, Gather, RobustAxes
from ...backends.sampling import spread_rows

_ALL_QUARTICS_UP_TO = 2  # columns; beyond these sizes the products would outnumber what rows can settle
_ALL_CUBICS_UP_TO = 3
_ALL_PAIRS_UP_TO = 12
_ALL_POWERS_UP_TO = 40
_LEADING_AXES = 4
_DRIFTING_PAIRS = 12
_PAIR_BLOCK = 64
_SOFTNESS = 8.0


@dataclass
class Basis:
    """Feature 0 is one, 1 the pull toward the centre, the next the axes; the rest are ``products``."""

    center: np.ndarray  # (D,) float32
    axes: np.ndarray  # (A, D) float32; the first D whiten, and any others are principal axes
    products: np.ndarray  # (P, 2) int64: the two earlier features that each multiplies

    @property
    def size(self) -> int:
        return 2 + self.axes.shape[-2] + self.products.shape[-2]

    @property
    def degrees(self) -> np.ndarray:
        """(size,): p for a product of p coordinates, and -p for the pull to the power p. No feature mixes the two.

        They are the same for every member.
        """
        degrees = [0, -1] + [1] * self.axes.shape[-2]
        for left, right in self.products.reshape(-1, *self.products.shape[-2:])[0].tolist():
            degrees.append(degrees[left] + degrees[right])
        return np.array(degrees)

    def features(self, points: Ragged) -> Features:
        return Features(points, self.center, self.axes, self.products)

    def of_sample(self, points: np.ndarray) -> np.ndarray:
        """(members, size, M) from (members, D, M), on the host."""
        return features_of(points, self.center, self.axes, self.products)


def _drifting_pairs(
    backend: Backend, points: Ragged, center: np.ndarray, white: np.ndarray
) -> tuple[tuple[int, ...], ...]:
    """The pairs, among one member's too many, whose product covaries most from one block of rows to the next."""
    n_dims = points.height
    n_rows = int(points.widths[0])
    span = min(2 * _PAIR_BLOCK, n_rows - n_rows % 2)
    n_spans = (n_rows - span) // (span // 2) + 1
    firsts = spread_rows(n_spans, min(n_spans, max(8, min(256, 4_000_000 // n_dims**2)))) * (span // 2)
    lines = white @ (
        backend.run(Gather(points, (firsts[:, None] + np.arange(span)).reshape(1, -1)))[0] - center[:, None]
    )
    lines /= np.sqrt(1 + (lines * lines).sum(axis=0))
    blocks = np.ascontiguousarray(lines.reshape(n_dims, -1, span // 2).transpose(1, 0, 2))
    sums = blocks @ blocks.transpose(0, 2, 1)
    sums -= sums.mean(axis=0)
    left, right = np.triu_indices(n_dims, 1)
    drift = (sums[::2] * sums[1::2]).sum(axis=0)[left, right]
    return tuple((2 + int(left[at]), 2 + int(right[at])) for at in np.argsort(-drift, kind="stable")[:_DRIFTING_PAIRS])


def _terms(n_dims: int, n_axes: int, pairs: list[tuple[int, ...]]) -> list[list[tuple[int, ...]]]:
    """Groups of monomials in the first features, simplest first."""
    columns = range(2, 2 + n_dims)
    leading = range(2 + n_dims, 2 + n_axes)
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


def fit_basis(backend: Backend, points: Ragged, sample: Ragged) -> tuple[Basis, list[np.ndarray]]:
    """The basis, and its features in groups, simplest first."""
    n_dims = points.height
    n_leading = 0 if n_dims <= _ALL_CUBICS_UP_TO else 1 if n_dims <= _ALL_PAIRS_UP_TO else _LEADING_AXES
    robust = backend.run(RobustAxes(sample, n_leading, _SOFTNESS))
    center, axes = robust.center, robust.axes
    pairs: list[tuple[tuple[int, ...], ...]] = [()] * len(points)
    if n_dims > _ALL_PAIRS_UP_TO:
        pairs = [
            _drifting_pairs(backend, points[at : at + 1], center[at], axes[at, :n_dims]) for at in range(len(points))
        ]
    by_series = [_products(n_dims, axes.shape[1], series_pairs) for series_pairs in pairs]
    return Basis(center, axes, np.array([products for products, _ in by_series])), by_series[0][1]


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
