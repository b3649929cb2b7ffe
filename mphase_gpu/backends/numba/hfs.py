"""The exact HFS search. As T rises each gap turns short once, and joins the runs on its two sides."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from ..groups import Ragged
from ..loss import hfs_loss, xlogx_table
from ..records import WORD, Array, Segmentation
from ..requests import Segment, Switches
from .compiler import helper, kernel
from .members import by_member, line_at, lines_at
from .simd import highest_bit, lowest_bit, popcount

# A gap is the rows START to STOP. REAL is 0 for a wall, the always-long gap at each end of a sequence.
# RUN is the length of the run of short gaps that ends here; it is kept true at a run's two ends only.
START, STOP, REAL, RUN = range(4)
ROWS, SWITCHES, RUNS = range(3)

_loss = helper(hfs_loss)


@helper
def _put(gaps: Array, index: int, start: int, stop: int, real: int) -> None:
    at = uint64(index)
    gaps[at, START], gaps[at, STOP], gaps[at, REAL], gaps[at, RUN] = start, stop, real, 0


@kernel
def _read_gaps(words: Array, bounds: Array, gaps: Array, by_length: Array, order: Array) -> tuple[int, int]:
    """Fill ``gaps`` and sort the real ones into ``order``; ``by_length`` gets where each length ends."""
    count, longest = 0, 0
    for sequence in range(len(bounds) - 1):
        start, end = bounds[sequence], bounds[sequence + 1]
        _put(gaps, count, start, start, int64(0))
        count += 1
        for index in range(start // WORD, (end + WORD - 1) // WORD):
            word = words[index]
            if index * WORD < start:
                word &= ~uint64(0) << uint64(start % WORD)
            if (index + 1) * WORD > end:
                word &= ~(~uint64(0) << uint64(end % WORD))
            while word:
                row = index * WORD + int64(lowest_bit(word))
                word &= word - uint64(1)
                _put(gaps, count, start, row, int64(1))
                by_length[uint64(row - start)] += 1
                longest = max(longest, row - start)
                count, start = count + 1, row + 1
        _put(gaps, count, start, end, int64(1))
        by_length[end - start] += 1
        longest = max(longest, end - start)
        count += 1
    _put(gaps, count, bounds[-1], bounds[-1], int64(0))

    total = 0
    for length in range(longest + 1):
        total, by_length[length] = total + by_length[length], total
    for gap in range(count):
        if gaps[gap, REAL]:
            slot = uint64(gaps[gap, STOP] - gaps[gap, START])
            order[uint64(by_length[slot])] = gap
            by_length[slot] += 1
    return count + 1, longest


@helper
def _tally(tallies: Array, gaps: Array, left: int, right: int, min_run: int, sign: int) -> None:
    """Count the run between two long gaps. Runs too short to matter all go to line 0, to save a branch."""
    run = right - left - 1
    line = uint64(run if run >= min_run else 0)
    tallies[line, ROWS] += sign * (gaps[uint64(right), START] - gaps[uint64(left), STOP])
    tallies[line, SWITCHES] += sign * (gaps[uint64(left), REAL] + gaps[uint64(right), REAL])
    tallies[line, RUNS] += sign


class _Problem(NamedTuple):
    bits: Array
    bounds: Array
    table: Array
    penalty: float
    min_run: int


class _Scratch(NamedTuple):
    gaps: Array
    by_length: Array
    order: Array
    tallies: Array
    occurs: Array


class _Optima(NamedTuple):
    losses: Array
    best: Array
    offsets: Array
    stretches: Array


@kernel
def _search(problem: _Problem, first: int, last: int, scratch: _Scratch, optima: _Optima) -> None:
    bits, bounds, table, penalty, min_run = problem
    (gaps, by_length, order, tallies, occurs), (losses, best, offsets, stretches) = scratch, optima
    n_rows, n_sequences = bounds[-1], len(bounds) - 1
    for ball in range(first, last):
        count, longest = _read_gaps(bits[ball], bounds, gaps, by_length, order)
        n_events = count - 2 * n_sequences - 1
        least = _loss(table, int64(0), int64(0), n_rows, n_events, n_sequences, penalty)
        done, longest_run = 0, 0
        for length in range(longest + 1):
            until, by_length[length] = by_length[length], 0
            if until == done:
                continue
            for place in range(done, until):
                gap = int(order[uint64(place)])
                left = gap - 1 - gaps[uint64(gap - 1), RUN]
                right = gap + 1 + gaps[uint64(gap + 1), RUN]
                run = right - left - 1
                gaps[uint64(left + 1), RUN] = gaps[uint64(right - 1), RUN] = run
                if run >= min_run:
                    _tally(tallies, gaps, left, gap, min_run, int64(-1))
                    _tally(tallies, gaps, gap, right, min_run, int64(-1))
                    _tally(tallies, gaps, left, right, min_run, int64(1))
                    occurs[uint64(run) >> uint64(6)] |= uint64(1) << (uint64(run) & uint64(63))
                    longest_run = max(longest_run, run)
            done = until

            rows, events, segments = 0, 0, n_sequences
            for index in range(longest_run // WORD, -1, -1):
                word = occurs[index]
                while word:
                    bit = highest_bit(word)
                    word ^= uint64(1) << bit
                    line = uint64(index * WORD) + bit
                    if not tallies[line, RUNS]:
                        occurs[index] ^= uint64(1) << bit
                        continue
                    rows += tallies[line, ROWS]
                    events += (int64(line) - 1) * tallies[line, RUNS] + tallies[line, SWITCHES]
                    segments += tallies[line, SWITCHES]
                    loss = _loss(table, rows, events, n_rows, n_events, segments, penalty)
                    if loss < least:
                        least = loss
                        best[0, ball], best[1, ball] = length + 1, line
                        best[2, ball], best[3, ball] = rows, events
        losses[ball] = least

        # Only whole sequences are left as runs; clearing those leaves the scratch zero for the next ball.
        for index in range(longest_run // WORD + 1):
            while occurs[index]:
                line = uint64(index * WORD) + lowest_bit(occurs[index])
                occurs[index] &= occurs[index] - uint64(1)
                tallies[line, ROWS] = tallies[line, SWITCHES] = tallies[line, RUNS] = 0

        threshold, shortest_run, opening, slot = best[0, ball], best[1, ball], 0, offsets[ball]
        for gap in range(1, count if threshold else 0):
            long = (gaps[gap, STOP] - gaps[gap, START] >= threshold) | (gaps[gap, REAL] == 0)
            if long & (gap - opening > shortest_run):
                stretches[0, slot], stretches[1, slot] = ball, gaps[opening, STOP]
                stretches[2, slot] = gaps[gap, START]
                slot += 1
            opening = gap if long else opening


@kernel
def _count_events(bits: Array, n_words: Array, events: Array) -> None:
    for member in range(len(events)):
        own = lines_at(bits[member], events.shape[1], n_words[member], np.uint64)
        for ball in range(len(own)):
            for word in own[ball]:
                events[member, ball] += popcount(word)


@kernel
def _search_all(given: tuple[Any, ...], found: tuple[Any, ...], first: int, last: int) -> None:
    """``first`` and ``last`` count the balls of all members."""
    (bits, bounds, table, penalties, min_runs, n_gaps), (losses, best, offsets, stretches) = given, found
    n_balls = losses.shape[1]
    for member in range(first // n_balls, (last + n_balls - 1) // n_balls):
        n_rows, most = bounds[member, -1], n_gaps[member].max()
        own = lines_at(bits[member], n_balls, (n_rows + WORD - 1) // WORD, np.uint64)
        gaps, order = np.empty((most, 4), np.int32), np.empty(most, np.int32)
        by_length, tallies = np.zeros(n_rows + 1, np.int32), np.zeros((most, 3), np.int32)
        _search(
            _Problem(own, bounds[member], table, penalties[member], min_runs[member]),
            max(first - member * n_balls, 0),
            min(last - member * n_balls, n_balls),
            _Scratch(gaps, by_length, order, tallies, np.zeros(most // WORD + 1, np.uint64)),
            _Optima(losses[member], best[member], offsets[member], stretches),
        )


def segment(request: Segment) -> Segmentation:
    (bits, bounds, penalty, min_run), shape = request, (len(request.bits), request.bits.height)
    n_events, losses, best = np.zeros(shape, np.int64), np.empty(shape), np.zeros((shape[0], 4, shape[1]), np.int64)
    _count_events(bits.addresses, bits.widths, n_events)
    n_gaps = n_events + 2 * bounds.shape[1] - 1
    room = n_gaps // (min_run[:, None] + 1)
    offsets, stretches = room.cumsum().reshape(shape) - room, np.zeros((3, room.sum()), np.int32)
    given = (
        bits.addresses,
        np.ascontiguousarray(bounds),
        xlogx_table(int(bounds.max())),
        penalty.astype(np.float64),
        min_run.astype(np.int64),
        n_gaps,
    )
    by_member(_search_all, (given, (losses, best, offsets, stretches)), n_gaps.size, 20 * n_gaps.sum())
    written = np.flatnonzero(stretches[2] > 0)
    starts = np.append(np.searchsorted(written, offsets[:, 0]), len(written))
    lines = (Ragged.within(line.take(written), starts[:-1], np.diff(starts)) for line in stretches)
    gap_threshold, run_threshold, dense_rows, dense_events = best.transpose(1, 0, 2).copy()
    return Segmentation(losses, gap_threshold, run_threshold, dense_rows, dense_events, n_events, *lines)


@kernel
def _switches(given: tuple[Any, ...], out: Array, first: int, last: int) -> None:
    """A counting sort by row."""
    balls, starts, stops, counts = given
    for member in range(first, last):
        count = counts[member]
        if not count:
            continue
        ball, own = line_at(balls[member], count, np.int32), lines_at(out[member], 3, 2 * count, np.int32)
        start, stop = line_at(starts[member], count, np.int32), line_at(stops[member], count, np.int32)
        places = np.zeros(stop.max() + 2, np.int32)
        for at in range(count):
            places[start[at] + 1] += 1
            places[stop[at] + 1] += 1
        for row in range(1, len(places)):
            places[row] += places[row - 1]
        for at in range(count):
            for row, sign in ((start[at], 1), (stop[at], -1)):
                own[0, places[row]], own[1, places[row]], own[2, places[row]] = row, ball[at], sign
                places[row] += 1


def switches(request: Switches) -> Ragged:
    found, counts = request.found, request.found.ball.widths
    out, given = (
        Ragged.empty(np, 2 * counts, 3, np.int32),
        (found.ball.addresses, found.start.addresses, found.stop.addresses, counts),
    )
    by_member(_switches, (given, out.addresses), len(counts), 10 * counts.sum())
    return out
