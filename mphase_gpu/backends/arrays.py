"""Hot operations that NumPy and CuPy run from the same source."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .records import Array, Assignment, Chain, Segmentation, Smoothed, Switches


def prefix_sums(xp: Any, values: Array) -> Array:
    """Integer sums of the first 0, 1, ... n entries along the last axis."""
    sums = xp.zeros((*values.shape[:-1], values.shape[-1] + 1), dtype=xp.int64)
    sums[..., 1:] = xp.cumsum(values, axis=-1, dtype=xp.int64)
    return sums


def sum_over_stretches(xp: Any, before: Array, start: Array, stop: Array, found: Segmentation) -> Array:
    """(R, k, V): for each ball, ``before[..., stop] - before[..., start]`` summed over its stretches."""
    inside = xp.take(before, stop, axis=2) - xp.take(before, start, axis=2)
    first_stretch = xp.searchsorted(found.ball, xp.arange(len(found.loss) + 1, dtype=xp.int32))
    return xp.diff(xp.take(prefix_sums(xp, inside), first_stretch, axis=2), axis=2)


class ArrayBackend(ABC):
    xp: Any

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray: ...

    @abstractmethod
    def count_in_balls(self, bits: Array, labels: Array, n_phases: int) -> Array: ...

    @abstractmethod
    def scan(self, evidence: Array, restart: Array, chain: Chain, backward: bool) -> Array:
        """(k, N) float64 messages that sum to one, each with its own row's evidence included."""

    def assign(self, switches: Switches, bits: Array, base: Array, jump: Array) -> Assignment:
        xp, stretches = self.xp, switches.stretches
        n_phases = base.shape[1]
        # Piece p is the rows between switches p - 1 and p, all with the same row of the emission matrix.
        edges = xp.concatenate([xp.zeros(1, xp.int32), switches.row, xp.full(1, switches.n_rows, xp.int32)])
        cost = prefix_sums(xp, xp.take(jump, switches.ball, axis=2) * switches.sign) + base[:, :, None]
        piece_labels = xp.argmin(cost, axis=1).astype(xp.int16)
        piece_of_row = xp.searchsorted(switches.row, xp.arange(switches.n_rows, dtype=xp.int32), side="right")
        labels = xp.take(piece_labels, piece_of_row, axis=1)

        is_phase = piece_labels[:, None, :] == xp.arange(n_phases)[:, None]
        before_edge = prefix_sums(xp, is_phase * xp.diff(edges))
        start, stop = xp.searchsorted(edges, stretches.start), xp.searchsorted(edges, stretches.stop)
        in_dense = sum_over_stretches(xp, before_edge, start, stop, stretches)
        return Assignment(labels, before_edge[:, :, -1], in_dense, self.count_in_balls(bits, labels, n_phases))

    def filter(self, evidence: Array, restart: Array, chain: Chain) -> Array:
        return self.scan(evidence, restart, chain, backward=False)

    def smooth(self, evidence: Array, restart: Array, chain: Chain) -> Smoothed:
        xp = self.xp
        forward = self.scan(evidence, restart, chain, backward=False)
        predicted = xp.empty_like(forward)
        predicted[:, 1:] = xp.asarray(chain.transition.T) @ forward[:, :-1]
        predicted = xp.where(restart, xp.asarray(chain.initial)[:, None], predicted)
        log_likelihood = float(xp.log((predicted * evidence).sum(axis=0)).sum())
        backward = self.scan(evidence, restart, chain, backward=True)
        backward /= (predicted * backward).sum(axis=0)
        predicted *= backward
        backward *= ~restart
        pairs = self.to_host(forward[:, :-1] @ backward[:, 1:].T) * chain.transition
        return Smoothed(predicted.astype(xp.float32), pairs, log_likelihood)
