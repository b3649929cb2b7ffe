"""The features of all rows, with what the regression needs to know about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array
from ...backends.requests import Gather
from ..rows.sampling import steady_rows
from .basis import Basis, fit_basis

_SAMPLE = 1024  # rows that stand in for all where only curvature or scale is wanted


@dataclass(frozen=True)
class Design:
    basis: Basis
    features: Array  # (F, N) float32
    rows: np.ndarray  # the sampled rows
    points: np.ndarray  # (D, sampled) float32: their points
    sample: np.ndarray  # (E, sampled) float32: their effects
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


def design_rows(n_dims: int, n_rows: int) -> np.ndarray:
    return steady_rows(n_rows, min(max(_SAMPLE, 192 * n_dims), 3 * _SAMPLE))


def build_design(points: Array, rows: np.ndarray, sample: np.ndarray) -> Steps[Design]:
    """``sample`` holds the points at ``rows``."""
    basis, groups = yield from fit_basis(points, sample)
    features = yield basis.features(points)
    sampled = (yield Gather(features, rows)).astype(np.float64)
    to_effects, group = _effects(sampled @ sampled.T / len(rows), groups)
    return Design(basis, features, rows, sample, (to_effects @ sampled).astype(np.float32), to_effects, group)
