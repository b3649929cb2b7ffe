"""The exact HFS search of one ball, with all of its candidates in flat arrays."""

from __future__ import annotations

import numpy as np

from ..loss import hfs_loss, xlogx_table
from ..records import Segmentation
from ..requests import Segment
from .bits import set_rows

_WALL = np.iinfo(np.int64).max


class _Gaps:
    """A ball's gaps, with a wall (a gap that is always long) at each end of each sequence."""

    def __init__(self, event_rows: np.ndarray, bounds: np.ndarray) -> None:
        before = np.searchsorted(event_rows, bounds)
        self.start = np.insert(event_rows + 1, np.repeat(before, 2)[:-1], np.repeat(bounds, 2)[:-1])
        self.stop = np.insert(event_rows, np.repeat(before, 2)[1:], np.repeat(bounds, 2)[1:])
        self.length = self.stop - self.start
        self.length[before + 2 * np.arange(len(bounds))] = _WALL

    def runs(self, long: np.ndarray, min_run: int | np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where in ``long`` each long-enough run opens, and the long gaps on its two sides."""
        opens = np.flatnonzero(np.diff(long) > min_run)
        return opens, long[opens], long[opens + 1]


def _best_candidate(gaps: _Gaps, n_events: int, events: Segment, table: np.ndarray) -> tuple[float, list[int]]:
    """The least loss, and its T, T*, dense rows and dense events."""
    n_rows = events.bounds[-1]
    n_sequences = len(events.bounds) - 1
    single = hfs_loss(table, 0, 0, n_rows, n_events, n_sequences, events.penalty)
    thresholds = np.flatnonzero(np.bincount(np.append(gaps.length[gaps.length != _WALL], 0))) + 1
    lists = []
    long = np.arange(len(gaps.length))
    length = gaps.length
    for threshold in thresholds:
        stays = np.flatnonzero(length >= threshold)
        long, length = long[stays], length[stays]
        lists.append(long)
    # Each list ends on the last gap and the next opens on the first, so no run spans two lists.
    opens, left, right = gaps.runs(np.concatenate(lists), events.min_run)
    if not len(opens):
        return single, [0, 0, 0, 0]
    level = np.searchsorted(np.cumsum([len(long) for long in lists]), opens, side="right")
    key = level * len(gaps.length) + (len(gaps.length) - (right - left))
    order = np.argsort(key)
    key = key[order]
    level = level[order]
    left = left[order]
    right = right[order]

    run = right - left - 1
    switches = (gaps.length[left] != _WALL).astype(np.int64) + (gaps.length[right] != _WALL)
    tallies = np.stack([gaps.start[right] - gaps.stop[left], run - 1 + switches, switches])
    totals = np.cumsum(tallies, axis=1)
    last = np.flatnonzero(np.append(key[1:] != key[:-1], True))
    first = np.searchsorted(level, level[last])
    rows, dense_events, all_switches = totals[:, last] - totals[:, first] + tallies[:, first]
    loss = hfs_loss(table, rows, dense_events, n_rows, n_events, n_sequences + all_switches, events.penalty)
    best = loss.argmin()
    if loss[best] >= single:
        return single, [0, 0, 0, 0]
    return loss[best], [thresholds[level[last[best]]], run[last[best]], rows[best], dense_events[best]]


def segment(events: Segment) -> Segmentation:
    table = xlogx_table(int(events.bounds[-1]))
    losses = []
    counts = []
    stretches = [np.empty((3, 0), np.int32)]
    for ball, event_rows in enumerate(map(set_rows, events.bits)):
        gaps = _Gaps(event_rows, events.bounds)
        loss, best = _best_candidate(gaps, len(event_rows), events, table)
        losses.append(loss)
        counts.append([*best, len(event_rows)])
        if best[0]:
            _, left, right = gaps.runs(np.flatnonzero(gaps.length >= best[0]), best[1])
            stretches.append(np.array([np.full(len(left), ball), gaps.stop[left], gaps.start[right]], np.int32))
    return Segmentation(np.array(losses), *np.array(counts, np.int64).T, *np.concatenate(stretches, axis=1))
