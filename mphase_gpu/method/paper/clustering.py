"""Weighted k-means on the rows of the emission matrix, which is never built.

A column has two values, so a centroid is the share of its rows in each ball's dense state, and a row's
distance is a base cost plus a jump for each ball that is dense there. All starts advance together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array, Emissions
from ...backends.requests import Assign, DenseAt, Tally
from .hfs import state_rates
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
    weights: np.ndarray  # (V,)
    converged: bool


def cluster(
    emissions: Emissions, n_phases: int, rule: str, learning_rate: float, effort: Effort, rng: np.random.Generator
) -> Steps[Clusters]:
    found, n_rows = emissions.found, emissions.n_rows
    sparse, dense = state_rates(found, n_rows)
    contrast = (dense - sparse) ** 2
    n_starts = effort.starts * max(1, n_phases - 1)
    seeds = (yield DenseAt(found, rng.integers(n_rows, size=n_starts * n_phases))).reshape(n_starts, n_phases, -1)
    # Full-length seeds differ in norm by chance, and the shorter would take nearly every row.
    shares = found.dense_rows / n_rows + 0.1 * (seeds - seeds.mean(axis=1, keepdims=True))
    weights = np.full((n_starts, len(contrast)), 1 / len(contrast))

    for _ in range(effort.steps):
        scale = (weights * contrast)[:, None, :] * _FIXED_POINT
        base = (scale * shares * shares).astype(np.int64).sum(axis=2)
        step = yield Assign(emissions, base, (scale * (1 - 2 * shares)).astype(np.int64))
        sizes = step.sizes[:, :, None]
        moved = np.where(sizes > 0, step.in_dense / np.maximum(sizes, 1) - shares, 0.0)
        change = learning_rate * (target_weights(rule, step) - weights)
        shares, weights = shares + moved, weights + change
        unrest = np.maximum(np.abs(moved).max(axis=(1, 2)), np.abs(change).sum(axis=1))
        if unrest.max() < effort.tolerance:
            break
    # Weights differ between starts, so starts are compared by their unweighted between-phase scatter.
    best = int((step.in_dense * shares * contrast).sum(axis=(1, 2)).argmax())
    return Clusters(step.labels[best], weights[best], bool(unrest[best] < 10 * effort.tolerance))


def weights_for(emissions: Emissions, labels: Array, n_phases: int, rule: str) -> Steps[np.ndarray]:
    """The weights that the rule settles on if the labels stay as given."""
    return target_weights(rule, (yield Tally(emissions.bits, labels, n_phases, emissions.found)))[0]
