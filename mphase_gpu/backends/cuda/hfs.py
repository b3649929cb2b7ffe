"""Driving kernels/gaps.cu and kernels/hfs.cu: ten launches, for any number of balls and series."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..records import Array, Events, Segmentation
from ..requests import Segment
from .batch import Batch, Device
from .memory import in_groups, parts_of

BINS = 1024
_SEARCH_BLOCKS = 2048  # several for each multiprocessor of the largest GPU
_CANDIDATE_WORDS = 4  # int64 in a Candidate
_RUN_WORDS = 4  # int32 in a Run
_BYTES_PER_ROW = 4  # of a ball that holds a tenth of the rows; one with many ties is caught by in_groups

_Part = tuple[Events, int, int]  # some balls of one series


class _Found(NamedTuple):
    losses: np.ndarray
    optima: np.ndarray  # (5, balls)
    stretches: tuple[Array, Array, Array]


def segment(device: Device, requests: Sequence[Segment]) -> list[Segmentation]:
    series, xp = [request.events for request in requests], device.xp
    table = xp.empty(max(events.n_rows for events in series) + 1)
    device.hfs.over_threads("tabulate", len(table), len(table), table)
    counts, found = [len(events.bits) for events in series], defaultdict(list)

    def work(first: int, last: int) -> list[tuple[int, _Found]]:
        parts = parts_of(counts, first, last)
        searched = _search(device, [(series[at], start, stop) for at, start, stop in parts], table)
        return [(at, each) for (at, _, _), each in zip(parts, searched, strict=True)]

    costs = np.repeat([_BYTES_PER_ROW * events.n_rows + 20_000 for events in series], counts)
    for group in in_groups(xp, "HFS", costs, work):
        for at, each in group:
            found[at].append(each)
    answers = []
    for at in range(len(series)):
        losses, optima, stretches = zip(*found[at], strict=True)
        lines = [xp.concatenate(list(each)) if len(each) > 1 else each[0] for each in zip(*stretches, strict=True)]
        answers.append(Segmentation(np.concatenate(losses), *np.concatenate(optima, axis=1), *lines))
    return answers


def _flatten(device: Device, parts: list[_Part]) -> tuple[Array, Array, np.ndarray]:
    """All bits in one array, the events before each of its words, and each ball's events."""
    xp, lines = device.xp, [events.bits[first:last] for events, first, last in parts]
    first_words = np.cumsum([0, *(each.size for each in lines)])
    flat = {
        "all_bits": xp.empty(int(first_words[-1]), np.uint64),
        "events_before": xp.empty(int(first_words[-1]) + 1, np.int64),
    }
    jobs = [
        {"blocks": len(own), "bits": own, "n_words": own.shape[1], "first_word": first, **flat}
        for own, first in zip(lines, first_words, strict=False)
    ]
    batch = Batch(xp)
    launch, results = batch.launch(device.gaps, "count_events"), [batch.result((len(own),), np.int64) for own in lines]
    for job, result in zip(jobs, results, strict=True):
        launch.add(**job, earlier_events=None, events=result)
    batch.run()
    events = np.concatenate([result.value for result in results])
    batch = Batch(xp)
    launch = batch.launch(device.gaps, "rank_events")
    for job, earlier in zip(
        jobs, np.split(np.cumsum(events) - events, np.cumsum([len(own) for own in lines])), strict=False
    ):
        launch.add(**job, earlier_events=earlier, events=None)
    batch.run()
    return flat["all_bits"], flat["events_before"], events


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def _search(device: Device, parts: list[_Part], table: Array) -> list[_Found]:
    xp, gap_kernels, kernels = device.xp, device.gaps, device.hfs
    job_table, bounds, penalties, balls, other_gaps = _describe(parts)
    n_jobs, most_rows = len(job_table), max(events.n_rows for events, _, _ in parts)
    bits, events_before, events = _flatten(device, parts)
    jobs, penalties = (xp.asarray(job_table), xp.asarray(bounds), events_before), xp.asarray(penalties)

    gaps = xp.empty((int(events.sum()) + other_gaps, 2), np.int32)
    tiles, n_levels = -(-most_rows // (64 * kernels.threads)), (most_rows + 1).bit_length()
    gap_kernels.over_blocks("write_gaps", n_jobs * tiles, *jobs, bits, tiles, gaps)
    # Each job's thresholds, and then the size of each of its levels.
    marks, counts = xp.zeros(2 * len(bits) + n_jobs, np.uint32), xp.zeros(n_jobs * (1 + n_levels), np.int32)
    gap_kernels.over_blocks("count_gaps", n_jobs * tiles, *jobs, gaps, tiles, n_levels, marks, counts[n_jobs:])
    capacity = math.isqrt(2 * most_rows) + 2  # distinct lengths add up to at most N
    thresholds = capacity, xp.empty((n_jobs, capacity), np.int32), counts[:n_jobs]
    gap_kernels.over_blocks("list_thresholds", n_jobs, *jobs, marks, *thresholds)
    n_thresholds, sizes = np.split(counts.get(), [n_jobs])
    levels = n_levels, xp.asarray(_starts(sizes)), xp.empty(int(sizes.sum(dtype=np.int64)), np.int32)
    gap_kernels.over_blocks("list_levels", n_jobs * n_levels, *jobs, gaps, *levels)

    most_thresholds = int(n_thresholds.max())
    most_long_runs = 1 << (int((events + 2 * job_table[:, 3]).max()) // device.bins).bit_length()
    blocks = min(n_jobs * most_thresholds, _SEARCH_BLOCKS)
    scratch = most_long_runs, xp.empty((blocks, most_long_runs, _RUN_WORDS), np.int32)
    results = xp.empty((n_jobs, most_thresholds, _CANDIDATE_WORDS), np.int64)
    candidates = *thresholds, most_thresholds, table, penalties
    kernels.over_blocks("search", blocks, *jobs, gaps, n_jobs, *levels, *candidates, *scratch, results)
    optima = xp.empty((7, n_jobs), np.int64)  # the first line holds the losses
    kernels.over_blocks("pick_optimum", n_jobs, *jobs, *candidates, results, optima[0].view(np.float64), optima[1:])
    on_host = optima.get()
    starts = _starts(on_host[-1])
    stretches = xp.empty((3, int(starts[-1])), np.int32)
    kernels.over_blocks(
        "write_stretches", n_jobs, *jobs, gaps, *levels, optima[1:], xp.asarray(balls), xp.asarray(starts), stretches
    )
    found = []
    for first, last in pairwise(_starts(np.array([last - first for _, first, last in parts]))):
        ball, start, stop = (stretches[line, int(starts[first]) : int(starts[last])] for line in range(3))
        found.append(_Found(on_host[0, first:last].view(np.float64), on_host[1:-1, first:last], (ball, start, stop)))
    return found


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
