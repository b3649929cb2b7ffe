"""Balls, and sums over them."""

from __future__ import annotations

import numpy as np

from ..records import PRIOR_BALLS, Grown, words_for
from ..requests import SCALES, BallEvidence, CountBlocks, GrowBalls, Membership
from .bits import pack, set_rows


def _distances(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """(N,) from one centre, or (V, N) from several."""
    total = np.square(points[0] - centers[..., 0, None])
    for column in range(1, len(points)):
        difference = points[column] - centers[..., column, None]
        total += np.square(difference, out=difference)
    return total


def grow_balls(request: GrowBalls) -> Grown:
    points, centers, size, sample, steps, _ = request._replace(seeds=request.seeds.copy())
    for _ in range(steps):
        nearest = _distances(sample, centers).argmin(axis=0)
        counts = np.bincount(nearest, minlength=len(centers))
        sums = np.stack([np.bincount(nearest, column, len(centers)) for column in sample], axis=1)
        centers[counts > 0] = sums[counts > 0] / counts[counts > 0, None]
    radii = np.empty(len(centers), np.float32)
    bits = np.empty((len(centers), words_for(points.shape[1])), np.uint64)
    for ball, center in enumerate(centers):
        distances = _distances(points, center)
        radii[ball] = np.partition(distances, size - 1)[size - 1]
        bits[ball] = pack(distances <= radii[ball])
    return Grown(centers, radii, bits)


def membership(request: Membership) -> np.ndarray:
    points, centers, radii = request
    group = max(1, (1 << 16) // max(points.shape[1], 1))
    spans = (slice(first, first + group) for first in range(0, len(centers), group))
    return np.concatenate([pack(_distances(points, centers[span]) <= radii[span, None]) for span in spans])


def count_blocks(request: CountBlocks) -> np.ndarray:
    bits, n_words, sampled, n_sampled, levels = request
    within = np.bitwise_count(bits.take(sampled[:n_sampled], axis=1).view(np.uint8)).reshape(len(bits), -1, 8)
    by_member = []
    for counts, n_levels in ((within, 3), (np.bitwise_count(bits[:, None, :n_words]), levels)):
        counts = counts.astype(np.int64)
        for _ in range(n_levels):
            first, second = counts[..., :-1], counts[..., 1:]
            by_member.append(
                [each.sum(axis=(1, 2)) for each in (first * second, first + second, counts, counts * counts)]
            )
            counts = counts[..., 1::2] + counts[..., :-1:2]
    return np.pad(np.transpose(by_member, (2, 0, 1)), ((0, 0), (0, SCALES - len(by_member)), (0, 0)))


def ball_evidence(request: BallEvidence) -> np.ndarray:
    bits, n_rows, ratios, labels, own_by_ball, own_by_phase = request
    table = np.column_stack([ratios, np.zeros(len(bits)) if own_by_ball is None else own_by_ball, np.ones(len(bits))])
    sums = np.zeros((n_rows, table.shape[1]), np.float32)
    for words, values in zip(bits, table.astype(np.float32), strict=True):
        sums[set_rows(words)] += values
    lines = np.ascontiguousarray(sums.T[:-2])
    for phase, factor in enumerate(() if own_by_phase is None else own_by_phase.tolist()):
        lines[phase] -= (labels == phase) * sums[:, -2] * factor
    return np.log((np.maximum(lines, 0) + PRIOR_BALLS) / (sums[:, -1] + PRIOR_BALLS))
