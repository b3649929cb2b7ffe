"""The arrays that cross the backend boundary. V counts balls, N rows, D columns and k phases.

Shapes are those of one member. In a group, each ``np.ndarray`` has a leading axis of members too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any  # a NumPy or a CuPy array
OnDevice: TypeAlias = Any  # a ``Ragged`` in a group, and one member's ``Array`` outside it

WORD = 64  # rows in one word of a bit matrix
FARTHEST = 1e9  # scaled rows are clipped here, so that squared distances stay finite in float32
FLOOR = 1e-4  # no row counts for more than this against a phase, so one outlier never makes a segment
PRIOR_BALLS = 0.3  # a row in no ball, or in few, leans on the overall shares by this many balls
RAY_STEPS = 32  # at which the evidence is compared between the edge of the bulk and infinity
RAY_GAIN = 2.0  # what a phase loses far out, for each of its own standard deviations that the edge lies away
RAY_FAR = 1.5  # times the edge, beyond which a phase begins to lose that
BLANK_FREEDOM = 3.0  # of the t distribution that rows with blank cells are taken to follow
CERTAIN = 1 << 30  # a probability of one as an integer, so that running sums are exact in any order
FIXED_POINT = float(1 << 40)  # a cost of one as an integer, for the same reason
SHIFTS = 4  # a lasting segment may begin this many equal steps to either side of a switch of the likeliest phase
TRIM_ROUNDS, TRIM_SPREADS = 3, 4.0  # a phase's variance leaves out rows this many standard deviations off, so often
BULK = 0.975  # of the rows; by 0.995 the evidence of daily returns has often turned
LEAST_EDGE = 0.4  # about the upper quartile's distance, for rows that are nearly all one value
TAIL = 0.05  # of the rows, from which the tail index is measured
TRIM_EDGES = 2.0  # a point beyond that many times the edge counts as if it lay there


def words_for(n_rows: Any) -> Any:
    return -(-n_rows // WORD)


@dataclass
class Surveyed:
    first_infinite: np.ndarray  # its place among the cells, row by row; -1 if there is none
    missing: OnDevice  # (N,) bool
    n_missing: np.ndarray
    mean: np.ndarray  # (columns,) of the complete rows, as is the standard deviation
    spread: np.ndarray


@dataclass
class Correlated:
    mean: np.ndarray  # (columns,) of each column's finite cells, as is the standard deviation
    spread: np.ndarray
    correlation: np.ndarray  # (columns, columns), over the rows that have both cells


@dataclass
class Usable:
    rows: OnDevice  # (points,) int64, rising
    before: np.ndarray  # how many lie before each bound


@dataclass
class Drawn:
    centers: np.ndarray  # (seeds, D) float32; zero past the distinct rows
    n_distinct: np.ndarray  # rows of the sample


@dataclass
class Grown:
    centers: np.ndarray  # (V, D) float32
    radii: np.ndarray  # (V,) float32, squared
    bits: OnDevice  # (V, words) uint64; row t is bit t % 64 of word t // 64, and unused bits are zero


@dataclass
class Segmentation:
    """The HFS optimum of every ball. Both thresholds are zero where the single segment won."""

    loss: np.ndarray  # (V,) float64
    gap_threshold: np.ndarray  # (V,) int64, as are the next four
    run_threshold: np.ndarray
    dense_rows: np.ndarray
    dense_events: np.ndarray
    events: np.ndarray
    ball: OnDevice  # (stretches,) int32, as are the next two; sorted by ball, then by time
    start: OnDevice
    stop: OnDevice


@dataclass
class Emissions:
    """The emission matrix, without its N x V cells."""

    segmentation: Segmentation
    bits: OnDevice
    n_rows: np.ndarray
    switches: OnDevice  # the answer to ``Switches``


@dataclass
class Assignment:
    """A labelling, and its contingency tables with the balls."""

    labels: OnDevice  # (N,) int16
    sizes: np.ndarray  # (k,) int64
    in_dense: np.ndarray  # (k, V) int64: rows of the phase inside the ball's dense stretches
    in_ball: np.ndarray  # (k, V) int64: rows of the phase that the ball holds


@dataclass
class Centroids:
    shares: OnDevice  # (k, V) float64: of a phase's rows, those within each ball's dense stretches
    weights: OnDevice  # (V,) float64


@dataclass
class Reclustered:
    centroids: Centroids
    labels: OnDevice  # (N,) int16
    scatter: np.ndarray  # between the phases, with no weights, so that starts can be compared
    unrest: np.ndarray  # how far the step moved: a share's largest change, or the weights' summed change


@dataclass
class Judged:
    evidence: OnDevice  # (k, N)
    ratios: OnDevice  # (V, k): a ball's rate in each phase over its overall rate


@dataclass
class Axes:
    center: np.ndarray  # (D,) float32
    axes: np.ndarray  # (A, D) float32; the first D whiten, and any others are principal axes, of either sign


@dataclass
class Orthogonal:
    to_effects: np.ndarray  # (E, F); zero for an effect that simpler ones explain, as on discrete columns
    effects: OnDevice  # (E, M) of the sample


@dataclass
class Posterior:
    """The posterior of the regression's P parameters, at the last curvature."""

    prior: np.ndarray  # (P,) variances
    covariance: OnDevice  # (P, P) float64; absent before the first curvature
    occam: np.ndarray  # what the curvature and the choice of effects cost in log marginal likelihood


@dataclass
class Stepped:
    posterior: Posterior
    move: np.ndarray  # (P,)


class Bars(NamedTuple):
    """The thresholds of the priors' revision. ``method.tuning`` says what each trades."""

    own: float
    group: float
    least_signal: float
    widest_prior: float


@dataclass
class Bulk:
    edge: np.ndarray  # a distance in the basis's whitened coordinates
    whitenings: np.ndarray  # (k, D, D) float32: from those coordinates to each phase's own standard deviations
    tail_index: np.ndarray  # a, where the share of a phase's rows beyond r falls as r^-a; infinite if unknown


@dataclass
class Scales:
    """Centred, whitened block means at every scale."""

    pyramid: OnDevice  # (E, blocks of all scales), the finest first
    products: np.ndarray  # (scales - 1, E, E): past the first scale, sums of one block times the one before it


@dataclass
class Started:
    probabilities: OnDevice  # (k, N) of 0 and 1
    sizes: np.ndarray  # (k,)
    pairs: np.ndarray  # (k, k) counts of the labels a stride apart


@dataclass
class Regressed:
    """Sums run over all rows."""

    log_fitted: OnDevice  # (k, N) float32
    sizes: np.ndarray  # (k,) sums of the fitted probabilities
    cross: np.ndarray  # (k, k) sums of one phase's log fitted probability times another's target
    gradient: np.ndarray | None  # (k - 1, F) sums of each later phase's error times each feature
    ball_gradient: np.ndarray


@dataclass
class Depended:
    logits: OnDevice  # (k, N), with the log dependence factors added
    row_weights: OnDevice  # (k, N): the t kernel's weight of each row in each phase
    cross: np.ndarray  # (k, k) sums of one phase's log factor times another's probability


@dataclass
class Spreads:
    sizes: np.ndarray  # (k,) rows
    variances: np.ndarray  # (D, k)


class RowEvidence(NamedTuple):
    """The numbers that turns one point into its logits, on the host. F counts features."""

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
    ball_weight: Any
    edge: Any  # the whitened distance at which the bulk of the fitted rows ends
    fill: Any  # the lead up to which width alone can raise a phase
    ceiling: Any  # and the features, beyond the edge


@dataclass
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


@dataclass
class Smoothed:
    probabilities: OnDevice  # (k, N) float32
    pairs: np.ndarray  # (k, k) expected transitions
    log_likelihood: np.ndarray
    sizes: np.ndarray  # (k,) sums of the probabilities
    change: np.ndarray  # their summed distance from the earlier ones
