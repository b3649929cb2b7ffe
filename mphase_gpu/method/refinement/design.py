"""The features of all rows, with what the regression needs to know about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.groups import Ragged
from ...backends.protocol import Backend
from ...backends.records import OnDevice
from ...backends.requests import Gather
from .. import tuning
from ..rows.sampling import sample_size, steady_rows
from .algebra import diagonal, principal_axes, turned
from .basis import Basis, fit_basis


@dataclass
class Design:
    """An effect is a feature less what simpler groups explain of it, scaled to unit variance. Effect 0 is one."""

    basis: Basis
    all_points: OnDevice  # (D, N)
    features: OnDevice  # (F, N)
    rows: np.ndarray  # (M,) a sample, which stands in for all rows where only curvature or scale is wanted
    points: np.ndarray  # (D, M) float32: its points
    effects: np.ndarray  # (E, M) float32: and their effects
    to_effects: np.ndarray  # (E, F); zero for an effect that simpler ones explain, as on discrete columns
    is_kept: np.ndarray  # (E,) bool: the others
    group: tuple[int, ...]  # of each effect: 0 for the intercept, then rising with complexity
    is_high_order: tuple[bool, ...]


def _to_effects(gram: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """(members, E, F), by Gram and Schmidt's process a group at a time, from the features' (members, F, F) moments."""
    identity = np.eye(gram.shape[1])
    effects = [orthonormal := np.broadcast_to(identity[:1], (len(gram), 1, len(identity)))]
    for lines in groups:
        residual = identity[lines] - gram[:, lines] @ turned(orthonormal) @ orthonormal
        covariance = residual @ gram @ turned(residual)
        variance = diagonal(covariance)
        scale = (variance > 1e-5 * diagonal(gram)[:, lines] + 1e-14) / np.sqrt(np.maximum(variance, 1e-30))
        effects.append(residual * scale[:, :, None])
        directions = turned(principal_axes(covariance * scale[:, :, None] * scale[:, None])[1]) @ effects[-1]
        orthonormal = np.concatenate([orthonormal, directions], axis=1)
    return np.concatenate(effects, axis=1)


def wanted_rows(n_dims: int) -> int:
    return min(max(tuning.SAMPLE_ROWS, tuning.SAMPLE_ROWS_A_COLUMN * n_dims), tuning.MOST_SAMPLE_ROWS)


def build_design(backend: Backend, points: Ragged) -> Design:
    rows = steady_rows(points.widths, sample_size(points.widths, wanted_rows(points.height)))
    sample = backend.run(Gather(points, rows))
    basis, groups = fit_basis(backend, points, sample)
    sampled = basis.of_sample(sample).astype(np.float64)
    to_effects = _to_effects(sampled @ turned(sampled) / rows.shape[1], groups)
    degrees = basis.degrees[np.concatenate([[0], *groups])]
    return Design(
        basis=basis,
        all_points=points,
        features=backend.run(basis.features(points)),
        rows=rows,
        points=sample,
        effects=(to_effects @ sampled).astype(np.float32),
        to_effects=to_effects,
        is_kept=np.asarray(to_effects.any(axis=2)),
        group=(0, *(number for number, lines in enumerate(groups, start=1) for _ in lines)),
        is_high_order=tuple(((np.abs(degrees) > 2) | (degrees == -1)).tolist()),
    )
