"""Weighted k-means on the rows of the emission matrix, which is never built.

A column has two values, so a centroid is the share of its rows in each ball's dense state, and a row's
distance is a base cost plus a jump for each ball that is dense there. All starts advance together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.arrays import prefix_sums, sum_over_stretches
from ...backends.protocol import Backend
from ...backends.records import Array, Assignment, Events, Segmentation
from .hfs import list_switches, state_rates
from .weighting import target_weights

_FIXED_POINT = float(1 << 40)


@dataclass(frozen=True)
class Effort:
    starts: int
    steps: int
    tolerance: float  # on the share of rows that move, and on the weights' total change


THOROUGH = Effort(starts=4, steps=100, tolerance=1e-3)
ROUGH = Effort(starts=1, steps=4, tolerance=0.02)  # refinement will move the labels anyway


@dataclass(frozen=True)
class Clusters:
    labels: Array  # (N,) int16
    weights: Array  # (V,)
    converged: bool


def _seed_shares(xp: Any, found: Segmentation, rows: np.ndarray) -> Array:
    """(R, k, V): the dense states at the given rows."""
    at = xp.asarray(rows.ravel())[:, None]
    seed, stretch = xp.nonzero((found.start <= at) & (at < found.stop))
    shares = xp.zeros((rows.size, len(found.loss)))
    shares[seed, found.ball[stretch]] = 1.0
    return shares.reshape(*rows.shape, -1)


def cluster(
    backend: Backend,
    found: Segmentation,
    events: Events,
    n_phases: int,
    rule: str,
    learning_rate: float,
    effort: Effort,
    rng: np.random.Generator,
) -> Clusters:
    xp, bits, n_rows = backend.xp, events.bits, events.n_rows
    switches = list_switches(xp, found, n_rows)
    sparse, dense = state_rates(xp, found, n_rows)
    contrast = (dense - sparse) ** 2
    n_starts = effort.starts * max(1, n_phases - 1)
    seeds = _seed_shares(xp, found, rng.integers(n_rows, size=(n_starts, n_phases)))
    # Full-length seeds differ in norm by chance, and the shorter would take nearly every row.
    shares = found.dense_rows / n_rows + 0.1 * (seeds - seeds.mean(axis=1, keepdims=True))
    weights = xp.full((n_starts, len(contrast)), 1 / len(contrast))

    for _ in range(effort.steps):
        scale = (weights * contrast)[:, None, :] * _FIXED_POINT
        base = (scale * shares * shares).astype(xp.int64).sum(axis=2)
        step = backend.assign(switches, bits, base, (scale * (1 - 2 * shares)).astype(xp.int64))
        sizes = step.sizes[:, :, None]
        moved = xp.where(sizes > 0, step.in_dense / xp.maximum(sizes, 1) - shares, 0.0)
        change = learning_rate * (target_weights(xp, rule, step) - weights)
        shares, weights = shares + moved, weights + change
        # Weights differ between starts, so starts are compared by their unweighted between-phase scatter.
        best = int(xp.argmax((step.in_dense * shares * contrast).sum(axis=(1, 2))))
        unrest = xp.maximum(xp.abs(moved).max(axis=(1, 2)), xp.abs(change).sum(axis=1))
        if float(unrest.max()) < effort.tolerance:
            break
    return Clusters(step.labels[best], weights[best], float(unrest[best]) < 10 * effort.tolerance)


def weights_for(backend: Backend, found: Segmentation, bits: Array, labels: Array, n_phases: int, rule: str) -> Array:
    """The weights that the rule settles on if the labels stay as given."""
    xp = backend.xp
    before = prefix_sums(xp, labels == xp.arange(n_phases, dtype=xp.int16)[None, :, None])
    in_dense = sum_over_stretches(xp, before, found.start, found.stop, found)
    in_ball = backend.count_in_balls(bits, labels[None], n_phases)
    return target_weights(xp, rule, Assignment(labels[None], before[:, :, -1], in_dense, in_ball))[0]
