"""Weighted k-means on the rows of the emission matrix, which is never built.

A column has two values, so a centroid is the share of its rows in each ball's dense state, and a row's
distance is a base cost plus a jump for each ball that is dense there. A member is one start on a series.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.groups import Ragged, take, where
from ...backends.protocol import Backend
from ...backends.records import Emissions, OnDevice
from ...backends.requests import Assign, Contingency, DenseAt
from ..rows.sampling import Draws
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


@dataclass
class Clusters:
    series: np.ndarray
    shares: np.ndarray  # (k, V): the centroids
    weights: np.ndarray  # (V,)
    labels: OnDevice  # (N,) int16
    scatter: np.ndarray  # between the phases, with no weights, so that starts can be compared
    unrest: np.ndarray  # how far the last step moved


def cluster(
    backend: Backend, emissions: Emissions, n_phases: int, rule: str, learning_rate: float, effort: Effort, draws: Draws
) -> Clusters:
    """The best start of each series."""
    found, n_rows, n_starts = emissions.found, emissions.n_rows[:, None], effort.starts * max(1, n_phases - 1)
    sparse, dense = state_rates(found, n_rows)
    contrast, series = (dense - sparse) ** 2, np.arange(len(n_rows)).repeat(n_starts)
    rows = (draws.generator("clusters", n_phases).random(n_starts * n_phases) * n_rows).astype(np.int64)
    seeds = backend.run(DenseAt(found, rows)).reshape(len(series), n_phases, -1)
    # Full-length seeds differ in norm by chance, and the shorter would take nearly every row.
    shares = (found.dense_rows / n_rows)[series, None] + 0.1 * (seeds - seeds.mean(axis=1, keepdims=True))

    def step(now: Clusters) -> Clusters:
        shares, scale = now.shares, (now.weights * contrast[now.series])[:, None] * _FIXED_POINT
        base, jump = (scale * shares * shares).astype(np.int64).sum(axis=2), (scale * (1 - 2 * shares)).astype(np.int64)
        assigned = backend.run(Assign(take(emissions, now.series), base, jump))
        sizes = assigned.sizes[:, :, None]
        moved = np.where(sizes > 0, assigned.in_dense / np.maximum(sizes, 1) - shares, 0.0)
        change = learning_rate * (target_weights(rule, assigned) - now.weights)
        scatter = ((assigned.in_dense * (shares + moved)).sum(axis=1) * contrast[now.series]).sum(axis=1)
        unrest = np.maximum(np.abs(moved).max(axis=(1, 2)), np.abs(change).sum(axis=1))
        return Clusters(now.series, shares + moved, now.weights + change, assigned.labels, scatter, unrest)

    weights = np.full(shares[:, 0].shape, 1 / contrast.shape[1])
    clusters = step(Clusters(series, shares, weights, None, series, series))
    for _ in range(effort.steps - 1):
        if not (moving := clusters.unrest >= effort.tolerance).any():
            break
        clusters = where(moving, step, clusters)
    return take(clusters, clusters.scatter.reshape(-1, n_starts).argmax(axis=1) + np.arange(0, len(series), n_starts))


def weights_for(backend: Backend, emissions: Emissions, labels: Ragged, n_phases: int, rule: str) -> np.ndarray:
    """(members, V): the weights that the rule settles on if the labels stay as given."""
    return target_weights(rule, backend.run(Contingency(emissions.bits, labels, n_phases, emissions.found)))
