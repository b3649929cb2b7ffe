"""One k-means step as a single walk over the switches."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from ..groups import Ragged
from ..records import WORD, Array, Assignment
from ..requests import Assign, DenseAt
from .bits import count_overlap
from .compiler import kernel
from .members import by_member, line_at, lines_at


class _Tallies(NamedTuple):
    labels: Array
    masks: Array
    sizes: Array
    in_dense: Array


@kernel
def _walk(switches: Array, cost: Array, jump: Array, out: _Tallies) -> None:
    rows, balls, signs, (labels, masks, sizes, in_dense) = switches[0], switches[1], switches[2], out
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


@kernel
def _assign(given: tuple[Any, ...], costs: Array, jump: Array, tables: tuple[Any, ...], first: int, last: int) -> None:
    (switches, n_switches, bits, n_rows), (labels, sizes, in_dense, in_ball) = given, tables
    for member in range(first, last):
        masks = np.zeros((costs.shape[1], (n_rows[member] + WORD - 1) // WORD), np.uint64)
        tallies = _Tallies(line_at(labels[member], n_rows[member], np.int16), masks, sizes[member], in_dense[member])
        _walk(lines_at(switches[member], 3, n_switches[member], np.int32), costs[member], jump[member], tallies)
        count_overlap(lines_at(bits[member], jump.shape[2], masks.shape[1], np.uint64), masks, in_ball[member])


def assign(request: Assign) -> Assignment:
    emissions, base, jump = request
    switches, labels = emissions.switches, Ragged.empty(np, emissions.n_rows, 0, np.int16)
    tables = np.zeros(base.shape, np.int64), *np.zeros((2, *jump.shape), np.int64)
    given = (
        (switches.addresses, switches.widths, emissions.bits.addresses, emissions.n_rows),
        base.copy(),
        np.ascontiguousarray(jump),
    )
    by_member(
        _assign,
        (*given, (labels.addresses, *tables)),
        len(base),
        base.shape[1] * (4 * switches.widths + emissions.n_rows).sum(),
    )
    return Assignment(labels, *tables)


@kernel
def _dense_at(balls: Array, starts: Array, stops: Array, counts: Array, rows: Array, dense: Array) -> None:
    for member in range(len(rows)):
        count = counts[member]
        ball, start, stop = (
            line_at(balls[member], count, np.int32),
            line_at(starts[member], count, np.int32),
            line_at(stops[member], count, np.int32),
        )
        for at in range(rows.shape[1]):
            for stretch in range(count):
                if start[stretch] <= rows[member, at] < stop[stretch]:
                    dense[member, at, ball[stretch]] = True


def dense_at(request: DenseAt) -> np.ndarray:
    found, rows = request
    dense = np.zeros((*rows.shape, found.loss.shape[1]), bool)
    _dense_at(found.ball.addresses, found.start.addresses, found.stop.addresses, found.ball.widths, rows, dense)
    return dense
