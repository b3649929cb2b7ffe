"""Making labels, and counting by them."""

from __future__ import annotations

import numpy as np

from ..records import TRIM_ROUNDS, TRIM_SPREADS, Array, Assignment, Segmentation, Spreads, Started
from ..requests import ArgMax, Assign, Contingency, LabelBlocks, Moments, Relabel, SeedShares, Start, Switches
from .bits import pack


def _prefix_sums(values: np.ndarray) -> np.ndarray:
    """Integer sums of the first 0, 1, ... n entries along the last axis."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1), np.int64)
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


def _over_stretches(before: np.ndarray, start: Array, stop: Array, segmentation: Segmentation) -> np.ndarray:
    """(k, V): for each ball, ``before[:, stop] - before[:, start]`` summed over its stretches."""
    inside = before.take(stop, axis=1) - before.take(start, axis=1)
    return np.diff(
        _prefix_sums(inside).take(np.searchsorted(segmentation.ball, np.arange(len(segmentation.loss) + 1)), axis=1)
    )


def is_phase(labels: np.ndarray, n_phases: int) -> np.ndarray:
    """(k, N) bool."""
    return labels == np.arange(n_phases, dtype=np.int16)[:, None]


def _in_balls(bits: np.ndarray, labels: np.ndarray, n_phases: int) -> np.ndarray:
    return np.array(
        [np.bitwise_count(bits & mask).sum(axis=1, dtype=np.int64) for mask in pack(is_phase(labels, n_phases))]
    )


def switches(request: Switches) -> np.ndarray:
    segmentation = request.segmentation
    order = np.argsort(rows := np.concatenate([segmentation.start, segmentation.stop]))
    return np.array(
        [
            rows[order],
            segmentation.ball[order % max(len(segmentation.ball), 1)],
            np.where(order < len(segmentation.ball), 1, -1),
        ],
        np.int32,
    )


def seed_shares(request: SeedShares) -> np.ndarray:
    segmentation, rows, overall, lean = request
    dense = np.zeros((len(rows), len(overall)), bool)
    for line, row in zip(dense, rows.tolist(), strict=True):
        line[segmentation.ball[(segmentation.start <= row) & (row < segmentation.stop)]] = True
    return overall + lean * (dense - dense.mean(axis=0))


def assign(request: Assign) -> Assignment:
    emissions, base, jump = request
    rows, balls, signs = emissions.switches
    segmentation = emissions.segmentation
    n_phases = len(base)
    # Piece p is the rows between switches p - 1 and p, all with the same row of the emission matrix.
    edges = np.concatenate([[0], rows, [emissions.n_rows]])
    pieces = (_prefix_sums(jump.take(balls, axis=1) * signs) + base[:, None]).argmin(axis=0).astype(np.int16)
    labels = pieces.repeat(np.diff(edges))
    before = _prefix_sums(is_phase(pieces, n_phases) * np.diff(edges))
    in_dense = _over_stretches(
        before, np.searchsorted(edges, segmentation.start), np.searchsorted(edges, segmentation.stop), segmentation
    )
    return Assignment(labels, before[:, -1], in_dense, _in_balls(emissions.bits, labels, n_phases))


def contingency(request: Contingency) -> Assignment:
    bits, labels, n_phases, segmentation = request
    before = _prefix_sums(is_phase(labels, n_phases))
    in_ball = _in_balls(bits, labels, n_phases)
    in_dense = (
        _over_stretches(before, segmentation.start, segmentation.stop, segmentation)
        if segmentation
        else np.zeros_like(in_ball)
    )
    return Assignment(labels, before[:, -1], in_dense, in_ball)


def label_blocks(request: LabelBlocks) -> np.ndarray:
    pyramid, first, n_blocks, width, n_rows, weights, bias = request
    paths = weights.astype(np.float32) @ pyramid[:, first : first + n_blocks]
    padded = np.concatenate([paths[:, :1], paths, paths[:, -1:]], axis=1)
    labels = (bias[:, None] - paths - 0.5 * (padded[:, 2:] + padded[:, :-2])).argmin(axis=0).astype(np.int16)
    return np.concatenate([labels.repeat(width), labels[-1:].repeat(n_rows - width * len(labels))])


def relabel(request: Relabel) -> Array:
    return request.numbers.astype(np.int16).take(request.labels)


def start(request: Start) -> Started:
    labels, n_phases, stride = request
    member = is_phase(labels, n_phases)
    coarse = labels[::stride].astype(np.int64)
    pairs = np.bincount(coarse[:-1] * n_phases + coarse[1:], minlength=n_phases**2).reshape(n_phases, n_phases)
    sizes = np.array([np.count_nonzero(line) for line in member], np.float64)
    return Started(member.astype(np.float32), sizes, pairs.astype(np.float64))


def arg_max(request: ArgMax) -> np.ndarray:
    """``argmax`` along axis 0, which NumPy is slow at for a few long lines."""
    probabilities, missing = request
    labels = np.zeros(probabilities.shape[1], np.int16)
    highest = probabilities[0]
    for phase in range(1, len(probabilities)):
        labels = np.maximum(labels, (probabilities[phase] > highest) * np.int16(phase))
        highest = np.maximum(highest, probabilities[phase])
    return labels if missing is None else np.where(missing, np.int16(-1), labels)


def moments(request: Moments) -> Spreads:
    members = is_phase(request.labels, request.n_phases)
    variances = np.zeros((len(request.values), request.n_phases))
    for phase, member in enumerate(members):
        values = request.values[:, member].astype(np.float64)
        kept = np.ones((1, member.sum()), bool)
        for _ in range(TRIM_ROUNDS + 1):
            count = np.maximum(kept.sum(axis=1, keepdims=True), 1)
            squares = (values - (values * kept).sum(axis=1, keepdims=True) / count) ** 2
            variance = (squares * kept).sum(axis=1, keepdims=True) / count
            kept = squares <= TRIM_SPREADS**2 * variance
        variances[:, phase] = variance[:, 0]
    return Spreads(members.sum(axis=1), variances)
