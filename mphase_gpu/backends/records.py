"""The arrays that cross the backend boundary. V counts balls, N rows, D columns and k phases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # a NumPy or a CuPy array

WORD = 64  # rows in one word of a bit matrix


def words_for(n_rows: int) -> int:
    return -(-n_rows // WORD)


@dataclass(frozen=True)
class Events:
    """One series as HFS sees it."""

    bits: Array  # (V, words) uint64; row t is bit t % 64 of word t // 64, and unused bits are zero
    bounds: np.ndarray  # (sequences + 1,) int64 on the host, strictly rising from 0 to N
    penalty: float
    min_run: int

    @property
    def n_rows(self) -> int:
        return int(self.bounds[-1])


@dataclass(frozen=True)
class Segmentation:
    """The HFS optimum of every ball. Both thresholds are zero where the single segment won."""

    loss: Array  # (V,) float64
    gap_threshold: Array  # (V,) int64, as are the next four
    run_threshold: Array
    dense_rows: Array
    dense_events: Array
    events: Array
    ball: Array  # (stretches,) int32, as are the next two; sorted by ball, then by time
    start: Array
    stop: Array


@dataclass(frozen=True)
class Switches:
    """The edges of all dense stretches in time order: the emission matrix, without its N x V cells."""

    row: Array  # (S,) int32, rising; may equal N
    ball: Array  # (S,) int32
    sign: Array  # (S,) int64: +1 into a dense stretch, -1 out of it
    stretches: Segmentation
    n_rows: int


@dataclass(frozen=True)
class Assignment:
    """One k-means step of R starts."""

    labels: Array  # (R, N) int16
    sizes: Array  # (R, k) int64
    in_dense: Array  # (R, k, V) int64: rows of the phase inside the ball's dense stretches
    in_ball: Array  # (R, k, V) int64: rows of the phase that the ball holds


@dataclass(frozen=True)
class Chain:
    """A Markov chain on the phases, on the host."""

    transition: np.ndarray  # (k, k) float64, strictly positive
    initial: np.ndarray  # (k,) float64

    def after(self, probabilities: np.ndarray) -> np.ndarray:
        """The probabilities one row later."""
        return (probabilities[:, None] * self.transition).sum(axis=0)

    def forecast(self, first: np.ndarray, steps: int) -> np.ndarray:
        """(steps, k): ``first``, and the probabilities of each row after it."""
        rows = np.empty((steps, len(first)))
        for step in range(steps):
            rows[step] = self.after(rows[step - 1]) if step else first
        return rows / rows.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Smoothed:
    probabilities: Array  # (k, N) float32
    pairs: np.ndarray  # (k, k) expected transitions, on the host
    log_likelihood: float
