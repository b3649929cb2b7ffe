"""With lags, the paper looks for changes in the autocovariance, which a window Z shares with -Z.

Left apart, the two would let k-means split the series by its slow level. So Z and -Z become one point, unless the
level does shift, which that would hide.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array

_BLOCK = 48  # rows
# Higher bars hide shifts of one standard deviation, and lower ones take the paper's AR(2) for a shift.
_INFLATION, _PERSISTENCE = 2.2, 2.5


def shifts_in_mean(backend: Backend, innovations: Array) -> bool:
    """Innovations (columns, N) of one linear prediction are nearly uncorrelated, unless their mean moves.

    Their sums over blocks then vary too much, or, where the prediction has taken up most of the shift, a z-score
    shows that neighbouring sums are alike.
    """
    n_blocks = innovations.shape[1] // _BLOCK
    if n_blocks < 2:
        return True
    blocks = innovations[:, : n_blocks * _BLOCK].reshape(len(innovations), n_blocks, _BLOCK)
    blocks = blocks - blocks.mean(axis=(1, 2), keepdims=True)
    sums = blocks.sum(axis=2)
    products = blocks * blocks, (sums * sums)[:, None], (sums[:, 1:] * sums[:, :-1])[:, None]
    within, between, neighbours = (backend.to_host(each.sum(axis=(1, 2))) for each in products)
    return bool(((between > _INFLATION * within) | (neighbours * n_blocks**0.5 > _PERSISTENCE * between)).any())


def folded(xp: Any, points: Array) -> Array:
    """Each centred point (D, N), or its opposite: whichever has a positive sum."""
    return xp.ascontiguousarray(xp.where(points.sum(axis=0) < np.float32(0), -points, points))
