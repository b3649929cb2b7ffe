"""The exact HFS search. As T rises each gap turns short once, and joins the runs on its two sides.

The reference is ``numpy/hfs.py``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from ...groups import Ragged
from ...loss import hfs_loss, xlogx_table
from ...records import WORD, Array, Segmentation
from ...requests import Segment, Switches
from ..tools.bits import highest_bit, lowest_bit, popcount
from ..tools.compiler import helper, inlined, kernel
from ..tools.members import by_member
from ..tools.views import line_at, lines_at
from .counts import addresses_of, stretches_of

# A gap is the rows START to STOP. REAL is 0 for a wall, the always-long gap at each end of a sequence.
# RUN is the length of the run of short gaps that ends here; it is kept true at a run's two ends only.
START, STOP, REAL, RUN = range(4)
ROWS, SWITCHES, RUNS = range(3)

_loss = helper(hfs_loss)


@helper
def _put(gaps: Array, index: int, start: int, stop: int, real: int) -> None:
    at = uint64(index)
    gaps[at, START] = start
    gaps[at, STOP] = stop
    gaps[at, REAL] = real
    gaps[at, RUN] = 0


@inlined
def _read_gaps(words: Array, bounds: Array, gaps: Array, by_length: Array, order: Array) -> tuple[int, int]:
    """Fill ``gaps`` and sort the real ones into ``order``; ``by_length`` gets where each length ends."""
    count, longest = 0, 0
    for sequence in range(len(bounds) - 1):
        start = bounds[sequence]
        end = bounds[sequence + 1]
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


class _Scratch(NamedTuple):
    """Each ball leaves it as it found it."""

    gaps: Array  # (gaps, 4)
    by_length: Array  # (N + 1,) zeros
    order: Array  # (gaps,)
    tallies: Array  # (gaps, 3) zeros, by the length of a run
    occurs: Array  # zeros: a bit for each of those lengths


class _Optima(NamedTuple):
    losses: Array  # (members, V)
    best: Array  # (members, 4, V): the two thresholds, and the dense rows and events
    offsets: Array  # (members, V): where a ball's stretches go
    stretches: Array  # (3, room): ball, start and stop


@kernel
def _search(given: tuple[Any, ...], optima: _Optima, first: int, last: int, scratch: _Scratch) -> None:
    """``first`` and ``last`` count the balls of all members."""
    all_bits, all_bounds, table, penalties, min_runs = given
    gaps, by_length, order, tallies, occurs = scratch
    losses, all_best, offsets, stretches = optima
    for job in range(first, last):
        member, ball = job // losses.shape[1], job % losses.shape[1]
        bounds = all_bounds[member]
        best = all_best[member]
        penalty = penalties[member]
        min_run = min_runs[member]
        n_rows = bounds[-1]
        n_sequences = len(bounds) - 1
        n_words = (bounds[-1] + WORD - 1) // WORD
        words = line_at(all_bits[member] + 8 * ball * n_words, n_words, uint64)
        count, longest = _read_gaps(words, bounds, gaps, by_length, order)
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
                        best[0, ball] = length + 1
                        best[1, ball] = line
                        best[2, ball], best[3, ball] = rows, events
        losses[member, ball] = least

        # Only whole sequences are left as runs; clearing those leaves the scratch zero for the next ball.
        for index in range(longest_run // WORD + 1):
            while occurs[index]:
                line = uint64(index * WORD) + lowest_bit(occurs[index])
                occurs[index] &= occurs[index] - uint64(1)
                tallies[line, ROWS] = tallies[line, SWITCHES] = tallies[line, RUNS] = 0

        threshold = best[0, ball]
        shortest_run = best[1, ball]
        opening = 0
        slot = offsets[member, ball]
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
        member_bits = lines_at(bits[member], events.shape[1], n_words[member], np.uint64)
        for ball in range(len(member_bits)):
            count = 0
            for word in range(member_bits.shape[1]):
                count += popcount(member_bits[ball, word])
            events[member, ball] = count


def segment(request: Segment) -> Segmentation:
    bits, bounds, penalty, min_run = request
    shape = (len(request.bits), request.bits.height)
    n_events = np.zeros(shape, np.int64)
    losses = np.empty(shape)
    best = np.zeros((shape[0], 4, shape[1]), np.int64)
    _count_events(bits.addresses, bits.widths, n_events)
    n_gaps = n_events + 2 * bounds.shape[1] - 1
    room = n_gaps // (min_run[:, None] + 1)
    offsets = room.cumsum().reshape(shape) - room
    stretches = np.zeros((3, room.sum()), np.int32)
    longest, most_gaps = int(bounds.max()), int(n_gaps.max())

    def scratch() -> tuple[_Scratch]:
        made = _Scratch(
            gaps=np.empty((most_gaps, 4), np.int32),
            by_length=np.zeros(longest + 1, np.int32),
            order=np.empty(most_gaps, np.int32),
            tallies=np.zeros((most_gaps, 3), np.int32),
            occurs=np.zeros(most_gaps // WORD + 1, uint64),
        )
        return (made,)

    table = xlogx_table(longest)
    given = bits.addresses, np.ascontiguousarray(bounds), table, penalty.astype(np.float64), min_run.astype(int64)
    by_member(_search, (given, _Optima(losses, best, offsets, stretches)), n_gaps.size, 20 * n_gaps.sum(), scratch)
    written = np.flatnonzero(stretches[2] > 0)
    starts = np.append(np.searchsorted(written, offsets[:, 0]), len(written))
    lines = (Ragged.within(line.take(written), starts[:-1], np.diff(starts)) for line in stretches)
    gap_threshold, run_threshold, dense_rows, dense_events = best.transpose(1, 0, 2).copy()
    return Segmentation(losses, gap_threshold, run_threshold, dense_rows, dense_events, n_events, *lines)


@kernel
def _switches(stretches: tuple[Any, ...], out: Array, first: int, last: int, places: Array) -> None:
    """A counting sort by row."""
    for member in range(first, last):
        ball, start, stop = stretches_of(stretches, member)
        member_out = lines_at(out[member], 3, 2 * len(ball), np.int32)
        end = 0
        for at in range(len(ball)):
            places[start[at] + 1] += 1
            places[stop[at] + 1] += 1
            end = max(end, stop[at] + 2)
        for row in range(1, end):
            places[row] += places[row - 1]
        for edge in range(2 * len(ball)):
            row = stop[edge // 2] if edge % 2 else start[edge // 2]
            member_out[0, places[row]] = row
            member_out[1, places[row]] = ball[edge // 2]
            member_out[2, places[row]] = 1 - edge % 2 * 2
            places[row] += 1
        for row in range(end):
            places[row] = 0


def switches(request: Switches) -> Ragged:
    counts = request.segmentation.ball.widths
    n_places = request.n_rows.max() + 2
    out = Ragged.empty(np, 2 * counts, 3, np.int32)
    given = addresses_of(request.segmentation, len(counts)), out.addresses
    by_member(_switches, given, len(counts), 10 * counts.sum(), lambda: (np.zeros(n_places, np.int32),))
    return out
