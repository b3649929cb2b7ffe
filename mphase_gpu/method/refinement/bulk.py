"""Where the bulk of the fitted rows ends, and how wide each phase is. Beyond that edge too few rows hold the evidence
in place, and ``Tails`` holds it by the widths.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.numpy.balls import ball_evidence, membership
from ...backends.requests import BallEvidence, Membership
from ..paper.balls import Balls
from .algebra import diagonal, turned
from .basis import Basis

_BULK = 0.975  # of the rows; by 0.995 the evidence of daily returns has often turned
_LEAST_EDGE = 0.4  # about the upper quartile's distance, for rows that are nearly all one value
_USUAL_EDGE = 1.0  # for a model that kept no rows: 97% of daily returns lie within it, and 99% of Gaussian rows
_TAIL = 0.05  # of the rows, from which the tail index is measured
_TRIM = 2.0  # edges; a further point counts as if it lay there


@dataclass
class Bulk:
    edge: np.ndarray  # a distance in the basis's whitened coordinates
    whitenings: np.ndarray  # (k, D, D) float32: from those coordinates to each phase's own standard deviations
    tail_index: np.ndarray  # a, where the share of a phase's rows beyond r falls as r^-a; infinite if unknown


def _whitened(basis: Basis, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    white = basis.axes[:, : points.shape[1]] @ (points - basis.center[:, :, None])
    return white, np.sqrt((white * white).sum(axis=1, keepdims=True)) + 1e-30


def _edge(distances: np.ndarray, scores: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """A rare phase may lie wholly outside the others, so the edge also reaches the nearest quarter of each phase."""
    is_home = scores == scores.max(axis=1, keepdims=True)
    counts, ordered = is_home.sum(axis=2), np.sort(np.where(is_home, distances, np.inf))
    homes = np.where(counts > 1, np.take_along_axis(ordered, counts[:, :, None] // 4, 2)[..., 0], 0)
    return np.maximum(np.maximum(homes.max(axis=1), least), _LEAST_EDGE).astype(np.float64)


def _whitenings(white: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the covariances of ``white`` (members, D, M) under ``weights`` (members, k, M).

    A phase of few points leans on the others.
    """
    n_dims, weights = white.shape[1], (weights + 1e-9) / (weights + 1e-9).sum(axis=2, keepdims=True)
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
    place = int((1 - _TAIL) * logs.shape[2])
    tail = np.partition((logs - typical @ probabilities)[:, 0], place)[:, place:]
    return (tail.shape[1] - 1) / ((tail - tail[:, :1]).sum(axis=1, dtype=np.float64) + 1e-9)


def bulk_of_rows(basis: Basis, points: np.ndarray, probabilities: np.ndarray) -> Bulk:
    """From a sample of the fitted ``points`` (members, D, M), and their ``probabilities`` (members, k, M)."""
    (white, distances), place = _whitened(basis, points), int(_BULK * points.shape[2])
    edge = _edge(distances, probabilities, np.partition(distances[:, 0], place)[:, place])
    trimmed = white * np.minimum(_TRIM * edge[:, None, None].astype(np.float32) / distances, 1)
    return Bulk(edge, _whitenings(trimmed, probabilities), _tail_index(distances, probabilities))


def bulk_of_balls(basis: Basis, weights: np.ndarray, balls: Balls, ratios: np.ndarray, ball_weight: float) -> Bulk:
    """For one model that kept no rows: its balls' centres stand in for them, and its evidence for their phases."""

    def logits(points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, np.float32)
        bits = membership(Membership(points[0], balls.centers[0], balls.radii[0]))
        return weights @ basis.of_sample(points) + ball_weight * ball_evidence(
            BallEvidence(bits, np.array(points.shape[2]), ratios[0])
        )

    centers, center = turned(balls.centers), basis.center[:, :, None]
    white, distances = _whitened(basis, centers)
    edge = _edge(distances, logits(centers), _USUAL_EDGE)
    share = np.minimum(edge / distances, 1)
    at_edge = logits(center + (centers - center) * share).astype(np.float64)
    odds = np.exp(at_edge - at_edge.max(axis=1, keepdims=True))
    return Bulk(edge, _whitenings(white * share, odds / odds.sum(axis=1, keepdims=True)), edge * np.inf)
