"""The arrays that cross the backend boundary. V counts balls, N rows, D columns and k phases."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any  # a NumPy or a CuPy array

WORD = 64  # rows in one word of a bit matrix
FARTHEST = 1e9  # scaled rows are clipped here, so that squared distances stay finite in float32
FLOOR = 1e-4  # no row counts for more than this against a phase, so one outlier never makes a segment
PRIOR_BALLS = 0.3  # a row in no ball, or in few, leans on the overall shares by this many balls
RAY_STEPS = 32  # at which the evidence is compared between the edge of the bulk and infinity
RAY_GAIN = 2.0  # what a phase loses far out, for each of its own standard deviations that the edge lies away
RAY_FAR = 1.5  # times the edge, beyond which a phase begins to lose that
TRIM_ROUNDS, TRIM_SPREADS = 3, 4.0  # a phase's variance leaves out rows this many standard deviations off, so often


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

    loss: np.ndarray  # (V,) float64
    gap_threshold: np.ndarray  # (V,) int64, as are the next four
    run_threshold: np.ndarray
    dense_rows: np.ndarray
    dense_events: np.ndarray
    events: np.ndarray
    ball: Array  # (stretches,) int32 on the device, as are the next two; sorted by ball, then by time
    start: Array
    stop: Array


@dataclass(frozen=True)
class Emissions:
    """The emission matrix, without its N x V cells."""

    found: Segmentation
    bits: Array
    n_rows: int

    @cached_property
    def switches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the CPU: the edges of all dense stretches in time order, as row, ball, and +1 into one or -1 out."""
        rows = np.concatenate([self.found.start, self.found.stop])
        order = np.argsort(rows)
        return rows[order], np.tile(self.found.ball, 2)[order], np.where(order < len(rows) // 2, 1, -1)


@dataclass(frozen=True)
class Assignment:
    """R labellings, and their counts on the host."""

    labels: Array  # (R, N) int16
    sizes: np.ndarray  # (R, k) int64
    in_dense: np.ndarray  # (R, k, V) int64: rows of the phase inside the ball's dense stretches
    in_ball: np.ndarray  # (R, k, V) int64: rows of the phase that the ball holds


@dataclass(frozen=True)
class Surveyed:
    first_infinite: int  # its place among the cells, row by row; -1 if there is none
    missing: Array | None  # (N,) bool; None when nothing is missing
    n_missing: int
    mean: np.ndarray  # (columns,) of the complete rows, as is the standard deviation
    spread: np.ndarray


@dataclass(frozen=True)
class Regressed:
    """Sums run over all rows, and are on the host."""

    log_fitted: Array  # (k, N) float32
    sizes: np.ndarray  # (k,) sums of the fitted probabilities
    cross: np.ndarray  # (k, k) sums of one phase's log fitted probability times another's target
    gradient: np.ndarray | None  # (k - 1, F) sums of each later phase's error times each feature
    ball_gradient: float
    sample: tuple[np.ndarray, np.ndarray | None] | None  # the log fitted probabilities and the balls' evidence


class RowEvidence(NamedTuple):
    """All that turns one point into its logits, on the host. F counts features."""

    center: np.ndarray  # (D,) float32, as are all that are not whole numbers
    axes: np.ndarray  # (A, D)
    products: np.ndarray  # (F - 2 - A, 2) int64
    degrees: np.ndarray  # (F,) int64: p for a product of p coordinates, and -p for the pull to the power p
    weights: np.ndarray  # (k, F)
    centers: np.ndarray  # (V, D)
    radii: np.ndarray  # (V,) squared
    ratios: np.ndarray  # (V, k)
    whitenings: (
        np.ndarray
    )  # (k, D, D), lower triangular: from the whitened coordinates to each phase's standard deviations
    ball_weight: float
    edge: float  # the whitened distance at which the bulk of the fitted rows ends
    fill: float  # the lead up to which width alone can raise a phase
    ceiling: float  # and the features, beyond the edge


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
    sizes: np.ndarray  # (k,) sums of the probabilities
    change: float  # their summed distance from the earlier ones
