"""How much each column tells the phases apart."""

from __future__ import annotations

import numpy as np

from ..backends.groups import Ragged, stacked
from ..backends.protocol import Backend
from .fit import Fit

_SHUFFLES = 3


def column_importances(backend: Backend, fit: Fit) -> np.ndarray:
    """Permutation importance, summing to one: the mean squared Hellinger distance by which a row's own probabilities
    move when a column, with its lags, is taken from another row. ``backend`` is on the host.
    """
    assert fit.model
    n_columns = len(fit.scaler.mean)
    evidence = stacked([fit.model.evidence])
    points = np.asarray(fit.balls.centers.T if fit.sample is None else fit.sample, np.float32)

    def roots(given: np.ndarray) -> np.ndarray:
        assert fit.model
        one_series = Ragged.of([np.ascontiguousarray(given)])
        logits = evidence.with_past(
            backend, one_series, evidence.plain_logits(backend, evidence.describe(backend, one_series))
        )[0]
        joint = np.exp(logits - logits.max(axis=0), dtype=np.float64) * fit.model.chain.initial[:, None]
        return np.sqrt(joint / joint.sum(axis=0))

    moved = np.zeros(n_columns)
    points = np.tile(points, _SHUFFLES)
    if n_columns > 1 and fit.n_phases > 1:
        before = roots(points)
        others = np.random.default_rng(0).permutation(points, axis=1)
        for column in range(n_columns):
            is_swapped = np.arange(len(points))[:, None] % n_columns == column
            moved[column] = ((roots(np.where(is_swapped, others, points)) - before) ** 2).sum()
    return moved / moved.sum() if moved.any() else np.full(n_columns, 1 / n_columns)
