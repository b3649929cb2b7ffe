"""The bulk of a model that kept no rows. ``FindBulk`` finds that of any other."""

from __future__ import annotations

import numpy as np

from ...backends.algebra import turned
from ...backends.numpy.balls import ball_evidence, membership
from ...backends.numpy.bulk import edge_of, whitened, whitenings
from ...backends.records import Bulk
from ...backends.requests import BallEvidence, Membership
from ..paper.balls import Balls
from .basis import Basis

_USUAL_EDGE = 1.0  # 97% of daily returns lie within it, and 99% of Gaussian rows


def bulk_of_balls(basis: Basis, weights: np.ndarray, balls: Balls, ratios: np.ndarray, ball_weight: float) -> Bulk:
    """The bulk of one model. Its balls' centres stand in for them, and its evidence for their phases."""

    def logits(points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, np.float32)
        bits = membership(Membership(points[0], balls.centers[0], balls.radii[0]))
        return weights @ basis.of_sample(points) + ball_weight * ball_evidence(
            BallEvidence(bits, np.array(points.shape[2]), ratios[0])
        )

    centers = turned(balls.centers)
    center = basis.center[:, :, None]
    white, distances = whitened(centers, basis.center, basis.axes[:, : centers.shape[1]])
    edge = edge_of(distances, logits(centers), _USUAL_EDGE)
    share = np.minimum(edge / distances, 1)
    at_edge = logits(center + (centers - center) * share).astype(np.float64)
    odds = np.exp(at_edge - at_edge.max(axis=1, keepdims=True))
    return Bulk(edge, whitenings(white * share, odds / odds.sum(axis=1, keepdims=True)), edge * np.inf)
