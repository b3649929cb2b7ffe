"""Rows with blank cells: their correlations, and their filling. The reference is ``numpy/blanks.py``."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...groups import Ragged
from ...records import BLANK_FREEDOM, Array, Correlated
from ...requests import Correlate, Fill
from ..tools.compiler import allocating_kernel, helper, inlined
from ..tools.members import by_member
from ..tools.views import lines_at
from .scaling import column_of, laid_out


@allocating_kernel
def _correlate(layouts: Array, means: Array, spreads: Array, correlations: Array, first: int, last: int) -> None:
    n_columns = means.shape[1]
    for member in range(first, last):
        n_rows, step = layouts[member, 1], layouts[member, 2]
        scaled = np.zeros((n_rows, n_columns))
        known = np.zeros((n_rows, n_columns), np.int32)
        for column in range(n_columns):
            values = column_of(layouts, member, column)
            count = 0
            total = 0.0
            squares = 0.0
            for row in range(n_rows):
                if np.isfinite(values[row * step]):
                    known[row, column] = 1
                    count = count + 1
                    total = total + values[row * step]
            mean = means[member, column] = total / max(count, 1)
            for row in range(n_rows):
                if known[row, column]:
                    scaled[row, column] = values[row * step] - mean
                    squares += scaled[row, column] ** 2
            spread = spreads[member, column] = np.sqrt(squares / max(count, 1))
            for row in range(n_rows):
                scaled[row, column] /= spread if spread > 0 else np.inf
        sums = np.zeros((n_columns, n_columns))
        pairs = np.zeros((n_columns, n_columns), np.int32)
        for row in range(n_rows):
            for a in range(n_columns):
                for b in range(a + 1):
                    sums[a, b] += scaled[row, a] * scaled[row, b]
                    pairs[a, b] += known[row, a] & known[row, b]
        for a in range(n_columns):
            for b in range(a + 1):
                correlations[member, a, b] = correlations[member, b, a] = sums[a, b] / max(pairs[a, b], 1)


def correlate(request: Correlate) -> Correlated:
    _held, layouts = laid_out(request.rows)
    count = len(request.rows)
    n_columns = request.rows[0].shape[1]
    moments = np.empty((count, n_columns)), np.empty((count, n_columns)), np.empty((count, n_columns, n_columns))
    by_member(_correlate, (layouts, *moments), count, n_columns**2 * layouts[:, 1].sum())
    return Correlated(*moments)


@helper
def _odd(column: int) -> np.uint64:
    return np.uint64(2 * column + 1) * np.uint64(0x9E3779B97F4A7C15)


@inlined
def _fill_row(cells: Array, mean: Array, spread: Array, precision: Array, blanks: Array, scratch: Array) -> None:
    """``scratch`` is (columns + 2, columns)."""
    z = scratch[0]
    solved = scratch[1]
    factor = scratch[2:]
    n_blanks = 0
    digest = np.uint64(0)
    squares = 0.0
    for column in range(len(cells)):
        z[column] = (cells[column] - mean[column]) / (spread[column] if spread[column] > 0 else np.inf)
        if np.isnan(cells[column]):
            z[column] = 0
            blanks[n_blanks] = column
            n_blanks = n_blanks + 1
        digest += np.uint64(np.float32(z[column]).view(np.uint32)) * _odd(column)
    for a in range(len(z)):
        for b in range(len(z)):
            squares += z[a] * precision[a, b] * z[b]
    for a in range(n_blanks):  # a line of L, and its entry of L⁻¹ P z
        for b in range(a + 1):
            rest = precision[blanks[a], blanks[b]]
            for c in range(b):
                rest -= factor[a, c] * factor[b, c]
            factor[a, b] = np.sqrt(rest) if a == b else rest / factor[b, b]
        rest = 0.0
        for b in range(len(z)):
            rest += precision[blanks[a], b] * z[b]
        for b in range(a):
            rest -= factor[a, b] * solved[b]
        solved[a] = rest / factor[a, a]
        squares -= solved[a] ** 2
    stretch = np.sqrt((BLANK_FREEDOM + squares) / (BLANK_FREEDOM + len(z) - n_blanks))
    for a in range(n_blanks - 1, -1, -1):  # L⁻ᵀ (stretch * signs - L⁻¹ P z)
        mixed = digest + _odd(blanks[a])
        is_below = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(63)
        rest = (-stretch if is_below else stretch) - solved[a]
        for b in range(a + 1, n_blanks):
            rest -= factor[b, a] * solved[b]
        solved[a] = rest / factor[a, a]
        cells[blanks[a]] = mean[blanks[a]] + spread[blanks[a]] * solved[a]


@allocating_kernel
def _fill(layouts: Array, imputers: tuple[Any, ...], out: Array, first: int, last: int) -> None:
    means, spreads, precisions = imputers
    n_columns = means.shape[1]
    blanks = np.empty(n_columns, np.int64)
    scratch = np.empty((n_columns + 2, n_columns))
    for member in range(first, last):
        rows = lines_at(out[member], layouts[member, 1], n_columns, np.float64)
        step = layouts[member, 2]
        for column in range(n_columns):
            values = column_of(layouts, member, column)
            for row in range(len(rows)):
                rows[row, column] = values[row * step]
        for row in range(len(rows)):
            n_blanks, is_infinite = 0, False
            for column in range(n_columns):
                n_blanks += np.isnan(rows[row, column])
                is_infinite |= np.isinf(rows[row, column])
            if 0 < n_blanks < n_columns and not is_infinite:
                _fill_row(rows[row], means[member], spreads[member], precisions[member], blanks, scratch)


def fill(request: Fill) -> Ragged:
    _held, layouts = laid_out(request.rows)
    out = Ragged.empty(np, layouts[:, 1] * request.mean.shape[1], 0, np.float64)
    by_member(
        _fill, (layouts, tuple(map(np.ascontiguousarray, request[1:])), out.addresses), len(out), out.widths.sum()
    )
    return out
