"""Where the bulk of the fitted rows ends, and how wide each phase is. Beyond that edge too few rows hold the evidence
in place, and ``Tails`` holds it by the widths.
"""

from __future__ import annotations

import numpy as np

from ..algebra import diagonal, turned
from ..records import BULK, LEAST_EDGE, TAIL, TRIM_EDGES, Bulk
from ..requests import FindBulk


def whitened(points: np.ndarray, center: np.ndarray, whitening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points (members, D, M), and their lengths (members, 1, M)."""
    white = whitening @ (points - center[:, :, None])
    return white, np.sqrt((white * white).sum(axis=1, keepdims=True)) + 1e-30


def edge_of(distances: np.ndarray, scores: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """A rare phase may lie wholly outside the others, so the edge also reaches the nearest quarter of each phase."""
    is_home = scores == scores.max(axis=1, keepdims=True)
    counts = is_home.sum(axis=2)
    ordered = np.sort(np.where(is_home, distances, np.inf))
    homes = np.where(counts > 1, np.take_along_axis(ordered, counts[:, :, None] // 4, 2)[..., 0], 0)
    return np.maximum(np.maximum(homes.max(axis=1), least), LEAST_EDGE).astype(np.float64)


def whitenings(white: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The whitening matrices of the covariances of ``white`` (members, D, M) under ``weights`` (members, k, M).

    A phase of few points leans on the others.
    """
    n_dims = white.shape[1]
    weights = (weights + 1e-9) / (weights + 1e-9).sum(axis=2, keepdims=True)
    centered = white[:, None] - (weights @ turned(white))[..., None]
    covariances = ((centered * weights[:, :, None]) @ turned(centered)).astype(np.float64)
    leaning = (n_dims / (n_dims + 1 / (weights * weights).sum(axis=2)))[..., None, None]
    covariances += leaning * (covariances.mean(axis=1, keepdims=True) - covariances)
    ridge = (1e-8 + 1e-5 * diagonal(covariances).sum(axis=2))[..., None, None] * np.eye(n_dims)
    return np.linalg.inv(np.linalg.cholesky(covariances + ridge)).astype(np.float32)


def _tail_index(distances: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Hill's estimate, with each distance (members, 1, M) taken against the typical one of its phase."""
    logs = np.log(distances + 0.05)
    typical = (logs @ turned(probabilities)) / (probabilities.sum(axis=2)[:, None] + 1e-9)
    place = int((1 - TAIL) * logs.shape[2])
    tail = np.partition((logs - typical @ probabilities)[:, 0], place)[:, place:]
    return (tail.shape[1] - 1) / ((tail - tail[:, :1]).sum(axis=1, dtype=np.float64) + 1e-9)


def find_bulk(request: FindBulk) -> Bulk:
    points, probabilities = request.sample.stack(), request.probabilities.stack()
    white, distances = whitened(points, request.center, request.whitening)
    place = int(BULK * points.shape[2])
    edge = edge_of(distances, probabilities, np.partition(distances[:, 0], place)[:, place])
    trimmed = white * np.minimum(TRIM_EDGES * edge[:, None, None].astype(np.float32) / distances, 1)
    return Bulk(edge, whitenings(trimmed, probabilities), _tail_index(distances, probabilities))
