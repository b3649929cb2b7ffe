"""Centres, radii and membership, 64 rows at a time. No N x V array of distances exists."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, uint64

from ..groups import Ragged
from ..records import WORD, Array, Grown, words_for
from ..requests import GrowBalls, Membership
from .compiler import helper, kernel
from .members import aligned_zeros, by_member, by_piece, lines_at, single
from .ordered import centers_and_radii
from .simd import at_most, keep_least, lowest_bit, popcount, word_distances

_GROUP = 10  # balls that share one pass over the rows
_TILE = 8  # words that stay in the L1 cache while a group passes over them
_SIGMAS = 3.5  # half-width of the bracket; a miss costs one more pass, never a wrong radius
_EVERYTHING = float(np.finfo(np.float32).max)


@kernel
def _padded_tail(points: Array) -> Array:
    """The rows past the last whole word, filled up with rows that are in no ball."""
    tail, left_over = np.full((len(points), WORD), np.inf, np.float32), points.shape[1] % WORD
    for dim in range(len(points)):
        for lane in range(left_over):
            tail[dim, lane] = points[dim, points.shape[1] - left_over + lane]
    return tail


@helper
def _distances(points: Array, tail: Array, word: int, centers: Array, ball: int, out: Array) -> None:
    if (word + 1) * WORD <= points.shape[1]:
        word_distances(points, word * WORD, centers, ball, out)
    else:
        word_distances(tail, 0, centers, ball, out)


@kernel
def _lloyd_sums(points: Array, tail: Array, centers: Array, scratch: Array, sums: Array) -> None:
    distances, least, nearest = scratch[0], scratch[1], scratch[2]
    for word in range((points.shape[1] + WORD - 1) // WORD):
        for lane in range(WORD):
            least[lane] = np.inf
        for ball in range(len(centers)):
            _distances(points, tail, word, centers, ball, distances)
            keep_least(scratch, float32(ball))
        for row in range(word * WORD, min((word + 1) * WORD, points.shape[1])):
            ball = int(nearest[row - word * WORD])
            sums[ball, len(points)] += 1
            for column in range(len(points)):
                sums[ball, column] += points[column, row]


@kernel
def _move_centers(samples: Array, steps: Array, centers: Array, first: int, last: int) -> None:
    scratch = aligned_zeros(3)
    for member in range(first, last):
        tail = _padded_tail(samples[member])
        for _ in range(steps[member]):
            sums = np.zeros((centers.shape[1], centers.shape[2] + 1))
            _lloyd_sums(samples[member], tail, centers[member], scratch, sums)
            for ball in range(len(sums)):
                for dim in range(centers.shape[2] if sums[ball, -1] else 0):
                    centers[member, ball, dim] = sums[ball, dim] / sums[ball, -1]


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
        found = 0
        for first in range(0, count, WORD):
            found += popcount(at_most(values, first, middle))
        if found >= rank:
            high, up_to = middle, found
        else:
            low, below = middle, found
    return high


@kernel
def _bracket(
    sample: Array, centers: Array, low_rank: int, high_rank: int, values: Array, low: Array, high: Array
) -> None:
    count = sample.shape[1]
    slack = (high_rank - low_rank) // 12
    for ball in range(len(centers)):
        for row in range(0, count, WORD):
            word_distances(sample, row, centers, ball, values[row:])
        # Any distance is a start, since the radius is near the least tenth of them.
        top = float32(0)
        for row in range(WORD):
            top = max(top, values[row])
        reached = 0
        for row in range(0, count, WORD):
            reached += popcount(at_most(values, row, top))
        if high_rank <= reached:
            high[ball] = _select(values, count, high_rank, slack, float32(-1e-30), top)
            if low_rank > slack:
                edge = _select(values, count, low_rank - slack, slack, float32(-1e-30), high[ball])
                low[ball] = edge * float32(1 - 1e-6) - float32(1e-30)


class _Growth(NamedTuple):
    """A few balls, each with a bracket around its radius."""

    centers: Array
    low: Array
    high: Array
    radii: Array
    bits: Array


class _Scratch(NamedTuple):
    distances: Array
    counts: Array
    values: Array
    rows: Array


@kernel
def _grow(points: Array, tail: Array, size: int, balls: _Growth, scratch: _Scratch) -> None:
    """Set the bits within ``low``, keep the rows up to ``high``, and settle those by exact selection."""
    (centers, low, high, radii, bits), (distances, counts, values, rows) = balls, scratch
    for tile in range(0, bits.shape[1], _TILE):
        for ball in range(len(centers)):
            inside, kept = counts[ball, 0], uint64(counts[ball, 1])
            for word in range(tile, min(tile + _TILE, bits.shape[1])):
                _distances(points, tail, word, centers, ball, distances)
                inner = at_most(distances, 0, low[ball])
                open_rows = at_most(distances, 0, high[ball]) & ~inner
                bits[ball, word] = inner
                inside += popcount(inner)
                while open_rows:
                    lane = lowest_bit(open_rows)
                    open_rows &= open_rows - uint64(1)
                    values[ball, kept] = distances[lane]
                    rows[ball, kept] = uint64(word * WORD) + lane
                    kept += uint64(1)
            counts[ball, 0], counts[ball, 1] = inside, kept
    for ball in range(len(centers)):
        rank, count = size - counts[ball, 0], counts[ball, 1]
        radii[ball] = -1
        if 1 <= rank <= count:
            limit = _select(values[ball], count, rank, 0, low[ball], high[ball])
            for first in range(0, count, WORD):
                chosen = at_most(values[ball], first, limit)
                while chosen:
                    index = uint64(first) + lowest_bit(chosen)
                    chosen &= chosen - uint64(1)
                    radii[ball] = max(radii[ball], values[ball, index])
                    row = uint64(rows[ball, index])
                    bits[ball, row >> uint64(6)] |= uint64(1) << (row & uint64(63))


@kernel
def _grow_some(points: Array, size: int, sigmas: float, centers: Array, radii: Array, bits: Array) -> None:
    """A sample brackets each radius, so that one pass over the rows finds it."""
    n_rows, tail = points.shape[1], _padded_tail(points)
    sampled = WORD * ((int(3 * n_rows ** (2 / 3)) + WORD - 1) // WORD)
    sample = np.empty((len(points), sampled), np.float32)
    for at in range(sampled):
        for dim in range(len(points)):
            sample[dim, at] = points[dim, int(at * 0.6180339887498949 % 1 * n_rows)]
    expected = sampled * size / n_rows
    margin = sigmas * math.sqrt(expected * (1 - size / n_rows)) + 1
    low, high = np.full(len(centers), -1e-30, np.float32), np.full(len(centers), _EVERYTHING, np.float32)
    # Only the start of each line is touched, unless a ball's edge is one large tie.
    values, rows = np.empty((_GROUP, max(n_rows, sampled) + WORD), np.float32), np.empty((_GROUP, n_rows), np.int32)
    _bracket(sample, centers, int(expected - margin), int(expected + margin), values[0], low, high)
    for step in (_GROUP, 1):  # the second time, for a radius that its bracket missed
        for ball in range(0, len(centers), step):
            if step == 1 and radii[ball] >= 0:
                continue
            if step == 1:
                low[ball], high[ball] = -1e-30, _EVERYTHING
            some = slice(ball, ball + step)
            scratch = _Scratch(aligned_zeros(1)[0], np.zeros((_GROUP, 2), np.int64), values, rows)
            _grow(points, tail, size, _Growth(centers[some], low[some], high[some], radii[some], bits[some]), scratch)


@kernel
def _grow_all(given: tuple[Any, ...], centers: Array, radii: Array, bits: Array, first: int, last: int) -> None:
    """``first`` and ``last`` count the balls of all members."""
    (points, n_rows, sizes, sigmas), (n_balls, n_dims) = given, centers.shape[1:]
    for member in range(first // n_balls, (last + n_balls - 1) // n_balls):
        some = slice(max(first - member * n_balls, 0), min(last - member * n_balls, n_balls))
        own = lines_at(bits[member], n_balls, (n_rows[member] + WORD - 1) // WORD, np.uint64)
        _grow_some(
            lines_at(points[member], n_dims, n_rows[member]),
            sizes[member],
            sigmas,
            centers[member][some],
            radii[member][some],
            own[some],
        )


def grow_balls(request: GrowBalls) -> Grown:
    if request.points.height == 1:
        found = centers_and_radii(request)
        return Grown(*found, membership(Membership(request.points, *found)))
    points, centers = request.points, np.array(request.seeds, np.float32, order="C")
    sample = request.sample.stack()
    by_member(_move_centers, (sample, request.steps, centers), len(centers), 50 * sample.size)
    radii, bits = (
        np.empty(centers.shape[:2], np.float32),
        Ragged.empty(np, words_for(points.widths), centers.shape[1], np.uint64),
    )
    given = (points.addresses, points.widths, request.size, _SIGMAS), centers, radii, bits.addresses
    by_member(_grow_all, given, radii.size, centers.shape[1] * points.widths.sum() * (points.height + 6) / 10)
    return Grown(centers, radii, bits)


@kernel
def _membership(given: tuple[Any, ...], all_bits: Array, pieces: Array, _: Array) -> None:
    (all_points, n_rows, centers, radii), scratch = given, aligned_zeros(1)[0]
    for member, first, last in pieces:
        points, own = lines_at(all_points[member], centers.shape[2], n_rows[member]), centers[member]
        bits, tail = (
            lines_at(all_bits[member], len(own), (n_rows[member] + WORD - 1) // WORD, np.uint64),
            _padded_tail(points),
        )
        for tile in range(first, last, _TILE):
            for ball in range(len(own)):
                for word in range(tile, min(tile + _TILE, last)):
                    _distances(points, tail, word, own, ball, scratch)
                    bits[ball, word] = at_most(scratch, 0, radii[member, ball])


def membership(request: Membership) -> Ragged:
    points, centers, radii = request
    bits, given = (
        Ragged.empty(np, words_for(points.widths), radii.shape[1], np.uint64),
        (points.addresses, points.widths, single(centers), single(radii)),
    )
    by_piece(_membership, (given, bits.addresses), points.widths, centers[0].size / 16)
    return bits
