"""The default CPU backend: the NumPy one, with threaded and vectorised loops for the hot operations."""

from __future__ import annotations

from collections.abc import Sequence

from ..numpy import NumpyBackend
from ..records import Events, Segmentation
from . import balls, chain, clustering, hfs


class NumbaBackend(NumpyBackend):
    name = "numba"

    move_centers = staticmethod(balls.move_centers)
    grow_balls = staticmethod(balls.grow_balls)
    membership = staticmethod(balls.membership)
    sum_over_balls = staticmethod(balls.sum_over_balls)
    assign = staticmethod(clustering.assign)
    count_in_balls = staticmethod(clustering.count_in_balls)
    smooth = staticmethod(chain.smooth)

    def segment(self, series: Sequence[Events]) -> list[Segmentation]:
        return [hfs.segment_series(events) for events in series]
