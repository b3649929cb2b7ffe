"""Making labels, sums by label, and samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..groups import Ragged
from ..records import TRIM_ROUNDS, TRIM_SPREADS, Array, Spreads, Started
from ..requests import ArgMax, Gather, Moments, Start
from .compiler import kernel
from .members import addresses, by_member, line_at, lines_at


@kernel
def _trimmed(values: Array, labels: Array, sizes: Array, variances: Array, window: Array) -> None:
    """``window`` (5, k) holds each phase's mean and squared reach, and then its count, sum and summed squares."""
    for phase in range(len(sizes)):
        window[0, phase], window[1, phase] = 0, np.inf
    for turn in range(TRIM_ROUNDS + 1):
        for phase in range(len(sizes)):
            window[2, phase] = window[3, phase] = window[4, phase] = 0
        row = 0
        while row < len(labels):  # a run at a time, so that the sums stay in registers
            phase, count, total, squares = labels[row], 0.0, 0.0, 0.0
            mean, reach = window[0, phase], window[1, phase]
            while row < len(labels) and labels[np.uint64(row)] == phase:
                off, row = values[np.uint64(row)] - mean, row + 1
                if off * off <= reach:
                    count, total, squares = count + 1, total + off, squares + off * off
            window[2, phase] += count
            window[3, phase] += total
            window[4, phase] += squares
        for phase in range(len(sizes)):
            count = max(window[2, phase], 1)
            shift = window[3, phase] / count
            variances[phase] = max(window[4, phase] / count - shift * shift, 0)
            window[0, phase] += shift
            window[1, phase] = TRIM_SPREADS**2 * variances[phase]
            if not turn:
                sizes[phase] = window[2, phase]


@kernel
def sum_moments(given: tuple[Any, ...], sizes: Array, variances: Array, first: int, last: int) -> None:
    """``first`` and ``last`` count the lines of all members."""
    (values, labels, n_rows), window, height = given, np.empty((5, sizes.shape[1])), variances.shape[1]
    for at in range(first, last):
        member, line = at // height, at % height
        lines, own = lines_at(values[member], height, n_rows[member]), line_at(labels[member], n_rows[member], np.int16)
        _trimmed(lines[line], own, sizes[member], variances[member, line], window)


def moments(request: Moments) -> Spreads:
    values, labels, n_phases = request
    sizes, variances = np.zeros((len(values), n_phases), np.int64), np.zeros((len(values), values.height, n_phases))
    by_member(
        sum_moments,
        ((values.addresses, labels.addresses, labels.widths), sizes, variances),
        len(values) * values.height,
        5 * values.height * labels.widths.sum(),
    )
    return Spreads(sizes, variances)


@kernel
def _gather(values: Array, widths: Array, rows: Array, taken: Array) -> None:
    for member in range(len(rows)):
        lines = lines_at(values[member], taken.shape[1], widths[member], taken.dtype)
        for line in range(len(lines)):
            source, target, wanted = lines[line], taken[member, line], rows[member]
            for at in range(len(wanted)):
                target[at] = source[np.uint64(wanted[at])]


def gather(request: Gather) -> np.ndarray:
    values, rows = request
    taken = np.zeros((len(rows), values.height or 1, rows.shape[1]), values.dtype)
    _gather(values.addresses, values.widths, np.ascontiguousarray(rows), taken)
    return taken if values.height else taken[:, 0]


@kernel
def _arg_max(given: tuple[Any, ...], n_phases: int, out: Array, first: int, last: int) -> None:
    probabilities, missing, n_rows = given
    for member in range(first, last):
        lines, labels = (
            lines_at(probabilities[member], n_phases, n_rows[member]),
            line_at(out[member], n_rows[member], np.int16),
        )
        for start in range(0, len(labels), 4096):  # which stay in the cache
            own, highest = labels[start : start + 4096], lines[0, start : start + 4096].copy()
            own[:] = 0
            for phase in range(1, n_phases):
                line = lines[phase, start : start + 4096]
                for row in range(len(own)):
                    own[row] = phase if line[row] > highest[row] else own[row]
                    highest[row] = max(highest[row], line[row])
        holes = line_at(missing[member], n_rows[member] if missing[member] else 0, np.bool_)
        for row in range(len(holes)):
            labels[row] = -1 if holes[row] else labels[row]


def arg_max(request: ArgMax) -> Ragged:
    probabilities, labels = request.probabilities, Ragged.empty(np, request.probabilities.widths, 0, np.int16)
    given = probabilities.addresses, addresses(request.missing, len(labels)), labels.widths
    by_member(_arg_max, (given, probabilities.height, labels.addresses), len(labels), labels.widths.sum())
    return labels


@kernel
def _start(all_labels: Array, n_rows: Array, stride: int, out: Array, sizes: Array, pairs: Array) -> None:
    for member in range(len(out)):
        labels, lines = (
            line_at(all_labels[member], n_rows[member], np.int16),
            lines_at(out[member], sizes.shape[1], n_rows[member]),
        )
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
