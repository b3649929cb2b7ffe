"""Labels whose segments last at least a given number of rows. The reference is ``numpy/lasting.py``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32

from ...groups import Ragged
from ...records import CERTAIN, SHIFTS, Array
from ...requests import ArgMax, Lasting
from ..tools.compiler import allocating_kernel, inlined
from ..tools.members import addresses, by_member
from ..tools.views import line_at, lines_at
from .labels import arg_max


@inlined
def _edges(likeliest: Array, bounds: Array, least: int) -> Array:
    is_edge = np.zeros(len(likeliest) + 1, np.bool_)
    sequence = 0
    for row in range(len(is_edge)):
        if row == bounds[sequence] or likeliest[row] != likeliest[row - 1]:
            sequence += row == bounds[sequence]
            for shift in range(-SHIFTS, SHIFTS + 1):
                is_edge[min(max(row + shift * least // SHIFTS, 0), len(likeliest))] = True
    return np.flatnonzero(is_edge)


@inlined
def _label_best_path(edges: Array, totals: Array, least: int, labels: Array) -> None:
    """Label the best path of one sequence. ``totals`` (edges, k) are the running ones."""
    lead = -totals[0]
    since = np.zeros(totals.shape[1], np.int64)
    entered = 1
    best = np.empty((len(edges), 3), np.int64)  # of a path that may switch at each edge: worth, last phase, its start
    for at in range(1, len(edges)):
        while entered < at and (edges[entered] + least <= edges[at] or at == len(edges) - 1):
            for phase in range(len(lead)):
                if best[entered, 0] - totals[entered, phase] > lead[phase]:
                    lead[phase] = best[entered, 0] - totals[entered, phase]
                    since[phase] = entered
            entered += 1
        for phase in range(len(lead)):
            if not phase or lead[phase] + totals[at, phase] > best[at, 0]:
                best[at, 0] = lead[phase] + totals[at, phase]
                best[at, 1] = phase
                best[at, 2] = since[phase]
    at = len(edges) - 1
    while at:
        labels[edges[best[at, 2]] : edges[at]] = best[at, 1]
        at = best[at, 2]


@allocating_kernel
def _lasting(given: tuple[Any, ...], n_phases: int, least: int, out: Array, first: int, last: int) -> None:
    """``out`` begins as the likeliest phases."""
    probabilities, all_bounds, missing = given
    for member in range(first, last):
        bounds = all_bounds[member]
        lines = lines_at(probabilities[member], n_phases, bounds[-1], float32)
        labels = line_at(out[member], bounds[-1], np.int16)
        edges = _edges(labels, bounds, least)
        totals = np.zeros((len(edges), n_phases), np.int64)
        for phase in range(n_phases):
            total = np.int64(0)
            for at in range(1, len(edges)):
                for share in lines[phase, edges[at - 1] : edges[at]]:
                    total += np.int64(share * CERTAIN)
                totals[at, phase] = total
        start, sequence = 0, 1
        for at in range(1, len(edges)):
            if edges[at] == bounds[sequence]:
                _label_best_path(edges[start : at + 1], totals[start : at + 1], least, labels)
                start = at
                sequence = sequence + 1
        holes = line_at(missing[member], bounds[-1], np.bool_)
        for row in range(len(holes)):
            labels[row] = -1 if holes[row] else labels[row]


def lasting(request: Lasting) -> Ragged:
    probabilities, bounds, least, missing = request
    labels = arg_max(ArgMax(probabilities))
    given = probabilities.addresses, np.ascontiguousarray(bounds), addresses(missing, len(labels))
    by_member(_lasting, (given, probabilities.height, least, labels.addresses), len(labels), 4 * labels.widths.sum())
    return labels
