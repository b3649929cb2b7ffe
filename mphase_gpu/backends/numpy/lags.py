"""The dependence of a row on its past."""

from __future__ import annotations

import numpy as np

from ..records import Depended
from ..requests import Affine, Depend, Scatter
from .lines import ordered_dot


def affine(request: Affine) -> np.ndarray:
    matrix = request.matrix.astype(np.float32)
    return ordered_dot(matrix[:, :-1], request.points) + matrix[:, -1:]


def scatter(request: Scatter) -> np.ndarray:
    points, probabilities, row_weights = request
    whole = np.concatenate([points, np.ones_like(points[:1])])
    return np.array(
        [
            (whole * phase_weights) @ whole.T
            for phase_weights in (row_weights if probabilities is None else probabilities * row_weights)
        ],
        np.float64,
    )


def depend(request: Depend) -> Depended:
    points, given_past, alone, log_volume, freedom, logits, probabilities = request

    def stretch(matrices: np.ndarray) -> np.ndarray:
        return np.array([sum(affine(Affine(points, matrix)) ** 2, freedom) for matrix in matrices], np.float32)

    power = freedom + given_past.shape[1]
    with_past = stretch(given_past)
    factors = 0.5 * power * np.log(stretch(alone) / with_past) + log_volume.astype(np.float32)[:, None]
    cross = np.zeros((len(factors),) * 2) if probabilities is None else (factors @ probabilities.T).astype(np.float64)
    return Depended(factors if logits is None else logits + factors, power / with_past, cross)
