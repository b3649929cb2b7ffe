"""Fits that are held to their start.

Where rows wander slowly, or each column has eras of its own, the likeliest phases are a few long stretches that never
recur. Pinning a few rows to a start that does recur keeps refinement from sliding there.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import svds

from ...backends.groups import Ragged
from ...backends.records import Array
from ..rows.sampling import Draws
from .guided import PINNED
from .run import Problem, Runs, converge, start_runs
from .starts import kmeans

PINNED_EVERY = 25  # rows
_CLIPPED = 3.0  # standard deviations
_SAMPLE = 1024
MANY_COLUMNS, _FEW_SWITCHES = 5, 4
_LEAST_LEAD, _LEAST_SHARED = 1.5, 1.8  # the factor's variance: over the next one's, and in columns
_FARTHEST = 10.0  # standard deviations of a column in the factor


def level_labels(problem: Problem, series: int, n_phases: int, draws: Draws) -> Array:
    """(N,) by k-means on the clipped, standardised rows themselves."""
    xp = problem.backend.xp
    sample = problem.backend.to_host(problem.design.points[series]).astype(np.float64)
    mean = sample.mean(axis=1, keepdims=True)
    spread = sample.std(axis=1, keepdims=True) + 1e-12
    low, high = mean - _CLIPPED * spread, mean + _CLIPPED * spread
    sample = sample.clip(low, high)[:, :: sample.shape[1] // _SAMPLE + 1]
    mean = sample.mean(axis=1, keepdims=True)
    spread = sample.std(axis=1, keepdims=True) + 1e-12
    # The starts of several seeds, since one poor k-means would be held to.
    centers = kmeans(((sample - mean) / spread)[None], n_phases, draws, effort=6)[0]
    clipped = xp.minimum(xp.maximum(problem.design.all_points[series], xp.asarray(low)), xp.asarray(high))
    scaled = (clipped - xp.asarray(mean)) / xp.asarray(spread)
    distances = xp.stack([((scaled - xp.asarray(center[:, None])) ** 2).sum(axis=0) for center in centers])
    return xp.argmax(-distances, axis=0).astype(np.int16)


def anchored(problem: Problem, series: int, labels: Array, n_phases: int) -> Runs:
    """One series' run from ``labels`` (N,), of which one in every few stays as it is."""
    xp = problem.backend.xp
    is_pinned = xp.arange(len(labels)) % PINNED_EVERY == PINNED_EVERY // 2
    pins = (PINNED * (is_pinned & (labels != xp.arange(n_phases)[:, None]))).astype(np.float32)
    pinned = replace(problem, pins=pins)
    return converge(pinned, start_runs(pinned, np.array([series]), Ragged.of([labels]), n_phases, smooth_only=True))


def common_factor(problem: Problem, points: Ragged, series: int) -> Array | None:
    """(N,): the rows along their first principal axis, if many columns share it and no other comes near."""
    backend = problem.backend
    xp = problem.backend.xp
    alone = np.array([series])
    sample = backend.stack(problem.design.sampled(backend, alone, points[alone]))[0].astype(np.float64)
    centered = sample - (mean := sample.mean(axis=1, keepdims=True))
    spread = centered.std(axis=1, keepdims=True) + 1e-12
    values, axes = svds((centered / spread).clip(-_CLIPPED, _CLIPPED), 2, v0=np.ones(min(sample.shape)))[1::-1]
    if not values[1] ** 2 > max(_LEAST_LEAD * values[0] ** 2, _LEAST_SHARED * sample.shape[1]):
        return None
    scaled = (points[series] - xp.asarray(mean.astype(np.float32))) / xp.asarray(spread.astype(np.float32))
    return (xp.asarray(axes[:, 1:].astype(np.float32)) * xp.minimum(xp.maximum(scaled, -_FARTHEST), _FARTHEST)).sum(
        axis=0
    )


def era_share(labels: np.ndarray) -> float:
    """The share of the labels' variation that a single date explains."""
    centered = labels - labels.mean()
    before = np.arange(1, len(labels))
    explained = np.cumsum(centered)[:-1] ** 2 * len(labels) / (before * (len(labels) - before))
    return float(explained.max() / max(centered @ centered, 1e-9))


def recur_more(labels: np.ndarray, than: np.ndarray) -> bool:
    """Whether ``labels`` switch far more often; or often enough, and are clearly less like two eras."""
    switches, other = (np.count_nonzero(np.diff(each)) for each in (labels, than))
    return bool(
        switches > _FEW_SWITCHES
        and (switches > _FEW_SWITCHES + 1.5 * other or era_share(than) > era_share(labels) + 0.1)
    )
