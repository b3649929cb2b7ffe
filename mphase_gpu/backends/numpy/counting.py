"""What follows from the balls' counts by phase. Both CPU backends count in their own way, and share this."""

from __future__ import annotations

import numpy as np

from ..algebra import turned
from ..groups import Ragged
from ..protocol import Backend
from ..records import FIXED_POINT, Centroids, Judged, Reclustered
from ..requests import (
    SCALES,
    ArgMax,
    Assign,
    BallEvidence,
    Contingency,
    JudgeBalls,
    PoolBlocks,
    Recluster,
    WeighBalls,
)
from .weighting import target_weights


def pool_blocks(backend: Backend, request: PoolBlocks) -> np.ndarray:
    products, pairs, events, squares = np.moveaxis(backend.run(request.counted), 3, 0)
    totals = events[:, :, np.where(np.arange(SCALES) < 3, 0, 3)].astype(np.float64)
    terms = products, squares, totals * pairs, totals * events, totals * totals
    return np.stack([term.sum(axis=1) for term in terms], axis=2)


def recluster(backend: Backend, request: Recluster) -> Reclustered:
    shares = request.now.shares.stack()
    weights = request.now.weights.stack()
    contrast = request.contrast.stack()
    scale = (weights * contrast)[:, None] * FIXED_POINT
    base = (scale * shares * shares).astype(np.int64).sum(axis=2)
    jump = (scale * (1 - 2 * shares)).astype(np.int64)
    assigned = backend.run(Assign(request.emissions, base, jump))
    sizes = assigned.sizes[:, :, None]
    moved = np.where(sizes > 0, assigned.in_dense / np.maximum(sizes, 1) - shares, 0.0)
    change = request.learning_rate * (target_weights(request.rule, assigned) - weights)
    return Reclustered(
        centroids=Centroids(Ragged.of_stack(shares + moved), Ragged.of_stack(weights + change)),
        labels=assigned.labels,
        scatter=((assigned.in_dense * (shares + moved)).sum(axis=1) * contrast).sum(axis=1),
        unrest=np.maximum(np.abs(moved).max(axis=(1, 2)), np.abs(change).sum(axis=1)),
    )


def weigh_balls(backend: Backend, request: WeighBalls) -> np.ndarray:
    return target_weights(request.rule, backend.run(request.counted))


def judge_balls(backend: Backend, request: JudgeBalls) -> Judged:
    bits, n_phases = request.bits, request.probabilities.height
    labels = backend.run(ArgMax(request.probabilities))
    table = backend.run(Contingency(bits, labels, n_phases))
    shares = (table.sizes + 1) / (labels.widths[:, None] + n_phases)
    of_one_row = 1 / (table.in_ball.sum(axis=1) + 1)
    ratios = np.ascontiguousarray((turned(table.in_ball) / shares[:, None] + 1) * of_one_row[:, :, None], np.float32)
    evidence = backend.run(BallEvidence(bits, labels.widths, ratios, labels, of_one_row, 1 / shares))
    return Judged(evidence, Ragged.of_stack(ratios))
