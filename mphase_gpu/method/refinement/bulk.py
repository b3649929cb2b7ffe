"""Where the bulk of the fitted rows ends. Beyond that edge no rows hold the evidence in place, and ``Tails`` does."""

from __future__ import annotations

import numpy as np

from ...backends.numpy.lines import features
from .basis import Basis

_BULK = 0.975  # of the rows; at 0.995 the evidence of daily returns has often turned already
_LEAST_EDGE = 0.4  # about the upper quartile's distance, for rows that are nearly all one value
_USUAL_EDGE = 1.0  # for a model that kept no rows: 97% of daily returns lie within it, and 99% of Gaussian rows


def bulk_edge(basis: Basis, weights: np.ndarray, points: np.ndarray, are_rows: bool = True) -> float:
    """A whitened distance, from a sample of ``points`` (D, M): fitted rows, or else the balls' centres.

    A rare phase may lie wholly outside the others, so the edge also reaches into the points that favour each phase.
    """
    lines = features(basis.features(np.ascontiguousarray(points, np.float32)))
    distances = np.sqrt(np.maximum(1 / np.square(lines[1], dtype=np.float64) - 1, 0))
    order = np.argsort(distances)
    distances, favoured = distances[order], (weights @ lines).argmax(axis=0)[order]
    homes = (distances[favoured == phase] for phase in range(len(weights)))
    bulk = distances[int(_BULK * len(distances))] if are_rows else _USUAL_EDGE
    return float(max(_LEAST_EDGE, bulk, *(home[len(home) // 4] for home in homes if len(home) > 1)))
