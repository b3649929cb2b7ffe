"""One k-means step as a single walk over the switches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64

from ..records import WORD, Array, Assignment
from ..requests import Assign
from .bits import count_overlap
from .compiler import kernel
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


def assign(request: Assign) -> Assignment:
    (emissions, base, jump), bits = request, request.emissions.bits
    labels = np.empty((len(base), emissions.n_rows), np.int16)
    sizes, in_dense, in_ball = np.zeros_like(base), np.zeros_like(jump), np.empty_like(jump)
    walked = _Walked(*emissions.switches)

    def task(first: int, last: int) -> None:
        for at in range(first, last):
            masks = np.zeros((base.shape[1], bits.shape[1]), np.uint64)
            _walk(walked, base[at].copy(), jump[at], _Tallies(labels[at], masks, sizes[at], in_dense[at]))
            count_overlap(bits, masks, in_ball[at])

    split(task, len(base), base.size * (4 * len(walked.rows) + bits.size / 2))
    return Assignment(labels, sizes, in_dense, in_ball)
