"""The hot operations. Each request is a group, and a backend serves all of its members at once.

Shapes are those of one member: an ``np.ndarray`` also has a leading axis of members, and any plain number or
``ForAll`` holds for all. Real numbers on the device are (count, N) float32. No request changes what it is given,
and no member's answer depends on the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .groups import ForAll
from .records import Array, Bars, Centroids, Chain, Emissions, OnDevice, Posterior, RowEvidence, Segmentation
from .sampling import Sample


class Survey(NamedTuple):
    """-> ``Surveyed``."""

    rows: list[Array]  # (N, columns) each, as ``Backend.place`` gives them
    moments: bool = True


class Correlate(NamedTuple):
    """-> ``Correlated``."""

    rows: list[Array]


class Fill(NamedTuple):
    """-> (N * columns,) float64: the rows, each blank cell at its conditional mean plus or minus its deviation.

    With z a row in standard units and 0 for a blank, P the ``precision``, and L Lᵀ the part of P among the blanks:
    their mean is m = -(L Lᵀ)⁻¹ (P z), the row's squared distance is d² = zᵀ P z + (P z)ᵀ m, and they become

        m + sqrt((BLANK_FREEDOM + d²) / (BLANK_FREEDOM + known cells)) * L⁻ᵀ signs

    The signs are hashed from z, so no row depends on another. A row with no known cell, or an infinite one, is kept.
    """

    rows: list[Array]
    mean: np.ndarray
    spread: np.ndarray
    precision: np.ndarray


class Scale(NamedTuple):
    """-> (columns, N) of (row - mean) * weight. Centring comes before the cast, or an offset would eat the digits."""

    rows: list[Array]
    mean: np.ndarray
    weight: np.ndarray


class FindUsable(NamedTuple):
    """-> ``Usable``: the rows that are present, as are the ``lags`` before them in their sequence."""

    missing: OnDevice
    bounds: np.ndarray  # (sequences + 1,), strictly rising from 0 to N
    lags: int


class Take(NamedTuple):
    """-> ``values[..., rows - lag]`` for each lag, one below the other and the oldest first."""

    values: OnDevice
    rows: OnDevice
    lags: int = 0


class Expand(NamedTuple):
    """-> (count, n_rows): ``values`` at the rising ``rows``, and zero elsewhere."""

    values: OnDevice
    rows: OnDevice
    n_rows: np.ndarray


class Gather(NamedTuple):
    """-> ``values[..., rows]`` on the host; zeros for a member that is absent."""

    values: OnDevice
    rows: np.ndarray


class Spread(NamedTuple):
    """-> ``values`` at the rows of the sample; zeros for a member that is absent. M counts those rows."""

    values: OnDevice
    sample: Sample


class DrawSeeds(NamedTuple):
    """-> ``Drawn``: the distinct rows of least chances[r] * (1.02 - r / distinct rows), with r a row's rank by length.

    So far rows are likelier seeds: k-means++ at a fraction of its cost.
    """

    sample: OnDevice  # (D, M)
    mixing: ForAll  # (D,) float32, by which rows of one length are told apart
    chances: ForAll  # (M,) float32
    n_seeds: int


class Autocorrelate(NamedTuple):
    """-> (lines,) on the host: the largest autocorrelation in size, at up to ``n_lags``, within windows of ``width``
    rows. It is NaN for a line that does not vary.
    """

    lines: OnDevice
    windows: Sample  # it counts windows, not rows
    width: int
    n_lags: int


class GrowBalls(NamedTuple):
    """-> ``Grown``: the centres after ``steps`` Lloyd steps on ``sample``, and the balls that reach their
    ``size``-th nearest point.

    A squared distance is summed in float32, in column order and with no fused multiply-add, so that every
    backend puts the same rows in a ball.
    """

    points: OnDevice
    seeds: np.ndarray  # (V, D)
    size: np.ndarray
    sample: OnDevice  # (D, M)
    steps: np.ndarray
    is_single_fit: bool = False  # on a GPU, cuML serves it


class CountBlocks(NamedTuple):
    """-> (V, SCALES, 4) int64 on the host. Of the events a and b in neighbouring blocks: the sums of ab and of a + b;
    and of the events c in any block, the sums of c and c².

    Blocks are of 8, 16 and 32 rows within the first ``n_sampled`` words of ``sampled``, and then of 1, 2, 4, ... whole
    words. Past 3 + ``levels`` scales, the sums are zero.
    """

    bits: OnDevice
    n_words: np.ndarray
    sampled: np.ndarray
    n_sampled: np.ndarray
    levels: np.ndarray


SCALES = 11  # blocks of 8 to 8,192 rows, which suit phases of 50,000 rows and more


class PoolBlocks(NamedTuple):
    """-> (SCALES, 5) on the host: sums over the balls of Σab, Σc², t Σ(a + b), t Σc and t².

    t is a ball's Σc at the finest scale of its kind: within words, or of whole words.
    """

    counted: CountBlocks


class Segment(NamedTuple):
    """-> ``Segmentation``: the exact HFS optimum of every ball."""

    bits: OnDevice
    bounds: np.ndarray
    penalty: np.ndarray
    min_run: np.ndarray


class Switches(NamedTuple):
    """-> on a CPU, (3, 2 stretches) int32: the dense stretches' edges in time order, as row, ball, and +1 or -1."""

    segmentation: Segmentation
    n_rows: np.ndarray


class SeedShares(NamedTuple):
    """-> (k, V) float64: the first shares of k-means, each phase's from one row. With dense[j, v] whether row j lies
    in a dense stretch of ball v,

        share[j, v] = overall[v] + lean * (dense[j, v] - its mean over j)
    """

    segmentation: Segmentation
    rows: np.ndarray  # (k,)
    overall: np.ndarray  # (V,) the share of all rows that is dense
    lean: float


class Assign(NamedTuple):
    """-> ``Assignment``: each row gets the first phase of least ``base`` plus ``jump`` over its dense balls.

    Costs are int64, so that running sums are exact in any order.
    """

    emissions: Emissions
    base: np.ndarray  # (k,)
    jump: np.ndarray  # (k, V)


class Recluster(NamedTuple):
    """-> ``Reclustered``: a step of weighted k-means. A row goes to the phase of least sum over balls of

        weight * contrast * (is dense there - share)²

    The shares become those of the new phases, and the weights move by ``learning_rate`` toward those of the ``rule``.
    """

    emissions: Emissions
    contrast: OnDevice  # (V,) float64: the squared difference of a ball's two rates
    now: Centroids
    rule: str
    learning_rate: float


class Membership(NamedTuple):
    """-> (V, words) uint64: the points within each radius, ties included."""

    points: OnDevice
    centers: np.ndarray
    radii: np.ndarray


class Affine(NamedTuple):
    """-> ``matrix`` @ (the points, with a line of ones below them)."""

    points: OnDevice
    matrix: np.ndarray


class RobustAxes(NamedTuple):
    """-> ``Axes``: from the medians, two steps of a t-like M-estimate of the centre and the scatter.

    A row at the whitened distance d weighs 1 / (reach + d²), where reach = upper quartile of d² * (1 + softness /
    (1.4 rank)). The axes are in units of the root of the last reach.
    """

    sample: OnDevice  # (D, M)
    n_leading: int  # principal axes
    softness: float


class Orthogonalize(NamedTuple):
    """-> ``Orthogonal``, by Gram and Schmidt's process on the ``Features`` of a sample, a group at a time.

    An effect is a feature less what earlier groups explain of it, scaled to unit variance. Effect 0 is one.
    """

    sample: OnDevice  # (D, M)
    center: np.ndarray
    axes: np.ndarray
    products: np.ndarray
    lines: ForAll  # (E,) each effect's feature
    group: ForAll  # (E,) 0 for the intercept, and then rising by ones


class Decorrelate(NamedTuple):
    """-> (lines, lines) on the host: (the lines' second moments + ridge) ^ (-1/2)."""

    lines: OnDevice
    ridge: float


class Features(NamedTuple):
    """-> (F, N): one; the pull toward the centre; the pulled coordinates; and products of two earlier features.

    They may stay unbuilt, so they can only be chosen by member and given to ``Pyramid``, ``Logits`` and ``Tails``.
    """

    points: OnDevice
    center: np.ndarray
    axes: np.ndarray
    products: np.ndarray


class Pyramid(NamedTuple):
    """-> ``Scales``. Two blocks add up to sqrt(2) of the next scale's."""

    features: OnDevice
    whitening: np.ndarray
    width: int  # rows in a block of the first scale
    counts: np.ndarray  # (SCALES,) blocks at each scale; 0 past the last


class LabelBlocks(NamedTuple):
    """-> (N,) int16: for each block, the phase of least ``bias`` - ``weights`` @ (it + half of each neighbour)."""

    pyramid: OnDevice
    first: np.ndarray
    n_blocks: np.ndarray
    width: np.ndarray
    n_rows: np.ndarray
    weights: np.ndarray
    bias: np.ndarray


class Relabel(NamedTuple):
    """-> ``numbers[labels]``."""

    labels: OnDevice
    numbers: np.ndarray


class Start(NamedTuple):
    """-> ``Started``."""

    labels: OnDevice
    n_phases: int
    stride: int


class ArgMax(NamedTuple):
    """-> (N,) int16: the first likeliest phase, and -1 where ``missing``."""

    probabilities: OnDevice
    missing: OnDevice | None = None


class Lasting(NamedTuple):
    """-> (N,) int16: the labels with the most rows expected to be right, of those whose segments last ``least`` rows.

    A sequence's first and last segment may be shorter. Switches lie at the ``bounds`` and at those of the likeliest
    phase, each moved by floor(``least`` * shift / SHIFTS) rows for any shift from -SHIFTS to SHIFTS. With T[j, p] the
    running total of phase p's probability at switch j, the best path up to there is worth

        best[j] = max over p of (T[j, p] + max over switches i at least ``least`` rows before j of (best[i] - T[i, p]))

    Ties go to the first phase and the earliest switch. A ``missing`` row gets -1.
    """

    probabilities: OnDevice
    bounds: np.ndarray
    least: int
    missing: OnDevice | None = None


class Contingency(NamedTuple):
    """-> ``Assignment`` of the given labels. Without ``segmentation``, ``in_dense`` is zero."""

    bits: OnDevice
    labels: OnDevice
    n_phases: int
    segmentation: Segmentation | None = None


class WeighBalls(NamedTuple):
    """-> (V,) on the host: the weights that the rule gives, which sum to one."""

    counted: Contingency
    rule: str


class Overlap(NamedTuple):
    """-> (k, k) on the host: the rows with each pair of labels."""

    first: OnDevice
    second: OnDevice
    n_phases: int


class JudgeBalls(NamedTuple):
    """-> ``Judged``, with each row in its likeliest phase. A row's own label is left out of its ``BallEvidence``.

    ratio = (the phase's rows in the ball / the phase's share of all rows + 1) / (the ball's rows + 1)
    """

    bits: OnDevice
    probabilities: OnDevice


class BallEvidence(NamedTuple):
    """-> (k, N): the log mean of ``ratios`` over the balls that hold a row, and PRIOR_BALLS more of ratio 1.

    With ``labels``, the sum for a row's own phase loses ``own_by_ball`` of each ball times its ``own_by_phase``.
    """

    bits: OnDevice
    n_rows: np.ndarray
    ratios: np.ndarray  # (V, k)
    labels: OnDevice | None = None
    own_by_ball: np.ndarray | None = None
    own_by_phase: np.ndarray | None = None


class Logits(NamedTuple):
    """-> (k, N): ``weights @ features + ball_weight * balls``. No row's bits depend on the other rows."""

    features: OnDevice
    weights: np.ndarray
    balls: OnDevice  # a member may be absent
    ball_weight: np.ndarray


class Tails(NamedTuple):
    """-> ``logits``, but no point beyond the edge favours a narrower phase by lying further out.

    At the angle t = atan(whitened distance), a feature of degree p is its value at infinity times sin(t)^p, or for
    p < 0 it is cos(t)^-p. So one point's features give the logits L(t) along its whole ray. Phases are ordered by
    their width along the ray, and the lead of each over the next narrower becomes its running maximum from the edge
    outward, up to ``ceiling`` or its value at the edge. As that may leave a crash undecided, a phase in which the edge
    is z standard deviations away also loses RAY_GAIN * z * max(1 - RAY_FAR * edge / distance, 0), until a lead reaches
    ``fill``. The balls' evidence stays as it is at the edge.
    """

    logits: OnDevice
    points: OnDevice
    features: OnDevice
    evidence: RowEvidence


class Regress(NamedTuple):
    """-> ``Regressed``: how the softmax of ``logits`` fits ``targets``. The first phase's weights are zero."""

    logits: Logits
    targets: OnDevice
    gradient: bool


class Newton(NamedTuple):
    """-> ``Stepped``: move = covariance @ (gradient - parameters / prior), held so that the last stays at least 0.

    Where the posterior ``is_stale``, it is first worked out anew. Each sampled row adds ``scale`` * Cov(contrast a,
    contrast b) * effect * effect' to block (a, b) of the curvature, and the balls' evidence is the last parameter's
    effect. The priors are revised once, and covariance = (curvature + 1 / prior)⁻¹.
    """

    parameters: np.ndarray  # (P,): (k - 1) x E effects, and then the weight of the balls' evidence
    gradient: np.ndarray  # (P,)
    posterior: Posterior
    is_stale: np.ndarray
    log_fitted: OnDevice  # (k, N)
    balls: OnDevice  # (k, N); a member may be absent
    sample: Sample
    effects: OnDevice  # (E, M)
    scale: np.ndarray
    is_kept: np.ndarray  # (E,) bool
    group: ForAll  # (E,)
    bars: Bars


class Straddle(NamedTuple):
    """-> (3,) on the host. Of the ``line`` less its phase's mean, in means over blocks of ``width``: the mean product
    of neighbours, and the mean square. Then the variance of those phases' means over the rows.
    """

    line: OnDevice  # (1, M)
    probabilities: OnDevice  # (k, M)
    width: int


class FindBulk(NamedTuple):
    """-> ``Bulk``. The edge holds BULK of the points, and the nearest quarter of each phase's."""

    sample: OnDevice  # (D, M)
    probabilities: OnDevice  # (k, M)
    center: np.ndarray
    whitening: np.ndarray  # (D, D)


class BlockSquares(NamedTuple):
    """-> (2,) on the host. Of ``mix`` @ (log_fitted, probabilities): the summed squares of the sums over whole blocks
    of ``width`` rows, and of those rows themselves. Their ratio is the variance inflation.
    """

    log_fitted: OnDevice
    probabilities: OnDevice
    mix: np.ndarray
    width: np.ndarray


class Scatter(NamedTuple):
    """-> (k, D + 1, D + 1) on the host: for each phase, the sum over rows of probability * weight * x xᵀ, where x is
    a point with a one appended.
    """

    points: OnDevice
    probabilities: OnDevice | None  # None for a single phase
    row_weights: OnDevice


class Depend(NamedTuple):
    """-> ``Depended``. With x a point with a one appended, d the columns, and q(A) = freedom + |A x|², a phase's log
    factor is (freedom + d) / 2 * log(q(alone) / q(given_past)) + log_volume, and its weight is
    (freedom + d) / q(given_past).
    """

    points: OnDevice
    given_past: np.ndarray  # (k, d, D + 1), as is the next
    alone: np.ndarray
    log_volume: np.ndarray  # (k,)
    freedom: np.ndarray
    logits: OnDevice | None = None
    probabilities: OnDevice | None = None


class Smooth(NamedTuple):
    """-> ``Smoothed``: the forward-backward pass over the evidence exp(temper * (logits - offsets)).

    No phase's evidence is below FLOOR times the row's highest.
    """

    logits: OnDevice
    offsets: np.ndarray
    temper: np.ndarray
    bounds: np.ndarray
    chain: Chain
    earlier: OnDevice | None = None


class Filter(NamedTuple):
    """-> (k, N) float64: the forward pass alone."""

    smooth: Smooth


class Moments(NamedTuple):
    """-> ``Spreads``. A value further than TRIM_SPREADS standard deviations from its phase's mean is left out of the
    variance, in each of TRIM_ROUNDS rounds.
    """

    values: OnDevice
    labels: OnDevice
    n_phases: int


# Of those that are written for one member, the ones whose answer is a single host array.
ON_THE_HOST = (CountBlocks, BlockSquares, Scatter)
