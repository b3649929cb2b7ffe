"""Sums by phase that add up over parts of a history, so that an update need not read its earlier rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

MOST_CORRELATED = 30
TAILS = (1, 2, 3)
_BAND = 0.06  # by this share, a tail's threshold may move before the earlier rows must be read again


class EarlierRowsNeededError(Exception):
    """Their totals do not answer the question."""


@cache
def pairs(n_columns: int) -> np.ndarray:
    """(2, pairs): each column with itself, and then the pairs among the first few."""
    return np.array([*((a, a) for a in range(n_columns)), *combinations(range(min(n_columns, MOST_CORRELATED)), 2)]).T


class Sums(NamedTuple):
    """For each of the ``pairs`` of columns, over the rows that have both."""

    count: np.ndarray  # type: ignore[assignment]  # (pairs,)
    means: np.ndarray  # (2, pairs); zero with no rows
    squares: np.ndarray  # (2, pairs) about those means
    products: np.ndarray  # (pairs,) likewise
    lowest: np.ndarray  # (columns,), as is the next
    highest: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray) -> Sums:
        """``columns`` is (columns, rows). The sums are not BLAS's, which depend on the number of threads."""
        both, n_rows = pairs(len(columns)), columns.shape[1]
        ends = np.fmin.reduce(columns, axis=1, initial=np.inf), np.fmax.reduce(columns, axis=1, initial=-np.inf)
        if np.isfinite(mean := columns.sum(axis=1) / max(n_rows, 1)).all():
            centred = columns - mean[:, None]
            products = np.array([np.einsum("n,n", centred[a], centred[b]) for a, b in both.T])
            return cls(np.full(len(products), n_rows), mean[both], products[both], products, *ends)
        found = []
        for pair in both.T:
            own = columns[pair][:, ~np.isnan(columns[pair]).any(axis=0)]
            a, b = own - (mean := own.sum(axis=1) / max(own.shape[1], 1))[:, None]
            found.append((own.shape[1], mean, [(a * a).sum(), (b * b).sum()], (a * b).sum()))
        count, means, squares, products = (np.array(part).T for part in zip(*found, strict=True))
        return cls(count, means, squares, products, *ends)

    def joined(self, other: Sums) -> Sums:
        """By the update of Chan, Golub and LeVeque, which loses no digits to a large mean."""
        count, step = self.count + other.count, other.means - self.means
        share = other.count / np.maximum(count, 1)
        return Sums(
            count,
            self.means + share * step,
            self.squares + other.squares + self.count * share * step * step,
            self.products + other.products + self.count * share * step[0] * step[1],
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )


def parted(columns: Sequence[np.ndarray], phases: np.ndarray, n_phases: int) -> list[np.ndarray]:
    """For each phase, its (columns, rows)."""
    masks = (phases == phase for phase in range(n_phases))
    return [np.array([column[rows] for column in columns], float) for rows in masks]


def count_beyond(part: Iterable[np.ndarray], mean: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """(columns, thresholds): each column's values that lie further from its mean than its ``reach``."""
    sizes = (np.abs(values - centre) for values, centre in zip(part, mean, strict=True))
    return np.array([[np.count_nonzero(size > t) for t in own] for size, own in zip(sizes, reach, strict=True)])


@dataclass(frozen=True)
class Tails:
    """How many values lie beyond TAILS standard deviations. Those near a threshold are kept, as later rows move it."""

    mean: np.ndarray  # (columns,), as is the next: where the thresholds were
    spread: np.ndarray
    far: np.ndarray  # (phases, columns, TAILS) counts of the other values
    near: np.ndarray  # by phase, and then by column
    ends: np.ndarray  # (phases, columns) of each one's values in ``near``

    @classmethod
    def of(cls, parts: list[np.ndarray], mean: np.ndarray, spread: np.ndarray) -> Tails:
        far, near = [], []
        for part in parts:
            for values, centre, unit in zip(part, mean, spread, strict=True):
                size = np.abs(values - centre)
                outer = [size > t * unit * (1 + _BAND) for t in TAILS]
                inside = [(size > t * unit * (1 - _BAND)) ^ beyond for t, beyond in zip(TAILS, outer, strict=True)]
                is_near = np.logical_or.reduce(inside)
                far.append([np.count_nonzero(beyond & ~is_near) for beyond in outer])
                near.append(values[is_near.nonzero()])
        shape = len(parts), len(mean)
        ends = np.cumsum(list(map(len, near))).reshape(shape)
        return cls(mean, spread, np.reshape(far, (*shape, -1)), np.concatenate(near), ends)

    def beyond(self, phase: int, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """As ``count_beyond`` would find on the rows themselves."""
        if (np.abs(mean - self.mean) + np.abs(spread - self.spread) > 0.99 * _BAND * self.spread).any():
            raise EarlierRowsNeededError
        near = np.split(self.near, self.ends.ravel())[phase * len(mean) :][: len(mean)]
        return self.far[phase] + count_beyond(near, mean, np.outer(spread, TAILS))


@dataclass(frozen=True)
class Totals:
    """What stands in for the first ``n_rows`` of a history."""

    n_rows: int
    sums: Sums  # with a leading axis of phases
    tails: Tails
    n_sure: int  # rows whose phase has a high probability
    since: int  # at the last fitted row: where its phase began, and where an online label first showed it
    known_since: int
