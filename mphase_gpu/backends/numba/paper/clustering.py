"""One k-means step as a single walk over the switches. The reference is ``numpy/labels.py``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import int64, uint64

from ...groups import Ragged
from ...records import Array, Assignment
from ...requests import Assign, Contingency, SeedShares
from ..tools.compiler import inlined, kernel
from ..tools.members import by_member
from ..tools.views import line_at, lines_at
from .counts import addresses_of, contingency, stretches_of


@inlined
def _walk(switches: Array, cost: Array, jump: Array, labels: Array, sizes: Array, in_dense: Array) -> None:
    """Costs change only at a switch. A phase's rows in a stretch are its size at the end less that at the start."""
    row, n_switches = 0, switches.shape[1]
    for switch in range(n_switches + 1):
        until = int(switches[0, switch]) if switch < n_switches else len(labels)
        nearest, least = 0, cost[0]
        for phase in range(1, len(cost)):
            if cost[phase] < least:
                nearest, least = phase, cost[phase]
        sizes[uint64(nearest)] += until - row
        if until > row:  # only the first row is marked here, since most stretches between switches are short
            labels[uint64(row)] = nearest
        row = until
        if switch < n_switches:
            ball = uint64(switches[1, switch])
            sign = switches[2, switch]
            for phase in range(len(cost)):
                cost[phase] += sign * jump[phase, ball]
                in_dense[phase, ball] -= sign * sizes[phase]


@kernel
def _assign(
    given: tuple[Any, ...], costs: Array, jump: Array, sizes: Array, in_dense: Array, first: int, last: int
) -> None:
    all_switches, n_switches, all_labels, n_rows = given
    for member in range(first, last):
        labels = line_at(all_labels[member], n_rows[member], np.int16)
        label = np.int16(0)
        for row in range(len(labels)):
            labels[row] = -1
        switches = lines_at(all_switches[member], 3, n_switches[member], np.int32)
        _walk(switches, costs[member], jump[member], labels, sizes[member], in_dense[member])
        for row in range(len(labels)):
            label = labels[row] if labels[row] >= 0 else label
            labels[row] = label


def assign(request: Assign) -> Assignment:
    emissions, base, jump = request
    switches = emissions.switches
    labels = Ragged.empty(np, emissions.n_rows, 0, np.int16)
    sizes, in_dense = np.zeros(base.shape, int64), np.zeros(jump.shape, int64)
    given = switches.addresses, switches.widths, labels.addresses, emissions.n_rows
    work = base.shape[1] * (4 * switches.widths + emissions.n_rows).sum()
    by_member(_assign, (given, base.copy(), np.ascontiguousarray(jump), sizes, in_dense), len(base), work)
    in_ball = contingency(Contingency(emissions.bits, labels, base.shape[1])).in_ball
    return Assignment(labels, sizes, in_dense, in_ball)


@kernel
def _dense_at(stretches: tuple[Any, ...], rows: Array, dense: Array) -> None:
    for member in range(len(rows)):
        ball, start, stop = stretches_of(stretches, member)
        for at in range(rows.shape[1]):
            for stretch in range(len(ball)):
                if start[stretch] <= rows[member, at] < stop[stretch]:
                    dense[member, at, ball[stretch]] = True


def seed_shares(request: SeedShares) -> Ragged:
    """Matches ``numpy.labels.seed_shares``."""
    segmentation, rows, overall, lean = request
    dense = np.zeros((*rows.shape, overall.shape[1]), bool)
    _dense_at(addresses_of(segmentation, len(rows)), rows, dense)
    return Ragged.of_stack(overall[:, None] + lean * (dense - dense.mean(axis=1, keepdims=True)))
