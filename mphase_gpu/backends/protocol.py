"""The hot operations. Everything else is written once, in ``method``, against ``xp``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .records import Array, Assignment, Chain, Events, Segmentation, Smoothed, Switches


class Backend(Protocol):
    """``points`` is (D, N) float32 and C-contiguous, ``centers`` (V, D) float32, and radii are squared.

    A squared distance is summed in float32, in column order and with no fused multiply-add, so that
    every backend puts the same rows in a ball.
    """

    name: str
    xp: Any

    def to_host(self, array: Array) -> np.ndarray: ...

    def free_bytes(self) -> int: ...

    def move_centers(self, points: Array, seeds: Array, steps: int) -> Array:
        """Lloyd steps from ``seeds``."""

    def grow_balls(self, points: Array, centers: Array, size: int) -> tuple[Array, Array]:
        """Each centre's squared distance to its ``size``-th nearest row, and the membership bits."""

    def membership(self, points: Array, centers: Array, radii: Array) -> Array:
        """(V, words) uint64: the rows within each radius, ties included."""

    def segment(self, series: Sequence[Events]) -> list[Segmentation]:
        """The exact HFS optimum of every ball of every series."""

    def assign(self, switches: Switches, bits: Array, base: Array, jump: Array) -> Assignment:
        """Give each row the first phase of least ``base`` (R, k) plus ``jump`` (R, k, V) over its dense balls.

        Costs are int64, so that running sums are exact in any order.
        """

    def count_in_balls(self, bits: Array, labels: Array, n_phases: int) -> Array:
        """(R, k, V) int64 from (R, N) int16 labels."""

    def sum_over_balls(self, bits: Array, table: Array, n_rows: int) -> Array:
        """(C, N) float32: the rows of ``table`` (V, C) summed, in order, over the balls that hold a row."""

    def filter(self, evidence: Array, restart: Array, chain: Chain) -> Array:
        """(k, N) forward probabilities from positive float32 evidence; ``restart`` marks first rows."""

    def smooth(self, evidence: Array, restart: Array, chain: Chain) -> Smoothed:
        """The forward-backward pass."""
