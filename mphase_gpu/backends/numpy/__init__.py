"""The whole-array CPU backend. It needs no compiler."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...support.host import available_memory
from ..arrays import ArrayBackend
from ..records import Array, Chain, Events, Segmentation, words_for
from .hfs import segment_series
from .scan import chunked_scan


def pack(flags: np.ndarray) -> np.ndarray:
    """Booleans along the last axis as uint64 words."""
    packed = np.zeros((*flags.shape[:-1], 8 * words_for(flags.shape[-1])), np.uint8)
    packed[..., : -(-flags.shape[-1] // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view(np.uint64)


def set_rows(words: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.unpackbits(words.view(np.uint8), bitorder="little").view(bool))


def _distances(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """(N,) from one centre, or (V, N) from several."""
    total = np.square(points[0] - centers[..., 0, None])
    for column in range(1, len(points)):
        difference = points[column] - centers[..., column, None]
        total += np.square(difference, out=difference)
    return total


class NumpyBackend(ArrayBackend):
    name = "numpy"
    xp: Any = np

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def free_bytes(self) -> int:
        return available_memory()

    def move_centers(self, points: Array, seeds: Array, steps: int) -> Array:
        centers = seeds.copy()
        for _ in range(steps):
            nearest = _distances(points, centers).argmin(axis=0)
            counts = np.bincount(nearest, minlength=len(centers))
            sums = np.stack([np.bincount(nearest, column, len(centers)) for column in points], axis=1)
            centers[counts > 0] = sums[counts > 0] / counts[counts > 0, None]
        return centers

    def grow_balls(self, points: Array, centers: Array, size: int) -> tuple[Array, Array]:
        radii = np.empty(len(centers), np.float32)
        bits = np.empty((len(centers), words_for(points.shape[1])), np.uint64)
        for ball, center in enumerate(centers):
            distances = _distances(points, center)
            radii[ball] = np.partition(distances, size - 1)[size - 1]
            bits[ball] = pack(distances <= radii[ball])
        return radii, bits

    def membership(self, points: Array, centers: Array, radii: Array) -> Array:
        group = max(1, (1 << 16) // max(points.shape[1], 1))
        return np.concatenate(
            [
                pack(_distances(points, centers[first : first + group]) <= radii[first : first + group, None])
                for first in range(0, len(centers), group)
            ]
        )

    def segment(self, series: Sequence[Events]) -> list[Segmentation]:
        return [segment_series(map(set_rows, events.bits), events) for events in series]

    def count_in_balls(self, bits: Array, labels: Array, n_phases: int) -> Array:
        counts = np.empty((len(labels), n_phases, len(bits)), np.int64)
        for start, phase in np.ndindex(len(labels), n_phases):
            counts[start, phase] = np.bitwise_count(bits & pack(labels[start] == phase)).sum(axis=1)
        return counts

    def sum_over_balls(self, bits: Array, table: Array, n_rows: int) -> Array:
        sums = np.zeros((n_rows, table.shape[1]), np.float32)
        for words, values in zip(bits, table, strict=True):
            sums[set_rows(words)] += values
        return np.ascontiguousarray(sums.T)

    def filter(self, evidence: Array, restart: Array, chain: Chain) -> Array:
        # Row by row, so that a stream gives the same bits however it is cut.
        probabilities, ahead = np.array(evidence.T, np.float64, order="C"), chain.initial
        for row, is_first in zip(probabilities, restart.tolist(), strict=True):
            row *= chain.initial if is_first else ahead
            row /= row.sum()
            ahead = chain.after(row)
        return probabilities.T

    def scan(self, evidence: Array, restart: Array, chain: Chain, backward: bool) -> Array:
        if not backward:
            return chunked_scan(evidence, restart, chain.transition, chain.initial)
        is_last = np.roll(restart, -1)
        flat = np.ones_like(chain.initial)
        return chunked_scan(evidence[:, ::-1], is_last[::-1], chain.transition.T, flat)[:, ::-1]
