"""Centres, radii and membership, 64 rows at a time. No N x V array of distances exists."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import float32, uint64

from ..records import WORD, Array, words_for
from ..requests import GrowBalls, Membership
from .compiler import helper, kernel
from .simd import at_most, keep_least, lowest_bit, popcount, word_distances
from .threads import split

_GROUP = 10  # balls that share one pass over the rows
_TILE = 8  # words that stay in the L1 cache while a group passes over them
_SIGMAS = 3.5  # half-width of the bracket; a miss costs one more pass, never a wrong radius
_EVERYTHING = np.finfo(np.float32).max


def _padded_tail(points: Array) -> Array:
    """The rows past the last whole word, filled up with rows that are in no ball."""
    tail = np.full((len(points), WORD), np.inf, np.float32)
    left_over = points.shape[1] % WORD
    tail[:, :left_over] = points[:, points.shape[1] - left_over :]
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


def _move_centers(points: Array, seeds: Array, steps: int) -> Array:
    centers, tail = seeds.copy(), _padded_tail(points)
    scratch = np.zeros((3, WORD), np.float32)
    for _ in range(steps):
        sums = np.zeros((len(centers), len(points) + 1))
        _lloyd_sums(points, tail, centers, scratch, sums)
        np.divide(sums[:, :-1], sums[:, -1:], out=centers, where=sums[:, -1:] > 0, casting="same_kind")
    return centers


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


def grow_balls(request: GrowBalls) -> tuple[Array, Array, Array]:
    points, size = request.points, request.size
    centers = _move_centers(request.sample, request.seeds, request.steps) if request.steps else request.seeds
    n_rows, tail = points.shape[1], _padded_tail(points)
    radii = np.empty(len(centers), np.float32)
    bits = np.empty((len(centers), words_for(n_rows)), np.uint64)
    low = np.full(len(centers), -1e-30, np.float32)
    high = np.full(len(centers), _EVERYTHING)

    sampled = WORD * words_for(int(3 * n_rows ** (2 / 3)))
    sample = points.take((np.arange(sampled) * 0.6180339887498949 % 1 * n_rows).astype(np.intp), axis=1)
    expected = sampled * size / n_rows
    margin = _SIGMAS * math.sqrt(expected * (1 - size / n_rows)) + 1

    def task(first: int, last: int) -> None:
        # Only the start of each line is touched, unless a ball's edge is one large tie.
        values = np.empty((_GROUP, max(n_rows, sampled) + WORD), np.float32)
        rows = np.empty((_GROUP, n_rows), np.int32)
        distances = np.empty(WORD, np.float32)

        def grow(balls: slice) -> None:
            counts = np.zeros((_GROUP, 2), np.int64)
            growth = _Growth(centers[balls], low[balls], high[balls], radii[balls], bits[balls])
            _grow(points, tail, size, growth, _Scratch(distances, counts, values, rows))

        mine = slice(first, last)
        ranks = int(expected - margin), int(expected + margin)
        _bracket(sample, centers[mine], *ranks, values[0], low[mine], high[mine])
        for start in range(first, last, _GROUP):
            grow(slice(start, min(start + _GROUP, last)))
        for missed in first + np.flatnonzero(radii[mine] < 0):
            low[missed], high[missed] = -1e-30, _EVERYTHING
            grow(slice(missed, missed + 1))

    split(task, len(centers), len(centers) * n_rows * (len(points) + 6) / 10)
    return centers, radii, bits


@kernel
def _membership(
    points: Array,
    tail: Array,
    centers: Array,
    radii: Array,
    first: int,
    last: int,
    scratch: Array,
    bits: Array,
) -> None:
    for tile in range(first, last, _TILE):
        for ball in range(len(centers)):
            for word in range(tile, min(tile + _TILE, last)):
                _distances(points, tail, word, centers, ball, scratch)
                bits[ball, word] = at_most(scratch, 0, radii[ball])


def membership(request: Membership) -> Array:
    points, centers, radii = request
    bits, tail = np.empty((len(centers), words_for(points.shape[1])), np.uint64), _padded_tail(points)

    def task(first: int, last: int) -> None:
        _membership(points, tail, centers, radii, first, last, np.empty(WORD, np.float32), bits)

    split(task, bits.shape[1], bits.size * len(points) * 4)
    return bits
