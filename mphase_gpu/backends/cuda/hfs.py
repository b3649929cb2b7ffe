"""Driving kernels/gaps.cu and kernels/hfs.cu: ten launches, for any number of balls and series."""

from __future__ import annotations

import math

import numpy as np

from ..groups import Ragged
from ..records import Array, Segmentation
from ..requests import Segment
from .batch import Batch, Device
from .memory import in_groups

BINS = 1024
_SEARCH_BLOCKS = 2048  # several for each multiprocessor of the largest GPU
_CANDIDATE_WORDS = 4  # int64 in a Candidate
_RUN_WORDS = 4  # int32 in a Run
_BYTES_PER_ROW = 4  # of a ball that holds a tenth of the rows; one with many ties is caught by in_groups


def segment(device: Device, request: Segment) -> Segmentation:
    xp, n_balls, n_rows = device.xp, request.bits.height, request.bounds[:, -1]
    table = xp.empty(int(n_rows.max()) + 1)
    device.hfs.over_threads("tabulate", len(table), len(table), table)
    costs = np.repeat(_BYTES_PER_ROW * n_rows + 20_000, n_balls)
    searches = in_groups(xp, "HFS", costs, lambda first, last: _search(device, request, np.arange(first, last), table))
    optima = np.concatenate([group_optima for group_optima, _ in searches], axis=1).reshape(-1, len(n_rows), n_balls)
    stretches = (
        xp.concatenate([group_stretches for _, group_stretches in searches], axis=1)
        if len(searches) > 1
        else searches[0][1]
    )
    counts = optima[-1].sum(axis=1)
    lines = (Ragged.within(stretches[line], _starts(counts)[:-1], counts) for line in range(3))
    return Segmentation(optima[0].view(np.float64), *optima[1:-1], *lines)


def _flatten(device: Device, lines: Ragged) -> tuple[Array, Array, np.ndarray]:
    """Each ball's line of bits in one array, the events before each of its words, and each ball's events."""
    xp = device.xp
    first_words = _starts(lines.widths)
    bits = xp.empty(int(first_words[-1]), np.uint64)
    events_before = xp.empty(int(first_words[-1]) + 1, np.int64)
    job = {
        "bits": lines,
        "n_words": lines.widths,
        "first_word": first_words[:-1],
        "all_bits": bits,
        "events_before": events_before,
    }
    batch = Batch(device, len(lines))
    batch.launch(
        device.gaps,
        "count_events",
        blocks=1,
        **job,
        earlier_events=None,
        events=(counted := batch.result(dtype=np.int64)),
    )
    batch.run()
    batch = Batch(device, len(lines))
    events = counted.value
    batch.launch(device.gaps, "rank_events", blocks=1, **job, earlier_events=_starts(events)[:-1], events=None)
    batch.run()
    return bits, events_before, events


def _sort_room(count: int) -> int:
    """A bitonic sort pads its items to a power of two."""
    return 1 << count.bit_length()


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def _room_for_levels(n_gaps: np.ndarray, n_rows: np.ndarray, n_walls: int, n_levels: int) -> np.ndarray:
    """Level j lists at most all the gaps, and at most N / 2^j of them and the walls."""
    n_full_levels = np.frexp(n_rows // n_gaps)[1]
    return n_gaps * (n_full_levels + 2) + n_walls * n_levels


def _search(device: Device, request: Segment, chosen: np.ndarray, table: Array) -> tuple[np.ndarray, Array]:
    """Search the ``chosen`` among the balls of all members: (7, balls) optima on the host, and (3, stretches)."""
    xp, gap_kernels, kernels = device.xp, device.gaps, device.hfs
    members, balls = np.divmod(chosen, request.bits.height)
    lines = request.bits[members].lines(balls, 0)
    n_rows = request.bounds[members, -1]
    n_jobs = len(chosen)
    n_bounds = request.bounds.shape[1]
    most_rows = int(n_rows.max())
    n_levels = (most_rows + 1).bit_length()
    n_unclosed = 2 * n_bounds - 1  # gaps that no event closes
    bits, events_before, events = _flatten(device, lines)
    first_listed = _starts(_room_for_levels(events + n_unclosed, n_rows, n_bounds, n_levels))
    columns = (  # the job table of gaps.cuh
        _starts(lines.widths)[:-1],
        lines.widths,
        members * n_bounds,
        n_bounds - 1,
        np.arange(n_jobs) * n_unclosed,
        request.min_run[members],
        first_listed[:-1],
    )
    job_table = np.stack(np.broadcast_arrays(*columns), axis=1, dtype=np.int64)
    jobs = xp.asarray(job_table), xp.asarray(request.bounds.astype(np.int32)), events_before
    penalties = xp.asarray(request.penalty[members].astype(np.float64))

    gaps = xp.empty((int(events.sum()) + n_jobs * n_unclosed, 2), np.int32)
    tiles = -(-most_rows // (64 * kernels.threads))
    gap_kernels.over_blocks("write_gaps", n_jobs * tiles, *jobs, bits, tiles, gaps)
    marks = xp.zeros(2 * len(bits) + n_jobs, np.uint32)
    level_sizes = xp.zeros(n_jobs * n_levels, np.int32)
    gap_kernels.over_blocks("count_gaps", n_jobs * tiles, *jobs, gaps, tiles, n_levels, marks, level_sizes)
    capacity = math.isqrt(2 * most_rows) + 2  # distinct lengths add up to at most N
    thresholds = capacity, xp.empty((n_jobs, capacity), np.int32), xp.empty(n_jobs, np.int32)
    level_starts = xp.empty((n_jobs, n_levels + 1), np.int64)
    gap_kernels.over_blocks("list_thresholds", n_jobs, *jobs, marks, *thresholds, level_sizes, n_levels, level_starts)
    levels = n_levels, level_starts, xp.empty(int(first_listed[-1]), np.int32)
    gap_kernels.over_blocks("list_levels", n_jobs * n_levels, *jobs, gaps, *levels)

    most_long_runs = _sort_room((int(events.max()) + 2 * (n_bounds - 1)) // device.bins)
    blocks = min(n_jobs * capacity, _SEARCH_BLOCKS)
    scratch = most_long_runs, xp.empty((blocks, most_long_runs, _RUN_WORDS), np.int32)
    results = xp.empty((n_jobs, capacity, _CANDIDATE_WORDS), np.int64)
    candidates = *thresholds, table, penalties
    kernels.over_blocks("search", blocks, *jobs, gaps, n_jobs, *levels, *candidates, *scratch, results)
    optima = xp.empty((7, n_jobs), np.int64)  # the first line holds the losses
    kernels.over_blocks("pick_optimum", n_jobs, *jobs, *candidates, results, optima[0].view(np.float64), optima[1:])
    on_host = optima.get()
    starts = _starts(on_host[-1])
    stretches = xp.empty((3, int(starts[-1])), np.int32)
    kernels.over_blocks(
        "write_stretches",
        n_jobs,
        *jobs,
        gaps,
        *levels,
        optima[1:],
        xp.asarray(balls.astype(np.int32)),
        xp.asarray(starts),
        stretches,
    )
    return on_host, stretches
