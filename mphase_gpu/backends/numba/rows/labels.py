"""Making labels, variances by label, and samples. The references are ``numpy/labels.py`` and ``rows.py``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32, uint64

from ...groups import Ragged
from ...records import TRIM_ROUNDS, TRIM_SPREADS, WORD, Array, Spreads, Started
from ...requests import ArgMax, Gather, Moments, Start
from ..tools.compiler import inlined, kernel
from ..tools.members import PIECE_WORDS, addresses, by_member, unless_short
from ..tools.vectors import (
    filled,
    larger,
    load,
    same,
    total,
    word_at,
)
from ..tools.views import line_at, lines_at

_CACHED = 4096  # rows that stay in the cache while each phase passes over them


@inlined
def _sums_within(values: Array, line: int, labels: Array, phase: int, mean: float, reach: float) -> tuple[float, ...]:
    """The count, sum and summed squares of the phase's offsets from ``mean`` whose squares are at most ``reach``."""
    count = 0.0
    offs = 0.0
    squares = 0.0
    n_rows = values.shape[1]
    for first in range(0, n_rows, PIECE_WORDS * WORD):
        some_count, some_offs, some_squares = filled(0), filled(0), filled(0)
        for word in range(first // WORD, min(first // WORD + PIECE_WORDS, (n_rows + WORD - 1) // WORD)):
            row, fresh = word_at(word, n_rows)
            off = load(values, line, row) - mean
            is_kept = same(load(labels, 0, row), phase) * same(larger(off * off, reach), reach) * fresh
            some_count += is_kept
            some_offs += is_kept * off
            some_squares += is_kept * off * off
        count, offs, squares = count + total(some_count), offs + total(some_offs), squares + total(some_squares)
    return count, offs, squares


@kernel
def sum_moments(given: tuple[Any, ...], sizes: Array, variances: Array, first: int, last: int) -> None:
    """``first`` and ``last`` count the lines of all members. A first turn finds the mean, about which float32 sums."""
    all_values, all_labels, n_rows = given
    height = variances.shape[1]
    for at in range(first, last):
        member, line = at // height, at % height
        values = lines_at(all_values[member], height, n_rows[member], float32)
        labels = lines_at(all_labels[member], 1, n_rows[member], np.int16)
        for phase in range(sizes.shape[1]):
            mean, reach = 0.0, np.inf
            for turn in range(TRIM_ROUNDS + 2):
                count, offs, squares = _sums_within(values, line, labels, phase, mean, reach)
                shift = offs / max(count, 1.0)
                variances[member, line, phase] = max(squares / max(count, 1.0) - shift * shift, 0.0)
                mean = np.float64(float32(mean + shift))
                if turn:
                    reach = TRIM_SPREADS**2 * variances[member, line, phase]
                else:
                    sizes[member, phase] = count


@unless_short(lambda request: request.labels.widths)
def moments(request: Moments) -> Spreads:
    values, labels, n_phases = request
    sizes = np.zeros((len(values), n_phases), np.int64)
    variances = np.zeros((len(values), values.height, n_phases))
    given = (values.addresses, labels.addresses, labels.widths), sizes, variances
    by_member(sum_moments, given, len(values) * values.height, n_phases * values.height * labels.widths.sum())
    return Spreads(sizes, variances)


@kernel
def _gather(values: Array, widths: Array, rows: Array, taken: Array) -> None:
    for member in range(len(rows)):
        lines = lines_at(values[member], taken.shape[1], widths[member], taken.dtype)
        for line in range(len(lines)):
            for at in range(rows.shape[1]):
                taken[member, line, at] = lines[line, uint64(rows[member, at])]


def gather(request: Gather) -> np.ndarray:
    values, rows = request
    taken = np.zeros((len(rows), values.height or 1, rows.shape[1]), values.dtype)
    _gather(values.addresses, values.widths, np.ascontiguousarray(rows), taken)
    return taken if values.height else taken[:, 0]


@kernel
def _arg_max(given: tuple[Any, ...], n_phases: int, out: Array, first: int, last: int, highest: Array) -> None:
    probabilities, missing, n_rows = given
    for member in range(first, last):
        for start in range(0, n_rows[member], len(highest)):
            count = min(len(highest), n_rows[member] - start)
            labels = line_at(out[member] + 2 * start, count, np.int16)
            for phase in range(n_phases):
                line = line_at(probabilities[member] + 4 * (phase * n_rows[member] + start), count, float32)
                for row in range(count):
                    is_higher = (phase == 0) | (line[row] > highest[row])
                    labels[row] = phase if is_higher else labels[row]
                    highest[row] = line[row] if is_higher else highest[row]
        labels = line_at(out[member], n_rows[member], np.int16)
        holes = line_at(missing[member], n_rows[member], np.bool_)
        for row in range(len(holes)):
            labels[row] = -1 if holes[row] else labels[row]


def arg_max(request: ArgMax) -> Ragged:
    probabilities = request.probabilities
    labels = Ragged.empty(np, request.probabilities.widths, 0, np.int16)
    given = (probabilities.addresses, addresses(request.missing, len(labels)), labels.widths), probabilities.height
    by_member(
        _arg_max, (*given, labels.addresses), len(labels), labels.widths.sum(), lambda: (np.empty(_CACHED, float32),)
    )
    return labels


@kernel
def _start(all_labels: Array, n_rows: Array, stride: int, out: Array, sizes: Array, pairs: Array) -> None:
    for member in range(len(out)):
        labels = line_at(all_labels[member], n_rows[member], np.int16)
        lines = lines_at(out[member], sizes.shape[1], n_rows[member], float32)
        for phase in range(len(lines)):
            count, line = 0, lines[phase]
            for row in range(len(labels)):
                line[row] = labels[row] == phase
                count += labels[row] == phase
            sizes[member, phase] = count
        for row in range(stride, len(labels), stride):
            pairs[member, labels[row - stride], labels[row]] += 1


def start(request: Start) -> Started:
    labels, k, stride = request
    started = Started(Ragged.empty(np, labels.widths, k), np.empty((len(labels), k)), np.zeros((len(labels), k, k)))
    _start(labels.addresses, labels.widths, stride, started.probabilities.addresses, started.sizes, started.pairs)
    return started
