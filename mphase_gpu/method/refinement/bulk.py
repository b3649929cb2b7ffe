"""Where the bulk of the fitted rows ends, and how wide each phase is. Beyond that edge too few rows hold the evidence
in place, and ``Tails`` holds it by the widths.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.numpy.balls import ball_evidence, membership
from ...backends.numpy.lines import features
from ...backends.requests import BallEvidence, Membership
from ..paper.balls import Balls
from .basis import Basis

_BULK = 0.975  # of the rows; by 0.995 the evidence of daily returns has often turned
_LEAST_EDGE = 0.4  # about the upper quartile's distance, for rows that are nearly all one value
_USUAL_EDGE = 1.0  # for a model that kept no rows: 97% of daily returns lie within it, and 99% of Gaussian rows
_TRIM = 2.0  # edges; a further point counts as if it lay there


@dataclass(frozen=True)
class Bulk:
    edge: float  # a distance in the basis's whitened coordinates
    whitenings: np.ndarray  # (k, D, D) float32: from those coordinates to each phase's own standard deviations


def _whitened(basis: Basis, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    white = basis.axes[: len(points)].astype(np.float64) @ (points - basis.center[:, None])
    return white, np.sqrt((white * white).sum(axis=0)) + 1e-30


def _edge(distances: np.ndarray, phases: np.ndarray, least: float) -> float:
    """A rare phase may lie wholly outside the others, so the edge also reaches into each phase's points."""
    homes = (np.sort(distances[phases == phase]) for phase in range(phases.max() + 1))
    return float(max(_LEAST_EDGE, least, *(home[len(home) // 4] for home in homes if len(home) > 1)))


def _whitenings(white: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the covariances of ``white`` (D, M) under ``weights`` (k, M). A phase of few points leans on the others."""
    n_dims, weights = len(white), (weights + 1e-12) / (weights + 1e-12).sum(axis=1, keepdims=True)
    centered = white - (weights @ white.T)[:, :, None]
    covariances = (centered * weights[:, None]) @ centered.transpose(0, 2, 1)
    leaning = (n_dims / (n_dims + 1 / (weights * weights).sum(axis=1)))[:, None, None]
    pooled = covariances.mean(axis=0) + 1e-6 * np.eye(n_dims)
    return np.linalg.inv(np.linalg.cholesky((1 - leaning) * covariances + leaning * pooled)).astype(np.float32)


def bulk_of_rows(basis: Basis, points: np.ndarray, probabilities: np.ndarray) -> Bulk:
    """From a sample of the fitted ``points`` (D, M), and their ``probabilities`` (k, M)."""
    white, distances = _whitened(basis, points)
    edge = _edge(distances, probabilities.argmax(axis=0), np.sort(distances)[int(_BULK * len(distances))])
    return Bulk(edge, _whitenings(white * np.minimum(_TRIM * edge / distances, 1), probabilities.astype(np.float64)))


def bulk_of_balls(basis: Basis, weights: np.ndarray, balls: Balls, ratios: np.ndarray, ball_weight: float) -> Bulk:
    """For a model that kept no rows: its balls' centres stand in for them, and its evidence for their phases."""

    def logits(points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, np.float32)
        held = BallEvidence(membership(Membership(points, balls.centers, balls.radii)), points.shape[1], ratios)
        return weights @ features(basis.features(points)) + ball_weight * ball_evidence(held)

    (white, distances), center = _whitened(basis, balls.centers.T), basis.center[:, None]
    edge = _edge(distances, logits(balls.centers.T).argmax(axis=0), _USUAL_EDGE)
    share = np.minimum(edge / distances, 1)
    at_edge = logits(center + (balls.centers.T - center) * share).astype(np.float64)
    odds = np.exp(at_edge - at_edge.max(axis=0))
    return Bulk(edge, _whitenings(white * share, odds / odds.sum(axis=0)))
