"""The CUDA backend: cuML for the balls, RawKernels for bits, HFS and scans, and CuPy for the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import ArrayBackend
from ..records import WORD, Array, Chain, Events, Segmentation, words_for
from .hfs import BINS, Search
from .launch import Module
from .memory import free_bytes, in_groups

_BALLS_PER_THREAD = 8  # as in kernels/balls.cu


class CudaBackend(ArrayBackend):
    name = "cuda"

    def __init__(self, threads: int = 256, bins: int = BINS) -> None:
        import cupy

        self.xp: Any = cupy
        self._balls, self._search = Module(cupy, "balls.cu", threads), Search(cupy, threads, bins)
        self._scans: dict[int, Module] = {}

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def free_bytes(self) -> int:
        return free_bytes(self.xp)

    def move_centers(self, points: Array, seeds: Array, steps: int) -> Array:
        from cuml.cluster import KMeans  # late, because importing cuML replaces CuPy's allocator

        # tol is absolute, so it is set too low to end the steps early.
        means = KMeans(n_clusters=len(seeds), init=seeds, n_init=1, max_iter=steps, tol=1e-12, output_type="cupy")
        return self.xp.ascontiguousarray(means.fit(self.xp.ascontiguousarray(points.T)).cluster_centers_)

    def grow_balls(self, points: Array, centers: Array, size: int) -> tuple[Array, Array]:
        from cuml.neighbors import NearestNeighbors

        xp, n_rows = self.xp, points.shape[1]
        # cuML ranks by expanded distances, which may swap rows near the edge. So it is asked for a few
        # more, and the radius is chosen among them in the arithmetic that decides membership.
        asked = min(n_rows, size + 32 + size // 100)
        index = NearestNeighbors(n_neighbors=asked, algorithm="brute", output_type="cupy")
        index.fit(xp.ascontiguousarray(points.T))

        def radii_of(first: int, last: int) -> Array:
            group = centers[first:last]
            rows = index.kneighbors(group, return_distance=False)
            distances = xp.zeros(rows.shape, xp.float32)
            for column in range(len(points)):
                difference = xp.take(points[column], rows) - group[:, column : column + 1]
                distances += difference * difference
            return xp.sort(distances, axis=1)[:, size - 1].copy()

        costs = [8 * n_rows + 44 * asked] * len(centers)
        radii = xp.concatenate(in_groups(xp, "the neighbour search", costs, radii_of))
        return radii, self.membership(points, centers, radii)

    def membership(self, points: Array, centers: Array, radii: Array) -> Array:
        xp, n_balls, words = self.xp, len(centers), words_for(points.shape[1])
        bits = xp.empty((n_balls, words), xp.uint64)
        threads = WORD * words * -(-n_balls // _BALLS_PER_THREAD)
        rows, balls = (
            (xp.ascontiguousarray(points), *points.shape),
            (xp.ascontiguousarray(centers), radii, n_balls),
        )
        self._balls.over_threads("membership", threads, *rows, *balls, 2 * words, bits.view(xp.uint32))
        return bits

    def segment(self, series: Sequence[Events]) -> list[Segmentation]:
        return self._search.segment(series)

    def count_in_balls(self, bits: Array, labels: Array, n_phases: int) -> Array:
        xp, (n_balls, words), n_starts = self.xp, bits.shape, len(labels)
        masks = xp.empty((n_starts * n_phases, words), xp.uint64)
        packing = xp.ascontiguousarray(labels), *labels.shape, n_phases, 2 * words, masks.view(xp.uint32)
        self._balls.over_threads("pack_labels", n_starts * WORD * words, *packing)
        counts = xp.empty((n_starts, n_phases, n_balls), xp.int64)
        self._balls.over_blocks("count_overlap", counts.size, bits, n_balls, words, masks, counts)
        return counts

    def sum_over_balls(self, bits: Array, table: Array, n_rows: int) -> Array:
        sums = self.xp.empty((table.shape[1], n_rows), self.xp.float32)
        arguments = bits, *bits.shape, self.xp.ascontiguousarray(table), *sums.shape, sums
        self._balls.over_threads("sum_over_balls", sums.size, *arguments)
        return sums

    def scan(self, evidence: Array, restart: Array, chain: Chain, backward: bool) -> Array:
        xp, (n_phases, n_rows) = self.xp, evidence.shape
        if n_phases not in self._scans:
            # Small blocks: a scan has only about N^(2/3) threads to spread over the multiprocessors.
            self._scans[n_phases] = Module(xp, "scan.cu", min(self._balls.threads, 64), PHASES=n_phases)
        launch, width = self._scans[n_phases].over_threads, math.ceil(n_rows ** (1 / 3))
        n_chunks = -(-n_rows // width)
        n_groups = -(-n_chunks // width)
        step, fresh = (chain.transition.T, np.ones(n_phases)) if backward else (chain.transition, chain.initial)
        step, fresh = xp.asarray(np.ascontiguousarray(step)), xp.asarray(fresh)
        rows = xp.ascontiguousarray(evidence), restart, step, fresh, n_rows, backward, width, n_chunks

        chunks, groups = (xp.empty((n_phases, n_phases + 1, count)) for count in (n_chunks, n_groups))
        launch("multiply_rows", n_phases * n_chunks, *rows, chunks)
        launch("multiply_chunks", n_phases * n_groups, chunks, n_chunks, width, n_groups, groups)
        into_groups, into_chunks = (xp.empty((n_phases + 1, count)) for count in (n_groups, n_chunks))
        launch("spread", 1, xp.full(n_phases + 1, 1 / n_phases), 1, groups, n_groups, n_groups, into_groups)
        launch("spread", n_groups, into_groups, n_groups, chunks, n_chunks, width, into_chunks)
        messages = xp.empty((n_phases, n_rows))
        launch("fill_rows", n_chunks, *rows, into_chunks, messages)
        return messages
