"""One k-means step as a single walk over the switches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64

from ..numpy import pack
from ..records import WORD, Array, Assignment, Switches
from .compiler import kernel
from .simd import popcount
from .threads import split


class _Walked(NamedTuple):
    rows: Array
    balls: Array
    signs: Array


class _Tallies(NamedTuple):
    labels: Array
    masks: Array
    sizes: Array
    in_dense: Array


@kernel
def _count_overlap(bits: Array, masks: Array, counts: Array) -> None:
    for ball in range(len(bits)):
        for phase in range(len(masks)):
            total = 0
            for word in range(bits.shape[1]):
                total += popcount(bits[ball, word] & masks[phase, word])
            counts[phase, ball] = total


@kernel
def _walk(switches: _Walked, cost: Array, jump: Array, out: _Tallies) -> None:
    (rows, balls, signs), (labels, masks, sizes, in_dense) = switches, out
    n_rows, n_phases = len(labels), len(cost)
    row, run_start, current = 0, 0, 0
    for switch in range(len(rows) + 2):
        until = rows[switch] if switch < len(rows) else n_rows
        nearest, least = 0, cost[0]
        for phase in range(1, n_phases):
            if cost[phase] < least:
                nearest, least = phase, cost[phase]
        if (nearest != current and until > row) or switch > len(rows):
            for filled in range(run_start, row):
                labels[uint64(filled)] = current
            while run_start < row:
                span = min(row - run_start, WORD - run_start % WORD)
                ones = ~uint64(0) >> uint64(WORD - span)
                masks[current, run_start // WORD] |= ones << uint64(run_start % WORD)
                run_start += span
            current = nearest
        sizes[uint64(nearest)] += until - row
        row = until
        if switch < len(rows):
            ball, sign = uint64(balls[switch]), signs[switch]
            for phase in range(n_phases):
                cost[phase] += sign * jump[phase, ball]
                in_dense[phase, ball] -= sign * sizes[phase]


def assign(switches: Switches, bits: Array, base: Array, jump: Array) -> Assignment:
    labels = np.empty((len(base), switches.n_rows), np.int16)
    sizes, in_dense, in_ball = np.zeros_like(base), np.zeros_like(jump), np.empty_like(jump)
    walked = _Walked(switches.row, switches.ball, switches.sign)

    def task(first: int, last: int) -> None:
        for at in range(first, last):
            masks = np.zeros((base.shape[1], bits.shape[1]), np.uint64)
            _walk(walked, base[at].copy(), jump[at], _Tallies(labels[at], masks, sizes[at], in_dense[at]))
            _count_overlap(bits, masks, in_ball[at])

    split(task, len(base), base.size * (4 * len(switches.row) + bits.size / 2))
    return Assignment(labels, sizes, in_dense, in_ball)


def count_in_balls(bits: Array, labels: Array, n_phases: int) -> Array:
    masks = pack(labels[:, None, :] == np.arange(n_phases, dtype=np.int16)[:, None])
    counts = np.empty((len(labels) * n_phases, len(bits)), np.int64)
    _count_overlap(bits, masks.reshape(len(counts), -1), counts)
    return counts.reshape(len(labels), n_phases, -1)
