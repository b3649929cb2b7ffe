"""Very wide rows, as their leading principal components.

Refinement's matrices have a line for each column, so its time would grow with the cube of their number.
"""

from __future__ import annotations

import numpy as np

from ...backends.algebra import turned
from ...backends.groups import Ragged
from ...backends.protocol import Backend
from ...backends.requests import Gather
from ..rows.sampling import Draws, sample_size, steady_sample
from .dynamics import Dynamics

MOST_COLUMNS = 256
_COMPONENTS, _SPARE, _POWER_STEPS = 64, 16, 3
_SAMPLE = 2048
_FARTHEST = 5.0  # standard deviations


def leading_axes(backend: Backend, points: Ragged, draws: Draws) -> np.ndarray:
    """(members, components, D + 1) for ``Affine``, by subspace iteration on a sample."""
    rows = steady_sample(points.widths, sample_size(points.widths, _SAMPLE)).rows
    sample = backend.run(Gather(points, rows)).clip(-_FARTHEST, _FARTHEST).astype(np.float64)
    axes = draws.generator("projection").standard_normal((points.height, _COMPONENTS + _SPARE))
    for _ in range(_POWER_STEPS):
        axes = np.linalg.qr(sample @ (turned(sample) @ axes))[0]
    within = np.linalg.svd(turned(axes) @ sample, full_matrices=False)[0][:, :, :_COMPONENTS]
    return np.pad(turned(axes @ within), ((0, 0), (0, 0), (0, 1))).astype(np.float32)


def as_dynamics(projection: np.ndarray, n_phases: int) -> Dynamics:
    """A model keeps the projection where one with lags has its map to the innovations. Nothing depends on the past."""
    none = np.zeros((len(projection), n_phases, *projection.shape[1:]), np.float32)
    return Dynamics(projection, none, none, np.zeros(none.shape[:2], np.float32), np.ones(len(projection)))
