"""The hot operations, each as what one series asks of a backend. A backend serves many of one kind at once.

``Array`` is on the device, and ``np.ndarray`` on the host. Lines are (count, N) float32 and C-contiguous. No
request changes what it is given, so one that ran out of memory can be served again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .records import Array, Chain, Emissions, Events, RowEvidence, Segmentation


class Place(NamedTuple):
    """-> the rows, on the device."""

    rows: Array


class Survey(NamedTuple):
    """-> ``Surveyed``."""

    rows: Array
    moments: bool = True


class Scale(NamedTuple):
    """-> lines of (row - mean) * weight. Centring comes before the cast, or a large offset would eat the digits."""

    rows: Array
    mean: np.ndarray
    weight: np.ndarray


class Gather(NamedTuple):
    """-> ``lines[..., rows]`` on the host."""

    lines: Array
    rows: np.ndarray


class GrowBalls(NamedTuple):
    """-> the centres after ``steps`` Lloyd steps on ``sample``; each one's squared distance to its ``size``-th
    nearest point; and the membership bits.

    A squared distance is summed in float32, in column order and with no fused multiply-add, so that every
    backend puts the same rows in a ball.
    """

    points: Array
    seeds: np.ndarray  # (V, D)
    size: int
    sample: np.ndarray | None = None  # (D, rows)
    steps: int = 0


class CountBlocks(NamedTuple):
    """-> (V, 3 + levels, 4) int64. Of the events a and b in neighbouring blocks: the sums of ab and of a + b;
    and of the events c in any block, the sums of c and c².

    Blocks are of 8, 16 and 32 rows within the ``sampled`` words, and then of 1, 2, 4, ... whole words.
    """

    bits: Array
    n_words: int
    sampled: np.ndarray
    levels: int


class Segment(NamedTuple):
    """-> ``Segmentation``: the exact HFS optimum of every ball."""

    events: Events


class DenseAt(NamedTuple):
    """-> (rows, V) bool on the host."""

    found: Segmentation
    rows: np.ndarray


class Assign(NamedTuple):
    """-> ``Assignment``: each row gets the first phase of least ``base`` plus ``jump`` over its dense balls.

    Costs are int64, so that running sums are exact in any order.
    """

    emissions: Emissions
    base: np.ndarray  # (R, k)
    jump: np.ndarray  # (R, k, V)


class Membership(NamedTuple):
    """-> (V, words) uint64: the points within each radius, ties included."""

    points: Array
    centers: np.ndarray
    radii: np.ndarray


class Features(NamedTuple):
    """-> lines: one; the pull toward the centre; the pulled coordinates; and products of two earlier lines.

    They may stay unbuilt, so only their ``shape`` can be read, and ``Gather``, ``Pyramid`` and ``Logits`` take them.
    """

    points: Array
    center: np.ndarray
    axes: np.ndarray
    products: np.ndarray


class Pyramid(NamedTuple):
    """-> lines of centred, whitened block means at every scale, side by side; and for each scale but the first,
    the sums of one line's block times another's block before it, on the host.
    """

    lines: Array
    whitening: np.ndarray
    width: int  # rows in a block of the first scale
    counts: list[int]  # blocks at each scale; two blocks add up to sqrt(2) of the next


class LabelBlocks(NamedTuple):
    """-> (N,) int16: for each block, the phase of least ``bias`` - ``weights`` @ (it + half of each neighbour)."""

    pyramid: Array
    blocks: range
    width: int
    n_rows: int
    weights: np.ndarray
    bias: np.ndarray


class Relabel(NamedTuple):
    """-> ``numbers[labels]``."""

    labels: Array
    numbers: np.ndarray


class Start(NamedTuple):
    """-> lines of 0 and 1; their sums; (k, k) counts of the labels ``stride`` rows apart; ``labels[rows]``."""

    labels: Array
    n_phases: int
    stride: int
    rows: np.ndarray


class Top(NamedTuple):
    """-> (N,) int16: the first likeliest phase, and -1 where ``missing``."""

    probabilities: Array
    missing: Array | None = None


class Tally(NamedTuple):
    """-> ``Assignment`` of one labelling. Without ``found``, ``in_dense`` is zero."""

    bits: Array
    labels: Array
    n_phases: int
    found: Segmentation | None = None


class BallEvidence(NamedTuple):
    """-> lines: the log mean of ``ratios`` over the balls that hold a row, and PRIOR_BALLS more of ratio 1.

    With ``labels``, the sum for a row's own phase loses ``own_by_ball`` of each ball times its ``own_by_phase``.
    """

    bits: Array
    n_rows: int
    ratios: np.ndarray  # (V, k)
    labels: Array | None = None
    own_by_ball: np.ndarray | None = None
    own_by_phase: np.ndarray | None = None


class Logits(NamedTuple):
    """-> lines: ``weights @ features + ball_weight * balls``. No row's bits depend on the other rows."""

    features: Array
    weights: np.ndarray
    balls: Array | None
    ball_weight: float


class Tails(NamedTuple):
    """-> ``logits``, but no point beyond the edge favours a narrower phase by lying further out.

    At the angle t = atan(whitened distance), a feature of degree p is its value at infinity times sin(t)^p, or for
    p < 0 it is cos(t)^-p. So one point's features give the logits L(t) along its whole ray. Phases are ordered by
    their width along the ray, and the lead of each over the next narrower becomes its running maximum from the edge
    outward, up to ``ceiling`` or its value at the edge. As that may leave a crash undecided, a phase in which the edge
    is z standard deviations away also loses RAY_GAIN * z * max(1 - RAY_FAR * edge / distance, 0), until a lead reaches
    ``fill``. The balls' evidence stays as it is at the edge.
    """

    logits: Array
    points: Array
    features: Array
    evidence: RowEvidence


class Regress(NamedTuple):
    """-> ``Regressed``: how the softmax of ``logits`` fits ``targets``. The first phase's weights are zero."""

    logits: Logits
    targets: Array
    gradient: bool
    rows: np.ndarray | None = None


class Echo(NamedTuple):
    """-> of the lines ``mix`` @ (log_fitted, probabilities): the summed squares of their sums over whole blocks
    of ``width`` rows, and of those rows themselves.
    """

    log_fitted: Array
    probabilities: Array
    mix: np.ndarray
    width: int


class Smooth(NamedTuple):
    """-> ``Smoothed``: the forward-backward pass over the evidence exp(temper * (logits - offsets)).

    No phase's evidence is below FLOOR times the row's highest.
    """

    logits: Array
    offsets: np.ndarray
    temper: float
    bounds: np.ndarray
    chain: Chain
    earlier: Array | None = None


class Filter(NamedTuple):
    """-> (k, N) float64: the forward pass alone."""

    smooth: Smooth


class Moments(NamedTuple):
    """-> on the host: each phase's rows (k,), and each line's variance within it (count, k).

    A value further than TRIM_SPREADS standard deviations from the mean is left out, in each of TRIM_ROUNDS rounds.
    """

    lines: Array
    labels: Array
    n_phases: int


# Earlier kinds are served first, so that a series that is behind catches up, and then shares launches again.
ORDER = (
    *(Place, Survey, Scale, Gather, GrowBalls, CountBlocks, Segment, DenseAt, Assign, Membership, Features, Pyramid),
    *(LabelBlocks, Relabel, Start, Top, Tally, BallEvidence, Regress, Echo, Logits, Tails, Smooth),
    *(Filter, Moments),
)
