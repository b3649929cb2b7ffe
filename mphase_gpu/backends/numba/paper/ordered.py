"""Centres and radii in one column, where sorting puts a row's neighbours beside it.

The reference is ``numpy/balls.py``.
"""

from __future__ import annotations

import numpy as np
from numpy import float32

from ...records import Array
from ...requests import GrowBalls
from ..tools.compiler import helper, inlined, kernel


@helper
def _distance(value: float32, center: float32) -> float32:
    return (value - center) * (value - center)


@inlined
def _belongs(value: float32, centers: Array, ball: int, following: int) -> bool:
    """A tie goes to the lower number, as in the reference."""
    distance, other = _distance(value, centers[ball]), _distance(value, centers[following])
    return value <= centers[ball] or distance < other or (distance == other and ball <= following)


@kernel
def _move_centers(samples: Array, steps: Array, orders: Array, all_centers: Array) -> None:
    """Lloyd's steps keep the centres in their order, so each takes the next stretch of the sorted sample."""
    for member in range(len(samples)):
        sample, order, centers = samples[member], orders[member], all_centers[member]
        for _ in range(steps[member]):
            row = 0
            for place in range(len(order)):
                ball = order[place]
                following = order[min(place + 1, len(order) - 1)]
                first = row
                total = 0.0
                while row < len(sample) and _belongs(sample[row], centers, ball, following):
                    total = total + sample[row]
                    row = row + 1
                if row > first:
                    centers[ball] = total / (row - first)


@kernel
def _find_radii(rows: Array, size: int, centers: Array, radii: Array) -> None:
    """The nearest ``size`` of the sorted rows are a window, whose start bisection finds."""
    for ball in range(len(centers)):
        center = centers[ball]
        low = 0
        high = len(rows) - size
        while low < high:
            middle = (low + high) // 2
            if center - rows[middle] > rows[middle + size] - center:
                low = middle + 1
            else:
                high = middle
        radii[ball] = max(_distance(rows[low], center), _distance(rows[low + size - 1], center))


def centers_and_radii(request: GrowBalls) -> tuple[np.ndarray, np.ndarray]:
    centers = np.array(request.seeds[:, :, 0], np.float32, order="C")
    samples = np.array(request.sample.stack()[:, 0], np.float32, order="C")
    radii = np.empty_like(centers)
    samples.sort()
    _move_centers(samples, request.steps, centers.argsort(), centers)
    for member, size in enumerate(request.size.tolist()):
        _find_radii(np.sort(request.points[member][0]), size, centers[member], radii[member])
    return centers[:, :, None], radii
