"""The caller's rows, read where they lie if they are float64."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..groups import Ragged
from ..records import FARTHEST, Array, Surveyed
from ..requests import Scale, Survey
from .compiler import kernel
from .members import by_member, line_at, lines_at


def _laid_out(given: list[Array]) -> tuple[list[Array], np.ndarray]:
    """Arrays to hold on to, and (members, 4): the address, the rows, and the steps to the next row and column."""
    rows = [
        own
        if own.dtype == np.float64 and own.flags.aligned and min(own.strides) >= 0
        else own.astype(np.float64, order="F")
        for own in given
    ]
    return rows, np.array([(own.ctypes.data, len(own), *own.strides) for own in rows]) // (1, 1, 8, 8)


@kernel
def _column(layout: Array, column: int) -> Array:
    address, n_rows, row_step, column_step = layout
    return line_at(address + 8 * column * column_step, max(n_rows * row_step, 1), np.float64)


@kernel
def _survey(layouts: Array, all_missing: Array, found: tuple[Any, ...], first: int, last: int) -> None:
    first_infinite, n_missing, means, spreads = found
    n_columns = means.shape[1]
    for member in range(first, last):
        n_rows, step = layouts[member, 1], layouts[member, 2]
        missing, infinite = line_at(all_missing[member], n_rows, np.bool_), n_rows * n_columns
        missing[:] = False
        for column in range(n_columns):
            values = _column(layouts[member], column)
            for row in range(n_rows):
                missing[row] |= not np.isfinite(values[row * step])
                if np.isinf(values[row * step]):
                    infinite = min(infinite, row * n_columns + column)
        first_infinite[member] = infinite if infinite < n_rows * n_columns else -1
        n_missing[member] = missing.sum()
        count = n_rows - n_missing[member]
        for column in range(n_columns if count else 0):
            values, low, high, total, squares = _column(layouts[member], column), np.inf, -np.inf, 0.0, 0.0
            for row in range(n_rows):
                if not missing[row]:
                    low, high = min(low, values[row * step]), max(high, values[row * step])
            size = max(high, -low, 1e-300)  # squares of 1e200 would overflow
            shrink = 1 / size
            for row in range(n_rows):
                if not missing[row]:
                    total += values[row * step] * shrink
            middle = total / count
            for row in range(n_rows):
                if not missing[row]:
                    squares += (values[row * step] * shrink - middle) ** 2
            means[member, column] = middle * size
            spreads[member, column] = np.sqrt(squares / count) * size * (low < high)


def survey(request: Survey) -> Surveyed:
    count, n_columns = len(request.rows), request.rows[0].shape[1]
    _held, layouts = _laid_out(request.rows)
    missing = Ragged.empty(np, layouts[:, 1].copy(), 0, bool)
    found = (
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.zeros((count, n_columns)),
        np.zeros((count, n_columns)),
    )
    by_member(_survey, (layouts, missing.addresses, found), count, 4 * n_columns * missing.widths.sum())
    return Surveyed(found[0], missing, found[1], *(own * request.moments for own in found[2:]))


@kernel
def _scale(layouts: Array, means: Array, weights: Array, out: Array, first: int, last: int) -> None:
    for member in range(first, last):
        lines, step = lines_at(out[member], means.shape[1], layouts[member, 1]), layouts[member, 2]
        for column in range(len(lines)):
            values, mean, weight = _column(layouts[member], column), means[member, column], weights[member, column]
            for row in range(lines.shape[1]):
                value = (values[row * step] - mean) * weight
                lines[column, row] = value if np.isnan(value) else min(max(value, -FARTHEST), FARTHEST)


def scale(request: Scale) -> Ragged:
    _held, layouts = _laid_out(request.rows)
    out = Ragged.empty(np, layouts[:, 1].copy(), request.mean.shape[1])
    by_member(
        _scale,
        (layouts, np.ascontiguousarray(request.mean), np.ascontiguousarray(request.weight), out.addresses),
        len(out),
        out.height * out.widths.sum(),
    )
    return out
