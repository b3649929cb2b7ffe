"""Centres, radii and membership, 64 rows at a time, with no N x V distances. The reference is ``numpy/balls.py``."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, int64, uint64

from ...groups import Ragged
from ...records import WORD, Array, Grown, words_for
from ...requests import GrowBalls, Membership
from ..tools.bits import at_most, keep_least, lowest_bit, popcount, word_distances
from ..tools.compiler import helper, inlined, kernel
from ..tools.members import as_float32, by_member, by_piece, word_lines
from ..tools.views import aligned, lines_at
from .ordered import centers_and_radii

_GROUP = 10  # balls that share one pass over the rows
_TILE = 8  # words that stay in the L1 cache while a group passes over them
_SIGMAS = 3.5  # half-width of the bracket; a miss costs one more pass, never a wrong radius
_NOTHING, _EVERYTHING = float32(-1e-30), np.finfo(float32).max  # squared radii


@helper
def _pad_tail(points: Array, tail: Array) -> None:
    """``tail`` gets the rows past the last whole word, filled up with rows that are in no ball."""
    first = points.shape[1] // WORD * WORD
    for dim in range(len(points)):
        for lane in range(WORD):
            tail[dim, lane] = points[dim, first + lane] if first + lane < points.shape[1] else np.inf


@helper
def _distances(points: Array, tail: Array, word: int, centers: Array, ball: int, out: Array) -> None:
    if (word + 1) * WORD <= points.shape[1]:
        word_distances(points, word * WORD, centers, ball, out)
    else:
        word_distances(tail, 0, centers, ball, out)


@kernel
def _move_centers(
    samples: Array, steps: Array, all_centers: Array, first: int, last: int, lines: Array, tail: Array, sums: Array
) -> None:
    """Lloyd's steps. ``sums`` (V, D + 1) has the sums of each centre's rows, and then their count."""
    scratch = aligned(lines)
    n_dims = samples.shape[1]
    distances, least, nearest = scratch[0], scratch[1], scratch[2]
    for member in range(first, last):
        points, centers = samples[member], all_centers[member]
        _pad_tail(points, tail)
        for _ in range(steps[member]):
            for word in range((points.shape[1] + WORD - 1) // WORD):
                for lane in range(WORD):
                    least[lane] = np.inf
                for ball in range(len(centers)):
                    _distances(points, tail, word, centers, ball, distances)
                    keep_least(scratch, float32(ball))
                for row in range(word * WORD, min((word + 1) * WORD, points.shape[1])):
                    ball = int(nearest[row - word * WORD])
                    sums[ball, n_dims] += 1
                    for dim in range(n_dims):
                        sums[ball, dim] += points[dim, row]
            for ball in range(len(centers)):
                for dim in range(n_dims if sums[ball, n_dims] else 0):
                    centers[ball, dim] = sums[ball, dim] / sums[ball, n_dims]
                    sums[ball, dim] = 0
                sums[ball, n_dims] = 0


@helper
def _select(values: Array, count: int, rank: int, slack: int, low: float32, high: float32) -> float32:
    """The ``rank``-th least value, give or take ``slack`` places; it lies in (low, high].

    Counting is branch-free and vectorised, so a dozen counting passes beat one partition.
    """
    for lane in range(WORD):
        values[count + lane] = np.inf
    below, up_to, attempt = 0, count, 0
    while up_to > rank + slack:
        attempt += 1
        share = (rank + 0.5 - below) / (up_to - below) if attempt % 3 else 0.5
        middle = float32(low + (high - low) * share)
        if not low < middle < high:
            middle = float32(0.5 * low + 0.5 * high)
            if not low < middle < high:
                break
        n_below = 0
        for first in range(0, count, WORD):
            n_below += popcount(at_most(values, first, middle))
        if n_below >= rank:
            high, up_to = middle, n_below
        else:
            low, below = middle, n_below
    return high


class _Scratch(NamedTuple):
    """Working space for a few balls.

    Only the start of each long line is touched, unless a ball's edge is one large tie.
    """

    lines: Array
    tail: Array
    sample: Array  # (D, rows), whose distances bracket a radius
    brackets: Array  # (_GROUP, 2): a radius lies above the first, and at most at the second
    counts: Array  # (_GROUP, 2): the rows below the bracket, and those within it
    values: Array  # (_GROUP, N + WORD): the distances of those within
    rows: Array  # (_GROUP, N): and their rows


def _n_sampled(n_rows: int) -> int:
    return WORD * ((int(3 * n_rows ** (2 / 3)) + WORD - 1) // WORD)


@inlined
def _bracket(scratch: _Scratch, count: int, centers: Array, ball: int, low_rank: int, high_rank: int) -> Any:
    """The sample's distances of those ranks, about; or no bounds."""
    values = scratch.values[0]
    slack = (high_rank - low_rank) // 12
    for row in range(0, count, WORD):
        word_distances(scratch.sample, row, centers, ball, values[row:])
    # Any distance is a start, since the radius is near the least tenth of them.
    top = float32(0)
    reached = 0
    low = _NOTHING
    high = _EVERYTHING
    for row in range(WORD):
        top = max(top, values[row])
    for row in range(0, count, WORD):
        reached += popcount(at_most(values, row, top))
    if high_rank <= reached:
        high = _select(values, count, high_rank, slack, _NOTHING, top)
        if low_rank > slack:
            low = _select(values, count, low_rank - slack, slack, _NOTHING, high) * float32(1 - 1e-6) + _NOTHING
    return low, high


@inlined
def _sift(points: Array, centers: Array, bits: Array, scratch: _Scratch) -> None:
    """Sets the bits of the rows below each ball's bracket, and keeps those within it."""
    lines, tail, _, brackets, counts, values, rows = scratch
    distances = aligned(lines)[0]
    for tile in range(0, bits.shape[1], _TILE):
        for ball in range(len(centers)):
            inside = counts[ball, 0]
            kept = uint64(counts[ball, 1])
            for word in range(tile, min(tile + _TILE, bits.shape[1])):
                _distances(points, tail, word, centers, ball, distances)
                inner = at_most(distances, 0, brackets[ball, 0])
                open_rows = at_most(distances, 0, brackets[ball, 1]) & ~inner
                bits[ball, word] = inner
                inside += popcount(inner)
                while open_rows:
                    lane = lowest_bit(open_rows)
                    open_rows &= open_rows - uint64(1)
                    values[ball, kept] = distances[lane]
                    rows[ball, kept] = uint64(word * WORD) + lane
                    kept += uint64(1)
            counts[ball, 0], counts[ball, 1] = inside, kept


@inlined
def _settle(size: int, ball: int, bits: Array, scratch: _Scratch) -> float32:
    """Sets the bits of the kept rows that are in the ball, and gives its radius; -1 if the bracket missed that."""
    rank = size - scratch.counts[ball, 0]
    count = scratch.counts[ball, 1]
    radius = float32(-1)
    if 1 <= rank <= count:
        values = scratch.values[ball]
        limit = _select(values, count, rank, int64(0), scratch.brackets[ball, 0], scratch.brackets[ball, 1])
        for first in range(0, count, WORD):
            chosen = at_most(values, first, limit)
            while chosen:
                index = uint64(first) + lowest_bit(chosen)
                chosen &= chosen - uint64(1)
                radius = max(radius, values[index])
                row = uint64(scratch.rows[ball, index])
                bits[ball, row >> uint64(6)] |= uint64(1) << (row & uint64(63))
    return radius


@kernel
def _grow(given: tuple[Any, ...], centers: Array, radii: Array, first: int, last: int, scratch: _Scratch) -> None:
    """A sample brackets each radius, so that one pass over the rows finds it. One that it misses is grown again.

    ``first`` and ``last`` count the balls of all members.
    """
    all_points, all_bits, lengths, sizes, samples, sigmas = given
    n_balls = radii.shape[1]
    n_dims = centers.shape[2]
    for member in range(first // n_balls, (last + n_balls - 1) // n_balls):
        n_rows, size, n_sampled = lengths[member], sizes[member], samples[member]
        points = lines_at(all_points[member], n_dims, n_rows, float32)
        n_words = (n_rows + WORD - 1) // WORD
        _pad_tail(points, scratch.tail)
        for at in range(n_sampled):
            turns = at * 0.6180339887498949
            for dim in range(n_dims):
                scratch.sample[dim, at] = points[dim, int((turns - int(turns)) * n_rows)]
        expected = n_sampled * size / n_rows
        margin = sigmas * math.sqrt(expected * (1 - size / n_rows)) + 1
        ball = max(first - member * n_balls, 0)
        stop = min(last - member * n_balls, n_balls)
        has_missed = False
        while ball < stop:
            count = 1 if has_missed else min(_GROUP, stop - ball)
            some = centers[member][ball : ball + count]
            bits = lines_at(all_bits[member] + 8 * ball * n_words, count, n_words, uint64)
            for at in range(count):
                low, high = _bracket(scratch, n_sampled, some, at, int(expected - margin), int(expected + margin))
                scratch.brackets[at, 0] = _NOTHING if has_missed else low
                scratch.brackets[at, 1] = _EVERYTHING if has_missed else high
                scratch.counts[at, 0] = scratch.counts[at, 1] = 0
            _sift(points, some, bits, scratch)
            for at in range(count):
                radii[member, ball] = _settle(size, at, bits, scratch)
                has_missed = radii[member, ball] < 0 and not has_missed
                if has_missed:
                    break
                ball += 1


def grow_balls(request: GrowBalls) -> Grown:
    points, n_dims = request.points, request.points.height
    if n_dims == 1:
        grown = centers_and_radii(request)
        return Grown(*grown, membership(Membership(points, *grown)))
    centers = np.array(request.seeds, float32, order="C")
    sample = np.ascontiguousarray(request.sample.stack())
    n_balls = centers.shape[1]
    n_sampled = np.array(list(map(_n_sampled, points.widths.tolist())))
    longest = max(points.widths.max(), n_sampled.max())

    def to_move() -> tuple[Any, ...]:
        return word_lines(3), np.empty((n_dims, WORD), float32), np.zeros((n_balls, n_dims + 1))

    def to_grow() -> tuple[_Scratch]:
        scratch = _Scratch(
            lines=word_lines(1),
            tail=np.empty((n_dims, WORD), float32),
            sample=np.empty((n_dims, n_sampled.max()), float32),
            brackets=np.empty((_GROUP, 2), float32),
            counts=np.empty((_GROUP, 2), int64),
            values=np.empty((_GROUP, longest + WORD), float32),
            rows=np.empty((_GROUP, longest), np.int32),
        )
        return (scratch,)

    by_member(_move_centers, (sample, request.steps, centers), len(centers), 50 * sample.size, to_move)
    radii = np.empty(centers.shape[:2], float32)
    bits = Ragged.empty(np, words_for(points.widths), n_balls, uint64)
    given = (points.addresses, bits.addresses, points.widths, request.size, n_sampled, _SIGMAS), centers, radii
    by_member(_grow, given, radii.size, n_balls * points.widths.sum() * (n_dims + 6) / 10, to_grow)
    return Grown(centers, radii, bits)


@kernel
def _membership(given: tuple[Any, ...], all_bits: Array, pieces: Array, _: Array, lines: Array) -> None:
    all_points, n_rows, centers, radii = given
    distances = aligned(lines)[0]
    tail = aligned(lines)[1:]
    for piece in range(len(pieces)):
        member, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        points = lines_at(all_points[member], centers.shape[2], n_rows[member], float32)
        member_centers = centers[member]
        bits = lines_at(all_bits[member], len(member_centers), (n_rows[member] + WORD - 1) // WORD, uint64)
        _pad_tail(points, tail)
        for tile in range(first, last, _TILE):
            for ball in range(len(member_centers)):
                for word in range(tile, min(tile + _TILE, last)):
                    _distances(points, tail, word, member_centers, ball, distances)
                    bits[ball, word] = at_most(distances, 0, radii[member, ball])


def membership(request: Membership) -> Ragged:
    points, centers, radii = request
    bits = Ragged.empty(np, words_for(points.widths), radii.shape[1], uint64)
    given = points.addresses, points.widths, as_float32(centers), as_float32(radii)
    by_piece(_membership, (given, bits.addresses), points.widths, centers[0].size / 16, n_lines=1 + points.height)
    return bits
