"""The features of all rows, with what the regression needs to know about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array
from ..rows.sampling import steady_rows
from .basis import Basis, fit_basis

_SAMPLE = 1024  # rows that stand in for all where only curvature or scale is wanted


@dataclass(frozen=True)
class Design:
    basis: Basis
    features: Array  # (F, N) float32
    rows: Array  # the sampled rows
    sample: Array  # (E, sampled) float32: their effects
    to_effects: np.ndarray  # (E, F): effects have unit variance and are free of all simpler groups
    group: np.ndarray  # (E,): 0 for the intercept, then rising with complexity


def _effects(gram: np.ndarray, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Features that simpler ones already explain, as on discrete or duplicate columns, are dropped."""
    identity = np.eye(len(gram))
    effects, orthonormal, group = [identity[:1]], identity[:1], [0]
    for number, lines in enumerate(groups, start=1):
        residual = identity[lines] - gram[lines] @ orthonormal.T @ orthonormal
        covariance = residual @ gram @ residual.T
        variance = np.diag(covariance)
        kept = variance > 1e-5 * gram[lines, lines] + 1e-14
        if kept.any():
            spread = np.sqrt(variance[kept])
            effects.append(residual[kept] / spread[:, None])
            group += [number] * len(spread)
            directions = effects[-1]
            if len(spread) > 1:
                values, vectors = np.linalg.eigh(covariance[kept][:, kept] / np.outer(spread, spread))
                directions = (vectors[:, values > 1e-5] / np.sqrt(values[values > 1e-5])).T @ directions
            orthonormal = np.concatenate([orthonormal, directions])
    return np.concatenate(effects), np.array(group)


def build_design(backend: Backend, points: Array) -> Design:
    xp = backend.xp
    rows = steady_rows(xp, points.shape[1], min(max(_SAMPLE, 256 * len(points)), 8 * _SAMPLE))
    basis, groups = fit_basis(backend, points, rows)
    features = basis.features(xp, points, xp.matmul)
    sample = xp.take(features, rows, axis=1).astype(xp.float64)
    to_effects, group = _effects(backend.to_host(sample @ sample.T) / len(rows), groups)
    return Design(basis, features, rows, (xp.asarray(to_effects) @ sample).astype(xp.float32), to_effects, group)
