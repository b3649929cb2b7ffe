"""Driving kernels/gaps.cu and kernels/hfs.cu: seven launches, for any number of balls and series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..arrays import prefix_sums
from ..loss import xlogx_table
from ..records import Array, Events, Segmentation
from .launch import Module
from .memory import in_groups

BINS = 1024
_SEARCH_BLOCKS = 2048  # several for each multiprocessor of the largest GPU
_CANDIDATE_WORDS = 4  # int64 in a Candidate
_RUN_WORDS = 4  # int32 in a Run
_BYTES_PER_ROW = 4  # of a ball that holds a tenth of the rows; one with many ties is caught by in_groups

_Part = tuple[Events, int, int]  # some balls of one series


class Search:
    def __init__(self, cupy: Any, threads: int, bins: int) -> None:
        self._xp, self._bins = cupy, bins
        self._gaps, self._hfs = Module(cupy, "gaps.cu", threads), Module(cupy, "hfs.cu", threads, BINS=bins)

    def segment(self, series: Sequence[Events]) -> list[Segmentation]:
        xp = self._xp
        table = xlogx_table(xp, max(events.n_rows for events in series))
        firsts = np.cumsum([0] + [len(events.bits) for events in series]).tolist()
        costs = [_BYTES_PER_ROW * events.n_rows + 20_000 for events in series for _ in range(len(events.bits))]

        def work(first: int, last: int) -> tuple[Array, Array, Array]:
            parts = [
                (events, max(first - start, 0), min(last, stop) - start)
                for events, (start, stop) in zip(series, pairwise(firsts), strict=True)
                if start < last and first < stop
            ]
            return self._search(parts, table)

        groups = in_groups(xp, "HFS", costs, work)
        losses, optima, stretches = (xp.concatenate(list(arrays), axis=-1) for arrays in zip(*groups, strict=True))
        ends = prefix_sums(xp, optima[-1])[xp.asarray(firsts)].get().tolist()
        return [
            Segmentation(losses[first:last], *optima[:-1, first:last], *stretches[:, start:stop].copy())
            for (first, last), (start, stop) in zip(pairwise(firsts), pairwise(ends), strict=True)
        ]

    def _search(self, parts: list[_Part], table: Array) -> tuple[Array, Array, Array]:
        xp, gap_kernels, kernels = self._xp, self._gaps, self._hfs
        job_table, bounds, penalties, balls, other_gaps = _describe(parts)
        n_jobs, most_rows = len(job_table), max(events.n_rows for events, _, _ in parts)
        bits = xp.concatenate([events.bits[first:last].ravel() for events, first, last in parts])
        events_before = prefix_sums(xp, xp.bitwise_count(bits))
        jobs, penalties = (xp.asarray(job_table), xp.asarray(bounds), events_before), xp.asarray(penalties)

        gaps = xp.empty((int(events_before[-1]) + other_gaps, 2), xp.int32)
        tiles = -(-most_rows // (64 * kernels.threads))
        gap_kernels.over_blocks("write_gaps", n_jobs * tiles, *jobs, bits, tiles, gaps)
        n_levels = (most_rows + 1).bit_length()
        marks, sizes = xp.zeros(2 * len(bits) + n_jobs, xp.uint32), xp.zeros(n_jobs * n_levels, xp.int32)
        gap_kernels.over_blocks("count_gaps", n_jobs * tiles, *jobs, gaps, tiles, n_levels, marks, sizes)
        level_starts = prefix_sums(xp, sizes)
        levels = n_levels, level_starts, xp.empty(int(level_starts[-1]), xp.int32)
        gap_kernels.over_blocks("list_levels", n_jobs * n_levels, *jobs, gaps, *levels)
        capacity = math.isqrt(2 * most_rows) + 2  # distinct lengths add up to at most N
        thresholds = capacity, xp.empty((n_jobs, capacity), xp.int32), xp.empty(n_jobs, xp.int32)
        gap_kernels.over_blocks("list_thresholds", n_jobs, *jobs, marks, *thresholds)

        most_thresholds = int(thresholds[2].max())
        first_word, n_words, n_sequences = jobs[0][:, 0], jobs[0][:, 1], jobs[0][:, 3]
        most_gaps = int((events_before[first_word + n_words] - events_before[first_word] + 2 * n_sequences).max())
        most_long_runs = 1 << (most_gaps // self._bins).bit_length()
        blocks = min(n_jobs * most_thresholds, _SEARCH_BLOCKS)
        scratch = most_long_runs, xp.empty((blocks, most_long_runs, _RUN_WORDS), xp.int32)
        results = xp.empty((n_jobs, most_thresholds, _CANDIDATE_WORDS), xp.int64)
        candidates = *thresholds, most_thresholds, table, penalties
        kernels.over_blocks("search", blocks, *jobs, gaps, n_jobs, *levels, *candidates, *scratch, results)
        losses, optima = xp.empty(n_jobs), xp.empty((6, n_jobs), xp.int64)
        kernels.over_blocks("pick_optimum", n_jobs, *jobs, *candidates, results, losses, optima)
        starts = prefix_sums(xp, optima[-1])
        stretches = xp.empty((3, int(starts[-1])), xp.int32)
        kernels.over_blocks(
            "write_stretches", n_jobs, *jobs, gaps, *levels, optima, xp.asarray(balls), starts, stretches
        )
        return losses, optima, stretches


def _describe(parts: list[_Part]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """The job table of gaps.cuh, all bounds, each job's penalty and ball, and the gaps that no event closes."""
    counts = [last - first for _, first, last in parts]
    series = [events for events, _, _ in parts]
    n_bounds = np.array([len(events.bounds) for events in series])
    words = np.repeat([events.bits.shape[1] for events in series], counts)
    sequences = np.repeat(n_bounds - 1, counts)
    other_gaps = 2 * sequences + 1
    columns = [
        np.cumsum(words) - words,
        words,
        np.repeat(np.cumsum(n_bounds) - n_bounds, counts),
        sequences,
        np.cumsum(other_gaps) - other_gaps,
        np.repeat([events.min_run for events in series], counts),
    ]
    return (
        np.stack(columns, axis=1, dtype=np.int64),
        np.concatenate([events.bounds for events in series], dtype=np.int32),
        np.repeat([float(events.penalty) for events in series], counts),
        np.concatenate([np.arange(first, last, dtype=np.int32) for _, first, last in parts]),
        int(other_gaps.sum()),
    )
