"""Sums by phase that add up over the parts of a history, so that a night need not read the earlier rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..estimator.results import Segments
from ..panel.layout import Spans

MOST_CORRELATED = 30
TAILS = (1, 2, 3)
_BAND = 0.06  # by this share, a tail's threshold may move before the earlier rows must be read again


@cache
def pairs(n_columns: int) -> np.ndarray:
    """(2, pairs): each column with itself, and then the pairs among the first few."""
    return np.array([*((a, a) for a in range(n_columns)), *combinations(range(min(n_columns, MOST_CORRELATED)), 2)]).T


def parted(columns: Sequence[np.ndarray], runs: Segments, n_phases: int) -> list[np.ndarray]:
    """For each phase, the (columns, rows) of its runs."""
    spans = (Spans(runs.start[runs.phase == phase], runs.stop[runs.phase == phase]) for phase in range(n_phases))
    return [np.array([of_phase.of(column) for column in columns], float) for of_phase in spans]


class Sums(NamedTuple):
    """For each of the ``pairs`` of columns, over the rows that have both. There may be a leading axis of phases."""

    n_rows: np.ndarray  # (pairs,)
    means: np.ndarray  # (2, pairs); zero with no rows
    squares: np.ndarray  # (2, pairs) about those means
    products: np.ndarray  # (pairs,) likewise
    lowest: np.ndarray  # (columns,), as is the next
    highest: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray) -> Sums:
        """``columns`` is (columns, rows). The sums are not BLAS's, which depend on the number of threads."""
        both = pairs(len(columns))
        n_rows = columns.shape[1]
        ends = np.fmin.reduce(columns, axis=1, initial=np.inf), np.fmax.reduce(columns, axis=1, initial=-np.inf)
        if np.isfinite(mean := columns.sum(axis=1) / max(n_rows, 1)).all():
            centred = columns - mean[:, None]
            products = np.array([np.einsum("n,n", centred[a], centred[b]) for a, b in both.T])
            return cls(np.full(len(products), n_rows), mean[both], products[both], products, *ends)
        by_pair = []
        for pair in both.T:
            whole = columns[pair][:, ~np.isnan(columns[pair]).any(axis=0)]
            mean = whole.sum(axis=1) / max(whole.shape[1], 1)
            a, b = whole - mean[:, None]
            by_pair.append((whole.shape[1], mean, [(a * a).sum(), (b * b).sum()], (a * b).sum()))
        counts, means, squares, products = (np.array(part).T for part in zip(*by_pair, strict=True))
        return cls(counts, means, squares, products, *ends)

    def joined(self, other: Sums) -> Sums:
        """Join by the update of Chan, Golub and LeVeque, which loses no digits to a large mean."""
        n_rows = self.n_rows + other.n_rows
        step = other.means - self.means
        share = other.n_rows / np.maximum(n_rows, 1)
        return Sums(
            n_rows,
            self.means + share * step,
            self.squares + other.squares + self.n_rows * share * step * step,
            self.products + other.products + self.n_rows * share * step[0] * step[1],
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )

    def mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """(columns,) each. The spread divides by the rows, not by one less."""
        own = slice(len(self.lowest))
        return self.means[0, own], np.sqrt(self.products[own] / np.maximum(self.n_rows[own], 1))


def count_beyond(columns: Iterable[np.ndarray], mean: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """(columns, thresholds): each column's values that lie further from its mean than its ``reach``."""
    sizes = (np.abs(values - centre) for values, centre in zip(columns, mean, strict=True))
    return np.array([[np.count_nonzero(size > bar) for bar in bars] for size, bars in zip(sizes, reach, strict=True)])


def _far_and_near(
    values: np.ndarray, centre: float, inner: np.ndarray, outer: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The values in no band that lie beyond each; and the values within a band, which runs from inner to outer."""
    size = np.abs(values - centre)
    rest = size.take(outside := np.flatnonzero(size > inner[0]))  # most lie within the first band
    are_beyond = rest > outer[:, None]
    is_near = ((rest > inner[:, None]) ^ are_beyond).any(axis=0)
    near = values.take(outside.compress(is_near))
    return [int(np.count_nonzero(beyond & ~is_near)) for beyond in are_beyond], near


class Tails(NamedTuple):
    """How many values lie beyond TAILS standard deviations. Those near a threshold are kept, as later rows move it."""

    mean: np.ndarray  # (columns,), as is the next: where the thresholds were
    spread: np.ndarray
    far: np.ndarray  # (phases, columns, TAILS) counts of the other values
    near: np.ndarray  # by phase, and then by column
    ends: np.ndarray  # (phases, columns) of each one's values in ``near``

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], mean: np.ndarray, spread: np.ndarray) -> Tails:
        far, near = [], []
        for part in parts:
            for values, centre, unit in zip(part, mean, spread, strict=True):
                bars = np.outer((1 - _BAND, 1 + _BAND), np.multiply(TAILS, unit))
                counts, in_bands = _far_and_near(values, float(centre), *bars)
                far.append(counts)
                near.append(in_bands)
        shape = len(parts), len(mean)
        ends = np.cumsum(list(map(len, near))).reshape(shape)
        return cls(mean, spread, np.reshape(far, (*shape, -1)), np.concatenate(near), ends)

    def still_hold(self, mean: np.ndarray, spread: np.ndarray) -> bool:
        """Whether these thresholds lie within the bands."""
        return bool((np.abs(mean - self.mean) + np.abs(spread - self.spread) <= 0.99 * _BAND * self.spread).all())

    def beyond(self, phase: int, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """What ``count_beyond`` would find in the rows themselves, while the bands ``still_hold``."""
        near = np.split(self.near, self.ends.ravel())[phase * len(mean) :][: len(mean)]
        return self.far[phase] + count_beyond(near, mean, np.outer(spread, TAILS))


class Totals(NamedTuple):
    """What stands in for the first ``n_rows`` of a history."""

    n_rows: int
    n_sure: int  # of those, whose phase has a high probability
    sums: Sums  # by phase
    tails: Tails
